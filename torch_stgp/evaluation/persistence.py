"""A baseline for images: the last one, slid along with the velocity that best matches them."""

from typing import Self

import numpy
from scipy import ndimage

from torch_stgp.data.panel import Panel
from torch_stgp.evaluation.holdout import grid_of
from torch_stgp.learning.baselines import coarse_to_fine
from torch_stgp.learning.grids.motion import adapted
from torch_stgp.learning.grids.stack import Motion, Stack

Array = numpy.ndarray


class MovingPersistence:
    """Its velocity comes from the first so many `rows` of the panel. It may be zero."""

    name = "moving persistence"

    def __init__(self, stack: Stack, times: Array, rows: int) -> None:
        self._stack, self._times, self._known = stack, times, stack.times.numpy()
        early = stack.during(slice(self._known.searchsorted(times[rows - 1], "right")))
        self._velocity = adapted(early, Motion([0.0, 0.0], False)).velocity / stack.steps

    @classmethod
    def of(cls, panel: Panel, rows: int | None = None) -> Self | None:
        """None unless the panel is a grid."""
        if (layout := grid_of(panel)) is None:
            return None
        times = panel.calendar.numbers()
        return cls(Stack.of(layout, times, panel.values), times, rows or len(times))

    def estimate(self, row: int, before: int) -> Array:
        """(M,) at a `row`, from the last image `before` another row, or else from the next one.

        Gaps in that image are interpolated, and what flows in is like the edge that it crosses.
        """
        last = max(self._known.searchsorted(self._times[before]) - 1, 0)
        shift = (self._times[row] - self._known[last]) * self._velocity
        image = coarse_to_fine(self._stack.images[last, None])[0]
        moved = ndimage.shift(image, shift[::-1], order=1, mode="nearest")
        return moved.ravel()[self._stack.layout.cells]
