"""Load one part of arrays in files or in xarray, with the readers that load a whole."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy
import pandas
import xarray

from torch_stgp.data.assembly import repeats
from torch_stgp.data.assembly.assemble import once_each
from torch_stgp.data.assembly.records import Block
from torch_stgp.data.assembly.selection import region_by_axis
from torch_stgp.data.calendar import as_index, distinct_times
from torch_stgp.data.netcdf import blocks
from torch_stgp.data.netcdf.contents import Contents
from torch_stgp.data.netcdf.values import IN_PART
from torch_stgp.data.options import PartOptions, ReadOptions
from torch_stgp.data.panel import panels_in
from torch_stgp.data.parts.source import Loaded, cells_of
from torch_stgp.data.places import fields_of
from torch_stgp.data.readings import Readings

Array = numpy.ndarray


@dataclass(frozen=True, eq=False)
class Loader:
    """Of a part. If it is called with data, they have been cut to the `window` already.

    Attributes:
        paths: The files, if it is called without data.
        window: The positions along each dimension of place, by name.
        cells: Gives those of that window.
        times: Those of the part.
        steps: For each stamp that belongs to the part, the time that it counts as.
        skipped: The names of files that hold only other times.
    """

    paths: Sequence[str]
    options: ReadOptions
    quantities: Sequence[str]
    more_places: bool
    window: Mapping[Any, Array]
    cells: Callable[[], Array]
    times: pandas.Index
    steps: Mapping[Any, Any]
    skipped: frozenset[str]

    def __call__(self, data: Any) -> Loaded:
        own = PartOptions(
            **vars(self.options), take=self._take, lay_out=self._lay_out, skipped=self.skipped
        )
        source = self.paths if data is None else data
        panels = panels_in(source, own, self.quantities, self.more_places)
        cells = self.cells()
        return Loaded(panels, {name: cells[cells_of(each)] for name, each in panels.items()})

    def _take(self, contents: Contents) -> Block:
        part = blocks.selected(contents)
        if contents.time.ndim and not _is_map(len(part.codes), contents.options):
            stamps = part.times[part.codes]
            part = part.during(numpy.flatnonzero([each in self.steps for each in stamps]))
        data = _within(part.contents.data, self.window if self.paths else {})
        if not contents.options.reads_covariate:
            data.variables[contents.roles.value].encoding[IN_PART] = True
        return blocks.loaded(part._replace(contents=replace(part.contents, data=data)))

    def _lay_out(self, block: Block, options: ReadOptions, notes: list[str]) -> Readings:
        """With every time and every place of the part. The values are not checked."""
        places, unbounded = block.places, replace(options, start=None, end=None)
        if _is_map(len(block.times), options):
            times, values = block.times, block.values
        else:
            own = numpy.array([each in self.steps for each in block.times], bool)
            times = self.times
            values = self._on_steps(block if own.all() else block.rows(own), unbounded, notes)
        origin = replace(block.quantity.origin, keeps_stamps=True, time_bounds={})
        labels = block.quantity._replace(origin=origin)._asdict() | {"notes": tuple(notes)}
        found = Readings(times=times, values=values, **fields_of(places), **labels)
        if options.region is None or places.grid is None:
            return found
        x, y = places.coordinates.T
        inside = numpy.logical_and(*region_by_axis(x, y, places.geographic, options))
        return found if inside.all() else found.select(stations=inside)

    def _on_steps(self, block: Block, options: ReadOptions, notes: list[str]) -> Array:
        values = numpy.full((len(self.times), block.values.shape[1]), numpy.nan)
        if not len(block.times):
            return values
        stamps, table = once_each(block, options, notes)
        steps = as_index([self.steps[each] for each in stamps])
        rows = self.times.get_indexer(steps)
        if len(distinct_times(steps)) == len(steps):
            values[rows] = table
        else:
            row, column = (~numpy.isnan(table)).nonzero()
            cells = rows[row] * table.shape[1] + column
            repeats.enter_means(values, cells, table[row, column], notes)
        return values


def _is_map(times: int, options: ReadOptions) -> bool:
    """A covariate with one time serves for all."""
    return options.reads_covariate and times == 1


def _within(data: xarray.Dataset, window: Mapping[Any, Array]) -> xarray.Dataset:
    """Across a grid's seam each side is read by itself, or all between them would be read too."""
    seams = {dim: numpy.flatnonzero(numpy.diff(each) < 0) + 1 for dim, each in window.items()}
    data = data.isel({dim: _run(each) for dim, each in window.items() if not len(seams[dim])})
    for dim in (dim for dim in window if len(seams[dim])):
        sides = [data.isel({dim: _run(each)}) for each in numpy.split(window[dim], seams[dim])]
        data = xarray.concat(sides, dim, data_vars="minimal", coords="minimal", compat="override")
    return data.copy()


def _run(positions: Array) -> Array | slice:
    unbroken = numpy.ptp(positions) + 1 == len(positions)
    return slice(positions[0], positions[-1] + 1) if unbroken else positions
