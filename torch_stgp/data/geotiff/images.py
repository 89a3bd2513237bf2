"""One GeoTIFF file: its grid, and its bands as variables that are read only where they are used."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy
import pyproj
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from xarray import Variable
from xarray.backends import BackendArray
from xarray.core import indexing

from torch_stgp.data.assembly.limits import require_table_fits
from torch_stgp.data.files.dated_names import dates_in
from torch_stgp.data.netcdf.times import times_of
from torch_stgp.data.options import ReadOptions

_NUMBERED = r"(?i)((band|layer|lyr|step|time|t)[\W_]*)?\d*"  # a description that says nothing
_COLOURS = {ColorInterp.red: "red", ColorInterp.green: "green", ColorInterp.blue: "blue"}
_LENGTHS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Only as TIFF, since other formats of GDAL may refer to other files and to the network."""
    try:
        # Listing the folder for each file would make a folder of N files cost N².
        with warnings.catch_warnings(), rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.absolute(), driver="GTiff") as file:
                yield file
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"{path} is a damaged TIFF file: {error.__cause__ or error}") from None


class Band(NamedTuple):
    path: Path
    number: int  # from 1
    name: str  # its description without a date, or nothing
    time: datetime | None
    scale: float
    offset: float
    nodata: float | None
    units: str
    dtype: str
    masked: bool  # whether the file has a mask beside `nodata`


class Grid(NamedTuple):
    height: int
    width: int
    transform: Any  # rasterio's `Affine`, from column and row to x and y
    crs: Any  # rasterio's `CRS`, or None

    @property
    def projection(self) -> pyproj.CRS | None:
        return self.crs and pyproj.CRS.from_wkt(self.crs.to_wkt())

    def is_like(self, other: "Grid") -> bool:
        cell = abs(self.transform.determinant) ** 0.5
        corners = [(0, 0), (self.width, 0), (0, self.height)]
        moves = [numpy.subtract(self.transform @ each, other.transform @ each) for each in corners]
        return (
            self[:2] == other[:2] and self.crs == other.crs and numpy.abs(moves).max() < cell / 100
        )

    def variables(self) -> dict[str, Variable]:
        """The centres of its cells and its projection, in CF's terms."""
        t, crs = self.transform, self.projection
        count = self.height * self.width if t.b or t.d else self.height + self.width
        require_table_fits(1, count, count)
        column, row = (
            Variable("x", numpy.arange(self.width) + 0.5),
            Variable("y", numpy.arange(self.height) + 0.5),
        )
        if t.b or t.d:  # it is turned
            names, x, y = (
                ("easting", "northing"),
                t.b * row + t.a * column,
                t.e * row + t.d * column,
            )
        else:
            names, x, y = ("x", "y"), t.a * column, t.e * row
        x, y = x + t.c, y + t.f
        if crs and crs.is_geographic:
            x.attrs, y.attrs = {"units": "degrees_east"}, {"units": "degrees_north"}
        elif crs:
            unit = crs.axis_info[0].unit_name
            x.attrs = y.attrs = {"units": _LENGTHS.get(unit, unit)}
        projection = {"crs": Variable((), numpy.int32(0), crs.to_cf())} if crs else {}
        return dict(zip(names, (x, y), strict=True)) | projection


def contents_of(path: Path, options: ReadOptions) -> tuple[Grid, list[Band]]:
    with opened(path) as file:
        if "complex" in file.dtypes[0]:
            raise ValueError(f"{path} holds complex numbers. Save their magnitude instead.")
        if not file.transform.determinant or not numpy.isfinite(file.transform).all():
            raise ValueError(f"{path} is damaged: its cells have no size.")
        kinds, masks, descriptions = file.colorinterp, file.mask_flag_enums, file.descriptions
        # GDAL marks the last of any four bands of bytes as alpha, even if it has a description.
        alpha = file.count > 1 and kinds[-1] == ColorInterp.alpha and not descriptions[-1]
        numbers = file.indexes[: file.count - alpha]
        tags = [file.tags() | file.tags(k) for k in numbers]
        texts = [descriptions[k - 1] or _COLOURS.get(kinds[k - 1], "") for k in numbers]
        if dated := dates_in(texts, options.date_format):
            times, texts = [each.time for each in dated], [each.rest for each in dated]
        else:
            times = _times_in(tags)
        scales, offsets, units = file.scales, file.offsets, file.units
        bands = [
            Band(
                path=path,
                number=k,
                name=_name_in(text) or own.get("NETCDF_VARNAME") or own.get("quantity", ""),
                time=time,
                scale=scales[k - 1],
                offset=offsets[k - 1],
                nodata=file.nodatavals[k - 1],
                units=units[k - 1] or own.get("units", ""),
                dtype=file.dtypes[k - 1],
                masked=alpha or masks[k - 1] == [MaskFlags.per_dataset],
            )
            for k, text, time, own in zip(numbers, texts, times, tags, strict=True)
        ]
        grid = Grid(file.height, file.width, file.transform, file.crs or None)
    return grid, list(map(_with_scale_from, tags, bands))


def _name_in(description: str) -> str:
    """Earth Engine starts one with a count, and R puts an X before a date."""
    name = re.sub(r"^\d+_|^X$", "", description).strip("_-. ")
    return "" if re.fullmatch(_NUMBERED, name) else name


def _with_scale_from(tags: dict[str, str], band: Band) -> Band:
    """Whole numbers may have their scale only as CF writes it. Floats are then scaled already."""
    if (band.scale, band.offset) == (1, 0) and "int" in band.dtype:
        with suppress(ValueError):  # as of "n/a"
            scale, offset = float(tags.get("scale_factor", 1)), float(tags.get("add_offset", 0))
            return band._replace(scale=scale or 1.0, offset=offset)
    return band


def _times_in(tags: list[dict[str, str]]) -> list[Any]:
    """Of each band, as GDAL keeps them when it converts a NetCDF file."""
    numbers = [each.get("NETCDF_DIM_time") for each in tags]
    marks = {name: tags[0].get(f"time#{name}", "") for name in ("units", "calendar")}
    if not (all(numbers) and marks["units"]):
        return [None] * len(tags)
    times, rows = times_of(
        "time", Variable("time", numpy.array(numbers, float), marks), ReadOptions(), []
    )
    return list(times[rows])


class _Pixels(BackendArray):
    """(bands, rows, columns), with NaN for nodata. Only bands that differ are scaled here."""

    def __init__(self, bands: list[Band], grid: Grid, unpack: bool) -> None:
        self.shape, self.dtype = (len(bands), grid.height, grid.width), numpy.dtype(float)
        self._bands, self._unpack = bands, unpack

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> numpy.ndarray:
        chosen, rows, columns = (
            numpy.atleast_1d(numpy.arange(n)[k]) for n, k in zip(self.shape, key, strict=True)
        )
        values = numpy.empty((len(chosen), len(rows), len(columns)))
        if values.size:
            bands = [self._bands[k] for k in chosen]
            window = (rows.min(), rows.max() + 1), (columns.min(), columns.max() + 1)
            with opened(bands[0].path) as file:
                numbers = [band.number for band in bands]
                stored = file.read(numbers, window=window)
                valid = file.read_masks(numbers, window=window) > 0 if bands[0].masked else True
            steps = [slice(None, None, getattr(k, "step", None)) for k in key[1:]]
            values[...] = self._cleaned(stored, valid, bands)[:, steps[0], steps[1]]
        return values[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)]

    def _cleaned(self, stored: numpy.ndarray, valid: Any, bands: list[Band]) -> numpy.ndarray:
        with numpy.errstate(invalid="ignore", over="ignore"):
            values = numpy.where(valid, stored.astype(float), numpy.nan)
            for image, raw, band in zip(values, stored, bands, strict=True):
                if band.nodata is not None:
                    image[raw == band.nodata] = numpy.nan  # in the precision of the file
                if self._unpack:
                    image[...] = image * band.scale + band.offset
        return values


def variable_of(bands: list[Band], grid: Grid) -> Variable:
    """(time, y, x), from bands of one file."""
    first = bands[0]
    alike = len({(band.scale, band.offset) for band in bands}) == 1
    attrs: dict[str, Any] = {"units": first.units} if first.units else {}
    attrs |= {"grid_mapping": "crs"} if grid.crs else {}
    if alike and (first.scale, first.offset) != (1, 0):
        attrs |= {"scale_factor": first.scale, "add_offset": first.offset}
    pixels = indexing.LazilyIndexedArray(_Pixels(bands, grid, not alike))
    return Variable(("time", "y", "x"), pixels, attrs, {"nodata": first.nodata})
