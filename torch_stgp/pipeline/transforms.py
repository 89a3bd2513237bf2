"""From the data's units to the scale on which they are Gaussian, and back within their bounds."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy
from scipy.special import log_ndtr, ndtr

from torch_stgp.pipeline.bounds import SLACK, Bounds
from torch_stgp.support.gaussian import Z95
from torch_stgp.support.threads import parallel_map

TRANSFORMS = ("none", "sqrt", "log")
_CELLS = 2**15  # summarised at a time
_FAR = 38.0  # deviations, beyond which a Gaussian has no mass in float64

Array = numpy.ndarray


class Summary(NamedTuple):
    """A predictive distribution in the data's units, with its central 95% interval."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Transform:
    """z is y, sqrt(y - origin) or log(y - origin). A y beyond `thresholds` is the bound itself."""

    name: str = "none"
    origin: float = 0.0
    bounds: Bounds = field(default_factory=Bounds)
    thresholds: Bounds = field(default_factory=Bounds)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        values: Array,
        name: str,
        bounds: Bounds | None = None,
        origin: float | None = None,
        known_range: float = 0.0,
    ) -> "Transform":
        """For these `values`, which settle the `bounds` and the `origin` unless those are given."""
        if name not in TRANSFORMS:
            raise ValueError(f"transform must be 'auto' or one of {TRANSFORMS}, got {name!r}.")
        least = numpy.nanmin(values)
        if bounds is None and name != "none":
            if least < -SLACK * max(numpy.nanmax(values) - least, known_range):
                raise ValueError(
                    f"`transform={name!r}` cannot take the value {least:g}. Learn with "
                    "`transform='none'`."
                )
            bounds = Bounds(0.0)
        bounds = bounds or Bounds.shown_by(values)
        if origin is None:
            origin = 0.0 if name == "none" else bounds.low
            if name == "log" and least <= bounds.low:
                origin -= 0.1 * usual_amount(values, bounds)
        if name != "none" and not -math.inf < origin <= bounds.low:
            raise ValueError(f"`transform={name!r}` cannot reach the lower end of `bounds`.")
        notes = bounds.notes_on(values, known_range)
        if name == "log" and max(least, bounds.low) <= origin:
            raise ValueError(
                f"This model takes the logarithm without an offset, and cannot take the value "
                f"{least:g}. Fit one to data like these."
            )
        return cls(name, origin, bounds, bounds.thresholds(values), tuple(notes))

    def forward(self, values: Array) -> Array:
        values = values.clip(*self.bounds)
        if self.name == "none":
            return values
        with numpy.errstate(divide="ignore"):
            return (numpy.sqrt if self.name == "sqrt" else numpy.log)(values - self.origin)

    def quantile(self, mean: Array, variance: Array, z: float, widths: Any = 1.0) -> Array:
        """In the data's units, at the normal score `z`. `widths` are factors on the deviations."""
        point = mean + z * widths * numpy.sqrt(variance)
        if self.name != "none":
            point = self.origin + (point.clip(0) ** 2 if self.name == "sqrt" else numpy.exp(point))
        point = numpy.where(point <= self.thresholds.low, self.bounds.low, point)
        return numpy.where(point >= self.thresholds.high, self.bounds.high, point)

    def summarise(self, mean: Array, variance: Array, widths: Any = 1.0) -> Summary:
        fields, widths = numpy.empty((len(Summary._fields), mean.size)), numpy.asarray(widths)

        def fill_in(first: int) -> None:
            cells = slice(first, first + _CELLS)
            m, v, w = (each.flat[cells] if each.ndim else each for each in (mean, variance, widths))
            centre, spread = self.moments(m, v, w)
            quantiles = (self.quantile(m, v, z, w) for z in (-Z95, Z95))
            fields[:, cells] = centre, numpy.sqrt(spread.clip(0)), *quantiles

        parallel_map(fill_in, range(0, mean.size, _CELLS))
        return Summary(*fields.reshape(-1, *mean.shape))

    def moments(self, mean: Array, variance: Array, widths: Any = 1.0) -> tuple[Array, Array]:
        """In the data's units.

        Under a transform a wider Gaussian has a greater mean. Real errors do not bear that out, so
        widths above 1 count for the variance alone.
        """
        sd = numpy.sqrt(variance).clip(1e-150)
        centre, spread = self._moments(mean, sd * widths)
        if numpy.any(widths > 1):
            centre = self._moments(mean, sd * numpy.minimum(widths, 1))[0]
        return centre, spread

    def misses(self, truth: Array, estimate: Array) -> Array:
        """The errors of an `estimate`, in the data's units."""
        return truth - estimate

    def covers(self, truth: Array, lower: Array, upper: Array) -> Array:
        return (lower <= truth) & (truth <= upper)

    def _moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The mean and variance of y, whose mass beyond each threshold sits at that bound."""
        if self.name == "none" and self.bounds == Bounds():
            return mean, sd**2
        ends = [  # an infinite one is the same in all cells
            numpy.clip((end - mean) / sd if math.isfinite(end) else end, -_FAR, _FAR)
            for end in self.forward(numpy.array(self.thresholds))
        ]
        # Moments about the median, since a small variance would drown in the square of a mean.
        if self.name == "log":
            scale = numpy.exp(mean)
            pivot = self.origin + scale
            zeroth, once, twice = (_exponential_moment(k * sd, *ends) for k in range(3))
            first, second = scale * (once - zeroth), scale**2 * (twice - 2 * once + zeroth)
        else:
            u, pivot, a, b = _power_moments(*ends), mean, sd, 0 * sd  # y = pivot + a u + b u²
            if self.name == "sqrt":
                pivot, a, b = self.origin + mean**2, 2 * mean * sd, sd**2
            first, second = a * u[1] + b * u[2], a**2 * u[2] + 2 * a * b * u[3] + b**2 * u[4]
        for bound, mass in zip(self.bounds, (ndtr(ends[0]), ndtr(-ends[1])), strict=True):
            if math.isfinite(bound):
                first, second = first + mass * (bound - pivot), second + mass * (bound - pivot) ** 2
        return (pivot + first).clip(*self.bounds), second - first**2


def usual_amount(values: Array, bounds: Bounds) -> float:
    """The median distance from the lower bound, of the values above it."""
    above = values[values > bounds.low]
    return float(numpy.median(above) - bounds.low) if len(above) else 1.0


def _power_moments(low: Array, high: Array) -> list[Array]:
    """E[uᵏ; low < u < high] of a standard normal u, for k from 0 to 4."""
    at_low, at_high = (numpy.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) for end in (low, high))
    moments = [ndtr(-low) - ndtr(-high), at_low - at_high]
    for k in range(1, 4):
        at_low, at_high = at_low * low, at_high * high
        moments.append(k * moments[k - 1] + at_low - at_high)
    return moments


def _exponential_moment(rate: Array, low: Array, high: Array) -> Array:
    """E[exp(rate u); low < u < high]."""
    return numpy.subtract(*(numpy.exp(rate**2 / 2 + log_ndtr(end - rate)) for end in (high, low)))
