"""A step of time, as a user writes it or as it is found, and times counted in it."""

import re
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple, Self

import numpy
import pandas

from torch_stgp.data.calendar import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    as_index,
    in_zone_of,
    is_calendar,
    microseconds,
    months_of,
    wall_clock,
)
from torch_stgp.support.figures import counted

MONTH = 365.2425 / 12 * DAY
_UNITS = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND, "millisecond": 1000}
_MONTHS = {"M|MS|(?i:mo|months?)": 1, "(?i:quarters?)": 3, "YS|(?i:y|yr|years?)": 12}
_SPELLINGS = {"w|weeks?": 7 * DAY, "d|days?": DAY, "h|hrs?|hours?": HOUR}
_SPELLINGS |= {"mins?|minutes?": MINUTE, "s|secs?|seconds?": SECOND, "ms|milliseconds?": 1000}

Array = numpy.ndarray


class Step(NamedTuple):
    """Its `length` is in microseconds, or for times that are plain numbers in their own unit."""

    length: float
    months: int = 0  # if it follows the calendar, so that `length` is only its mean

    @classmethod
    def parse(cls, given: Any, times: pandas.Index) -> Self:
        if not is_calendar(times):
            with suppress(ValueError, TypeError):
                if 0 < (length := float(given)) < numpy.inf:
                    return cls(length)
            raise ValueError(
                f"The times are plain numbers, so `step` must be one above zero, got {given!r}."
            )
        if isinstance(given, timedelta) and given > timedelta():
            return cls(given // timedelta(microseconds=1))
        if match := re.fullmatch(r"(\d+\.?\d*)? ?([A-Za-z]+)", str(given).strip()):
            count, unit = float(match[1] or 1), match[2]
            for spelling, months in _MONTHS.items():
                if re.fullmatch(spelling, unit) and count >= 1 and count.is_integer():
                    return cls(count * months * MONTH, int(count * months))
            for spelling, length in _SPELLINGS.items():
                if re.fullmatch(spelling, unit.lower()) and count * length >= 1:
                    return cls(round(count * length))
        raise ValueError(
            f"`step` must be a length of time such as 30s, 10min, 1h, 8d or 1month, or else "
            f"'none', got {given!r}."
        )

    @classmethod
    def near(cls, length: float) -> Self | None:
        """A round one. Beyond 16 days, only months are."""
        if length > 17 * DAY:
            months = max(1, round(length / MONTH))
            near = abs(length / MONTH / months - 1) < 0.05
            return cls(months * MONTH, months) if near else None
        multiples = (unit * round(length / unit) for unit in _UNITS.values())
        return next((cls(each) for each in multiples if abs(each / length - 1) < 0.02), None)

    @property
    def in_days(self) -> bool:
        """Whether it is whole days or months, and so goes by the wall clock."""
        return bool(self.months) or self.length % DAY == 0

    def positions(self, times: Any) -> Array:
        """In steps, from the midnight or the New Year before the first of `times`."""
        if not is_calendar(times):
            return times.to_numpy(float) / self.length
        if self.months:
            wall = wall_clock(times)
            days = numpy.asarray(wall.day) - 1 + microseconds(wall) % DAY / DAY
            months = months_of(wall) - 12 * wall.min().year
            return (months + days / numpy.asarray(wall.days_in_month)) / self.months
        ticks = microseconds(wall_clock(times) if self.in_days else times)
        return (ticks - self._origin(times)) / self.length

    def stamps(self, positions: Array, times: Any) -> pandas.Index:
        """The inverse of `positions` for the same `times`. Those in months must be whole."""
        if not is_calendar(times):
            whole = times.dtype.kind in "iu" and float(self.length).is_integer()
            numbers = positions * self.length
            return pandas.Index(numbers.round().astype(numpy.int64) if whole else numbers)
        base = wall_clock(times) if self.in_days else times
        first = base.min()
        if self.months:
            start = first.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
            months = (positions * self.months).round().astype(int).tolist()
            index = as_index(
                [start.replace(year=start.year + m // 12, month=m % 12 + 1) for m in months]
            )
        else:
            ticks = (positions * self.length / 1000).round().astype(numpy.int64) * 1000
            later = (ticks + self._origin(times) - microseconds(base).min()).astype("m8[us]")
            if isinstance(base, pandas.DatetimeIndex):
                index = first.as_unit("us") + pandas.TimedeltaIndex(later)
            else:
                index = as_index([first + each for each in later.tolist()])
        return in_zone_of(times, index)

    def _origin(self, times: Any) -> int:
        first = times[[times.argmin()]]
        wall = microseconds(wall_clock(first))[0]
        return int((wall if self.in_days else microseconds(first)[0]) - wall % DAY)

    def flag(self) -> str:
        """As `parse` reads it."""
        return self.describe().replace(" ", "")

    def describe(self) -> str:
        return counted(self.months, "month") if self.months else duration(self.length, 0)


def duration(length: float, slack: float = 0.1) -> str:
    """So many microseconds, in the largest unit that needs them rounded by at most that share."""
    for name, unit in _UNITS.items():
        if abs(round(length / unit) * unit - length) <= slack * length:
            return counted(round(length / unit), name)
    return f"{length / 1000:g} milliseconds"
