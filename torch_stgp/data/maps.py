"""A regular grid around some places, to estimate on."""

import math
from collections.abc import Sequence

import numpy

from torch_stgp.data.ids import IdsOfPositions
from torch_stgp.data.layout import large_layout_of
from torch_stgp.data.places import TO_GIVE_COORDINATES, Places

_MOST_CELLS = 4_000_000


def together(longitudes: numpy.ndarray) -> numpy.ndarray:
    """In the form that spans the least."""
    forms = [longitudes, longitudes % 360, (longitudes + 180) % 360 - 180]
    return min(forms, key=lambda each: round(numpy.ptp(each), 6))


def regular_grid(places: Places, step: float, region: Sequence[float] | None = None) -> Places:
    """Nodes at multiples of `step`: within `region`, or else all around the `places`.

    On a large grid, which has no estimates beyond its edge, they stay within the places.
    """
    import xarray

    if not isinstance(step, int | float | numpy.number) or not 0 < step < math.inf:
        raise ValueError(f"`grid` must be a step above zero, got {step!r}.")
    if not places.axes:
        raise ValueError(
            f"`grid` draws a map, but the data have no coordinates. {TO_GIVE_COORDINATES}"
        )
    if places.coordinates.shape[1] != 2:
        raise ValueError(f"`grid` needs two coordinates, but the data have {places.axes}.")
    x, y = places.coordinates.T
    x = together(x) if places.geographic else x
    large_grid = large_layout_of(places) is not None
    west, east, south, north = (
        (x.min(), x.max(), y.min(), y.max()) if large_grid or not region else region
    )
    east += 360 * (places.geographic and east < west)
    slack = 1e-9 if large_grid or region else 1 - 1e-9
    ends = numpy.array([[west, east], [south, north]]) / step + [-slack, slack]
    first, last = numpy.ceil(ends[:, 0]), numpy.floor(ends[:, 1])
    if not 0 < (count := (last - first + 1).prod()) <= _MOST_CELLS:
        raise ValueError(
            f"`grid={step:g}` gives {count:,.0f} cells, and a map has 1 to {_MOST_CELLS:,}. The "
            f"places span {east - west:g} by {north - south:g}"
            f"{' degrees' * places.geographic}. Choose another step."
        )
    x, y = (
        (step * numpy.arange(a, b + 1)).round(10) + 0.0 for a, b in zip(first, last, strict=True)
    )
    if places.geographic:
        x, y = x[x < x[0] + 360 - 1e-9] - 360 * (x[-1] > 360), y[abs(y) <= 90]
    points = numpy.stack(numpy.meshgrid(x, y), -1).reshape(-1, 2)
    cells = numpy.arange(len(points)).reshape(len(y), len(x))
    grid = xarray.DataArray(
        cells, {places.axes[1]: y, places.axes[0]: x}, attrs={"axes": places.axes}
    )
    return Places(
        stations=IdsOfPositions(points, places.geographic),
        coordinates=points,
        geographic=places.geographic,
        grid=grid,
    )
