"""Bring the panels of several quantities to the same times, and to one list of places."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy
import pandas

from torch_stgp.data.assembly.absent import with_absent_rows
from torch_stgp.data.calendar import as_index
from torch_stgp.data.places import Places, changed, one_position_each
from torch_stgp.data.readings import Kind

Array = numpy.ndarray


def on_common_times(panels: Mapping[str, Kind]) -> dict[str, Kind]:
    """With a row for each time that any of them has."""
    kinds = {
        (
            type(each.times).__name__ == "DatetimeIndex",
            each.times.dtype.kind in "iuf",
            bool(getattr(each.times, "tz", None)),
        )
        for each in panels.values()
    }
    if len(kinds) > 1:
        raise ValueError(f"The times of {', '.join(panels)} are not all of one kind.")
    times = as_index(reduce(pandas.Index.union, [each.times for each in panels.values()]))

    def stretched(panel: Kind) -> Kind:
        if panel.times.equals(times):
            return panel
        rows = panel.times.get_indexer(times)
        errors = None if panel.errors is None else taken(panel.errors.T, rows).T
        return changed(panel, times=times, values=taken(panel.values.T, rows).T, errors=errors)

    return {name: with_absent_rows(stretched(panel)) for name, panel in panels.items()}


def taken(field: Array, columns: Array, absent: float = numpy.nan) -> Array:
    """Those `columns` of a `field` (N, M), with the number for `absent` where one is -1."""
    return numpy.where(columns < 0, absent, field[:, columns])


def columns_in(own: Places, wanted: Places) -> Array:
    """For each of the `wanted` places, its position among the `own` ones, or -1."""
    if own.grid is None or wanted.grid is None:
        return pandas.Index(own.stations).get_indexer(pandas.Index(wanted.stations))
    columns, cells = numpy.full(len(wanted.coordinates), -1), wanted.grid.values
    columns[cells[cells >= 0]] = own.grid.values[cells >= 0]
    return columns


def all_places(panels: Mapping[str, Places]) -> Places:
    """Those that any of them has."""
    (names, parts), first = zip(*panels.items(), strict=True), next(iter(panels.values()))
    for name, part in panels.items():
        if part.axes != first.axes or not _on_one_grid(part, first):
            raise ValueError(
                f"{names[0]} and {name} are not on one grid, nor at stations with one kind of "
                "coordinates. Fill them apart, or make one a covariate."
            )
    if all(numpy.array_equal(part.coordinates, first.coordinates) for part in parts) and (
        first.grid is not None or all(numpy.array_equal(p.stations, first.stations) for p in parts)
    ):
        return first
    if first.grid is not None:
        used = numpy.any([part.grid.values >= 0 for part in parts], 0)
        grid = first.grid.copy(data=numpy.where(used, used.cumsum().reshape(used.shape) - 1, -1))
        owners = numpy.concatenate([_positions_on(grid, part) for part in parts])
    else:
        grid, owners = (
            None,
            pandas.factorize(numpy.concatenate([p.stations for p in parts]), True)[0],
        )
    ids = numpy.concatenate([part.stations for part in parts])[numpy.unique(owners, True)[1]]
    axes = zip(first.axes, numpy.vstack([part.coordinates for part in parts]).T, strict=True)
    points = one_position_each(
        ids, owners, axes, first.geographic, [], lambda _: "Among the quantities"
    )
    heights = [
        p.elevations if p.elevations is not None else numpy.full(len(p.coordinates), numpy.nan)
        for p in parts
    ]
    known = pandas.Series(numpy.concatenate(heights)).groupby(owners).first().to_numpy()
    elevations = None if numpy.isnan(known).all() else known
    return Places(
        stations=ids,
        coordinates=points,
        geographic=first.geographic,
        elevations=elevations,
        grid=grid,
    )


def _on_one_grid(one: Places, other: Places) -> bool:
    if one.grid is None or other.grid is None:
        return one.grid is other.grid
    return bool((0 * one.grid).equals(0 * other.grid))


def _positions_on(grid: Any, part: Places) -> Array:
    own, positions = part.grid.values, numpy.empty(len(part.coordinates), int)
    positions[own[own >= 0]] = grid.values[own >= 0]
    return positions


def at_places(panel: Kind, places: Places) -> Kind:
    """With a column for each of the `places`, which include its own."""
    columns = columns_in(panel, places)
    if numpy.array_equal(columns, numpy.arange(len(panel.coordinates))):
        return panel
    errors = None if panel.errors is None else taken(panel.errors, columns)
    shared = places.columns(slice(None))
    return replace(
        panel, values=taken(panel.values, columns), errors=errors, grid=places.grid, **shared
    )
