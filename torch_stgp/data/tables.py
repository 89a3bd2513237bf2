"""Interpret a long or a wide table as a panel."""

import re
from dataclasses import replace

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.cells import MISSING, Column, Table, key
from torch_stgp.data.dates import localise, parse_times
from torch_stgp.data.elevations import elevations_in
from torch_stgp.data.numbers import parse_numbers, share_numeric
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import Panel
from torch_stgp.data.records import Records, assemble
from torch_stgp.data.sheets import without_blanks
from torch_stgp.data.stations import coordinate_columns, locate, places_in, station_ids


def from_frame(frame: pandas.DataFrame, options: ReadOptions) -> Panel:
    return from_table(without_blanks(Table.of(frame)), options, [])


def from_table(table: Table, options: ReadOptions, notes: list[str]) -> Panel:
    table = _one_element(_without_remarks(table, options, notes), options)
    time, used = _time_column(table, options)
    times = parse_times(table, time, options, notes)
    station = table.find(names.STATION, options.station, "station")
    # Flags for coordinates may be meant for the table of stations.
    axes = coordinate_columns(table, ReadOptions() if options.stations is not None else options)[0]
    others = [c for c in table.columns if c not in (*used, station, *axes) and _may_hold_values(c)]

    if station or axes:
        value = _value_column(table, others, options)
        values, rows = parse_numbers(table, value, options, axes)[value.codes], time.codes
        if station and options.stations is not None:
            ids, columns = station_ids(table, station)
            places = locate(ids, options, notes)
            if places.elevations is None:
                heights = elevations_in(table, columns, options, [value], notes)
                places = replace(places, elevations=heights)
        else:
            places, columns = places_in(table, options, [value], notes)
        if station and re.fullmatch(r"(GHCND:)?[A-Z]{2}[\w-]{9}", station.text()[0]):
            values = _climate_data_online(table, value, values, notes)
        units = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", value.name)
        labels = {"name": units[1], "units": units[2]} if units else {"name": value.name or "value"}
    else:
        if options.stations is None:
            raise ValueError(
                f"{table.source} has no column of stations or coordinates among {table.names()}. "
                "If each column is a station, give their coordinates with `stations=FILE`. "
                "Otherwise name the columns with `station`, `longitude` and `latitude`."
            )
        if not others:
            raise ValueError(f"{table.source} has no column of values beside its times.")
        places, labels = locate([c.name for c in others], options, notes), {}
        values = numpy.concatenate(
            [parse_numbers(table, c, options, others)[c.codes] for c in others]
        )
        rows, columns = (
            numpy.tile(time.codes, len(others)),
            numpy.arange(len(others)).repeat(len(time.codes)),
        )
    if options.timezone:
        times, rows = localise(times, rows, columns, options.timezone)
    return assemble(Records(times, rows, places, columns, values), options, notes, **labels)


def _may_hold_values(column: Column) -> bool:
    if (
        key(column.name) in (*names.KNOWN, *names.DESCRIPTIVE, *names.ELEMENT)
        and len(column.name) > 1
    ):
        return False
    return bool(column.name) and not re.search(r"(?i)(_attributes|flag)$|^unnamed: ", column.name)


def _value_column(table: Table, others: list[Column], options: ReadOptions) -> Column:
    if named := table.find(names.VALUE, options.value, "value"):
        return named
    heights = names.ELEVATION if options.elevation is None else [key(options.elevation)]
    others = [column for column in others if key(column.name) not in heights] or others
    numeric = [column for column in others if share_numeric(column) > 0.5] or others
    if len(numeric) != 1:
        found = (
            f"several columns of values: {table.names(numeric)}"
            if numeric
            else "no column of values"
        )
        raise ValueError(f"{table.source} has {found}. Choose one with `value`.")
    return numeric[0]


def _time_column(table: Table, options: ReadOptions) -> tuple[Column, list[Column]]:
    """The times as one column, and the columns that it was made of."""
    column = table.find(names.DATE, options.time, "time")
    year, month, day = (
        table.find(usual, flag="time") for usual in (names.YEAR, names.MONTH, names.DAY)
    )
    parts = [column or table.columns[0]]
    if year and month and not options.time and column in (None, year, month, day):
        parts = [year, month, *([day] if day else [])]
    elif column is None:
        dated = [c for c in table.columns if c.entries.dtype.kind == "M" or _looks_dated(c)]
        if len(dated) != 1 or re.match(r"\d{4}-\d\d", dated[0].name):
            raise ValueError(
                f"{table.source} has no column of times among {table.names()}. Name it with `time`."
            )
        parts = dated
    clock = next((c for c in table.columns if key(c.name) in names.CLOCK and c not in parts), None)
    if clock and not pandas.Series(clock.text()).str.fullmatch(r"(?i)\d\d?(:.*)?").all():
        clock = None
    if clock and (":" in parts[0].text()[0].removesuffix(" 00:00:00") or len(parts) == 2):
        clock = None
    if len(parts) == 1 and not clock:
        return parts[0], parts

    used = [*parts, *([clock] if clock else [])]
    codes = pandas.factorize(
        numpy.ravel_multi_index([c.codes for c in used], [len(c.entries) for c in used])
    )[0]
    example = numpy.zeros(codes.max() + 1, numpy.int64)
    example[codes] = numpy.arange(len(codes))
    fields = [pandas.Series(c.text()[c.codes[example]], dtype=object) for c in used]
    text = fields[0].str.removesuffix(" 00:00:00")
    for field in fields[1 : len(parts)]:
        text = text + "-" + field.str.zfill(2)
    if clock:
        text = (
            text
            + " "
            + fields[-1]
            .str.replace(r"^(\d+)$", r"\1:00", regex=True)
            .str.replace(r"^(\d):", r"0\1:", regex=True)
        )
    return Column(" + ".join(c.name for c in used), text.astype("string[pyarrow]"), codes), used


def _looks_dated(column: Column) -> bool:
    pattern = r"\d{4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?[-/.]\d\d?[-/.]\d\d"
    return column.is_text and column.entries[:100].str.match(pattern).mean() > 0.8


def _without_remarks(table: Table, options: ReadOptions, notes: list[str]) -> Table:
    """Leave out rows that hold no reading: a line of units, a comment, a total."""
    time = table.find(names.DATE, options.time, "time") or table.columns[0]
    first = table.columns[0]
    skip = numpy.zeros(len(table.lines), bool)
    if (
        first.is_text
        and (
            comment := first.entries.str.match(r"(?i)#|(grand )?total$").to_numpy(bool)
            & ~first.absent()
        ).any()
    ):
        skip |= comment[first.codes]
    if time.is_text:
        suspect = (~time.entries.str.fullmatch(r"[-+\d:.,/ TZ]*\d[-+\d:.,/ TZ]*").to_numpy(bool))[
            time.codes
        ]
    else:
        suspect = time.absent()[time.codes]
    if suspect.any():
        numeric, summary = numpy.zeros_like(skip), numpy.zeros_like(skip)
        for column in table.columns:
            text = pandas.Series(column.text(), dtype=object)
            if column is not time:
                numeric |= text.str.match(r"[-+\u2212]?[.,]?\d[\d.,eE+-]*$").to_numpy(bool)[
                    column.codes
                ]
            if column in (time, first):
                summary |= text.str.fullmatch(names.SUMMARY).to_numpy(bool)[column.codes]
        dated = pandas.Series(time.text(), dtype=object).str.fullmatch(
            r"\w{0,9}[-,. ]*[-\d ]*\w{0,9}[-,. ]*\d{4}"
        )
        skip |= suspect & (summary | (~numeric & ~dated.to_numpy(bool)[time.codes]))
    if skip.all():
        return table
    if skip.any():
        lines = ", ".join(map(str, table.lines[skip][:5])) + ", ..." * int(skip.sum() > 5)
        notes.append(f"{skip.sum():,} lines hold remarks or totals, and were left out: {lines}.")
    return table.rows(~skip)


def _one_element(table: Table, options: ReadOptions) -> Table:
    column = table.find(names.ELEMENT, flag="element")
    if column is None or share_numeric(column) > 0.5:
        if options.element:
            raise ValueError(
                f"`element` needs a column such as 'element', but there is only {table.names()}."
            )
        return table
    elements = numpy.array([each.casefold() for each in column.text()])
    if options.element is None and len(set(elements) - MISSING) <= 1:
        return table
    if not (wanted := elements == str(options.element).casefold()).any():
        listed = ", ".join(sorted(set(column.text()))[:20])
        raise ValueError(
            f"{table.source} holds the quantities {listed}. Choose one with `element`."
        )
    return table.rows(wanted[column.codes])


def _climate_data_online(
    table: Table, value: Column, values: numpy.ndarray, notes: list[str]
) -> numpy.ndarray:
    """NOAA's exports write -9999 for missing, and put the quality flag second among attributes."""
    failed = numpy.zeros(len(values), bool)
    if attributes := table.find([key(value.name) + "attributes"]):
        flagged = pandas.Series(attributes.text(), dtype=object).str.match(r"[^,]*,[^, ]")
        failed = flagged.to_numpy(bool)[attributes.codes]
    if failed.any():
        notes.append(f"{failed.sum():,} values that failed a quality check are taken as missing.")
    return numpy.where(failed | (values == -9999), numpy.nan, values)
