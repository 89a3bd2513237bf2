"""Text with any separator, as a table."""

import csv
import io
import re
from dataclasses import replace
from functools import cache
from typing import Any

import numpy
import pandas
import pyarrow
import pyarrow.csv

from torch_stgp.data import names
from torch_stgp.data.files.limits import require_cells_fit
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table, trimmed
from torch_stgp.data.tables.headers import depth_of, from_rows, header_row

_CODED = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())


def _split(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def delimited(data: bytes, source: str, options: ReadOptions) -> Table:
    head = data[: 1 << 20].decode(errors="ignore")
    depth = depth_of(head[: 1 << 17])
    top = head.split("\n", depth)[:depth]
    declared = re.fullmatch(r'"?sep=(.)"?\W*', top[0], re.IGNORECASE)

    @cache
    def parse(delimiter: str) -> list[list[str]]:
        return [next(_split(line, delimiter), []) for line in top]

    @cache
    def header_for(delimiter: str) -> int | None:
        used = any(delimiter in line for line in top)
        return header_row(parse(delimiter), options) if used else None

    @cache
    def merit(delimiter: str) -> tuple[bool, int, int]:
        """How well a delimiter explains the file: a header with usual names, rows as wide."""
        if (header := header_for(delimiter)) is None:
            return False, 0, 0
        rows = parse(delimiter)
        named = {key(cell) for cell in rows[header]} & names.KNOWN
        as_wide = sum(len(row) == len(rows[header]) for row in rows[header:])
        unsplit = any(";" in cell or "\t" in cell for cell in rows[header])  # by a decimal comma
        return True, len(named), 0 if unsplit and not named else as_wide

    try:
        delimiter = declared[1] if declared else max("\t;,|", key=merit)
        if merit(delimiter)[1:] < (1, 2) and merit(" ")[1:] > merit(delimiter)[1:]:
            delimiter = " "
        rows, header = parse(delimiter), header_for(delimiter)
        _require_room(data, source, max(map(len, rows[header:])))
        if header is not None and delimiter != " " and f'{delimiter} "' not in "".join(top):
            try:
                table = _by_arrow(data, source, delimiter, header, rows[header])
                return replace(table, above=rows[:header])
            except pyarrow.ArrowInvalid:
                pass  # rows of several widths, which the slower reader can take
        reader = _split(data.decode(), delimiter)
        numbered = [(row, reader.line_num) for row in reader]
    except csv.Error as error:
        raise ValueError(
            f"{source} cannot be read as a table: {error}. Is a quote left open?"
        ) from None
    return from_rows([row for row, _ in numbered], [n for _, n in numbered], source, options, depth)


def _require_room(data: bytes, source: str, width: int) -> None:
    """A blank line is one byte in the file, but a whole row in memory."""
    codes, piece = numpy.frombuffer(data, numpy.uint8), 1 << 18
    ends = (codes[k : k + piece] == ord("\n") for k in range(0, len(codes), piece))
    lines = int(sum(map(numpy.count_nonzero, ends)))
    require_cells_fit(source, lines, max(width, 1), len(data) - lines)


def _by_arrow(data: bytes, source: str, delimiter: str, header: int, titles: list[str]) -> Table:
    labels, start = [str(k) for k in range(len(titles))], 0
    for _ in range(header + 1):
        start = data.find(b"\n", start) + 1 or len(data)
    titles, quoted = list(trimmed(pandas.Series(titles))), data.find(b'"', start) >= 0

    def read(reader: Any, kinds: list[pyarrow.DataType]) -> Any:
        return reader(
            pyarrow.py_buffer(data)[start:],
            pyarrow.csv.ReadOptions(column_names=labels, block_size=1 << 21),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=quoted
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict(zip(labels, kinds, strict=True)), check_utf8=False
            ),
        )

    # Where the values of the first block hardly repeat, seeking repeats would only cost time.
    kinds = [_CODED] * len(titles)
    block: Any = next(read(pyarrow.csv.open_csv, kinds), []) if len(data) > 1 << 21 else []
    for k, first in enumerate(block):
        if 2 * len(first.dictionary) > len(first) > 1000 and key(titles[k]) not in names.KNOWN:
            kinds[k] = pyarrow.large_string()
    table, columns = read(pyarrow.csv.read_csv, kinds), []
    for title, text in zip(titles, table.columns, strict=True):
        if text.type == _CODED:
            coded = text.unify_dictionaries().combine_chunks()
            text, codes = coded.dictionary, coded.indices.to_numpy()
        else:
            codes = numpy.arange(len(text), dtype=numpy.int32)
        entries = pandas.Series(pandas.arrays.ArrowStringArray(text))
        columns.append(Column.of_text(title, entries, codes))
    return Table(source, columns, numpy.arange(header + 2, header + 2 + len(table), dtype="int32"))
