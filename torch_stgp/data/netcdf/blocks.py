"""Grids, and stations that share their times. Only the span and the region are loaded."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy
import pandas

from torch_stgp.data.assembly import limits
from torch_stgp.data.assembly.records import Block
from torch_stgp.data.assembly.selection import within_span
from torch_stgp.data.assembly.zones import localise
from torch_stgp.data.ids import IdsOfPositions
from torch_stgp.data.netcdf import places
from torch_stgp.data.netcdf.contents import Contents
from torch_stgp.data.places import Places, changed


def block_of(contents: Contents) -> Block:
    return loaded(selected(contents))


class Selected(NamedTuple):
    """`contents` within the span and the region. `codes` are their positions in `times`, or -1."""

    contents: Contents
    times: pandas.Index
    codes: numpy.ndarray
    bounds: dict[Any, tuple[Any, Any]]

    def during(self, rows: numpy.ndarray) -> "Selected":
        data = self.contents.data.isel({self.contents.time.dims[0]: rows})
        return self._replace(contents=replace(self.contents, data=data), codes=self.codes[rows])


def selected(contents: Contents) -> Selected:
    """It loads no value."""
    data, roles, options, dims = contents.data, contents.roles, contents.options, contents.dims
    times, codes, bounds = contents.times()
    if options.timezone:
        rows = codes[codes >= 0]
        times, codes[codes >= 0] = localise(times, rows, 0 * rows, options.timezone)
    if len(dims) > 1:
        if options.station or contents.listed:
            raise ValueError("`station` and `stations` are not for a grid. Leave them out.")
        contents = replace(contents, data=places.within(data, roles, dims, options))
    found = Selected(contents, times, codes, bounds)
    if contents.time.ndim != 1:
        return found
    wanted = numpy.append(within_span(times, options, required=False), True)[codes]
    wanted[[0, -1]] |= not wanted.any()  # for a message, if no other file reaches the span
    return found.during(wanted.nonzero()[0])


def loaded(part: Selected) -> Block:
    (contents, times, codes, bounds), dims = part, part.contents.dims
    count = math.prod(contents.data.sizes[dim] for dim in dims)
    limits.require_table_fits(len(codes), count, len(codes) * count)
    values = contents.values().transpose(*contents.time.dims, *dims).values.reshape(-1, count)
    if (codes < 0).any():
        contents.require_empty(values[codes < 0], "time")
        values, codes = values[codes >= 0], codes[codes >= 0]
    found, values = _places(contents, values, lambda mask: times[codes][mask])
    layout = "a grid" if len(dims) > 1 else "stations by times"
    return Block(times[codes], found, values, contents.quantity(layout, bounds))


def _places(
    contents: Contents, values: numpy.ndarray, when: Callable[[numpy.ndarray], pandas.Index]
) -> tuple[Places, numpy.ndarray]:
    """Those that are in use, and their `values`."""
    data, roles, dims, listed = contents.data, contents.roles, contents.dims, contents.listed
    points, seen = places.points_of(data, roles, dims), ~numpy.isnan(values)
    known, ids, grid = numpy.isfinite(points).all(1) | bool(listed), None, None
    if len(dims) < 2 and roles.ids and set(data[roles.ids].dims) == set(dims):
        ids = contents.ids(dims)
        contents.require_empty(values[:, ids == ""], "id of a station")
        known = (known & (ids != "")) | seen.any(0)  # which `Places` refuses by name
    elif lost := int(seen[:, ~known].sum()):
        contents.notes.append(f"{lost:,} values lie in cells with no position, and are left out.")
    if len(dims) > 1:
        grid = places.grid_of(data, roles, dims)
        grid = grid.copy(data=numpy.where(known, known.cumsum() - 1, -1).reshape(grid.shape))

    if listed and ids is not None:
        columns = known.nonzero()[0]
        found = listed.locate(ids[known], contents.notes, lambda k: when(seen[:, columns[k]]))
    else:
        points = points if known.all() else points[known]
        named = IdsOfPositions(points, roles.geographic) if ids is None else ids[known]
        found = Places(stations=named, coordinates=points, geographic=roles.geographic, grid=grid)
    heights = places.elevations_of(data, roles, dims, contents.options)
    if found.elevations is None and heights is not None:
        found = changed(found, elevations=heights[known])
    return found, values if known.all() else values[:, known]
