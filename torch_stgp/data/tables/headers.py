"""Find the header among the first rows of a sheet, below any titles and small tables."""

import re
from collections.abc import Sequence
from itertools import groupby, zip_longest
from typing import Any

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.files.limits import require_cells_fit
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table, trimmed

PREAMBLE = 200  # lines in which the header is sought
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_MOMENT = re.compile(r"\d[-\d/.:, TZ+]+|.*\b\d{4}[-/]\d.*|\d\d?\W\w+\W\d{4}.*|\d{4} ?UTC")
_TIME_NAMES = {*names.DATE, *names.YEAR}
_FEW_ROWS = 5  # of a small table that has a column of times itself


def header_row(rows: Sequence[Sequence[str]], options: ReadOptions) -> int | None:
    """The row with the most usual names. A row of ids counts too, if data follow it."""
    given = (
        options.time,
        options.station,
        options.longitude,
        options.latitude,
        options.x,
        options.y,
    )
    known = names.KNOWN | {key(name) for name in given if name}
    filled = [len(row) - row.count("") for row in rows]
    usual = sorted(filled)[len(filled) * 3 // 4] if rows else 0
    hits = [
        len(known.intersection(map(key, row))) * (n >= max(2, usual / 2))
        for row, n in zip(rows, filled, strict=True)
    ]
    if any(hits):
        first = max(range(len(rows)), key=lambda k: (hits[k], min(filled[k], usual), -k))
    elif (wide := next((k for k, n in enumerate(filled) if n >= max(2, usual - 1)), None)) is None:
        return None
    else:
        first = wide
    return _later_header(rows, first, hits, filled) or first


def _shape(row: Sequence[str]) -> str:
    """A letter for each cell: "n" for a number, "m" for a moment, "t" for text, or a space."""
    cells = [cell.strip() for cell in row]
    kinds = (
        "n" if _NUMBER.fullmatch(c) else "m" if _MOMENT.fullmatch(c) else "t" if c else " "
        for c in cells
    )
    return "".join(kinds).rstrip()


def _later_header(
    rows: Sequence[Sequence[str]], first: int, hits: list[int], filled: list[int]
) -> int | None:
    """That of the longest run of readings, if row `first` is only text, or heads a small table."""

    def timed(k: int) -> bool:
        return not _TIME_NAMES.isdisjoint(map(key, rows[k]))

    following = [_shape(row) for row in rows[first : first + _FEW_ROWS + 2]]
    if (
        timed(first)
        and all(set(shape) & {"n", "m"} for shape in following[1:])
        and "m" not in following[0]
    ):
        return None  # the usual case, at full speed
    shapes = [_shape(row) for row in rows]
    # A header holds no numbers, unless they are the ids of stations after a column of times.
    titles = [
        "m" not in shape and ("n" not in shape or (key(row[0]) in _TIME_NAMES and len(shape) > 2))
        for row, shape in zip(rows, shapes, strict=True)
    ]
    runs = [
        list(run) for is_title, run in groupby(range(len(rows)), titles.__getitem__) if not is_title
    ]
    readings = max(reversed(runs), key=len, default=[0])
    start = readings[0]
    while start > first and titles[start - 1]:
        start -= 1
    width = max(2, min(filled[k] for k in readings) - 1) if runs else 2
    stack = [k for k in range(start, readings[0]) if filled[k] >= width]
    if not stack or readings[0] <= first:
        return None
    last = max(stack, key=lambda k: (hits[k] if k != first else 0, filled[k], -k))
    between = [shape for k, shape in enumerate(shapes[first:last], first) if not titles[k]]
    apart = "" in shapes[first:last]
    if timed(first) and titles[first] and (not timed(last) or len(between) > _FEW_ROWS):
        return None
    if not between:  # lines of text, or a header of several lines
        return last if apart and hits[last] and (timed(last) or first not in stack) else None
    # A remark among readings has rows of one shape above and below it.
    alike = {shape[:3] for shape in between} & {shapes[k][:3] for k in readings}
    stands_out = hits[last] or apart or abs(filled[last] - filled[first]) > 1 or len(between) > 1
    return last if stands_out and (not alike or (apart and hits[last])) else None


def from_rows(
    rows: list[Sequence[Any]], lines: Sequence[int], source: str, options: ReadOptions
) -> Table:
    header = header_row(rows[:PREAMBLE], options)
    if header is None:
        raise ValueError(f"{source} has no header row with two or more columns.")
    widths = [len(row) for row in rows[header:]]
    require_cells_fit(source, len(widths), max(widths), sum(widths))
    cells = list(zip_longest(*rows[header:], fillvalue=""))
    titles = trimmed(pandas.Series([str(column[0]) for column in cells]))
    columns = [
        Column.of(title, pandas.Series(c[1:], dtype=object))
        for title, c in zip(titles, cells, strict=True)
    ]
    table = Table(source, columns, numpy.asarray(lines[header + 1 :]), None, rows[:header])
    for column in columns[len(rows[header]) :]:
        if (filled := ~column.absent([""])[column.codes]).any():
            raise ValueError(
                f"{source}, line {table.lines[filled][0]} has more fields than the header. Does a "
                "number or a name hold the separator? Put it in quotes."
            )
    return table
