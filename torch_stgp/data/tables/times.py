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
    "week": r"0?[1-9]|[1-4]\d|5[0-3]",
    "clock": r"([01]?\d|2[0-4])(:.*| ?[AaPp][Mm])?",
    "packed clock": r"\d?\d|([01]?\d|2[0-4])[0-5]\d( ?UTC)?",
    "minute": r"[0-5]?\d",
}
_TIMED = r".*\d:\d\d.*|\d{10,14}"
_CLOCK = r"\d\d?:\d\d(:\d\d)?|\d{4} ?UTC"

Parts = dict[str, Column]  # keyed by "date", or as above


def holds(column: Column, part: str) -> bool:
    """A column with the part's own name may have more mistakes, which are then refused by line."""
    head, least = column.rows(slice(100_000)), 0.4 if key(column.name) == part else 0.9
    return head.share(head.matches(rf"({_PARTS[part]})(\.0)?")) > least


def repeats_time(column: Column, times: pandas.Index, rows: numpy.ndarray) -> bool:
    """Whether it is named like a part of the `times` of the `rows`, and agrees with one."""
    usual = names.YEAR + names.MONTH + names.DAY + names.DAY_OF_YEAR + names.WEEK + names.MINUTE
    name = key(column.name)
    if name not in usual + names.OTHER_CLOCK and not re.search("year|month|day|hour|time", name):
        return False
    if not isinstance(times, pandas.DatetimeIndex):
        return False
    head, when = column.rows(slice(2000)), times[rows[:2000]]
    numbers = pandas.to_numeric(pandas.Series(head.text()), errors="coerce").to_numpy()[head.codes]
    parts = [when.year, when.month, when.day, when.day_of_year, when.hour, when.minute]
    parts += [
        when.isocalendar().week,
        when.day_of_week,
        when.day_of_week + 1,
        100 * when.hour + when.minute,
    ]
    return any((numbers == numpy.asarray(part, float)).mean() > 0.9 for part in parts)


def is_dated(column: Column) -> bool:
    return holds_dates(column.rows(slice(2000)))


def likeliest(table: Table, options: ReadOptions) -> Column:
    """The column that a row needs to be a reading, before remarks are left out."""
    given = table.called(options.time) if options.time else []
    named = table.named(names.DATE)
    dated = (column for column in [*named, table.columns[0]] if is_dated(column))
    numeric = (column for column in named if share_numeric(column) > 0.3)
    return next(iter(given), None) or next(dated, None) or next(numeric, table.columns[0])


def time_parts(table: Table, owners: list[Column], options: ReadOptions) -> Parts:
    """Empty if there is no time. The `owners` tell whose reading a row is."""
    if options.time and "+" in options.time and not table.called(options.time):
        return _as_given([table.find([], n.strip(), "time") for n in options.time.split("+")])  # type: ignore[misc]
    if options.time:
        return _with_clock(table, {"date": table.find([], options.time, "time")}, owners)  # type: ignore[dict-item]
    named = table.named(names.DATE)
    dated = table.only([column for column in named if is_dated(column)], "time")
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
    rest = counted or month or _first(table, names.WEEK, "week", year)
    return year | rest if rest else {}


def _unnamed(table: Table, named: list[Column]) -> Parts:
    """The one column of dates that has no usual name."""
    others = table.without([*named, *table.named(names.VALID_FROM + names.VALID_TO)]).columns
    for columns in (others, table.without(named).columns):
        text = [
            c
            for c in columns
            if share_numeric(c) < 0.5 or c.rows(slice(50)).matches(r"\d{8,}").all()
        ]
        if len(dated := [column for column in text if is_dated(column)]) == 1:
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
    if list(parts) in (["year", "month"], ["year", "week"]):
        return parts

    def needed(more: Parts, beside: Parts) -> bool:
        known = [*owners, *beside.values()]
        return variety([*known, *more.values()]) > variety(known)

    zone = zone_of(date) if date else ""
    clocks = table.without(parts.values()).named(names.CLOCK + names.OTHER_CLOCK)
    # Whatever its name, a column that is written as a clock may be one.
    others = table.without([*parts.values(), *clocks]).columns[:20]
    unnamed = [c for c in others if c.is_text and re.fullmatch(_CLOCK, str(c.entries.iloc[0]))]
    clocks = [each for each in clocks + unnamed if not zone or zone_of(each) in (zone, "")]
    for clock in sorted(clocks, key=lambda each: zone_of(each) != zone):
        if not (kind := next((k for k in ("clock", "packed clock") if holds(clock, k)), None)):
            continue
        found, spelled = {kind: clock}, clock.matches(r".*:.*").any()
        minute = _first(table, names.MINUTE, "minute", parts)
        if kind == "clock" and not spelled and minute:
            sure = _is_minute(table, minute["minute"], clock, owners)
            found |= minute if sure or needed(minute, parts | found) else {}
        usual = clock not in unnamed and (spelled or key(clock.name) in names.CLOCK)
        if (kind == "clock" and usual) or needed(found, parts):
            return parts | found
    return parts


def _is_minute(table: Table, column: Column, hour: Column, owners: list[Column]) -> bool:
    """A column called "mm" or "min" may hold readings, unless it follows the hour and is fixed."""
    if "minute" in key(column.name):
        return True
    follows = table.columns.index(column) == table.columns.index(hour) + 1
    fixed = variety([*owners, column]) == variety(owners)
    return follows and fixed and column.matches(".*[1-9].*").any().item()


def _as_given(columns: list[Column]) -> Parts:
    """Columns in the order in which a time is written."""
    kinds = ["date"]
    if holds(columns[0], "year"):
        monthly = holds(columns[1], "month") and key(columns[1].name) not in names.DAY_OF_YEAR
        kinds = ["year", "month", "day"] if monthly else ["year", "day of year"]
        kinds = ["year", "week"] if key(columns[1].name) in names.WEEK else kinds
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
    if "week" in fields:  # as ISO 8601 counts them, each by its Monday
        text = text + "-W" + fields["week"].str.zfill(2)
        dates = pandas.to_datetime(text + "-1", format="%G-W%V-%u", errors="coerce")
        text = dates.dt.strftime("%Y-%m-%d").where(dates.notna(), text).astype(object)
    if "packed clock" in fields:
        digits = fields["packed clock"].str.removesuffix("UTC").str.strip().str.zfill(4)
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
