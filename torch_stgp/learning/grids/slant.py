"""Streaks along a diagonal, which cosines cannot follow unless each row is shifted by one cell."""

import numpy

from torch_stgp.learning.grids.stack import Stack
from torch_stgp.support.layout import Layout

_LAGS = (1, 2, 4, 8)  # cells
_CLEAR = 0.2  # the logarithm of the ratio of the diagonals' squared differences
_MOST_GROWTH, _MOST_CELLS = 1.75, 2_000_000  # of a lattice, by its corners; of all its images

Array = numpy.ndarray


def _can_slant(layout: Layout) -> bool:
    even = all(numpy.allclose(numpy.diff(axis), axis[1] - axis[0]) for axis in (layout.x, layout.y))
    width = (layout.x[1] - layout.x[0]) * sum(layout.shape)
    return even and not layout.period and not (layout.geographic and width > 180)


def _lopsidedness(images: Array, one: int, other: int) -> float:
    """Between two directions, which each go so many columns along for a row."""

    def squares(lag: int, columns: int) -> float:
        left, right = max(0, -lag * columns), max(0, lag * columns)
        width = images.shape[2] - left - right
        steps = images[:, lag:, right : right + width] - images[:, :-lag, left : left + width]
        return numpy.nansum(steps**2) / max(1, (~numpy.isnan(steps)).sum()) + 1e-300

    return abs(float(numpy.mean([numpy.log(squares(k, one) / squares(k, other)) for k in _LAGS])))


def slant_of(stack: Stack) -> int:
    """-1, 0 or 1: a shift that at least halves a clear difference between the diagonals."""
    (rows, columns), growth = stack.layout.shape, sum(stack.layout.shape) / stack.layout.shape[1]
    affordable = growth <= _MOST_GROWTH and growth * stack.images.size <= _MOST_CELLS
    if not (affordable and min(rows, columns) > 4 * _LAGS[-1] and _can_slant(stack.layout)):
        return 0
    images = stack.standardised()[0].images
    before = _lopsidedness(images, 1, -1)
    after, slant = min((_lopsidedness(images, 0, -2 * shift), shift) for shift in (-1, 1))
    return slant if before > max(_CLEAR, 2 * after) else 0


def slanted(layout: Layout, slant: int) -> Layout:
    """With row k shifted by `slant` k cells. The corners that this adds are gaps."""
    if not slant:
        return layout
    if not _can_slant(layout):
        raise ValueError(
            "The model was learnt on another kind of grid, an even one whose ends do not meet. Fit "
            "a model to data like these."
        )
    (rows, columns), (row, column) = layout.shape, divmod(layout.cells, len(layout.x))
    ticks = numpy.arange(columns + rows - 1) - (rows - 1) * (slant < 0)
    x = layout.x[0] + (layout.x[1] - layout.x[0]) * ticks
    return layout._replace(x=x, cells=row * len(x) + column + slant * row - ticks[0])


def shifted(points: Array, layout: Layout, slant: int) -> Array:
    """Points (P, 2) of a `layout`, as points of it `slanted`."""
    slope = slant * (layout.x[1] - layout.x[0]) / (layout.y[1] - layout.y[0])
    return points + (points[:, 1:] - layout.y[0]) * [slope, 0]
