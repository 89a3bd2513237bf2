"""Times in CF's units and calendars, in CDO's, packed into numbers, or as text."""

import re
import warnings
from datetime import timedelta
from typing import Any

import cftime
import numpy
import pandas
import xarray
from xarray import Dataset, Variable

from torch_stgp.data.calendar import as_index
from torch_stgp.data.netcdf.values import as_floats
from torch_stgp.data.netcdf.variables import attribute
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table
from torch_stgp.data.tables.dates import parse_times

_STEPS = {  # as xarray knows them, and how many of those one is
    "weeks?": ("days", 7),
    "d|days?": ("days", 1),
    "h|hrs?|hours?": ("hours", 1),
    "mins?|minutes?": ("minutes", 1),
    "s|secs?|seconds?": ("seconds", 1),
    "ms|msecs?|milliseconds?": ("milliseconds", 1),
    "us|microseconds?": ("microseconds", 1),
    "nanoseconds?": ("nanoseconds", 1),
    "(calendar_)?months?": ("months", 1),
    "(calendar_|common_)?years?|yrs?": ("months", 12),
}
_CALENDARS = {
    "": "standard",
    "none": "standard",
    "360": "360_day",
    "365": "noleap",
    "no_leap": "noleap",
}
_ORDINARY = ("standard", "gregorian", "proleptic_gregorian")
_START = re.compile(  # a date, a time of day, and whatever follows them
    r"([-+]?\d+-\d\d?-\d\d?)(?:[ T_]+(\d\d?(?::\d\d?){0,2}(?:\.\d*)?))? *(.*)", re.IGNORECASE
)
_ZONE = re.compile(r"(?:z|utc|gmt)? *(?:([-+]?)(\d\d??):?(\d\d)?)?", re.IGNORECASE)


def _without_zone(start: str) -> tuple[str, timedelta | None]:
    """A reference time on its own clock, and how far that is ahead of UTC, if it says so.

    CF writes a zone as Z, -6, -6:00, -06:00 or -0600, but libraries drop some of those forms.
    """
    if not (match := _START.fullmatch(start.strip())):
        return re.sub(r"(?i) ?(utc|gmt)$", "", start), None
    date, clock, rest = match.groups()
    local = f"{date} {clock}{':00' * (':' not in clock)}" if clock else date
    if not rest:
        return local, None
    if not (zone := _ZONE.fullmatch(rest)) or int(zone[2] or 0) > 14:
        raise ValueError(f"{rest!r} is no zone")
    offset = timedelta(hours=int(zone[2] or 0), minutes=int(zone[3] or 0))
    return local, -offset if zone[1] == "-" else offset


def _from_parts(year: Any, month: Any, day: Any, calendar: str) -> pandas.Index:
    if calendar in _ORDINARY and year.min() > 1582:
        frame = pandas.DataFrame({"year": year, "month": month, "day": day})
        return pandas.DatetimeIndex(pandas.to_datetime(frame))
    parts = numpy.stack(numpy.broadcast_arrays(year, month, day), 1).tolist()
    return xarray.CFTimeIndex([cftime.datetime(*each, calendar=calendar) for each in parts])


def _counted(numbers: numpy.ndarray, step: str, start: str, calendar: str) -> pandas.Index:
    unit, factor = next(found for names, found in _STEPS.items() if re.fullmatch(names, step))
    if unit == "months":
        year, month = (*map(int, re.findall(r"\d+", start)[:2]), 1)[:2]
        months = numpy.floor(numbers * factor + 1e-6).astype(int) + 12 * year + month - 1
        starts = (months - 12 * 1970).astype("datetime64[M]")
        lengths = (starts + 1).astype("datetime64[s]") - starts
        finer = len(set(months)) < len(months)  # than months, so that the fractions count
        return pandas.DatetimeIndex(
            starts + lengths * (finer * ((numbers * factor + 1e-6) % 1 - 1e-6))
        )
    start, offset = _without_zone(start)
    coded = ("row", numbers * factor, {"units": f"{unit} since {start}", "calendar": calendar})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a change to cftime, or of a year without zeros
        index = as_index(xarray.decode_cf(Dataset({"time": coded})).time.values)
    index = as_index(index - offset) if offset else index
    # Fractions of a day are not exact in binary.
    return index.round("ms") if numbers.dtype.kind == "f" and index.dtype.kind == "M" else index


def _decoded(numbers: numpy.ndarray, units: str, calendar: str) -> pandas.Index | None:
    if match := re.fullmatch(r"(?i)(\w+)\s+(?:since|after)\s+(.+)", units):
        return _counted(numbers, match[1].lower(), match[2], calendar)
    if calendar not in _ORDINARY and 1e7 < numbers.min() < 3e7 and " as " not in units:
        units = "day as %Y%m%d"
    if match := re.fullmatch(r"(?i)(day|month|year)s? as %Y.*", units):
        whole, unit = numbers.astype(numpy.int64), match[1].lower()
        packed = {"day": whole, "month": whole * 100 + 1, "year": whole * 10_000 + 101}[unit]
        days = _from_parts(packed // 10_000, packed // 100 % 100, packed % 100, calendar)
        seconds = ((numbers - whole) * 86_400 * (unit == "day")).round()
        return as_index(days + pandas.to_timedelta(seconds, unit="s"))
    return None


def times_of(
    name: str,
    variable: Variable,
    options: ReadOptions,
    notes: list[str],
    parent: Variable | None = None,
) -> tuple[pandas.Index, numpy.ndarray]:
    """The times that are there, and for each element, flattened, which one it is, or -1.

    Bounds have the units of their `parent`.
    """
    units, calendar = (
        attribute(parent if parent is not None else variable, a) for a in ("units", "calendar")
    )
    if getattr(variable.dtype, "tz", None):
        codes, instants = pandas.DatetimeIndex(variable.to_index()).factorize()
        return instants, codes
    entries = variable.values.ravel()
    if entries.dtype.kind == "m":
        entries, units = entries / numpy.timedelta64(1, "h"), ""
    present = ~pandas.isna(entries)
    if entries.dtype.kind in "iuf":  # a valid range of times is often that of an older file
        bare = Variable("row", entries, encoding=variable.encoding)
        present = ~numpy.isnan(as_floats(bare))
    elif entries.dtype.kind == "S":
        entries = numpy.char.decode(entries, "latin-1")
        present = entries != ""
    if not present.any():
        raise ValueError(f"{name} holds no time. Name another variable with `time`.")
    if (
        entries.dtype == numpy.float32
        and " since " not in units.lower()
        and entries[present].max() > 2**24
    ):
        raise ValueError(
            f"{name} is stored as float32, which has lost the last digits of its times."
        )
    codes = numpy.full(len(entries), -1)
    codes[present], entries = pandas.factorize(entries[present])
    times = None
    if entries.dtype.kind in "iuf" and not options.date_format:
        try:
            times = _decoded(entries, units, _CALENDARS.get(calendar.lower(), calendar.lower()))
        except (ValueError, OverflowError, StopIteration, TypeError):
            raise ValueError(
                f"The times in {name}, from {entries.min():.10g} to {entries.max():.10g}, are no "
                f"dates in the units {units!r} and the calendar {calendar or 'standard'!r}. "
                "Correct that attribute, or name another variable with `time`."
            ) from None
    if (times is not None or entries.dtype.kind == "M") and (
        options.date_order or options.date_format
    ):
        raise ValueError(
            f"The times in {name} are dates. Leave out `date_order` and `date_format`."
        )
    if times is None:
        column = Column.of("year" if re.fullmatch("(?i)years?( AD)?", units) else name, entries)
        times = parse_times(
            Table(name, [column], numpy.arange(1, len(entries) + 1)), column, options, notes
        )[column.codes]
    if options.timezone and isinstance(times, pandas.DatetimeIndex):
        zoned = _without_zone(re.split(r"(?i)\s(?:since|after)\s", units)[-1])[1] is not None
        times = times.tz_localize("UTC") if zoned else times
    return times, codes


def with_bounds(
    data: Dataset,
    name: str,
    times: Any,
    codes: numpy.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> tuple[pandas.Index, dict[Any, tuple[Any, Any]]]:
    """The times, and the bounds of each. A day or month stamped at its end gets its start."""
    variable = data.variables[name]
    bounds = data.variables.get(attribute(variable, "bounds"))
    if (
        bounds is None
        or bounds.size != 2 * variable.size
        or not hasattr(times, "year")
        or options.date_format
    ):
        return times, {}
    bounds = bounds.transpose(*variable.dims, ...)
    own = " since " in attribute(bounds, "units")
    ends, index = times_of(
        name, bounds, ReadOptions(timezone=options.timezone), [], None if own else variable
    )
    index = index.reshape(-1, 2)[numpy.unique(codes, return_index=True)[1][-len(times) :]]
    if (index < 0).any() or type(ends) is not type(times):
        return times, {}
    first, second = ends[index[:, 0]], ends[index[:, 1]]
    lower, upper = (first, second) if (first <= second).all() else (second, first)
    midnight = not (numpy.any(times.hour) or numpy.any(times.minute))
    if midnight and (times == upper).all() and numpy.median((upper - lower).days) >= 1:
        notes.append("Times are stamped at the end of their bounds, and are moved to the start.")
        times = as_index(lower)
    return times, dict(zip(times, zip(lower, upper, strict=True), strict=True))
