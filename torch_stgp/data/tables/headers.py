"""Find the header among the first rows of a sheet, below any titles."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.files.limits import require_cells_fit
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table, trimmed

PREAMBLE = 200  # lines in which the header is sought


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
        return max(range(len(rows)), key=lambda k: (hits[k], min(filled[k], usual), -k))
    return next((k for k, n in enumerate(filled) if n >= max(2, usual - 1)), None)


def from_rows(
    rows: list[Sequence[Any]], lines: Sequence[int], source: str, options: ReadOptions
) -> Table:
    header = header_row(rows[:PREAMBLE], options)
    if header is None:
        raise ValueError(f"{source} has no header row with two or more columns.")
    above = "\n".join(" ".join(map(str, row)) for row in rows[:header])
    widths = [len(row) for row in rows[header:]]
    require_cells_fit(source, len(widths), max(widths), sum(widths))
    cells = list(zip_longest(*rows[header:], fillvalue=""))
    titles = trimmed(pandas.Series([str(column[0]) for column in cells]))
    columns = [
        Column.of(title, pandas.Series(c[1:], dtype=object))
        for title, c in zip(titles, cells, strict=True)
    ]
    table = Table(source, columns, numpy.asarray(lines[header + 1 :]), None, above)
    for column in columns[len(rows[header]) :]:
        if (filled := ~column.absent([""])[column.codes]).any():
            raise ValueError(
                f"{source}, line {table.lines[filled][0]} has more fields than the header. Does a "
                "number or a name hold the separator? Put it in quotes."
            )
    return table
