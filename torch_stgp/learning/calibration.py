"""What the errors in hidden cells show: whether a gain is clear, and how wide intervals must be."""

import math
from typing import NamedTuple

import numpy
from scipy.special import stdtrit

from torch_stgp.learning import settings

Array = numpy.ndarray


def _batches(count: int) -> Array:
    """Of so many cells in order, the batch of each. Errors hang together within a batch only."""
    return numpy.arange(count) * settings.BATCHES // max(count, 1)


def is_clear_gain(
    losses: Array,
    before: Array,
    cells: Array | None = None,
    least: float = settings.LEAST_GAIN,
    errors: float = 1.0,
) -> bool:
    """A paired test of two candidates' losses in the same cells, by batch means.

    `cells` are their positions in the flattened panel, if they are not in that order. The gain must
    also be the `least` share of the loss `before`, and so many standard `errors`.
    """
    order = slice(None) if cells is None else cells.argsort(kind="stable")
    gains = numpy.bincount(_batches(len(losses)), (before - losses)[order], settings.BATCHES)
    standard_error = gains.std(ddof=1) * math.sqrt(settings.BATCHES)
    return bool(gains.sum() > max(least * before.sum(), errors * standard_error))


class Errors(NamedTuple):
    """In hidden cells, beside the `variances` that the model expects of them.

    If those are means of K squared draws, an error over its deviation is Student's t with K degrees
    of `freedom`. K must be at least four, or a width would be too small for heavy tails.
    """

    values: Array
    variances: Array
    freedom: float = math.inf

    @property
    def limit(self) -> float:
        """The deviations to each side within which the model expects 95% of the errors."""
        return float(stdtrit(self.freedom, 0.975))

    def needed_width(self) -> float:
        """The factor on the deviations with which 95% of these errors lie within their interval."""
        ratios = abs(self.values) / numpy.sqrt(self.variances)
        return float(numpy.quantile(ratios, 0.95)) / self.limit

    def width(self) -> float:
        """The same, drawn towards one where the errors are few."""
        if not (count := len(self.values)):
            return 1.0
        return max(self.needed_width(), 1e-3) ** (count / (count + settings.TRUSTED_ERRORS))

    def cross_fitted(self) -> Array:
        """The variances, each with the width that the other half of the cells gives.

        Cells that set their own width would be covered 95 times in 100 under any model.
        """
        odd = _batches(len(self.values)) % 2 == 1
        halves = (Errors(self.values[h], self.variances[h], self.freedom) for h in (~odd, odd))
        return self.variances * numpy.where(odd, *(half.width() for half in halves)) ** 2
