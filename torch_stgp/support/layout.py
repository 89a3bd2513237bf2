"""Whether points are the nodes of a grid, and which row and column each has."""

from typing import NamedTuple

import numpy

LARGE = 3000  # cells, beyond which a grid is modelled as a lattice
SPARSEST = 5  # nodes for each point, for points to count as a grid
JITTER = 0.15  # of a step: lines within this of even steps are even, but for rounding
_ROUNDING = 0.01  # of a step: what storing coordinates in float32 may do to them

Array = numpy.ndarray


class Layout(NamedTuple):
    """The smallest lattice that holds some places.

    A projected or curvilinear grid is `mapped`: its rows and columns count as straight and even,
    with their usual steps in km or in the planar unit.
    """

    x: Array  # (C,)
    y: Array  # (R,)
    cells: Array  # (M,): the node of each place, in row-major order
    geographic: bool
    period: float | None = None  # of a mapped grid whose ends meet
    mapped: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def size(self) -> int:
        return len(self.y) * len(self.x)

    def nodes(self) -> Array:
        """(M, 2): x and y of each place."""
        row, column = numpy.divmod(self.cells, len(self.x))
        return numpy.stack([self.x[column], self.y[row]], 1)

    def images(self, values: Array) -> Array:
        """(N, R, C), with NaN where there is no place. Places that share a node are averaged."""
        images = numpy.full((len(values), self.size), numpy.nan)
        images[:, self.cells] = values
        for node in numpy.flatnonzero(numpy.bincount(self.cells) > 1):
            twins = numpy.ma.masked_invalid(values[:, self.cells == node])
            images[:, node] = twins.mean(1).filled(numpy.nan)
        return images.reshape(-1, *self.shape)


def is_even(lines: Array, period: float | None = None) -> bool:
    """Whether only rounding keeps the `lines` from even steps, all the way round any `period`."""
    step = (lines[-1] - lines[0]) / (len(lines) - 1)
    errors = abs(lines - lines[0] - step * numpy.arange(len(lines)))
    seam = abs(period - len(lines) * abs(step)) if period else 0.0
    return bool(max(errors.max(), seam) <= _ROUNDING * abs(step))


def layout_through(points: Array, geographic: bool, most: int) -> Layout | None:
    """The lattice whose lines pass through `points` (M, 2), if it has at `most` so many nodes."""
    x, column = _lines(points[:, 0], geographic, most)
    y, row = _lines(points[:, 1], False, most)
    layout = Layout(x, y.clip(-90, 90) if geographic else y, row * len(x) + column, geographic)
    # A grid may repeat one column at its seam.
    repeats = (numpy.diff(numpy.sort(layout.cells)) == 0).sum()
    return layout if layout.size <= most and repeats <= len(y) else None


def _lines(coordinates: Array, angular: bool, most: int) -> tuple[Array, Array]:
    """The rising coordinates of the lines, and each place's line. Even lines have none missing."""
    if angular:  # start after the widest stretch without a place
        turns = numpy.unique(coordinates % 360)
        start = turns[numpy.diff(turns, prepend=turns[-1] - 360).round(3).argmax()]
        coordinates = (coordinates - start + 1e-7) % 360 + (start - 1e-7 - 360 * (start > 180))
    lines, index = numpy.unique(coordinates, return_inverse=True)
    new = numpy.diff(lines, prepend=-numpy.inf) > 1e-6 * numpy.ptp(lines)
    lines, index = lines[new], (new.cumsum() - 1)[index]
    if len(lines) < 2:
        return lines, index
    steps = numpy.diff(lines)
    step = steps[steps < 1.5 * numpy.quantile(steps, 0.25)].mean()
    ticks = numpy.append(0, (steps / step).round().clip(1, most).cumsum()).astype(numpy.int64)
    step = (lines[-1] - lines[0]) / ticks[-1]
    if ticks[-1] > most or abs(lines[0] + step * ticks - lines).max() > JITTER * step:
        return lines, index
    return lines[0] + step * numpy.arange(ticks[-1] + 1), ticks[index]
