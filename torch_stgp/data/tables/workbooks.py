"""The sheet of a workbook that holds the data, as a table."""

import re
import warnings
import zipfile
import zlib
from itertools import islice
from pathlib import Path
from typing import Any

from torch_stgp.data import names
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Table
from torch_stgp.data.tables.headers import PREAMBLE, from_rows, header_row


def workbook(path: Path, options: ReadOptions) -> Table:
    import openpyxl

    try:
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that are not needed
            book, sheets = openpyxl.load_workbook(file, read_only=True, data_only=True), {}
            for sheet in book.worksheets:
                if sheet.title == options.sheet or (
                    options.sheet is None and sheet.sheet_state == "visible"
                ):
                    sheet.reset_dimensions()
                    sheets[sheet.title] = [
                        [_cell_text(cell) for cell in row] for row in sheet.iter_rows()
                    ]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, zlib.error):
        raise ValueError(
            f"{path} is a damaged workbook, or another kind of archive. Unpack it."
        ) from None

    def holds_data(rows: list[list[str]]) -> bool:
        header = header_row(list(islice(rows, PREAMBLE)), options)
        return header is not None and any(key(cell) in names.KNOWN for cell in rows[header])

    found = [name for name, rows in sheets.items() if holds_data(rows)] or [
        n for n in sheets if sheets[n]
    ]
    if len(found) != 1:
        raise ValueError(
            f"{path} has the sheets {book.sheetnames}. Choose one that holds data with `sheet`."
        )
    rows: list[Any] = sheets[found[0]]
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    return from_rows(rows, range(1, len(rows) + 1), path.name, options)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id shown with its leading zeros
    return "" if value is None else str(value)
