"""Find the times and the places of arrays in files or in xarray, without loading a value."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy
import pandas

from torch_stgp.data import aligning, reading
from torch_stgp.data.assembly.absent import with_absent_rows
from torch_stgp.data.assembly.assemble import moved_quantity, with_notes
from torch_stgp.data.assembly.records import Block
from torch_stgp.data.assembly.selection import within_region, within_span
from torch_stgp.data.assembly.stepping import Stamps, may_move, on_step
from torch_stgp.data.calendar import distinct_times
from torch_stgp.data.netcdf import blocks, places
from torch_stgp.data.netcdf.contents import Contents
from torch_stgp.data.options import PartOptions, ReadOptions, WholeOnlyError
from torch_stgp.data.parts.source import Outline
from torch_stgp.data.places import Places, changed, fields_of
from torch_stgp.data.readings import Readings
from torch_stgp.data.several import read_named
from torch_stgp.support.figures import by_quantity
from torch_stgp.support.layout import LARGE

Array = numpy.ndarray


@dataclass
class Outliner:
    """It takes the place of the last steps of reading, and keeps what those would have met.

    Attributes:
        dims: The dimensions of place.
        positions: For stations, where along their dimension those in the region lie.
        steps: For each stamp in the data, the time that it counts as.
        files: By the name of each of several files, the times that it holds.
    """

    dims: list[Any] = field(default_factory=list)
    positions: Array | None = None
    steps: dict[Any, Any] = field(default_factory=dict)
    files: dict[str, set[Any]] = field(default_factory=lambda: defaultdict(set))
    _places: Any = None
    _stamps: dict[Any, pandas.Index] = field(default_factory=dict)  # by the dimension of time
    _labels: list[Array] = field(default_factory=list)  # the ids or the coordinates

    def outline(
        self, source: Any, options: ReadOptions, quantities: Sequence[str], more_places: bool
    ) -> Outline:
        """Raises `WholeOnlyError` unless all values lie in arrays over the same places."""
        read = reading.reader_of(source, more_places)
        own = PartOptions(**vars(options), take=self._take, lay_out=self._lay_out)
        found = {name: read_named(read, own, name, "quantities")[0] for name in quantities}
        if not found:
            found = {(only := read(own)).name: only}
        notes = by_quantity({name: each.notes for name, each in found.items()})
        times = next(iter(aligning.on_common_times(found).values() if quantities else [only])).times
        named = {name: each.quantity for name, each in found.items()}
        return Outline(times, self._places, named, tuple(notes))

    def rows_of(self, stamps: Container[Any]) -> dict[Any, Array]:
        """Where these lie in xarray data that were read whole. At least one row is kept."""
        rows = {d: [each in stamps for each in own] for d, own in self._stamps.items()}
        return {d: numpy.flatnonzero(own if any(own) else [True]) for d, own in rows.items()}

    def _take(self, contents: Contents) -> Block:
        """With one place, and zeros."""
        plain = contents.is_orthogonal() and contents.time.ndim < 2 and not contents.listed
        if not (plain and contents.roles.axes and len(contents.dims) in (1, 2)):
            raise WholeOnlyError
        contents, times, codes, bounds = part = blocks.selected(contents)
        if (codes < 0).any():
            raise WholeOnlyError
        self._meet(part)
        self._stamps |= dict.fromkeys(contents.time.dims, times[codes])
        layout = "a grid" if len(self.dims) > 1 else "stations by times"
        one = _one_place(self._places.geographic)
        zeros = numpy.zeros((len(codes), 1))
        return Block(times[codes], one, zeros, contents.quantity(layout, bounds))

    def _meet(self, part: blocks.Selected) -> None:
        """Keep the places of the first data set. All others must have the same."""
        contents = part.contents
        data, roles, dims = contents.data, contents.roles, contents.dims
        labels = [data.variables[name].values for name in (*roles.axes, roles.ids) if name]
        if self._places is None:
            self.dims, self._labels = dims, labels
            self._places = _grid(contents) if len(dims) > 1 else self._stations(part)
        elif dims != self.dims or not all(map(_alike, labels, self._labels)):
            raise WholeOnlyError

    def _stations(self, part: blocks.Selected) -> Places:
        contents, options = part.contents, part.contents.options
        if contents.time.ndim == 0 or options.fill_empty:  # they may be a grid with holes
            raise WholeOnlyError
        found = blocks.loaded(part.during(numpy.arange(0))).places
        if len(found.coordinates) < contents.data.sizes[contents.dims[0]]:
            raise WholeOnlyError  # only their values can tell whether those left out are spare
        inside = within_region(found.coordinates, found.geographic, options)
        self.positions = numpy.flatnonzero(inside)
        return changed(found, **found.columns(self.positions))

    def _lay_out(self, block: Block, options: ReadOptions, notes: list[str]) -> Readings:
        kept, quantity = within_span(block.times, options), block.quantity
        stamps = steps = distinct_times(block.times[kept])
        rows = numpy.arange(len(stamps))
        if len(self.dims) == 1 and may_move(stamps, numpy.zeros((len(stamps), 1)), options):
            raise WholeOnlyError  # each station has a rhythm of its own
        if moved := on_step(Stamps(stamps, rows, 0 * rows), rows >= 0, options, notes):
            steps, quantity = moved.times[moved.rows], moved_quantity(quantity)
        self.steps |= zip(stamps, steps, strict=True)
        if block.files is not None:
            for name, stamp, wanted in zip(block.files, block.times, kept, strict=True):
                self.files[str(name)].update([self.steps[stamp]] if wanted else [])
        times: pandas.Index = distinct_times(steps)
        values, labels = numpy.zeros((len(times), 1)), quantity._asdict()
        found = Readings(times=times, values=values, **fields_of(block.places), **labels)
        large = self._places.grid is not None and self._places.grid.size > LARGE
        return with_absent_rows(with_notes(found, options, notes), options.all_times, large)


def _one_place(geographic: bool) -> Places:
    return Places(stations=["1"], coordinates=numpy.zeros((1, 2)), geographic=geographic)


def _grid(contents: Contents) -> Places:
    grid = places.grid_of(contents.data, contents.roles, contents.dims)
    grid = grid.copy(deep=False, data=numpy.broadcast_to(0, grid.shape))
    return replace(_one_place(contents.roles.geographic), grid=grid)


def _alike(one: Array, other: Array) -> bool:
    """Coordinates may have been stored with another precision."""
    if one.shape == other.shape and one.dtype.kind == other.dtype.kind == "f":
        return numpy.allclose(one, other, 2e-7, 0, equal_nan=True)
    return numpy.array_equal(one, other)
