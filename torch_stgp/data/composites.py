"""Periods of some days that start anew with each year or month, as satellite composites do.

MODIS has 46 periods of 8 days, of which the last is cut short. Dekads are thirds of a month.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self

import numpy

_LONGEST = 32  # days
_LAST_DAY = 31  # stands for that of any month


@dataclass(frozen=True)
class Composites:
    span: str  # "year" or "month"
    days: tuple[int, ...]  # of each span, on which its periods are stamped

    @classmethod
    def of(cls, times: Any, usual: int) -> Self | None:
        """Those that explain some sorted dates, which are most often `usual` days apart."""
        if len(times) < 4 or not 2 <= usual <= _LONGEST:
            return None
        days = _days_in("year", times)
        if not ((days - days[0]) % usual).any():
            first = (days[0] - 1) % usual + 1
            # A stub of a day or two joins the period before it, unless it is seen.
            last = max(days.max(), 365 - usual // 3)
            return cls("year", tuple(range(first, last + 1, usual)))
        days = numpy.unique(_days_in("month", times))
        lengths = numpy.diff(days, append=days[0] + 30.5)
        if 1 < len(days) <= len(times) / 2 and (abs(lengths / lengths.mean() - 1) < 0.25).all():
            return cls("month", tuple(days.tolist()))
        return None

    @property
    def per_year(self) -> int:
        return len(self.days) * (12 if self.span == "month" else 1)

    def numbers(self, times: Any) -> numpy.ndarray:
        """Of the period of each date, counted from the year 0."""
        spans = numpy.asarray(times.year, numpy.int64)
        if self.span == "month":
            spans = 12 * spans + numpy.asarray(times.month) - 1
        return spans * len(self.days) + numpy.searchsorted(self.days, _days_in(self.span, times))

    def stamp(self, number: int, like: Any) -> Any:
        """The date of a period, in the calendar and at the hour of another date."""
        span, period = divmod(number, len(self.days))
        if self.span == "year":
            return like.replace(year=span, month=1, day=1) + timedelta(self.days[period] - 1)
        first = like.replace(year=span // 12, month=span % 12 + 1, day=1)
        return first.replace(day=min(self.days[period], days_in_month(first)))

    def describe(self) -> str:
        if self.span == "month":
            return f"{len(self.days)} steps a month"
        return f"step {self.days[1] - self.days[0]} days, starting anew each year"


def days_in_month(date: Any) -> int:
    return getattr(date, "days_in_month", None) or date.daysinmonth  # pandas, or cftime


def _days_in(span: str, times: Any) -> numpy.ndarray:
    if span == "year":
        return numpy.asarray(
            times.day_of_year if hasattr(times, "day_of_year") else times.dayofyear
        )
    days = numpy.asarray(times.day)
    ends = days == numpy.asarray(times.days_in_month)
    return numpy.where(ends, _LAST_DAY, days) if ends[days >= 28].all() else days
