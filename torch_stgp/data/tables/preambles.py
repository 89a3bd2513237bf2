"""What the text and the small tables above a header say: positions, and a column's legend."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, takewhile

import pandas

from torch_stgp.data import names
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table, constant

_AXES = {"longitude": names.LONGITUDE, "latitude": names.LATITUDE}
_IN_TEXT = (  # a name and then degrees, but no minutes
    r"(?i)\b(?:{})\b(?: ?\([^)]*\))?[\s:=,;\"]*([-+]?\d+(?:[.,]\d+)?(?: ?°)?(?: ?[NSEW]\b)?)"
    r"(?! ?[.:,°']? ?\d)"
)
_WORDS = {"longitude": "longitude|longitud|lon|long|lng", "latitude": "latitude|latitud|lat"}


def _lines(table: Table) -> list[str]:
    return [", ".join(cell.strip() for cell in row if cell.strip()) for row in table.above]


def legend_of(table: Table, column: Column) -> str:
    """The line above the header that starts with the column's name, and explains it."""
    start = re.compile(rf"[#\s]*{re.escape(column.name)}\s*[=:,]")
    return next((line.strip("# ") for line in _lines(table) if start.match(line)), "")


def with_position_from_above(table: Table, options: ReadOptions, notes: list[str]) -> Table:
    """A file of one place may give that above its header, and a file of several may list them."""
    if not table.above or table.named(names.LATITUDE) or table.called(options.latitude or ""):
        return table
    if not (columns := _from_small_table(table, notes) or _from_text(table)):
        return table
    notes.append("Positions are taken from the text above the header.")
    return replace(table, columns=table.columns + [replace(c, from_above=True) for c in columns])


def _from_text(table: Table) -> list[Column]:
    text = "\n".join(_lines(table))
    found = {axis: re.findall(_IN_TEXT.format(words), text) for axis, words in _WORDS.items()}
    for axis, usual in _AXES.items():  # or a row of two cells, with any usual name
        pairs = ([cell for cell in row if cell.strip()] for row in table.above)
        named = [pair for pair in pairs if len(pair) == 2 and key(pair[0]) in usual]
        found[axis] = found[axis] or [pair[1] for pair in named if _has_a_number(pair[1:])]
    if any(len(each) != 1 for each in found.values()):
        return []
    return [constant(axis, each[0], table) for axis, each in found.items()]


def _has_a_number(row: Sequence[str]) -> bool:
    return any(re.match(r" *[-+]?\d", cell) for cell in row)


def _small_table(above: Sequence[Sequence[str]]) -> pandas.DataFrame | None:
    """The one whose header names both coordinates, with its names as `key` writes them."""
    for k, row in enumerate(above):
        header = [key(cell) for cell in row]
        if all(set(header) & set(usual) for usual in _AXES.values()):
            below = (row for row in above[k + 1 :] if "".join(row).strip())
            body = takewhile(_has_a_number, dropwhile(lambda row: not _has_a_number(row), below))
            rows = [dict(zip(header, map(str.strip, each), strict=False)) for each in body]
            return pandas.DataFrame(rows).fillna("") if rows else None
    return None


def _from_small_table(table: Table, notes: list[str]) -> list[Column]:
    if (listed := _small_table(table.above)) is None:
        return []
    roles = _AXES if table.named(names.ELEVATION) else _AXES | {"elevation": names.ELEVATION}
    own = {role: next((n for n in usual if n in listed), None) for role, usual in roles.items()}
    given = {role: listed[name] for role, name in own.items() if name}
    if not set(_AXES) <= set(given):
        return []
    ids = next((c for c in table.named(names.STATION) if key(c.name) in listed), None)
    if ids is None:
        if len(set(zip(given["longitude"], given["latitude"], strict=True))) > 1:
            notes.append(
                f"{table.source} gives several positions above its header. The last is used."
            )
        return [constant(role, entries.iloc[-1], table) for role, entries in given.items()]
    row_of = {name: k for k, name in enumerate(listed[key(ids.name)])}
    rows = [row_of.get(name, -1) for name in ids.text()]  # where there is none, the blank
    return [
        Column.of_text(
            role, pandas.Series([*entries, ""]).iloc[rows].reset_index(drop=True), ids.codes
        )
        for role, entries in given.items()
    ]
