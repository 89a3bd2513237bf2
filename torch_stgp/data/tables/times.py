"""Which columns of a table tell the time, judged by what they hold, and those as one."""

import re
from collections.abc import Sequence

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table, combined, variety
from torch_stgp.data.tables.dates import holds_dates
from torch_stgp.data.tables.numbers import share_numeric

# What each part may hold, in the order in which parts are written.
_PARTS = {
    "year": r"[12]\d{3}",
    "month": r"0?[1-9]|1[0-2]|[A-Za-z]{3,9}",
    "day": r"0?[1-9]|[12]\d|3[01]",
    "day of year": r"0*([1-9]\d?|[12]\d\d|3[0-6]\d)",
    "clock": r"([01]?\d|2[0-4])(:.*| ?[AaPp][Mm])?",
    "packed clock": r"\d?\d|([01]?\d|2[0-4])[0-5]\d",
    "minute": r"[0-5]?\d",
}
_TIMED = r".*\d:\d\d.*|\d{10,14}"

Parts = dict[str, Column]  # keyed by "date", or as above


def holds(column: Column, part: str) -> bool:
    head = column.rows(slice(100_000))
    return head.share(head.matches(rf"({_PARTS[part]})(\.0)?")) > 0.9


def is_a_part(column: Column) -> bool:
    """Whether it is a year, a month or the like, by its name and by what it holds."""
    usual = [names.YEAR, names.MONTH, names.DAY, names.DAY_OF_YEAR, names.CLOCK + names.OTHER_CLOCK]
    pairs = zip(_PARTS, usual, strict=False)
    return any(key(column.name) in each and holds(column, part) for part, each in pairs)


def _is_dated(column: Column) -> bool:
    return holds_dates(column.rows(slice(2000)))


def likeliest(table: Table, options: ReadOptions) -> Column:
    """The column that a row needs to be a reading, before remarks are left out."""
    given = table.called(options.time) if options.time else []
    named = table.named(names.DATE)
    dated = (column for column in [*named, table.columns[0]] if _is_dated(column))
    numeric = (column for column in named if share_numeric(column) > 0.3)
    return next(iter(given), None) or next(dated, None) or next(numeric, table.columns[0])


def time_parts(table: Table, owners: list[Column], options: ReadOptions) -> Parts:
    """Empty if there is no time. The `owners` tell whose reading a row is."""
    if options.time and "+" in options.time and not table.called(options.time):
        return _as_given([table.find([], n.strip(), "time") for n in options.time.split("+")])  # type: ignore[misc]
    if options.time:
        return _with_clock(table, {"date": table.find([], options.time, "time")}, owners)  # type: ignore[dict-item]
    named = table.named(names.DATE)
    dated = table.only([column for column in named if _is_dated(column)], "time")
    parts = {"date": dated} if dated else _calendar_parts(table) or _unnamed(table, named)
    parts = parts and _with_clock(table, parts, owners)
    numeric = [c for c in named if c not in parts.values() and share_numeric(c) > 0.5]
    if not parts:
        column = table.only(numeric or named, "time")
        return _with_clock(table, {"date": column}, owners) if column else {}
    rivals = named[
        : min((named.index(c) for c in parts.values() if c in named), default=len(named))
    ]
    for rival in rivals:
        if rival in numeric and _counts_time(rival, list(parts.values()), owners):
            return {"date": rival}
    return parts


def _first(table: Table, usual: Sequence[str], part: str, taken: Parts) -> Parts:
    found = (c for c in table.named(usual) if c not in taken.values() and holds(c, part))
    return {part: column} if (column := next(found, None)) else {}


def _calendar_parts(table: Table) -> Parts:
    if not (year := _first(table, names.YEAR, "year", {})):
        return {}
    month = _first(table, names.MONTH, "month", year)
    if month and (day := _first(table, [*names.DAY, "date"], "day", year | month)):
        return year | month | day
    counted = _first(table, names.DAY_OF_YEAR, "day of year", year)
    if not counted and not month and not _first(table, names.DAY, "day", year):
        counted = _first(table, names.DAY, "day of year", year)
    return year | (counted or month) if counted or month else {}


def _unnamed(table: Table, named: list[Column]) -> Parts:
    """The one column of dates that has no usual name."""
    others = table.without([*named, *table.named(names.VALID_FROM + names.VALID_TO)]).columns
    for columns in (others, table.without(named).columns):
        text = [c for c in columns if c.entries.dtype.kind not in "iuf" and share_numeric(c) < 0.5]
        if len(dated := [column for column in text if _is_dated(column)]) == 1:
            return {"date": dated[0]}
    return {}


def _counts_time(column: Column, dates: list[Column], owners: list[Column]) -> bool:
    """Whether a column of numbers is a time, beside `dates`, rather than readings or a counter."""
    told = variety([*owners, column])
    if key(column.name) in names.COUNTER or told != (by_dates := variety([*owners, *dates])):
        return key(column.name) not in names.COUNTER and told == len(column.codes) > by_dates
    numbers = pandas.to_numeric(pandas.Series(column.text()), errors="coerce").to_numpy()
    series = combined(owners)[0] if owners else numpy.zeros(len(column.codes))
    steps = pandas.Series(numbers[column.codes]).groupby(series).diff().dropna()
    return variety([column]) == variety([column, *dates]) and steps.nunique() <= 1


def zone_of(column: Column) -> str:
    """What its name says of the zone: "utc", "local" or nothing."""
    name = column.name.lower()
    return "utc" if re.search("utc|gmt", name) else "local" * bool(re.search("local|lst", name))


def _with_clock(table: Table, parts: Parts, owners: list[Column]) -> Parts:
    """A clock with an unusual name or form must be needed to tell rows apart."""
    date = parts.get("date")
    if date and (head := date.rows(slice(2000))):
        timed = head.matches(_TIMED) & ~head.matches(r".* 00:00:00")
        if timed.any() or not (holds_dates(head) or table.named(names.CLOCK)):
            return parts
    if list(parts) == ["year", "month"]:
        return parts

    def needed(column: Column) -> bool:
        known = [*owners, *parts.values()]
        return variety([*known, column]) > variety(known)

    zone = zone_of(date) if date else ""
    clocks = table.without(parts.values()).named(names.CLOCK + names.OTHER_CLOCK)
    clocks = [each for each in clocks if not zone or zone_of(each) in (zone, "")]
    for clock in sorted(clocks, key=lambda each: zone_of(each) != zone):
        plain = holds(clock, "clock")
        usual = key(clock.name) in names.CLOCK or clock.matches(r".*:.*").any()
        if (plain and usual) or ((plain or holds(clock, "packed clock")) and needed(clock)):
            parts = parts | {"clock" if plain else "packed clock": clock}
            minute = _first(table, names.MINUTE, "minute", parts)
            bare = plain and not clock.matches(r".*:.*").any()
            if (
                bare
                and minute
                and ("minute" in key(minute["minute"].name) or needed(minute["minute"]))
            ):
                return parts | minute
            return parts
    return parts


def _as_given(columns: list[Column]) -> Parts:
    """Columns in the order in which a time is written."""
    kinds = ["date"]
    if holds(columns[0], "year"):
        monthly = holds(columns[1], "month") and key(columns[1].name) not in names.DAY_OF_YEAR
        kinds = ["year", "month", "day"] if monthly else ["year", "day of year"]
    clock = columns[len(kinds) :][:1]
    kinds += ["clock", "minute"] if not clock or holds(clock[0], "clock") else ["packed clock"]
    if len(columns) > len(kinds):
        raise ValueError(f"`time` has too many parts. After these there is none: {kinds}.")
    return dict(zip(kinds, columns, strict=False))


def joined(parts: Parts) -> Column:
    """The parts as one column of text."""
    if len(parts) == 1:
        return parts["date"]
    codes, example = combined(list(parts.values()))
    fields = {
        part: pandas.Series(column.text()[column.codes[example]], dtype=object)
        .str.removesuffix(" 00:00:00")
        .str.removesuffix(".0")
        for part, column in parts.items()
    }
    text = fields["date" if "date" in fields else "year"]
    for part in ("month", "day"):
        if part in fields:
            text = text + "-" + fields[part].str.zfill(2)
    if "day of year" in fields:
        text = text + "/day " + fields["day of year"]
        dates = pandas.to_datetime(text, format="%Y/day %j", errors="coerce")
        valid = dates.dt.year.astype("Int64").astype(str) == fields["year"]
        text = dates.dt.strftime("%Y-%m-%d").where(valid, text).astype(object)
    if "packed clock" in fields:
        digits = fields["packed clock"].str.zfill(4)
        text = text + " " + digits.str[:2] + ":" + digits.str[2:]
    if "clock" in fields:
        clock, minute = (
            fields["clock"],
            fields["minute"].str.zfill(2) if "minute" in fields else "00",
        )
        clock = clock.mask(clock.str.isdigit(), clock + ":" + minute)
        text = text + " " + clock.str.replace(r"^(\d):", r"0\1:", regex=True)
    name = "+".join(column.name for column in parts.values())
    return Column(name, text.astype("string[pyarrow]"), codes)
