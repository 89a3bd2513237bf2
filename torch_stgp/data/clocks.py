"""How the local clock runs beside the time that has passed."""

from typing import Any

import numpy
import pandas

from torch_stgp.data.calendar import DAY, MINUTE, Calendar, microseconds, wall_clock

_REACH = 30 * 365  # days to each side of the data, within which changes of the clock are listed
_FIRST_MONDAY = 4  # days after the start of 1970


def local_offsets(calendar: Calendar) -> tuple[numpy.ndarray, numpy.ndarray]:
    """When the clock is changed, and what turns a time into a local one before and after each.

    All are in days. Times count from the calendar's first, and local ones from a Monday's start.
    """
    times: Any = calendar.times
    if calendar.unit != "hour" or getattr(times, "tz", None) is None:
        return numpy.zeros(0), microseconds(wall_clock(times[:1])) / DAY - _FIRST_MONDAY

    def ahead(ticks: numpy.ndarray) -> numpy.ndarray:
        local = pandas.DatetimeIndex(ticks.astype("datetime64[us]"), tz="UTC").tz_convert(times.tz)
        return microseconds(wall_clock(local)) - ticks

    first, last = microseconds(times)[[0, -1]]
    days = DAY * numpy.arange(first // DAY - _REACH, last // DAY + _REACH)
    before = days[:-1][numpy.diff(ahead(days)) != 0]
    quarters = before[:, None] + 15 * MINUTE * numpy.arange(97)
    shifts = ahead(quarters.ravel()).reshape(quarters.shape)
    changes = before + 15 * MINUTE * (shifts != shifts[:, :1]).argmax(1)
    offsets = (first + ahead(numpy.append(days[0], changes))) / DAY - _FIRST_MONDAY
    return (changes - first) / DAY, offsets
