"""Scores in the data's units."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy
from scipy.special import ndtri

from torch_stgp.pipeline.directions import angle_of
from torch_stgp.pipeline.distributions import Angles, Counts
from torch_stgp.pipeline.transforms import Transform

LEVELS = numpy.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_CELLS = 2**15  # scored at a time, within the cache


class Method(NamedTuple):
    """Estimates on the scale of `transform`, or points if there is no `variance`.

    With a list of transforms, `which` has the position of each cell's own.
    """

    mean: numpy.ndarray
    variance: numpy.ndarray | None = None
    transform: Transform | list[Transform] = Transform()
    which: numpy.ndarray | None = None
    widths: Any = 1.0  # factors on the deviations, under one transform

    def at(self, cells: Any) -> "Method":
        variance, which = (
            None if each is None else each[cells] for each in (self.variance, self.which)
        )
        widths = self.widths[cells] if numpy.ndim(self.widths) else self.widths
        return Method(self.mean[cells], variance, self.transform, which, widths)

    def _in_units(self, convert: Callable[[Transform, Any, Any], numpy.ndarray]) -> numpy.ndarray:
        if self.variance is None:
            return self.mean
        if isinstance(self.transform, Transform):
            return convert(self.transform, self.mean, self.variance)
        result = numpy.empty_like(self.mean)
        for k, transform in enumerate(self.transform):
            own = self.which == k
            result[own] = convert(transform, self.mean[own], self.variance[own])
        return result

    def quantile(self, level: float) -> numpy.ndarray:
        return self._in_units(
            lambda scale, mean, variance: scale.quantile(mean, variance, ndtri(level), self.widths)
        )

    @property
    def scale(self) -> Transform:
        """One that measures errors as all of its transforms do."""
        return self.transform if isinstance(self.transform, Transform) else self.transform[0]

    def expectation(self) -> numpy.ndarray:
        return self._in_units(
            lambda scale, mean, variance: scale.moments(mean, variance, self.widths)[0]
        )


def as_angles(cosine: Method, sine: Method) -> Method:
    """A baseline for directions, from the same baseline of each component."""
    return Method(angle_of(cosine.mean, sine.mean), None, Angles())


def stacked(parts: list[Method]) -> Method:
    """Along a new first axis. Each part has one transform."""
    own = [replace(cast(Transform, part.transform), notes=()) for part in parts]
    mean, variance = (numpy.stack(each) for each in zip(*(part[:2] for part in parts), strict=True))
    if len(distinct := list(dict.fromkeys(own))) == 1:
        return Method(mean, variance, distinct[0])
    which = numpy.stack([numpy.full(mean.shape[1:], distinct.index(each)) for each in own])
    return Method(mean, variance, distinct, which)


def covered(truth: numpy.ndarray, method: Method, level: float) -> numpy.ndarray:
    """Whether each of `truth` lies within the central interval of probability `level`."""
    return method.scale.covers(
        truth, *(method.quantile(0.5 + side * level / 2) for side in (-1, 1))
    )


def coverage(truth: numpy.ndarray, method: Method, level: float) -> float:
    return float(covered(truth, method, level).mean())


def crps(truth: numpy.ndarray, method: Method) -> float:
    """The continuous ranked probability score: twice the pinball loss, averaged over 400 levels.

    The quantiles of counts take a search, so they get 50.
    """
    if method.variance is None:
        return float(abs(method.scale.misses(truth, method.mean)).mean())
    count = 50 if isinstance(method.scale, Counts) else 400
    levels, total = (numpy.arange(count) + 0.5) / count, 0.0
    for first in range(0, len(truth), _CELLS):
        own, part = truth[first : first + _CELLS], method.at(slice(first, first + _CELLS))
        for level in levels:
            error = method.scale.misses(own, part.quantile(level))
            total += abs(error).sum() + (2 * level - 1) * error.sum()
    return total / (len(levels) * truth.size)


def rmse(truth: numpy.ndarray, method: Method) -> float:
    return float(numpy.sqrt((method.scale.misses(truth, method.expectation()) ** 2).mean()))


def score(truth: numpy.ndarray, method: Method) -> dict[str, float]:
    """The CRPS of a point is its absolute error."""
    covered = numpy.nan if method.variance is None else coverage(truth, method, 0.95)
    return {"rmse": rmse(truth, method), "crps": crps(truth, method), "coverage": covered}


def fit_percent(truth: numpy.ndarray, estimate: numpy.ndarray) -> numpy.ndarray:
    """The "fit" by which Zhang et al. score: `100 (1 - ‖error‖ / ‖truth - its mean‖)`.

    Args:
        truth: (..., M). Cells with NaN are left out.
        estimate: (..., M).

    Returns:
        (...): for each row, 100 if the estimate is perfect, and 0 if it is only as good as the
        row's own mean.
    """
    spread = numpy.nansum((truth - numpy.nanmean(truth, -1, keepdims=True)) ** 2, -1)
    return 100 * (1 - numpy.sqrt(numpy.nansum((truth - estimate) ** 2, -1) / spread))
