"""What the errors in hidden cells show: whether a gain is clear, and how wide intervals must be."""

import math
from typing import NamedTuple

import numpy

from torch_stgp.learning import settings
from torch_stgp.support.gaussian import Z95

Array = numpy.ndarray


def batches_of(count: int) -> Array:
    """Of so many cells in order, the batch of each. Errors hang together within a batch only."""
    return numpy.arange(count) * settings.BATCHES // max(count, 1)


def halves_of(count: int) -> tuple[Array, Array]:
    """Masks of the even and the odd batches, for fitting on one and scoring on the other."""
    odd = batches_of(count) % 2 == 1
    return ~odd, odd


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
    gains = numpy.bincount(batches_of(len(losses)), (before - losses)[order], settings.BATCHES)
    standard_error = gains.std(ddof=1) * math.sqrt(settings.BATCHES)
    return bool(gains.sum() > max(least * before.sum(), errors * standard_error))


class Errors(NamedTuple):
    """In hidden cells, beside the `variances` that the model expects of them."""

    values: Array
    variances: Array
    scores: Array | None = None  # (N, M): the standardised leave-one-out errors of the other cells

    def needed_width(self) -> float:
        """The factor on the deviations with which 95% of these errors lie within their interval."""
        ratios = abs(self.values) / numpy.sqrt(self.variances)
        return float(numpy.quantile(ratios, 0.95)) / Z95

    def width(self) -> float:
        """The same, drawn towards one where the errors are few."""
        if not (count := len(self.values)):
            return 1.0
        return max(self.needed_width(), 1e-3) ** (count / (count + settings.TRUSTED_ERRORS))
