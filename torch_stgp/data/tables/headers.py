"""Find the header among the first rows of a sheet, below any titles and small tables."""

import re
from collections.abc import Sequence
from itertools import groupby, takewhile, zip_longest
from typing import Any

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.files.limits import require_cells_fit
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table, trimmed

PREAMBLE = 200  # lines in which the header is sought
_JUDGED = 12  # cells of a row, by which its shape is told
_KINDS = {
    "n": re.compile(r"(?!\d\d?\.\d\d?\.\d|(19|20)\d{6,10}$)[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?"),
    "m": re.compile(r"\d[-\d/.:, TZ+]+|.*\b\d{4}[-/]\d.*|\d\d?\W\w+\W\d{4}.*|\d{4} ?UTC"),
    "t": re.compile(r".+", re.DOTALL),
}
_TIME_NAMES = {*names.DATE, *names.YEAR}
_A_TIME = re.compile(r'(?im)(^|[,;\t])"?(date|time|datetime|timestamp|datum)"?([,;\t]|$)')
_FEW_ROWS = 5  # of a small table that has a column of times itself


class HeaderOnTop(ReadOptions):
    """For a table of ids, in which a row may look more like a header than its own does."""


def depth_of(text: str) -> int:
    """The lines in which to seek the header. They are more if times are first named far down."""
    named = _A_TIME.search(text)
    line = text.count("\n", 0, named.start()) if named else 0
    return PREAMBLE if line < PREAMBLE // 2 else 2 * line + PREAMBLE


def header_row(rows: Sequence[Sequence[str]], options: ReadOptions) -> int | None:
    """The row with the most usual names. A row of ids counts too, if data follow it."""
    filled = [len(row) - row.count("") for row in rows]
    if isinstance(options, HeaderOnTop):
        full = (k for k, n in enumerate(filled) if n >= max(2, max(filled) - 1))
        return next((k for k in full if not rows[k][0].startswith("#")), None)
    given = (
        options.time,
        options.station,
        options.longitude,
        options.latitude,
        options.x,
        options.y,
    )
    known = names.KNOWN | {key(name) for name in given if name}
    usual = sorted(filled)[len(filled) * 3 // 4] if rows else 0
    hits = [
        len(known.intersection(map(key, row))) * (n >= max(2, usual / 2))
        for row, n in zip(rows, filled, strict=True)
    ]
    if any(hits):
        first = max(range(len(rows)), key=lambda k: (hits[k], min(filled[k], usual), -k))
        return first + _later_header(rows[first:], hits[first:])
    wide = (k for k, n in enumerate(filled) if n >= max(2, usual - 1))
    return next((k + _later_header(rows[k:], hits[k:]) for k in wide), None)


def _shape(row: Sequence[str]) -> str:
    """Of its first cells: "n" for a number, "m" for a moment, "t" for other text, or a space."""
    cells = (cell.strip() for cell in row[:_JUDGED])
    kinds = (next((k for k, form in _KINDS.items() if form.fullmatch(c)), " ") for c in cells)
    return "".join(kinds).rstrip()


def _names_a_time(row: Sequence[str]) -> bool:
    return not _TIME_NAMES.isdisjoint(map(key, row))


def _later_header(rows: Sequence[Sequence[str]], hits: list[int]) -> int:
    """The row above the longest run of readings, if row 0 is only text or heads a small table.

    Otherwise 0. `hits` counts the usual names in each row.
    """
    top = [_shape(row) for row in rows[: _FEW_ROWS + 2]]
    if _names_a_time(rows[0]) and "m" not in top[0] and all(each.strip("t ") for each in top[1:]):
        return 0  # the usual case, at full speed
    shapes = [_shape(row) for row in rows]
    # Titles hold no numbers, but for the ids of stations after the name of a column of times.
    is_title = [
        not shape.strip("t ") or ("m" not in shape and below[:1] == "m" and _names_a_time(row[:1]))
        for row, shape, below in zip(rows, shapes, [*shapes[1:], ""], strict=True)
    ]
    runs = [
        list(run) for title, run in groupby(range(len(rows)), is_title.__getitem__) if not title
    ]
    readings = max(reversed(runs), key=len, default=[0])
    width = max(2, min(len(shapes[k]) for k in readings) - 1)
    titles = takewhile(is_title.__getitem__, range(readings[0] - 1, 0, -1))
    if not (wide := [k for k in titles if len(shapes[k]) >= width]):
        return 0
    later = max(wide, key=lambda k: (hits[k], len(shapes[k]), -k))
    timed, apart = _names_a_time(rows[later]), "" in shapes[:later]
    between = [shapes[k] for k in range(later) if not is_title[k]]
    if not (timed or "m" in shapes[readings[0]]):
        return 0
    if is_title[0] and _names_a_time(rows[0]) and (not timed or len(between) > _FEW_ROWS):
        return 0
    if not between:  # lines of text, or a header of several lines
        return later if apart and timed else 0
    # A remark among the readings has rows of one shape above and below it.
    alike = {shape[:3] for shape in between} & {shapes[k][:3] for k in readings}
    stands_out = hits[later] or apart or len(between) > 1 or len(shapes[0]) < width
    return later if (apart and timed) or (stands_out and not alike) else 0


def from_rows(
    rows: list[Sequence[Any]],
    lines: Sequence[int],
    source: str,
    options: ReadOptions,
    depth: int = PREAMBLE,
) -> Table:
    header = header_row(rows[:depth], options)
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
