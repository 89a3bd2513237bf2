"""Calendar time as numbers for the model: months and years are even steps, and so are days."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy
import pandas

from torch_stgp.data.composites import Composites, days_in_month

DAY, HOUR, MINUTE, SECOND = 86_400_000_000, 3_600_000_000, 60_000_000, 1_000_000  # microseconds
_MICROSECONDS = {"day": DAY, "hour": HOUR}
_DAYS_IN_YEAR = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}


def is_calendar(times: pandas.Index) -> bool:
    return isinstance(times, pandas.DatetimeIndex) or hasattr(times, "calendar")


def as_index(times: Any) -> pandas.Index:
    """An index of times. Set operations turn one of cftime dates into plain objects; undo that."""
    index = times if isinstance(times, pandas.Index) else pandas.Index(times)
    if index.dtype == object and len(index) and hasattr(index[0], "calendar"):
        import xarray

        return xarray.CFTimeIndex(index.to_numpy())
    return index


def distinct_times(times: pandas.Index) -> pandas.Index:
    """In order."""
    return as_index(times.unique().sort_values())


def label(time: Any) -> str:
    """A time as people write it, without a midnight."""
    return (
        str(time).replace(" 00:00:00", "") if getattr(time, "tzinfo", None) is None else str(time)
    )


def wall_clock(times: Any) -> Any:
    return times.tz_localize(None) if getattr(times, "tz", None) else times


def in_zone_of(times: Any, stamps: Any) -> pandas.Index:
    """Put `stamps` into the zone of `times`, if they are on its wall clock."""
    if getattr(times, "tz", None) is None or stamps.tz is not None:
        return stamps
    summer = numpy.ones(len(stamps), bool)
    return stamps.tz_localize(times.tz, ambiguous=summer, nonexistent="shift_forward")


def microseconds(times: Any) -> numpy.ndarray:
    """Since 1970, in the index's own calendar."""
    return times.as_unit("us").asi8 if isinstance(times, pandas.DatetimeIndex) else times.asi8


def months_of(times: Any) -> numpy.ndarray:
    return 12 * numpy.asarray(times.year, numpy.int64) + numpy.asarray(times.month) - 1


def _days_in_year(times: Any) -> float:
    return _DAYS_IN_YEAR.get(getattr(times, "calendar", ""), 365.2425)


def _is_monthly(times: Any) -> bool:
    """One stamp to a month, at its start, its middle, its end or a fixed day."""
    if len(times) < 2 or (numpy.diff(months_of(times)) == 0).any():
        return False
    day = numpy.asarray(times.day)
    return bool(numpy.ptp(day) == 0 or (day >= 28).all() or (abs(day - 15.5) < 2).all())


@dataclass(frozen=True)
class Calendar:
    """How sorted, distinct `times` are counted.

    Attributes:
        unit: "year", "month", "day" or "hour", or "step" for plain numbers.
        ticks: The times in whole months, composites or microseconds, or the plain numbers.
        ticks_per_unit: So that `ticks / ticks_per_unit` is in `unit`.
        stride: The usual step, in ticks.
        regular: Whether every difference is a multiple of `stride`.
        composites: The periods that the ticks count, if they start anew each year or month.
    """

    times: pandas.Index
    unit: str
    ticks: numpy.ndarray
    ticks_per_unit: float
    stride: Any
    regular: bool
    composites: Composites | None = None

    @classmethod
    def of(cls, times: pandas.Index) -> "Calendar":
        if not is_calendar(times):
            unit, ticks, per_unit = "step", times.to_numpy(), 1
        elif _is_monthly(wall := wall_clock(times)):
            ticks = months_of(wall)
            unit, per_unit = ("month", 1) if (numpy.diff(ticks) % 12).any() else ("year", 12)
        else:
            # A day is one step on the wall clock, even the day on which the clocks change.
            ticks, day = microseconds(wall), _MICROSECONDS["day"]
            unit = (
                "hour"
                if (numpy.diff(ticks) % day).any() or (numpy.diff(ticks) == 0).any()
                else "day"
            )
            ticks, per_unit = microseconds(times) if unit == "hour" else ticks, _MICROSECONDS[unit]
        steps = numpy.diff(ticks)
        if not len(steps):
            return cls(times, unit, ticks, per_unit, per_unit, True)
        if steps.dtype.kind == "f":
            stride = numpy.quantile(steps, 0.25, method="lower")
            multiples = (steps / stride).round()
            regular = bool(multiples.min() >= 1 and abs(steps / stride - multiples).max() < 1e-6)
            stride = steps.sum() / multiples.sum() if regular else numpy.median(steps)
            return cls(times, unit, ticks, per_unit, stride, regular)
        # The step is the least difference if that is common, so that one stray time sets no grid.
        lengths, counts = numpy.unique(steps, return_counts=True)
        stride = lengths[counts >= 0.2 * counts.max()][0]
        regular = not (steps % stride).any()
        if unit == "day" and not regular:
            usual = int(lengths[counts.argmax()] // per_unit)
            if found := Composites.of(wall, usual):
                per_day = found.per_year / _days_in_year(times)
                return cls(times, unit, found.numbers(wall), per_day, 1, True, found)
        return cls(
            times, unit, ticks, per_unit, stride if regular else int(numpy.median(steps)), regular
        )

    @property
    def step(self) -> float:
        """The usual step, in `unit`."""
        return float(self.stride / self.ticks_per_unit)

    @property
    def rows(self) -> numpy.ndarray:
        """The row of each time once absent ones are put in."""
        if not self.regular:
            return numpy.arange(len(self.times))
        return ((self.ticks - self.ticks[0]) / self.stride).round().astype(numpy.int64)

    def numbers(self, extra: int = 0) -> numpy.ndarray:
        """The model's times, with `extra` more steps. Even steps come out exactly even."""
        if not self.regular:
            ticks = numpy.append(
                self.ticks, self.ticks[-1] + self.stride * numpy.arange(1, extra + 1)
            )
            return ticks / self.ticks_per_unit
        rows = numpy.append(self.rows, self.rows[-1] + numpy.arange(1, extra + 1))
        # The default model is stationary, so time may start at zero. A step of 32 bits has exact
        # multiples, which lets all steps share one transition.
        fraction, exponent = numpy.frexp(self.step)
        return rows * numpy.ldexp(numpy.round(fraction * 2**32), exponent - 32)

    def start_in(self, unit: str) -> float:
        """The first time, counted in any `unit` from a fixed date, or the first plain number."""
        if "step" in (unit, self.unit):
            return float(self.ticks[0])
        wall = wall_clock(self.times[:1])
        if unit in ("month", "year"):
            return float(months_of(wall)[0] / (12 if unit == "year" else 1))
        return float(
            microseconds(wall if unit == "day" else self.times[:1])[0] / _MICROSECONDS[unit]
        )

    def periods(self) -> list[float]:
        """The calendar's cycles, in `unit`: the year, and the day if the data span 48 hours."""
        days = _days_in_year(self.times)
        cycles = {"month": [12.0], "day": [days], "hour": [24 * days]}.get(self.unit, [])
        if self.unit == "hour" and numpy.ptp(self.ticks) >= 2 * _MICROSECONDS["day"]:
            cycles.append(24.0)
        return [cycle for cycle in cycles if cycle >= 2 * self.step]

    def with_absent_rows(self) -> pandas.Index:
        """The times, with those that a regular step implies between them."""
        rows = self.rows
        absent = numpy.setdiff1d(numpy.arange(rows[-1] + 1), rows)
        if not len(absent):
            return self.times
        return self.times.append(self._stamps(self.ticks[0] + absent * self.stride)).sort_values()

    def following(self, count: int) -> pandas.Index:
        return self._stamps(self.ticks[-1] + self.stride * numpy.arange(1, count + 1))

    def _stamps(self, ticks: numpy.ndarray) -> pandas.Index:
        times: Any = self.times
        if self.unit == "step":
            return pandas.Index(ticks)
        last = (times if self.unit == "hour" else wall_clock(times))[-1]
        if self.composites:
            stamps = [self.composites.stamp(tick, last) for tick in ticks.tolist()]
        elif self.unit in ("hour", "day"):
            stamps = [last + timedelta(microseconds=int(t)) for t in ticks - self.ticks[-1]]
        else:
            stamps = _in_months(wall_clock(times), ticks)
        index = in_zone_of(times, type(times)(stamps))
        return index.as_unit(times.unit) if isinstance(index, pandas.DatetimeIndex) else index

    def describe(self) -> str:
        if self.composites:
            return self.composites.describe()
        size, unit = self.step, self.unit
        if unit == "hour" and size < 1:
            size, unit = (size * 60, "minute") if size >= 1 / 60 else (size * 3600, "second")
        step = f"{size:g}" if unit == "step" else f"{size:g} {unit}" + "s" * (size != 1)
        return f"step {step}" if self.regular else f"uneven steps, typically {step}"


def _in_months(times: Any, months: numpy.ndarray) -> list[Any]:
    """Stamps in `months`, placed within them as `times` are."""
    days, last, stamps = numpy.asarray(times.day), times[-1], []
    at_end = (days == numpy.asarray(times.days_in_month)).all()
    for month in months.tolist():
        first = last.replace(year=month // 12, month=month % 12 + 1, day=1)
        length = days_in_month(first)
        if numpy.ptp(days) and days.max() < 28:
            midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
            half = length / 2 if numpy.ptp(numpy.asarray(times.hour)) else length // 2
            stamps.append(
                (midnight if numpy.ptp(numpy.asarray(times.hour)) else first) + timedelta(days=half)
            )
        else:
            stamps.append(first.replace(day=length if at_end else min(int(days.max()), length)))
    return stamps
