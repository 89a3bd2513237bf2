"""Fields over times and a grid as GeoTIFF files, which are stored as the input was."""

import warnings
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy
import rasterio

from torch_stgp.data.geotiff.georeference import Georeference
from torch_stgp.data.readings import Quantity, Raster
from torch_stgp.support.atomic import replacing

Array = numpy.ndarray
Bands = list[tuple[str, Array, bool]]  # a description, values (M,), and whether they are a spread

_PLAIN = Raster((), None, 1.0, 0.0, "float64")
_STALE = (".aux.xml", ".ovr")  # statistics and overviews of an older file, which GDAL would show


class Image(NamedTuple):
    """What one file holds."""

    bands: Bands
    where: Georeference
    quantity: Quantity


def write_geotiffs(files: dict[Path, Image], comment: str) -> None:
    """None of them replaces an older file until all are written."""
    with ExitStack() as stack, rasterio.Env(GDAL_PAM_ENABLED="NO"), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        for path, image in files.items():
            _write(stack.enter_context(replacing(path)), *image, comment)
    for path, suffix in product(files, _STALE):
        path.with_name(path.name + suffix).unlink(missing_ok=True)


def _write(path: Path, bands: Bands, where: Georeference, quantity: Quantity, comment: str) -> None:
    """As floats, which neither round an estimate nor overflow."""
    raster = quantity.origin.raster or _PLAIN
    dtype = numpy.result_type(raster.dtype, numpy.float32)
    offsets = [0.0 if is_spread else raster.offset for _, _, is_spread in bands]
    stored = [
        ((values - offset) / raster.scale).astype(dtype)
        for (_, values, _), offset in zip(bands, offsets, strict=True)
    ]
    nodata = numpy.nan if raster.nodata is None else raster.nodata
    if any(numpy.isclose(each, nodata, 1e-6, 0).any() for each in stored):  # as 0 may be a value
        nodata = numpy.nan
    height, width = where.cells.shape
    layout = {"compress": "deflate", "zlevel": 1, "interleave": "band", "bigtiff": "if_safer"}
    with rasterio.open(
        path,
        "w",
        "GTiff",
        width,
        height,
        len(bands),
        where.crs,
        where.transform,
        dtype,
        nodata,
        **layout,
    ) as file:
        for number, values in enumerate(stored, 1):
            file.write(
                numpy.nan_to_num(numpy.append(values, dtype.type("nan")), nan=nodata)[where.cells],
                number,
            )
        file.descriptions = [description for description, _, _ in bands]
        file.scales, file.offsets = [raster.scale] * len(bands), offsets
        file.units = [quantity.units] * len(bands)
        file.update_tags(quantity=quantity.name, comment=comment)
