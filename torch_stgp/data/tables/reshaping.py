"""Tables that keep a part of a reading's time or place outside its row, as long tables."""

import calendar
import re
from dataclasses import replace

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.files.sources import date_in
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table, stacked

_MONTHS = {
    n.lower(): k
    for each in (calendar.month_abbr, calendar.month_name)
    for k, n in enumerate(each)
    if k
}
_DATE = r"\d{4}-\d\d(-\d\d.*)?|\d\d?[/.]\d\d?[/.]\d{4}"


def _constant(name: str, entry: str, table: Table) -> Column:
    return Column.of_text(name, pandas.Series([entry]), numpy.zeros(len(table.lines), numpy.int32))


def with_position_from_above(table: Table, notes: list[str]) -> Table:
    """A file of one place may give that above its header."""
    pattern = r"(?i)\b{}\b[\s:=,;\"]*([-+]?\d+(?:\.\d+)?(?: ?°)?(?: ?[NSEW]\b)?)(?![\d:,°']\d| \d)"
    found = {n: re.findall(pattern.format(n), table.preamble) for n in ("longitude", "latitude")}
    if any(len(each) != 1 for each in found.values()) or table.named(names.LATITUDE):
        return table
    notes.append("Positions are taken from the text above the header.")
    columns = [_constant(name, each[0], table) for name, each in found.items()]
    return replace(table, columns=table.columns + columns)


def file_names(table: Table) -> Column:
    return table.files or _constant("file", table.source, table)


def dates_from_files(table: Table) -> Column | None:
    files = file_names(table)
    dates = [date_in(name) for name in files.text()]
    return Column.of_text("file", pandas.Series(dates), files.codes) if all(dates) else None


def melted(table: Table, options: ReadOptions) -> Table:
    """With a row for each reading, if it had a column for each date or for each month of a year."""
    if options.time or (options.value and table.called(options.value)):
        return table
    label, spread = "date", {c: c.name for c in table.columns if re.fullmatch(_DATE, c.name)}
    if len(spread) < 2 and table.named(names.YEAR) and not table.named(names.MONTH):
        months = {c: str(_MONTHS[key(c.name)]) for c in table.columns if key(c.name) in _MONTHS}
        label, spread = "month", months if len(months) == 12 else {}
    if len(spread) < 2:
        return table
    rest, name = table.without([*spread, *table.named(["ann", "annual"])]), options.value or "value"
    columns = [[_constant(label, when, table), replace(c, name=name)] for c, when in spread.items()]
    long = stacked([replace(rest, columns=rest.columns + own) for own in columns])
    files = table.files and replace(table.files, codes=numpy.tile(table.files.codes, len(spread)))
    return replace(long, source=table.source, files=files)
