"""Predictive distributions beyond the Gaussian. Each is a `Transform` with other quantiles."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy
from scipy import optimize, special

from torch_stgp.pipeline.transforms import Transform
from torch_stgp.support.gaussian import Z95

# The normal scores at which a shape is held: the ends of 99.8%, 99%, 95%, 80% and 50% intervals.
_ENDS = special.ndtri([0.001, 0.005, 0.025, 0.1, 0.25])
SCORES = numpy.concatenate([_ENDS, [0.0], -_ENDS[::-1]])
_TRUSTED_TAIL = 3.0  # errors beyond a quantile, from which it counts by half
_MOST_COUNTS = 10_000  # to fit a dispersion to

Array = numpy.ndarray


def _fields_of(transform: Transform) -> dict[str, Any]:
    return {each.name: getattr(transform, each.name) for each in fields(Transform)}


def shape_of(errors: Array) -> tuple[float, ...]:
    """Their quantiles at the `SCORES`, each drawn towards the Gaussian one if few errors show it.

    The median stays at 0, so that the model's own estimate is the middle of every interval.
    """
    found, tails = numpy.quantile(errors, special.ndtr(SCORES)), special.ndtr(-abs(SCORES))
    trust = len(errors) * tails / (len(errors) * tails + _TRUSTED_TAIL)
    gaussian = SCORES * numpy.quantile(abs(errors), 0.95) / Z95
    blend = trust * found + (1 - trust) * gaussian
    middle, least = len(SCORES) // 2, 1e-3 * gaussian[-1] * abs(SCORES)
    upper = numpy.maximum.accumulate(numpy.maximum(blend, least)[middle + 1 :])
    lower = numpy.maximum.accumulate(numpy.maximum(-blend, least)[:middle][::-1])
    return (*(-lower[::-1]).tolist(), 0.0, *upper.tolist())


def deviations_at(shape: tuple[float, ...], scores: Any) -> Any:
    """The quantiles of a `shape` at these normal `scores`. Its ends go on as straight lines."""
    far = 100.0
    low, high = (
        shape[k] + far * side * abs((shape[k] - shape[j]) / (SCORES[k] - SCORES[j]))
        for k, j, side in [(0, 2, -1), (-1, -3, 1)]
    )
    return numpy.interp(scores, [SCORES[0] - far, *SCORES, SCORES[-1] + far], [low, *shape, high])


def spread_of_shape(shape: tuple[float, ...]) -> float:
    """Its root mean square."""
    scores = special.ndtri((numpy.arange(4000) + 0.5) / 4000)
    return float(numpy.sqrt((deviations_at(shape, scores) ** 2).mean()))


@dataclass(frozen=True)
class Shaped(Transform):
    """On the model's scale, errors over their deviations have this `shape`.

    The mean and the deviation in the data's units stay those of the Gaussian with that variance.
    """

    shape: tuple[float, ...] = tuple(SCORES)

    @classmethod
    def around(cls, transform: Transform, shape: tuple[float, ...]) -> Self:
        return cls(**_fields_of(transform), shape=shape)

    def quantile(self, mean: Array, variance: Array, z: float, widths: Any = 1.0) -> Array:
        return super().quantile(mean, variance, float(deviations_at(self.shape, z)), widths)


@dataclass(frozen=True)
class Counts(Transform):
    """A negative binomial about the mean m that the Gaussian gives, with v its variance.

    Its own variance is `dispersion` times (v, m, m²), and at least Poisson's, which is m.
    """

    dispersion: tuple[float, ...] = (1.0, 0.0, 0.0)

    @classmethod
    def around(cls, transform: Transform, dispersion: tuple[float, ...]) -> Self:
        return cls(**_fields_of(transform), dispersion=dispersion)

    @classmethod
    def fitted(
        cls, transform: Transform, mean: Array, variance: Array, widths: Array, counts: Array
    ) -> Self:
        """By the likelihood of the `counts`, which these Gaussians predicted."""
        some = slice(None, None, 1 + len(counts) // _MOST_COUNTS)
        gaussian, counts = (
            transform.summarise(mean[some], variance[some], widths[some]),
            counts[some],
        )
        centre = gaussian.mean.clip(1e-3)  # so that one surprise cannot rule the fit
        terms = _terms(centre, gaussian.sd)
        start = numpy.log(numpy.array([1.0, 0.1, 0.01]) * terms[0].mean() / terms.mean(1) + 1e-12)

        def loss(move: Array) -> float:
            size, chance = _size_and_chance(centre, numpy.exp(start + move) @ terms)
            ways = special.gammaln(counts + size) - special.gammaln(size)
            logs = ways + size * numpy.log(chance) + counts * numpy.log1p(-chance)
            return float(move @ move / 8 - logs.sum())  # with a weak prior, for few counts

        options = {"xatol": 0.02, "fatol": 0.05, "initial_simplex": numpy.eye(4, 3)}
        move = optimize.minimize(loss, 0 * start, method="Nelder-Mead", options=options).x
        return cls.around(transform, tuple(numpy.exp(start + move).tolist()))

    def moments(self, mean: Array, variance: Array, widths: Any = 1.0) -> tuple[Array, Array]:
        centre, spread = super().moments(mean, variance, widths)
        own = numpy.tensordot(self.dispersion, _terms(centre, numpy.sqrt(spread.clip(0))), 1)
        return centre, numpy.maximum(own, centre)

    def quantile(self, mean: Array, variance: Array, z: float, widths: Any = 1.0) -> Array:
        centre, spread = self.moments(mean, variance, widths)
        size, chance = _size_and_chance(centre.clip(1e-12), spread)
        return (
            _count_quantile(size.ravel(), chance.ravel(), z).reshape(mean.shape).clip(*self.bounds)
        )


def _terms(mean: Array, sd: Array) -> Array:
    return numpy.stack([sd**2, mean, mean**2])


def _size_and_chance(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The size and the chance of success of a negative binomial."""
    chance = (mean / numpy.maximum(variance, mean)).clip(1e-12, 1 - 1e-4)
    return mean * chance / (1 - chance), chance


def _count_quantile(size: Array, chance: Array, z: float) -> Array:
    """The least count whose distribution function reaches that of the normal score `z`.

    It searches from the normal guess, in steps that double and then halve. SciPy's is far slower.
    """
    level, mean = special.ndtr(z), size * (1 - chance) / chance
    guess = (mean + z * numpy.sqrt(mean / chance)).clip(0).round()
    below, enough = numpy.full(len(size), -1.0), numpy.full(len(size), numpy.inf)
    cells, step = numpy.arange(len(size)), 1.0
    while len(cells):
        reached = special.betainc(size[cells], guess + 1, chance[cells]) >= level
        enough[cells[reached]], below[cells[~reached]] = guess[reached], guess[~reached]
        cells = cells[(enough[cells] - below[cells] > 1) & (below[cells] < 2**52)]
        low, high = below[cells], enough[cells]
        middle = numpy.floor((low + high) / 2)
        guess = numpy.where(
            low < 0, numpy.maximum(high - step, middle), numpy.minimum(low + step, middle)
        )
        step *= 2
    return enough


@dataclass(frozen=True)
class Angles(Shaped):
    """Directions in degrees, from `start` to a turn beyond it. An interval may cross that seam."""

    start: float = 0.0

    def moments(self, mean: Array, variance: Array, widths: Any = 1.0) -> tuple[Array, Array]:
        return self._turned(mean), (variance * widths**2).clip(0, 360**2 / 12)

    def quantile(self, mean: Array, variance: Array, z: float, widths: Any = 1.0) -> Array:
        reach = 360 * abs(special.ndtr(z) - 0.5)  # as if all directions were equally likely
        offset = deviations_at(self.shape, z) * widths * numpy.sqrt(variance)
        return self._turned(mean + offset.clip(-reach, reach))

    def _turned(self, angles: Array) -> Array:
        return (angles - self.start) % 360 + self.start

    def misses(self, truth: Array, estimate: Array) -> Array:
        return (truth - estimate + 180) % 360 - 180

    def covers(self, truth: Array, lower: Array, upper: Array) -> Array:
        return (truth - lower) % 360 <= (upper - lower) % 360
