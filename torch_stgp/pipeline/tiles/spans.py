"""Cut an axis, of time or of a grid, into cores that overlap by a halo."""

import math
from typing import NamedTuple

import numpy

from torch_stgp.pipeline.tiles.sizes import TIME_BLEND, TIME_HALO

Array = numpy.ndarray


class Axis(NamedTuple):
    """Each `core` also reads a `halo`, and its estimates fade out over `blend` on either side."""

    length: int
    core: int
    halo: int
    blend: int
    joined: bool = False  # whether its ends meet

    def stretches(self) -> list[tuple[Array, Array]]:
        """For each core: the positions that it reads, and the weight of its estimate at each."""
        if self.core >= self.length:
            return [(numpy.arange(self.length), numpy.ones(self.length))]
        return [self._around(start) for start in range(0, self.length, self.core)]

    def _around(self, start: int) -> tuple[Array, Array]:
        stop = min(start + self.core, self.length)
        positions = numpy.arange(start - self.halo, stop + self.halo)
        if not self.joined or len(positions) >= self.length:
            positions = positions[(positions >= 0) & (positions < self.length)]
        depths = numpy.stack([positions - start, stop - 1 - positions]) + 0.5
        ramps = numpy.sin(math.pi / 4 * (1 + depths / self.blend).clip(0, 2)) ** 2
        return positions % self.length, ramps.prod(0)


class Span(NamedTuple):
    """The times of a tile.

    Attributes:
        rows: Those that it reads, as positions among the times of the data.
        kept: Which of its estimates count, as positions among those that it makes.
        targets: The rows of the output that these belong to.
        weights: How much they count there.
    """

    rows: Array
    kept: Array
    targets: Array
    weights: Array


def spans_to_fill(read: Array, core: int, distant: int) -> list[Span]:
    """`read` (N,) says which times have a value. Each span also reads some `distant` ones."""
    spans = []
    for near, weights in Axis(len(read), core, TIME_HALO, TIME_BLEND).stretches():
        rows, targets = _with_distant(near, read, distant), near[weights > 0]
        spans.append(Span(rows, rows.searchsorted(targets), targets, weights[weights > 0]))
    return spans


def span_to_forecast(read: Array, core: int, distant: int, steps: int) -> Span:
    near, ahead = numpy.arange(len(read))[-core - 2 * TIME_HALO :], numpy.arange(steps)
    return Span(_with_distant(near, read, distant), ahead, ahead, numpy.ones(steps))


def _with_distant(near: Array, read: Array, count: int) -> Array:
    """One at random from each of `count` runs of the others: even steps could miss a cycle."""
    others = numpy.setdiff1d(numpy.flatnonzero(read), near)
    if not (count := min(count, len(others))):
        return near
    random = numpy.random.default_rng(0)
    return numpy.union1d(near, [random.choice(run) for run in numpy.array_split(others, count)])
