"""Tables that keep a part of a reading's time or place outside its row, as long tables."""

import calendar
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.assembly.records import FILE_NAMES
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table, constant, stacked

_MONTHS = {
    n.lower(): k
    for each in (calendar.month_abbr, calendar.month_name)
    for k, n in enumerate(each)
    if k
}
_DATE = r"\d{4}-\d\d(-\d\d.*)?|\d\d?[/.]\d\d?[/.]\d{4}"


def file_names(table: Table) -> Column:
    return table.files or constant("file", table.source, table)


def dates_from_files(table: Table, dates: Mapping[str, datetime]) -> Column | None:
    """`dates` are those that the names of all files give."""
    files = file_names(table)
    if not set(files.text()) <= set(dates):
        return None
    times = pandas.Series([dates[name] for name in files.text()], dtype="datetime64[us]")
    return Column(FILE_NAMES, times, files.codes)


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
    columns = [[constant(label, when, table), replace(c, name=name)] for c, when in spread.items()]
    long = stacked([replace(rest, columns=rest.columns + own) for own in columns])
    files = table.files and replace(table.files, codes=numpy.tile(table.files.codes, len(spread)))
    return replace(long, source=table.source, files=files)
