"""Open delimited text, workbooks and Parquet files as tables, however they were saved."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy
import pandas
import pyarrow
import pyarrow.csv

from torch_stgp.data import names
from torch_stgp.data.cells import Column, Table, key, trimmed
from torch_stgp.data.options import ReadOptions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODED = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
_PREAMBLE = 200  # lines in which the header is sought


def open_unpacked(path: Path, mode: str, encoding: str | None = None) -> Any:
    """As `open`, but through any gzip around the file."""
    with open(path, "rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return (gzip.open if packed else open)(path, mode, encoding=encoding)


def head_of(path: Path, size: int = 1 << 16) -> bytes:
    """The first bytes of a file, or all for -1, without any gzip around them."""
    try:
        with open_unpacked(path, "rb") as file:
            return file.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def encoding_of(head: bytes) -> str | None:
    """The encoding that the first bytes of a file give away."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) < max(4, len(head[:200]) // 4):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def as_utf8(path: Path, options: ReadOptions, notes: list[str]) -> bytes:
    """A text file as UTF-8, with plain line ends."""
    data = head_of(path, -1)
    encoding = options.encoding or encoding_of(data)
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"`encoding={encoding!r}` is not a known encoding.") from None
        except UnicodeDecodeError as error:
            if encoding:
                raise ValueError(
                    f"{path} is not valid {encoding}: {error}. Set `encoding`."
                ) from None
            text = data.decode("cp1252", errors="replace")
            notes.append(
                f"{path.name} is not UTF-8, and was read as Windows-1252 (see `encoding`)."
            )
        data = text.removeprefix("\ufeff").encode()
    if b"\0" in data[:4096].rstrip(b"\0"):
        raise ValueError(f"{path} is no text file, workbook, Parquet or NetCDF file.")
    if b"\r" in data[: 1 << 16]:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\0\x1a")


def open_table(path: Path, options: ReadOptions, notes: list[str]) -> Table:
    head = head_of(path, 8)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a protected workbook. Save it as .xlsx or .csv.")
    if head.startswith(b"PAR1"):
        try:
            table = Table.of(pandas.read_parquet(path), path.name)
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
    elif head.startswith(b"PK\x03\x04"):
        table = _workbook(path, options)
    else:
        table = _delimited(as_utf8(path, options, notes), path.name, options)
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
    return Table(table.source, columns, table.lines).rows(~void)


def _header_row(rows: Sequence[Sequence[Any]], options: ReadOptions) -> int | None:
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
    filled = [sum(cell not in ("", None) for cell in row) for row in rows]
    usual = sorted(filled)[len(filled) * 3 // 4] if rows else 0
    hits = [
        len({key(cell) for cell in row} & known) * (n >= max(2, usual / 2))
        for row, n in zip(rows, filled, strict=True)
    ]
    if any(hits):
        return max(range(len(rows)), key=lambda k: (hits[k], min(filled[k], usual), -k))
    return next((k for k, n in enumerate(filled) if n >= max(2, usual - 1)), None)


def _from_rows(
    rows: list[Sequence[Any]], lines: Sequence[int], source: str, options: ReadOptions
) -> Table:
    header = _header_row(rows[:_PREAMBLE], options)
    if header is None:
        raise ValueError(f"{source} has no header row with two or more columns.")
    cells = list(zip_longest(*rows[header:], fillvalue=""))
    titles = trimmed(pandas.Series([str(column[0]) for column in cells]))
    columns = [
        Column.of(title, pandas.Series(c[1:], dtype=object))
        for title, c in zip(titles, cells, strict=True)
    ]
    table = Table(source, columns, numpy.asarray(lines[header + 1 :]))
    for column in columns[len(rows[header]) :]:
        if (filled := ~column.absent([""])[column.codes]).any():
            raise ValueError(
                f"{source}, line {table.lines[filled][0]} has more fields than the header. Does a "
                "number or a name hold the separator? Put it in quotes."
            )
    return table


def _split(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimited(data: bytes, source: str, options: ReadOptions) -> Table:
    top = data[: 1 << 20].decode(errors="ignore").split("\n")[:_PREAMBLE]
    declared = re.fullmatch(r'"?sep=(.)"?\W*', top[0], re.IGNORECASE)

    def parse(delimiter: str) -> list[list[str]]:
        return [next(_split(line, delimiter), []) for line in top]

    def merit(delimiter: str) -> tuple[bool, int, int]:
        """How well a delimiter explains the file: a header with usual names, rows as wide."""
        rows = parse(delimiter)
        header = _header_row(rows, options)
        if header is None:
            return False, 0, 0
        named = {key(cell) for cell in rows[header]} & names.KNOWN
        return True, len(named), sum(len(row) == len(rows[header]) for row in rows[header:])

    try:
        delimiter = declared[1] if declared else max("\t;,|", key=merit)
        if merit(delimiter)[1:] < (1, 2) and merit(" ")[1:] > merit(delimiter)[1:]:
            delimiter = " "
        rows = parse(delimiter)
        header = _header_row(rows, options)
        if header is not None and delimiter != " " and f'{delimiter} "' not in "".join(top):
            try:
                return _by_arrow(data, source, delimiter, header, rows[header])
            except pyarrow.ArrowInvalid:
                pass  # rows of several widths, which the slower reader can take
        reader = _split(data.decode(), delimiter)
        numbered = [(row, reader.line_num) for row in reader]
    except csv.Error as error:
        raise ValueError(
            f"{source} cannot be read as a table: {error}. Is a quote left open?"
        ) from None
    return _from_rows([row for row, _ in numbered], [n for _, n in numbered], source, options)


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
    for k, first in enumerate(next(read(pyarrow.csv.open_csv, kinds), [])):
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
        columns.append(Column(title, trimmed(entries), codes))
    return Table(source, columns, numpy.arange(header + 2, header + 2 + len(table), dtype="int32"))


def _workbook(path: Path, options: ReadOptions) -> Table:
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
        header = _header_row(list(islice(rows, _PREAMBLE)), options)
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
    return _from_rows(rows, range(1, len(rows) + 1), path.name, options)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id shown with its leading zeros
    return "" if value is None else str(value)
