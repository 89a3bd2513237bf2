"""Times on a wall clock as times in a zone."""

import zoneinfo

import numpy
import pandas


def localise(
    times: pandas.Index, rows: numpy.ndarray, stations: numpy.ndarray, zone: str
) -> tuple[pandas.Index, numpy.ndarray]:
    """Put times into `zone`. Of an hour that comes twice, a station's first row is the earlier."""
    try:
        zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"`timezone={zone!r}` is not known. Use a name such as Europe/Berlin."
        ) from None
    if not isinstance(times, pandas.DatetimeIndex):
        raise ValueError("`timezone` needs ordinary dates, but the times are not.")
    if times.tz is not None:
        return times.tz_convert(zone), rows
    daily = (times == times.normalize()).all()
    skipped = "shift_forward" if daily else "NaT"
    summer, winter = (
        times.tz_localize(zone, ambiguous=numpy.full(len(times), flag), nonexistent=skipped)
        for flag in (True, False)
    )
    if summer.isna().any():
        raise ValueError(
            f"{times[summer.isna()][0]} does not exist in {zone}: the clocks skipped it. If they "
            "were never changed, leave out `timezone`."
        )
    twice = numpy.flatnonzero((summer != winter)[rows])
    if daily or not len(twice):
        return summer, rows
    readings = pandas.DataFrame({"time": times[rows[twice]], "station": stations[twice]})
    if (alone := ~readings.duplicated(keep=False)).any():
        raise ValueError(
            f"{readings.time[alone].iloc[0]} comes twice in {zone}, but a station has one row for "
            "it. Write the offset into the times, or add the other row, empty."
        )
    newest_first = times[rows[0]] > times[rows[-1]]
    rows = rows.astype(numpy.int64)
    rows[twice[readings.duplicated(keep="last" if newest_first else "first")]] += len(times)
    return summer.append(winter), rows
