"""What all data that give parts have in common.

One time of the data is an array: (M,) for stations, and (R, C) for a grid. A *cell* is a position
in that array once it is flattened. A *window* has the positions to keep along each of its axes.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy
import pandas

from torch_stgp.data.calendar import Calendar, label
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Quantity
from torch_stgp.support.figures import counted

Array = numpy.ndarray
Window = tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Outline:
    """All but the values. For a grid, `places` need have no more than its `grid` and its kind."""

    times: pandas.Index
    places: Places
    quantities: Mapping[str, Quantity]
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.places)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def describe(self) -> str:
        cells = " by ".join(f"{each:,}" for each in self.shape)
        places = f"{cells} grid cells" if len(self.shape) > 1 else counted(self.size, "station")
        return (
            f"{', '.join(self.quantities)} at {places}, {label(self.times[0])} to "
            f"{label(self.times[-1])} ({counted(len(self.times), 'time')}, "
            f"{Calendar.of(self.times).describe()})"
        )


class Loaded(NamedTuple):
    """By quantity: its panel, and the cell of each of its columns."""

    panels: dict[str, Panel]
    cells: dict[str, Array]


class Part(NamedTuple):
    """It is small enough to send to a worker, which calls `load(data)` once `data` is computed."""

    load: Callable[[Any], Loaded]
    data: Any = None


class Source(Protocol):
    @property
    def outline(self) -> Outline: ...

    @property
    def fill_empty(self) -> bool:
        """Whether all places of its parts are to be estimated, even if they have no value."""

    @property
    def has_covariates(self) -> bool: ...

    @property
    def paths(self) -> list[str]:
        """The files that its parts are read from, if any."""

    def part(self, rows: Array, window: Window) -> Part:
        """`rows` are positions among the times, in rising order."""

    def places(self) -> tuple[Places, Array]:
        """All of them, as a whole panel would have them, and the cell of each."""

    def check(self, name: str, sample: Array) -> list[str]:
        """As reading would check a quantity's values, from a `sample` with the extremes. Notes."""


def shape_of(places: Places) -> tuple[int, ...]:
    return (len(places.coordinates),) if places.grid is None else places.grid.shape


def cells_of(places: Places) -> Array:
    """(M,): the cell of each."""
    if places.grid is None:
        return numpy.arange(len(places.coordinates))
    index, cells = places.grid.values.ravel(), numpy.empty(len(places.coordinates), int)
    cells[index[index >= 0]] = numpy.flatnonzero(index >= 0)
    return cells


def cells_in(window: Window, shape: tuple[int, ...]) -> Array:
    """In the order in which the window flattens."""
    return numpy.ravel(numpy.ravel_multi_index(numpy.ix_(*window), shape))


def window_around(cells: Array, shape: tuple[int, ...]) -> Window:
    return tuple(numpy.unique(each) for each in numpy.unravel_index(cells, shape))


def joined_axes(places: Places) -> list[bool]:
    """For each axis of a grid, whether its last line lies beside its first, as around a globe."""
    grid, joined = places.grid, [False] * places.grid.ndim
    if not places.geographic or len(names := grid.attrs.get("axes", [])) != 2:
        return joined
    for k, (dim, size) in enumerate(grid.sizes.items()):
        if size > 3:
            middle = {other: length // 2 for other, length in grid.sizes.items()}
            line = grid.isel(middle | {dim: [-1, 0, 1]})
            east, north = (numpy.radians(line[n].broadcast_like(line).values) for n in names)
            points = numpy.stack([numpy.cos(north) * numpy.exp(1j * east), numpy.sin(north)], 1)
            seam, step = numpy.linalg.norm(numpy.diff(points, axis=0), axis=1)
            joined[k] = bool(seam < 1.5 * step)
    return joined
