"""Directions, such as that of the wind. Their cosine and their sine are modelled as quantities."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy

from torch_stgp.data.names import words_of
from torch_stgp.data.panel import Panel
from torch_stgp.data.readings import Quantity
from torch_stgp.learning.calibration import Errors
from torch_stgp.pipeline.calibration import Calibration
from torch_stgp.pipeline.distributions import Angles
from torch_stgp.pipeline.validation import Trial, Validation

ANGLE = "angle"  # in the place of a transform
_WORDS = (
    r"(wi?n?d|wave|swell|current|gust)?(direction|dir)\d*"
    r"|wd(ir)?\d*|mwd|drct|bearing|heading|azimuth|(wind)?richtung"
)
_DEGREES = r"(?i)|°|deg(rees?)?[ _]?(true|t|n|north|compass)?|degrees? (from|clockwise).*"

Array = numpy.ndarray


def is_direction(quantity: Quantity, values: Array, transform: str) -> bool:
    """Unless the `transform` settles it: by its name, its units and its range."""
    least, most = numpy.nanmin(values), numpy.nanmax(values)
    within = least >= -180 and most <= 360
    if transform == ANGLE and not within:
        raise ValueError(
            f"`transform='angle'` takes degrees from -180 to 360, but these values run from "
            f"{least:g} to {most:g}."
        )
    if transform != "auto":
        return transform == ANGLE
    labels = [quantity.name, *map(quantity.origin.attributes.get, ("long_name", "standard_name"))]
    named = any(re.fullmatch(_WORDS, word) for each in labels for word in words_of(each))
    # Smaller numbers may be radians, or the points of a compass.
    in_degrees = re.fullmatch(_DEGREES, quantity.units) and max(most, -least) > 36
    return bool(named and in_degrees and within)


def component_names(name: str) -> tuple[str, str]:
    return f"the cosine of {name}", f"the sine of {name}"


def components_of(panel: Panel) -> list[Panel]:
    if not -180 <= numpy.nanmin(panel.values) <= numpy.nanmax(panel.values) <= 360:
        raise ValueError(
            f"The model takes {panel.name} for directions, in degrees from -180 to 360."
        )
    angles = numpy.radians(panel.values)
    errors = None if panel.errors is None else numpy.radians(panel.errors) / math.sqrt(2)
    return [
        replace(panel, values=wave(angles), errors=errors, units="")
        for wave in (numpy.cos, numpy.sin)
    ]


def angle_of(cosine: Array, sine: Array) -> Array:
    return numpy.degrees(numpy.arctan2(sine, cosine))


def _as_angle(parts: Sequence[Any]) -> tuple[Array, Array]:
    """In degrees: the wrapped normal whose mean vector is as long as that of the estimate.

    The `parts` have the `mean`, `variance` and `widths` of the cosine and of the sine.
    """
    cosine, sine = (each.mean for each in parts)
    scatter = sum(each.variance * each.widths**2 for each in parts)
    ratio = scatter / (cosine**2 + sine**2).clip(1e-12)
    return angle_of(cosine, sine), numpy.log1p(ratio) * (180 / math.pi) ** 2


@dataclass(frozen=True)
class Direction:
    """From estimates of a cosine and a sine to one of the angle.

    Attributes:
        start: Where the angles of the output begin: 0, or -180 if the data have negative ones.
        calibration: Of the errors in the angle.
    """

    start: float = 0.0
    calibration: Calibration = field(default_factory=Calibration)
    validation: Validation | None = None

    @classmethod
    def learnt_from(cls, panel: Panel, trials: list[Trial]) -> Self:
        plain = cls(-180.0 if numpy.nanmin(panel.values) < 0 else 0.0)
        if not numpy.array_equal(trials[0].hidden, trials[1].hidden):
            return plain
        trial = plain.trial(trials)
        errors = Errors(trial.distribution.misses(trial.truth, trial.mean), trial.variance)
        calibration, widths = Calibration.fitted(errors, (), {})
        direction = replace(plain, calibration=calibration)
        trial = trial._replace(widths=widths, distribution=direction.distribution())
        return replace(direction, validation=direction.validated(trials, trial))

    def distribution(self) -> Angles:
        return Angles(shape=self.calibration.shape, start=self.start)

    def combined(self, parts: Sequence[Any]) -> tuple[Array, Array]:
        mean, variance = _as_angle(parts)
        return mean, variance * math.exp(2 * self.calibration.constant)

    def trial(self, trials: list[Trial]) -> Trial:
        mean, variance = self.combined(trials)
        values = angle_of(*(each.values for each in trials))
        return trials[0]._replace(
            values=values,
            mean=mean,
            variance=variance,
            distribution=self.distribution(),
            widths=1.0,
        )

    def validated(self, trials: list[Trial], own: Trial | None = None) -> Validation | None:
        """From the trials of the cosine and the sine. The baselines go round the circle too."""
        if not trials[0].hidden.any():
            return None
        cosines, sines = (each.baselines() for each in trials)
        others = {name: angle_of(cosines[name], sines[name]) for name in cosines}
        return (own or self.trial(trials)).validation(others)

    def record(self) -> dict[str, Any]:
        scores = self.validation and self.validation._asdict()
        return {"start": self.start, "calibration": self.calibration.record(), "validation": scores}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        scores = record["validation"] and Validation(**record["validation"])
        return cls(float(record["start"]), Calibration.from_record(record["calibration"]), scores)
