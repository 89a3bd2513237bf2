"""How a panel becomes tensors, and estimates become values again.

All of it is settled once, in learning. It is saved with the model, and applied unchanged to any
other panel: so a station keeps its point, a date its number, and a value its transform.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy
import torch

from torch_stgp.data.calendar import Calendar
from torch_stgp.data.clocks import local_offsets
from torch_stgp.data.panel import Panel
from torch_stgp.learning.geometry import Geometry
from torch_stgp.means.timetable import Clock, cycle_clock, slots_in
from torch_stgp.pipeline import known_errors
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.effects import Effects
from torch_stgp.pipeline.geometries import PlaceEncoding
from torch_stgp.pipeline.transforms import TRANSFORMS, Transform

_UNITS = ("year", "month", "day", "hour", "step")
_AXES: tuple[list[str], ...] = ([], ["longitude", "latitude"], ["x"], ["x", "y"], ["x", "y", "z"])
# How many of the second unit make one of the first. Months have no fixed number of days.
_CONVERSIONS = {("day", "hour"): 24.0, ("year", "month"): 12.0}
_CONVERSIONS |= {(small, large): 1 / count for (large, small), count in _CONVERSIONS.items()}
_LIKE_STEPS = 1.5  # the ratio within which two steps show the same dynamics

Array = numpy.ndarray


def _named(axes: list[str]) -> str:
    return f"the coordinates {axes}" if axes else "no coordinates"


def _require_numbers(name: str, given: Any, count: int, finite: bool = True) -> None:
    """None, or so many numbers in rising order."""
    if given is not None:
        numbers = numpy.array(given, float, ndmin=1)
        valid = numpy.isfinite(numbers) if finite else ~numpy.isnan(numbers)
        if (
            isinstance(given, str)
            or numbers.shape != (count,)
            or not valid.all()
            or numbers[0] > numbers[-1]
        ):
            raise ValueError(f"{name} must be {count} number(s) in rising order, got {given!r}.")


@dataclass(frozen=True)
class TimeEncoding:
    """Times as numbers.

    Attributes:
        time_unit: "year", "month", "day", "hour", or "step" for plain numbers.
        time_origin: The time that counts as 0, as `Calendar.start_in` gives it.
        time_step: The usual step of the rows that were learnt from.
    """

    time_unit: str
    time_origin: float | None = None
    time_step: float | None = None

    def __post_init__(self) -> None:
        if self.time_unit not in _UNITS:
            raise ValueError(f"time_unit must be one of {_UNITS}, got {self.time_unit!r}.")
        _require_numbers("time_origin", self.time_origin, 1)
        if self.time_step is not None and not 0 < self.time_step < math.inf:
            raise ValueError(f"time_step must be a positive number, got {self.time_step!r}.")

    @classmethod
    def learnt_from(cls, calendar: Calendar, rows: slice) -> Self:
        steps = numpy.diff(calendar.numbers()[rows])
        step = float(numpy.median(steps)) if len(steps) else None
        return cls(calendar.unit, calendar.start_in(calendar.unit), step)

    def _factor(self, calendar: Calendar) -> float:
        """From the calendar's unit to the model's."""
        if calendar.unit == self.time_unit or len(calendar.times) == 1:
            return 1.0
        factor = _CONVERSIONS.get((calendar.unit, self.time_unit), math.nan)
        if (
            not 1 / _LIKE_STEPS
            < factor * calendar.step / (self.time_step or math.nan)
            < _LIKE_STEPS
        ):
            raise ValueError(
                f"The model counts time in {self.time_unit}s, but these data count it in "
                f"{calendar.unit}s. Fit a model to data like these."
            )
        return factor

    def numbers(self, calendar: Calendar, steps: int = 0) -> Array:
        """Of the calendar's times, and of so many `steps` after them."""
        factor = self._factor(calendar)
        numbers = factor * calendar.numbers(steps + 1)
        if self.time_origin is None:
            return numbers[:-1]
        start = calendar.start_in(self.time_unit) - self.time_origin
        offset = start / (factor * calendar.step)
        if calendar.regular and len(calendar.times) > 1 and abs(offset - round(offset)) < 1e-4:
            start = round(offset) * (numbers[-1] - numbers[-2])  # so that steps stay exactly even
        return numbers[:-1] - numbers[0] + start

    def clock(self, calendar: Calendar, period: float | None) -> Clock | None:
        """The local clock of the data that are learnt from, or a `period` in place of the day."""
        if period is not None:
            return cycle_clock([period], calendar.step)
        day = {"hour": 24.0, "day": 1.0}.get(calendar.unit, 0.0)
        if not (slots := slots_in(day, calendar.step)):
            return None
        changes, offsets = (torch.from_numpy(day * each) for each in local_offsets(calendar))
        return Clock(day, slots, changes, offsets)

    def notes(self, calendar: Calendar) -> list[str]:
        if self.time_step is None or not calendar.regular or len(calendar.times) < 2:
            return []
        return [
            f"These data have a {calendar.describe()}, which is finer than any that the model has "
            "seen. Its error bars may be wrong."
        ] * (_LIKE_STEPS * self._factor(calendar) * calendar.step < self.time_step)


@dataclass(frozen=True)
class ValueEncoding:
    """Values on the scale on which they are Gaussian.

    Attributes:
        transform: "none", "sqrt" or "log".
        origin: What is taken from the values before the transform.
        bounds: Those that were given, if any.
        learnt_bounds: Those that held in learning, given or not. Files before format 3 have none.
        thresholds: Beyond which an amount counts as one of those bounds.
        value_range: The least and the greatest value that were learnt from.
        usual_error: The known variance of a usual reading, which the model's noise holds.
    """

    transform: str
    origin: float = 0.0
    bounds: Sequence[float] | None = None
    learnt_bounds: Sequence[float] | None = None
    thresholds: Sequence[float] | None = None
    value_range: Sequence[float] | None = None
    usual_error: float | None = None

    def __post_init__(self) -> None:
        if self.transform not in TRANSFORMS:
            raise ValueError(f"transform must be one of {TRANSFORMS}, got {self.transform!r}.")
        if self.bounds is not None:
            Bounds.checked(self.bounds)
        _require_numbers("origin", float(self.origin), 1)
        _require_numbers("usual_error", self.usual_error, 1)
        for name in ("learnt_bounds", "thresholds", "value_range"):
            _require_numbers(name, getattr(self, name), 2, finite=name == "value_range")

    @classmethod
    def learnt_from(
        cls, panel: Panel, transform: Transform, given: Bounds | None, values: Array
    ) -> Self:
        """`values` are the panel's, or those of larger data of which it is a part."""
        errors = None if panel.errors is None else known_errors.variances_of(panel, transform)[1]
        return cls(
            transform=transform.name,
            origin=float(transform.origin),
            bounds=None if given is None else list(given),
            learnt_bounds=list(transform.bounds),
            thresholds=list(transform.thresholds),
            value_range=[float(numpy.nanmin(values)), float(numpy.nanmax(values))],
            usual_error=errors,
        )

    def transform_of(self, values: Array) -> Transform:
        """The learnt transform, with notes on these values. Those that it cannot take are refused.

        Only a bound of 0 that was merely assumed gives way, to values that clearly pass it.
        """
        bounds = None if self.bounds is None else Bounds.checked(self.bounds)
        if self.learnt_bounds is None or self.thresholds is None or self.value_range is None:
            return Transform.of(values, self.transform, bounds, self.origin)
        learnt, (least, most) = Bounds(*self.learnt_bounds), self.value_range
        if bounds is None and self.transform == "none":
            lower = numpy.nanmin(values) < min(least, learnt.low)
            if lower and Bounds.shown_by(numpy.append(values, most)) == Bounds():
                note = (
                    "The model was learnt from amounts, but these values go down to "
                    f"{numpy.nanmin(values):g}. So estimates may be below 0 too."
                )
                return Transform(notes=(note,))
            bounds = learnt
        found = Transform.of(values, self.transform, bounds, self.origin, most - least)
        return (
            replace(found, thresholds=Bounds(*self.thresholds)) if found.bounds == learnt else found
        )

    def notes(self, values: Array) -> list[str]:
        transform = self.transform_of(values)
        assumed = self.bounds is None and self.transform == "none" and transform.bounds != Bounds()
        near = numpy.nanmin(values) - transform.bounds.low < 3 * numpy.nanstd(values)
        amounts = (
            "The values are taken to be amounts, so no estimate is below 0. If that is wrong, pass "
            "`bounds=(None, None)`."
        )
        unknown = self.learnt_bounds is None  # so that these values alone have settled it
        return [*transform.notes, *[amounts] * bool(assumed and (near or unknown))]

    def excess_variances(self, panel: Panel) -> Array | None:
        """(N, M), on the model's scale: the known variance of each reading, less the usual one."""
        if panel.errors is None:
            return None
        known, usual = known_errors.variances_of(panel, self.transform_of(panel.values))
        return known - (usual if self.usual_error is None else self.usual_error)


@dataclass(frozen=True, eq=False)
class Encoding:
    """`axes` are the names of the coordinates: longitude and latitude, or planar ones."""

    axes: list[str]
    time: TimeEncoding
    places: PlaceEncoding
    values: ValueEncoding
    effects: Effects = field(default_factory=Effects)

    def __post_init__(self) -> None:
        if list(self.axes) not in _AXES:
            raise ValueError(f"axes must be one of {_AXES}, got {self.axes!r}.")

    def geometry(self, panel: Panel) -> Geometry:
        if panel.axes != self.axes:
            raise ValueError(
                f"The model has {_named(self.axes)}, but these data have {_named(panel.axes)}."
            )
        return self.places.geometry(panel)

    def record(self) -> dict[str, Any]:
        """The fields of all its parts, as a file holds them."""
        parts: list[Any] = [self.time, self.places, self.values]
        return {"axes": self.axes, "effects": self.effects.record()} | {
            each.name: getattr(part, each.name) for part in parts for each in fields(part)
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], places: type[PlaceEncoding]) -> Self:
        """A field that the `record` lacks has its default."""

        def part(kind: Any) -> Any:
            return kind(
                **{each.name: record[each.name] for each in fields(kind) if each.name in record}
            )

        effects = Effects.from_record(record["effects"]) if record.get("effects") else Effects()
        return cls(record["axes"], part(TimeEncoding), part(places), part(ValueEncoding), effects)
