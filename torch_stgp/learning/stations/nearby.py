"""How large the leave-one-out errors are around each cell. Hard spells and hard places last."""

from collections.abc import Iterator

import numpy
import torch
from scipy.linalg.lapack import stbtrs

from torch_stgp.support.products import times_right

_BRIEF, _LASTING = 3.0, 48.0  # rows, over which a score's weight falls by a factor of e
_USUAL = 0.7  # the size of a score, which counts as one more in each mean
_LARGEST = 8.0  # so that one faulty reading widens its neighbours' intervals only so far
_FOCUS = 8  # the rank among the stations most alike, at which one counts for a quarter

Array = numpy.ndarray


def errors_nearby(scores: Array, covariance: Array) -> Iterator[tuple[str, Array]]:
    """Logarithms of mean sizes (N, M), without the cell itself. `covariance` is that in space."""
    seen = ~numpy.isnan(scores)
    sizes = numpy.where(seen, numpy.minimum(abs(scores), _LARGEST), 0.0)
    both = numpy.stack([sizes, seen], dtype=numpy.float32)

    def mean_size(sums: Array) -> Array:
        return numpy.log((sums[0] + _USUAL) / (sums[1] + 1))

    yield "errors at the station", mean_size(both.sum(1, keepdims=True) - both)
    yield "errors of the spell", mean_size(_around(both, _LASTING))
    yield "errors before and after", mean_size(brief := _around(both, _BRIEF))
    others = torch.from_numpy(_weights_of_others(covariance))
    for name, fields in [("errors at that time", both), ("errors around that time", brief)]:
        yield name, mean_size(times_right(torch.from_numpy(fields), others).numpy())


def _around(fields: Array, rows: float) -> Array:
    """Sums over the other rows of (..., N, M), with weights that fall away exponentially."""
    # Each sum is a recursion, and so a solve with two diagonals. scipy.signal is slow to import.
    diagonals = numpy.full((2, fields.shape[-2]), [[1], [-numpy.exp(-1 / rows)]], numpy.float32)
    series = numpy.moveaxis(fields, -2, 0) + 1e-20  # else gaps decay to slow subnormal numbers
    columns = numpy.asfortranarray(series.reshape(len(series), -1))
    before, after = (stbtrs(diagonals, columns, "L", way, "U")[0] - columns for way in "NT")
    return numpy.moveaxis((before + after).reshape(series.shape), 0, -2)


def _weights_of_others(covariance: Array) -> Array:
    """(M, M), with a column for each station. The one most like it counts fully."""
    deviations = numpy.sqrt(covariance.diagonal()).clip(1e-150)
    likeness = abs(covariance / deviations / deviations[:, None]).clip(0, 1)
    numpy.fill_diagonal(likeness, 0.0)
    # By rank, since all stations may be much alike, or hardly at all.
    order = torch.from_numpy(-likeness.T.copy()).argsort(stable=True)
    ranks = torch.empty_like(order).scatter_(1, order, torch.arange(len(order)).expand_as(order))
    return ((likeness > 0) * _FOCUS / (_FOCUS + ranks.numpy().T)).astype(numpy.float32) ** 2
