"""Intervals that hold where it matters: their width and their shape follow the hidden errors."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy
from scipy.special import ndtri

from torch_stgp.learning import settings
from torch_stgp.learning.calibration import Errors, halves_of, is_clear_gain
from torch_stgp.learning.curves import Curve, Predictor, fit_sizes
from torch_stgp.learning.geometry import Baseline, Geometry
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.distributions import (
    SCORES,
    Counts,
    Shaped,
    deviations_at,
    shape_of,
    spread_of_shape,
)
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.support.gaussian import Z95

_CYCLES = ("season", "time of day")  # the names of a calendar's periods, the longest first
_LEVELS = (0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995)  # to compare distributions at

Array = numpy.ndarray
Named = Iterator[tuple[str, Predictor]]


def predictors_of_cells(
    times: Array, periods: Sequence[float], mean: Array, usual: Baseline, transform: Transform
) -> Named:
    """What any estimate (N, P) has. Without a transform, no station's own level plays a part."""
    for name, period in zip(_CYCLES, periods, strict=False):
        yield name, Predictor(times[:, None], period)
    yield "anomaly", Predictor((mean - usual.mean) / usual.units)
    if transform.name != "none":
        yield "level", Predictor(mean / usual.units)


def predictors_of_record(
    geometry: Geometry, gp: SpatialTemporalGP, missing: Array, scores: Array | None
) -> Named:
    """What only the cells (N, M) of the readings' own stations and times have."""
    if scores is not None:
        yield "depth of the gap", Predictor(numpy.log2(_rows_to_a_reading(missing).clip(1)))
        yield from ((name, Predictor(each)) for name, each in geometry.nearby(gp, scores))


def _rows_to_a_reading(missing: Array) -> Array:
    rows, far = numpy.arange(len(missing), dtype=numpy.float32)[:, None], 2 * len(missing)
    before = rows - numpy.maximum.accumulate(numpy.where(missing, -far, rows))
    return numpy.minimum(
        before, numpy.minimum.accumulate(numpy.where(missing, far, rows)[::-1])[::-1] - rows
    )


@dataclass(frozen=True)
class Calibration:
    """What the hidden errors showed, beyond the one factor in a model's `widths`.

    Attributes:
        periods: Those of the cycles that the width may follow.
        constant: With the `curves` of the predictors, it sums to the logarithm of a further factor.
        shape: The quantiles of an error over its deviation, as `Shaped` takes them.
        dispersion: If the values are counts, as `Counts` takes it.
    """

    periods: Sequence[float] = ()
    constant: float = 0.0
    curves: Mapping[str, Curve] = field(default_factory=dict)
    shape: tuple[float, ...] = tuple(SCORES.tolist())
    dispersion: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        curves = self.curves.values()
        numbers = [self.constant, *self.shape, *(v for c in curves for v in (*c.knots, *c.values))]
        if not (
            all(map(math.isfinite, numbers))
            and all(0 < each < math.inf for each in [*self.periods, *(self.dispersion or ())])
            and all(len(curve.knots) == len(curve.values) > 1 for curve in curves)
            and len(self.shape) == len(SCORES)
            and list(self.shape) == sorted(self.shape)
        ):
            raise ValueError("A calibration must hold finite numbers, and quantiles in order.")

    @classmethod
    def fitted(
        cls, errors: Errors, periods: Sequence[float], predictors: Mapping[str, Predictor]
    ) -> tuple[Self, Array]:
        """Also gives the widths in the cells of these `errors`, each as the other half sets it.

        Cells that set their own width would be covered 95 times in 100 under any model.
        """
        ratios = errors.values / numpy.sqrt(errors.variances)
        if len(ratios) < settings.TRUSTED_ERRORS or not numpy.quantile(abs(ratios), 0.9) > 0:
            return cls(), numpy.ones(len(ratios))
        sizes = fit_sizes(abs(ratios), predictors)
        standard = ratios * numpy.exp(-sizes.unseen)
        spread = spread_of_shape(shape := shape_of(standard))
        shape = tuple(each / spread for each in shape)
        found = cls(list(periods), sizes.constant + math.log(spread), sizes.curves, shape)

        even, odd = halves_of(len(ratios))
        reaches = [
            numpy.quantile(abs(each), 0.95) for each in (standard[even], standard[odd], standard)
        ]
        by_other_half = numpy.where(odd, *reaches[:2]).clip(1e-3 * reaches[2]) / reaches[2]
        return found, numpy.exp(sizes.unseen) * spread * by_other_half

    def log_widths(self, predictors: Named) -> Any:
        """What these predictors add to the `constant`."""
        return sum(
            self.curves[name](each.values) for name, each in predictors if name in self.curves
        )

    @property
    def width_elsewhere(self) -> float:
        """At new places. Their errors have other causes, so 95% intervals keep their reach."""
        low, high = deviations_at(self.shape, [-Z95, Z95])
        return float(2 * Z95 / (high - low))

    def with_counts(self, transform: Transform, found: tuple[Array, ...], truth: Array) -> Self:
        """With a distribution for counts, unless the hidden cells clearly speak against it.

        `found` are the means, the variances and the widths in those cells.
        """
        if not len(truth):
            return self
        mean, variance, widths = found
        counts = Counts.fitted(transform, mean, variance, widths, truth)
        losses = [
            _interval_losses(partial(each.quantile, mean, variance, widths=widths), truth)
            for each in (Shaped.around(transform, self.shape), counts)
        ]
        # Where most counts are large, whole numbers matter little, and the better one is taken.
        small = numpy.median(truth) < settings.SMALL_COUNT
        rejected = is_clear_gain(
            losses[0], losses[1], least=small * settings.LEAST_GAIN_OVER_COUNTS
        )
        return self if rejected else replace(self, dispersion=counts.dispersion)

    def distribution(self, transform: Transform, values: Array, ahead: bool = False) -> Transform:
        """Errors `ahead` of the record are sums of many, so they keep the Gaussian's shape."""
        if self.dispersion and are_counts(values, transform):
            return Counts.around(transform, self.dispersion)
        return transform if ahead else Shaped.around(transform, self.shape)

    def describe(self) -> Iterator[str]:
        swings = {name: numpy.ptp(curve.values) for name, curve in self.curves.items()}
        if named := [
            f"{name} (by {math.exp(size):.2g})" for name, size in swings.items() if size > 0.1
        ]:
            yield f"chosen on hidden cells: the width follows the {', '.join(named)}"
        if self.dispersion:
            yield "chosen on hidden cells: the values are counts, with a negative binomial"
        elif self.shape != Calibration.shape:
            ratio = (self.shape[-2] - self.shape[1]) / (self.shape[-5] - self.shape[4])
            yield f"99% intervals are {ratio:.2g} times as wide as 50% ones (Gaussian: 3.8)"

    def record(self) -> dict[str, Any]:
        return vars(self) | {"curves": {name: list(curve) for name, curve in self.curves.items()}}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(**record | {"curves": {n: Curve(*each) for n, each in record["curves"].items()}})


def can_count(units: str) -> bool:
    """Whether they are absent or a plural, such as "cases". Whole millimetres are only rounded."""
    return bool(
        re.fullmatch(r"(?i)(1?|#|n|no\.?|count|number.*|people|[a-z]{3,}s)( ?(/|per ).*)?", units)
    )


def are_counts(values: Array, transform: Transform) -> bool:
    """Whether they could be: whole numbers from 0 up, with no upper bound."""
    if transform.bounds != (0, math.inf) or numpy.nanmin(values) < 0:
        return False
    return not (values % 1 > 0).any()


def _interval_losses(quantile: Callable[[float], Array], truth: Array) -> Array:
    """Pinball losses, with each level in units of what a Gaussian loses there."""
    total = numpy.zeros(len(truth))
    for level in _LEVELS:
        misses = truth - quantile(z := ndtri(level))
        total += misses * (level - (misses < 0)) * math.exp(z**2 / 2)
    return total
