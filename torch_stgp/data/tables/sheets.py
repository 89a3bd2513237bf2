"""Open delimited text, workbooks and Parquet files as tables, however they were saved."""

from dataclasses import replace
from pathlib import Path

import numpy
import pandas

from torch_stgp.data.files.content import as_utf8, head_of
from torch_stgp.data.files.limits import require_cells_fit
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Table
from torch_stgp.data.tables.delimited import delimited
from torch_stgp.data.tables.workbooks import workbook


def open_table(path: Path, options: ReadOptions, notes: list[str]) -> Table:
    head = head_of(path, 8)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a protected workbook. Save it as .xlsx or .csv.")
    if head.startswith(b"PAR1"):
        import pyarrow.parquet

        try:
            size = pyarrow.parquet.read_metadata(path)
            require_cells_fit(path, size.num_rows, size.num_columns)
            table = Table.of(pandas.read_parquet(path), path.name)
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
    elif head.startswith(b"PK\x03\x04"):
        table = workbook(path, options)
    else:
        table = delimited(as_utf8(path, options, notes), path.name, options)
    return without_blanks(table)


def without_blanks(table: Table) -> Table:
    """Drop empty rows, repeats of the header, and columns with neither a name nor an entry."""
    columns = [c for c in table.columns if c.name or not c.absent([""]).all()]
    void = numpy.ones(len(table.lines), bool)
    for column in columns:
        if not (void := void & column.absent(["", column.name])[column.codes]).any():
            break
    if void.all():
        raise ValueError(f"{table.source} has no rows of data.")
    return replace(table, columns=columns).rows(~void)
