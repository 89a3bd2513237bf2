"""GeoTIFF files, written by rasterio alone."""

from pathlib import Path

import numpy
import rasterio
from rasterio.transform import Affine

UTM = Affine(30, 0, 500_000, 0, -30, 5_200_000)


def save(path, bands, crs="EPSG:32632", transform=UTM, nodata=None, tags=None, **properties):
    """`properties` are rasterio's `descriptions`, `scales`, `offsets` and `units`."""
    bands = numpy.asarray(bands).reshape(-1, *numpy.shape(bands)[-2:])
    count, height, width = bands.shape
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, bands.dtype, nodata
    ) as file:
        file.write(bands)
        file.update_tags(**tags or {})
        for name, each in properties.items():
            setattr(file, name, each if isinstance(each, list) else [each] * count)
    return path


def load(path):
    """The values in their units, with NaN for nodata, and the closed file."""
    with rasterio.open(path) as file:
        stored = file.read(masked=True).astype(float).filled(numpy.nan)
        scales, offsets = numpy.array([file.scales, file.offsets])[..., None, None]
        return stored * scales + offsets, file.profile | {
            "bands": file.descriptions,
            "scale": file.scales[0],
        }
