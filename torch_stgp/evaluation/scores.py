"""Scores in the data's units."""

import numpy
from scipy.stats import norm

from torch_stgp.pipeline.transforms import quantile, summarise

LEVELS = numpy.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


def coverage(
    truth: numpy.ndarray, mean: numpy.ndarray, variance: numpy.ndarray, transform: str, level: float
) -> float:
    """The share of `truth` within the central interval of probability `level`."""
    z = norm.ppf(0.5 + level / 2)
    lower, upper = (quantile(mean, variance, side, transform) for side in (-z, z))
    return float(((lower <= truth) & (truth <= upper)).mean())


def crps(
    truth: numpy.ndarray, mean: numpy.ndarray, variance: numpy.ndarray, transform: str
) -> float:
    """The continuous ranked probability score: twice the pinball loss, averaged over 400 levels."""
    levels, total = (numpy.arange(400) + 0.5) / 400, 0.0
    for level, z in zip(levels, norm.ppf(levels), strict=True):
        error = truth - quantile(mean, variance, z, transform)
        total += 2 * (error * (level - (error < 0))).mean()
    return total / len(levels)


def score(
    truth: numpy.ndarray, mean: numpy.ndarray, variance: numpy.ndarray | None, transform: str
) -> dict[str, float]:
    """Without a `variance` the estimate is a point, whose CRPS is its absolute error."""
    spread = numpy.zeros_like(mean) if variance is None else variance
    error = truth - summarise(mean, spread, transform).mean
    return {
        "rmse": float(numpy.sqrt((error**2).mean())),
        "crps": float(abs(error).mean())
        if variance is None
        else crps(truth, mean, spread, transform),
        "coverage": numpy.nan
        if variance is None
        else coverage(truth, mean, spread, transform, 0.95),
    }


def fit_percent(truth: numpy.ndarray, estimate: numpy.ndarray) -> numpy.ndarray:
    """The fit of Zhang et al. for each row: 100 is perfect, 0 is the row's own mean.

    Cells where `truth` is NaN are left out.
    """
    spread = numpy.nansum((truth - numpy.nanmean(truth, -1, keepdims=True)) ** 2, -1)
    return 100 * (1 - numpy.sqrt(numpy.nansum((truth - estimate) ** 2, -1) / spread))
