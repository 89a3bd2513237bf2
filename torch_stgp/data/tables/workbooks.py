"""The sheet of a workbook that holds the data, as a table."""

import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from torch_stgp.data import names
from torch_stgp.data.files.archives import check_workbook
from torch_stgp.data.files.limits import require_cells_fit
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Table
from torch_stgp.data.tables.headers import PREAMBLE, from_rows, header_row

_LAST_ROW = 2**20  # of any sheet

Rows = tuple[list[Any], list[int]]  # of text, and the number of each in its sheet


def workbook(path: Path, options: ReadOptions) -> Table:
    import openpyxl

    check_workbook(path)
    try:
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that are not needed
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {
                sheet.title: _rows_of(sheet, path)
                for sheet in book.worksheets
                if sheet.title == options.sheet
                or (options.sheet is None and sheet.sheet_state == "visible")
            }
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, zlib.error):
        raise ValueError(
            f"{path} is a damaged workbook, or another kind of archive. Unpack it."
        ) from None

    def holds_data(rows: list[list[str]]) -> bool:
        header = header_row(rows[:PREAMBLE], options)
        return header is not None and any(key(cell) in names.KNOWN for cell in rows[header])

    filled = [name for name, (rows, _) in sheets.items() if rows]
    found = [name for name in filled if holds_data(sheets[name][0])] or filled
    if len(found) != 1:
        raise ValueError(
            f"{path} has the sheets {book.sheetnames}. Choose one that holds data with `sheet`."
        )
    return from_rows(*sheets[found[0]], path.name, options)


def _rows_of(sheet: Any, path: Path) -> Rows:
    """Without empty columns, and with one empty row for many, so that a far cell costs little."""
    sheet.reset_dimensions()
    rows: dict[int, tuple[tuple[int, ...], list[str]]] = {}  # the filled columns, and their text
    patterns: dict[tuple[int, ...], tuple[int, ...]] = {}
    after_filled = False
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _LAST_ROW:
            raise ValueError(f"{path} is damaged: it has more rows than a sheet can.")
        filled = tuple(k for k, cell in enumerate(row) if cell.value is not None)
        if filled or after_filled:
            rows[number] = patterns.setdefault(filled, filled), [_text(row[k]) for k in filled]
        after_filled = bool(filled)
    columns = sorted({k for pattern in patterns for k in pattern})
    require_cells_fit(path, len(rows), len(columns), sum(len(text) for _, text in rows.values()))
    by_column = (dict(zip(*row, strict=True)) for row in rows.values())
    return [[cells.get(k, "") for k in columns] for cells in by_column], list(rows)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id shown with its leading zeros
    return str(value)
