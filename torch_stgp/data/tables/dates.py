"""Dates as people write them. What could mean two dates is refused, never guessed."""

import datetime
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy
import pandas

from torch_stgp.data.calendar import as_index
from torch_stgp.data.names import MONTH_NAMES, key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table
from torch_stgp.data.tables.numbers import parse_numbers, share_numeric

_PACKED = {
    4: "%Y",
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_PLAIN = r"\d{4}-\d\d-\d\d([ T][\d:]{5,8})?"
_YEAR_LAST = r"^(\d{1,2})([./-]) ?(\d{1,2})[./-] ?(\d{4}|\d{2})(\D.*)?$"
_OFFSET = r"(?i)(:\d\d(?:\.\d+)?|T\d{4,6}) ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_MONTHS = "|".join(MONTH_NAMES)
_DATED = (
    r"(?i)\d{4}([-/m年]|\.\d\d?\.)\d.*|\d\d?[-/.] ?\d\d?[-/.] ?\d\d.*|\d\d?[-/]\d{4}"
    rf"|.*\b({_MONTHS})[a-z]*\b.*\d\d.*|\d+({_MONTHS})\d+.*"
    r"|(1[5-9]|2[0-2])\d\d(0[1-9]|1[0-2])([0-3]\d([T _]?\d\d.*|\.0)?)?"
)
_NUMERIC_NAMES = ("t", "step", "index", "day", "week", "period")

Refusal = Callable[[Any, str], ValueError]


def parse_times(
    table: Table, column: Column, options: ReadOptions, notes: list[str]
) -> pandas.Index:
    """The time that each entry stands for: a date, or a plain number."""

    def refuse(wrong: Any, why: str) -> ValueError:
        return ValueError(f"{table.where(column, int(numpy.asarray(wrong, bool).argmax()))} {why}")

    if (absent := column.absent()).any():
        raise refuse(absent, "is no time, but its row holds data. Give it one, or remove the row.")
    entries = column.entries
    if not column.is_text and entries.dtype.kind in "MO" and options.date_format:
        raise ValueError(f"{column.name!r} holds dates, not text. Leave out `date_format`.")
    if entries.dtype.kind == "M":
        return pandas.DatetimeIndex(entries)
    if entries.dtype == object:
        return as_index(entries.to_numpy())
    text = pandas.Series(column.text(), dtype=object)
    if options.date_format == "%s":
        return pandas.to_datetime(parse_numbers(table, column, options, []), unit="s", utc=True)
    if options.date_format:
        return _converted(text, options.date_format, refuse, utc="%z" in options.date_format)
    if share_numeric(column) == 1 and not text.str.contains(r"\..*\.|^\d\d?\.\d{4}$").all():
        table.require_all_digits(column)
        numbers = parse_numbers(table, column, options, [])
        return _from_numbers(numbers, key(column.name), notes)
    return _from_text(text, options, refuse)


def holds_dates(column: Column) -> bool:
    """Whether a good part of it looks like dates, in text or packed into numbers."""
    if column.entries.dtype.kind in "MO" and not column.is_text:
        return True
    return column.share(column.matches(_DATED)) > 0.3


def _from_numbers(numbers: numpy.ndarray, name: str, notes: list[str]) -> pandas.Index:
    whole = (numbers == numbers.round()).all() and abs(numbers).max() < 2**63
    text = pandas.Series(numbers.clip(-1e18, 1e18).astype(numpy.int64).astype(str))
    width = int(text.str.len().max())
    # Fewer digits may as well be a count, and a fraction belongs only to a day.
    counted = width < 8 and (name in _NUMERIC_NAMES or (name, width) in [("time", 4), ("time", 7)])
    if (whole or width == 8) and (text.str.len() == width).all() and width in _PACKED:
        dates = pandas.to_datetime(text, format=_PACKED[width], errors="coerce")
        plausible = dates.notna() & dates.dt.year.between(1500, 2300)
        if plausible.all() and not counted:
            seconds = (numbers % 1 * 86_400).round().astype("timedelta64[s]")
            return pandas.DatetimeIndex(dates if whole else dates + seconds)
        if plausible.mean() > 0.8 and width > 4 and not counted:
            raise ValueError(
                f"{text[~plausible].iloc[0]!r} is not a date of the form {_PACKED[width]}, as the "
                "others are. Correct it."
            )
    if re.search("date|datum", name) and numbers.min() > 366 and numbers.max() < 80_000:
        notes.append("Dates are numbers, and were read as a spreadsheet's days since 1899-12-30.")
        seconds = (numbers * 86_400).round().astype("timedelta64[s]")
        return pandas.DatetimeIndex(numpy.datetime64("1899-12-30") + seconds)
    if re.search("date|timestamp", name) and numbers.min() > 1e8 and numbers.max() < 5e12:
        unit = "ms" if numbers.max() > 1e11 else "s"
        notes.append(f"Times are numbers, and were read as Unix time ({unit}).")
        return pandas.to_datetime(numbers, unit=unit, utc=True)
    if numbers.min() > 3e8 and numbers.max() < 5e9:
        notes.append(
            "Times are read as plain numbers. If they are Unix time, pass `date_format='%s'`."
        )
    return pandas.Index(numbers.astype(numpy.int64) if whole else numbers)


def _from_text(text: pandas.Series, options: ReadOptions, refuse: Refusal) -> pandas.Index:
    if text.astype("string[pyarrow]").str.fullmatch(_PLAIN).all():  # the usual case, at full speed
        return _converted(text, None, refuse)
    text = text.str.replace(r"^(\d{4})[Mm/.](\d\d?)$", r"\1-\2", regex=True)
    text = text.str.replace(r"^(\d\d?)[/.-](\d{4})$", r"\2-\1", regex=True)
    text = text.str.replace(r"^(\d{4}-\d\d-\d\d)_", r"\1 ", regex=True)
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d) ?(\d\d:)", r"\1-\2-\3 \4", regex=True)
    text = text.str.replace(r"^(\d{4})年(\d+)月(\d+)日", r"\1-\2-\3", regex=True)
    parts = text.str.extract(_YEAR_LAST)
    if (local := parts[0].notna()).any():
        first, second = parts[0].astype(float), parts[2].astype(float)
        order = options.date_order
        if order is None and ((first > 12).any() or (parts[1][local] == ".").all()):
            order = "dmy"
        elif order is None and ((second > 12).any() or (first == second)[local].all()):
            order = "mdy"
        if (short := parts[3].str.len() == 2).any():
            raise refuse(
                short, "has no century. Spell it out with `date_format`, such as %d/%m/%y."
            )
        if order is None:
            raise refuse(
                local & (first != second),
                "is ambiguous: the day or the month may come first. Settle it with "
                "`date_order='dmy'` or `date_order='mdy'`.",
            )
        day, month = (parts[0], parts[2]) if order == "dmy" else (parts[2], parts[0])
        rest = parts[4].fillna("").str.lstrip(",")
        text = text.mask(local, parts[3] + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + rest)
    if (yearless := ~text.str.contains(r"\d{4}")).any():
        raise refuse(yearless, "is not a date with a full year. Correct it, or give `date_format`.")

    wall = text.str.replace(_OFFSET, r"\1", regex=True)
    local_times = _converted(wall, None, refuse)
    if not (zoned := wall != text).any():
        return local_times
    if not zoned.all():
        raise refuse(~zoned, "has no time zone, but other times have one.")
    instants = _converted(text, None, refuse, utc=True)
    offsets = (local_times - instants.tz_localize(None)).unique()
    if len(offsets) == 1:
        return instants.tz_convert(datetime.timezone(offsets[0].to_pytimedelta()))
    # Daily values stamped in local time keep their days, whatever the clocks do.
    daily = (local_times - local_times.normalize()).nunique() == 1
    return local_times if daily else instants


def _converted(
    text: pandas.Series, form: str | None, refuse: Refusal, utc: bool = False
) -> pandas.DatetimeIndex:
    text = text.astype("string[pyarrow]")
    midnight = text.str.contains(r"[ T]24:00")  # the end of a day, as loggers write it
    for mark in " T":
        text = text.str.replace(f"{mark}24:00", f"{mark}00:00", regex=False)
    try:
        dates = pandas.to_datetime(text, format=form or "ISO8601", errors="coerce", utc=utc)
        if form is None and dates.isna().any():
            # A lenient parser would read 2020-13-01 as 13 January, so it gets only what ISO is not.
            swapped = text.str.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)\b")
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # such as a zone that it would drop
                dates = pandas.to_datetime(
                    text.mask(swapped), format="mixed", errors="coerce", utc=utc
                )
    except (ValueError, Warning) as error:
        raise refuse(
            [True], f"or a later entry is not understood ({error}). Give `date_format`."
        ) from None
    if dates.isna().any():
        raise refuse(dates.isna(), "is not a valid date. Correct it, or give `date_format`.")
    return pandas.DatetimeIndex(dates + pandas.to_timedelta(midnight.astype(int), unit="D"))
