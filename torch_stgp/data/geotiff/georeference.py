"""Where the image of some places lies: the place of each pixel, the transform, the projection."""

from typing import Any, NamedTuple

import numpy
import pyproj
import rasterio
from rasterio.transform import Affine

from torch_stgp.data.layout import layout_of
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Origin

_SLACK = 0.05  # of a cell, by which coordinates may miss even steps, as those in float32 do
_OTHER_FORMAT = "Write a .nc or a .csv file instead."

Array = numpy.ndarray


class Georeference(NamedTuple):
    cells: Array  # (rows, columns): the place of each pixel, or -1
    transform: Any
    crs: Any


def georeference_of(places: Places, origin: Origin) -> Georeference:
    """North is up, unless it was not in the GeoTIFF that was read."""
    crs = _projection_of(places, origin)
    cells, x, y = _centres_of(places, projected=bool(crs and not crs.is_geographic))
    if crs and not crs.is_geographic and origin.planar_units == "km":
        x, y = (1000 / crs.axis_info[0].unit_conversion_factor * each for each in (x, y))
    transform = origin.raster and _shifted(Affine(*origin.raster.transform), x, y)
    if not transform:
        if abs(x[-1, 0] - x[0, 0]) > abs(x[0, -1] - x[0, 0]):
            cells, x, y = cells.T, x.T, y.T
        turn = numpy.s_[:: -1 if y[0, 0] < y[-1, 0] else 1, :: -1 if x[0, 0] > x[0, -1] else 1]
        cells, x, y = cells[turn], x[turn], y[turn]
        transform = _fitted(x, y)
    return Georeference(cells, transform, crs and rasterio.CRS.from_wkt(crs.to_wkt()))


def _projection_of(places: Places, origin: Origin) -> pyproj.CRS | None:
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    mappings = [each.attrs for each in origin.companions.values() if marks & set(each.attrs)]
    try:
        crs = pyproj.CRS.from_cf(mappings[0]) if mappings else None
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        raise ValueError(f"The projection is not understood ({error}). {_OTHER_FORMAT}") from None
    if crs and crs.is_geographic and not crs.is_derived:
        return crs
    if places.geographic and not (crs and _has_projected_axes(places.grid)):
        return pyproj.CRS.from_epsg(4326)
    if crs and crs.is_geographic:
        raise ValueError(f"GeoTIFF cannot hold a rotated pole. {_OTHER_FORMAT}")
    return crs


def _has_projected_axes(grid: Any) -> bool:
    """Beside a longitude and a latitude for each cell."""
    if grid is None:
        return False
    return set(grid.dims) <= set(grid.coords) and grid[grid.attrs["axes"][0]].ndim == 2


def _centres_of(places: Places, projected: bool) -> tuple[Array, Array, Array]:
    """The place, the x and the y of each cell, all (rows, columns)."""
    if (grid := places.grid) is not None and grid.ndim == 2:
        axes = grid.attrs["axes"]
        if projected and places.geographic:  # degrees beside the projection's own axes
            first_is_x = grid[grid.dims[0]].attrs.get("standard_name") == "projection_x_coordinate"
            axes = grid.dims if first_is_x else grid.dims[::-1]
        x, y = (grid[name].variable.set_dims(grid.sizes).values.astype(float) for name in axes)
        if places.geographic and not projected:
            x = numpy.unwrap(numpy.unwrap(x, period=360), period=360, axis=0)
        if places.geographic and projected and grid[axes[0]].attrs.get("units") == "km":
            x, y = 1000 * x, 1000 * y
        return grid.values, x, y
    if (layout := layout_of(places)) is None or len(set(layout.cells)) < len(layout.cells):
        raise ValueError(
            "A GeoTIFF holds a grid, but these places form none. Make a map with `grid`, or write "
            "a .nc or a .csv file."
        )
    cells = numpy.full(layout.size, -1)
    cells[layout.cells] = numpy.arange(len(layout.cells))
    x, y = numpy.meshgrid(layout.x, layout.y)
    return cells.reshape(layout.shape), x, y


def _misfit(transform: Any, x: Array, y: Array) -> float:
    """How far the cells lie from the centres of their pixels, in pixels."""
    column, row = ~transform @ (x, y)
    rows, columns = numpy.arange(len(x))[:, None], numpy.arange(x.shape[1])
    return float(numpy.maximum(abs(column - 0.5 - columns), abs(row - 0.5 - rows)).max())


def _shifted(transform: Any, x: Array, y: Array) -> Any:
    """That of the input, moved by whole pixels, if the cells are its own."""
    column, row = ~transform @ (x[0, 0], y[0, 0])
    shifted = transform @ Affine.translation(round(column - 0.5), round(row - 0.5))
    return shifted if _misfit(shifted, x, y) < 1e-4 else None


def _fitted(x: Array, y: Array) -> Any:
    rows, columns = x.shape
    if min(rows, columns) > 1:
        a, d = ((each[0, -1] - each[0, 0]) / (columns - 1) for each in (x, y))
        b, e = ((each[-1, 0] - each[0, 0]) / (rows - 1) for each in (x, y))
        transform = Affine(a, b, x[0, 0] - (a + b) / 2, d, e, y[0, 0] - (d + e) / 2)
        if transform.determinant and _misfit(transform, x, y) <= _SLACK:
            return transform
    raise ValueError(
        f"A GeoTIFF needs rows and columns at even steps, which this grid lacks. {_OTHER_FORMAT}"
    )
