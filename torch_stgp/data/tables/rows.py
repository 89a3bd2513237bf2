"""The rows of a table that are wanted: no remarks, one quantity and one level."""

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.assembly.records import NotHeldError
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import MISSING, Column, Table
from torch_stgp.data.tables.numbers import share_numeric
from torch_stgp.data.tables.times import likeliest

_NUMBER = r"[-+\u2212]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?-?"


def without_remarks(table: Table, options: ReadOptions, notes: list[str]) -> Table:
    """Leave out rows that hold no reading: a line of units, a comment, a total."""
    time = likeliest(table, options)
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
            if column is not time and not column.from_above:
                numeric |= text.str.fullmatch(_NUMBER).to_numpy(bool)[column.codes]
            if column in (time, first):
                summary |= (column.matches(names.SUMMARY) & ~column.absent())[column.codes]
        dated = pandas.Series(time.text(), dtype=object).str.fullmatch(
            r"\w{0,9}[-,. ]*[-\d ]*\w{0,9}[-,. ]*\d{4}"
        )
        skip |= suspect & (summary | (~numeric & ~dated.to_numpy(bool)[time.codes]))
    if skip.all():
        return table
    if skip.any():
        _require_one_table(table, time, skip)
        rows = numpy.flatnonzero(skip)[:5].tolist()
        shown = [table.at(row) if table.files else str(table.lines[row]) for row in rows]
        lines = ("; " if table.files else ", ").join(shown + ["..."] * int(skip.sum() > 5))
        notes.append(f"{skip.sum():,} lines hold remarks or totals, and were left out: {lines}.")
    return table.rows(~skip)


def _require_one_table(table: Table, time: Column, remarks: numpy.ndarray) -> None:
    """A remark among the readings that names the times, but other columns, is a new header."""
    readings, own = numpy.flatnonzero(~remarks), [c for c in table.columns if not c.from_above]
    for row in numpy.flatnonzero(remarks[: readings[-1]])[:100].tolist():
        cells = {column: names.key(column.entries.iloc[column.codes[row]]) for column in own}
        titled = row > readings[0] and cells.get(time) == names.key(time.name) != ""
        if titled and any(cell != names.key(column.name) for column, cell in cells.items()):
            raise ValueError(
                f"{table.at(row)} starts a second table, with other columns. Put each table into "
                "a file of its own."
            )


def same_entries(entries: numpy.ndarray, wanted: str) -> numpy.ndarray:
    """Which of these texts are `wanted`, in any case, or the same number as far as it is shown."""
    numbers, number = (
        pandas.to_numeric(pandas.Series(each, dtype=object), errors="coerce").to_numpy(float)
        for each in (entries, [wanted])
    )
    exact = numpy.array([each.casefold() == wanted.casefold() for each in entries], bool)
    exact |= numbers == number
    return exact if exact.any() else numpy.isclose(numbers, number, 1e-5, 0)


def _rows_with(table: Table, column: Column, wanted: str, option: str) -> Table:
    if not (found := same_entries(column.text(), wanted)).any():
        raise NotHeldError(
            f"{table.source} has no {wanted!r} in column {column.name!r}, only "
            f"{', '.join(sorted(set(column.text()))[:20])}. Choose one with `{option}`."
        )
    return table.rows(found[column.codes])


def one_level(table: Table, options: ReadOptions) -> Table:
    """The columns that chose the rows hold no readings, and go."""
    for name, wanted in options.levels():
        if (column := table.find(["level", "depth"], name or None, "level")) is None:
            raise ValueError(
                f"For a table, `level` must name one of its columns ({table.names()}), as in "
                f"`level='depth={wanted}'`."
            )
        table = _rows_with(table, column, wanted, "level")
        if share_numeric(column) > 0.5 and names.key(column.name) not in names.KNOWN:
            table = table.without(table.called(column.name))
    return table


def one_element(table: Table, options: ReadOptions) -> tuple[Table, str]:
    """And its name, if a column gives it."""
    column = next((c for c in table.named(names.ELEMENT) if not share_numeric(c) > 0.5), None)
    if column is None and options.element:  # under any header, a column that holds this name
        others = (c for c in table.columns if names.key(c.name) not in names.KNOWN)
        holding = (c for c in others if options.element in c.text() and share_numeric(c) < 0.5)
        column = next(holding, None)
    if column is None:
        if options.element:
            raise ValueError(
                f"`element` needs a column such as 'element', but there is only {table.names()}. "
                "Choose a column of values with `value`."
            )
        return table, ""
    if options.element is not None:
        return _rows_with(table, column, options.element, "element"), options.element
    elements = {each.casefold(): each for each in column.text() if each.casefold() not in MISSING}
    if len(elements) > 1:
        listed = ", ".join(sorted(elements.values())[:20])
        raise ValueError(
            f"{table.source} holds the quantities {listed}. Choose one with `element`, "
            "or several with `quantities`."
        )
    return table, "".join(elements.values())
