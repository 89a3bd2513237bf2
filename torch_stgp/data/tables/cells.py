"""Tables as found in files, before anything is interpreted.

Where entries repeat, a column holds each once, so that ten million rows cost little more to
interpret than the few thousand dates and ids among them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy
import pandas
import pyarrow
from pyarrow import compute

from torch_stgp.data.names import key

_WORDS = "na n/a n.a. n.a nan -nan nat null none nil <na> (null) missing m nd n/d n.d. nodata k.a."
_SIGNS = "- -- --- – — ? . .. ... * ** *** \\n"
_SPREADSHEET_ERRORS = "#n/a #na #nv #n/d #value! #div/0! #num! #ref! #null!"
MISSING = {"", "no data", "not available", "unknown", "#n/a n/a"}.union(
    _WORDS.split(), _SIGNS.split(), _SPREADSHEET_ERRORS.split()
)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    entries: pandas.Series  # text is trimmed
    codes: numpy.ndarray  # the entry of each row
    padded: bool = False  # whether the file aligns its entries with spaces
    from_above: bool = False  # whether it comes from the text above the header

    @classmethod
    def of(cls, name: Any, cells: Any) -> "Column":
        codes, entries = pandas.factorize(pandas.Series(cells), use_na_sentinel=False)
        entries = pandas.Series(entries)
        if isinstance(entries.dtype, pandas.CategoricalDtype):
            entries = pandas.Series(entries.to_numpy())
        if isinstance(entries.dtype, pandas.PeriodDtype):
            entries = entries.dt.to_timestamp()
        dated = len(entries) and hasattr(entries.iloc[0], "calendar")
        if entries.dtype.kind not in "iufM" and not dated:
            text = entries.astype(object).where(entries.notna(), "").map(str)
            return cls.of_text(str(name).strip(), text.astype("string[pyarrow]"), codes)
        return cls(str(name).strip(), entries, codes)

    @classmethod
    def of_text(cls, name: str, text: pandas.Series, codes: numpy.ndarray) -> "Column":
        head = pyarrow.array(text.array[:50]).to_pylist()
        padded = any(entry.startswith("  ") and not entry.isspace() for entry in head)
        return cls(name, trimmed(text), codes, padded)

    def rows(self, keep: numpy.ndarray | slice) -> "Column":
        """Entries that only the other rows used are dropped."""
        codes, used = self.codes[keep], numpy.zeros(len(self.entries), bool)
        used[codes] = True
        entries, kept = self.entries[used].reset_index(drop=True), used.nonzero()[0]
        few = len(codes) < len(used) // 20
        codes = kept.searchsorted(codes) if few else (used.cumsum(dtype=codes.dtype) - 1)[codes]
        return replace(self, entries=entries, codes=codes)

    def matches(self, pattern: str) -> numpy.ndarray:
        """For each entry, whether all of its text does."""
        text = self.entries if self.is_text else pandas.Series(self.text(), dtype="string[pyarrow]")
        return text.str.fullmatch(pattern).to_numpy(bool, na_value=False)

    def share(self, of: numpy.ndarray) -> float:
        """Of the rows that are not missing, those whose entry is marked. 0 if there are none."""
        given = ~self.absent()[self.codes]
        return float(of[self.codes][given].sum() / max(1, given.sum()))

    @property
    def is_text(self) -> bool:
        return isinstance(self.entries.dtype, pandas.StringDtype)

    def absent(self, spellings: Iterable[str] = MISSING) -> numpy.ndarray:
        """For each entry, whether it says "missing"."""
        if not self.is_text:
            return self.entries.isna().to_numpy(bool)
        known, text = [each.lower() for each in spellings], _chunked(self.entries)
        found = numpy.ones(len(text), bool)
        if len(text) > 10_000 and not any(each[-1:].isdigit() for each in known):
            found = numpy.concatenate([_ends_in_no_digit(chunk) for chunk in text.chunks])
            text = text.filter(found)
        found[found] = compute.is_in(compute.utf8_lower(text), pyarrow.array(known, text.type))
        return found

    def text(self) -> numpy.ndarray:
        """The entries as ids."""
        entries = self.entries
        if entries.dtype.kind == "f":
            entries = entries.map(
                lambda n: "" if n != n else str(int(n)) if n == round(n) else str(n)
            )
        return entries.astype(str).to_numpy(object)


def combined(columns: Sequence[Column]) -> tuple[numpy.ndarray, numpy.ndarray]:
    """Which combination of entries each row has, and a row that has each."""
    codes = numpy.zeros(len(columns[0].codes), numpy.int64)
    for column in columns:
        codes = pandas.factorize(codes * len(column.entries) + column.codes)[0]
    example = numpy.zeros(codes.max() + 1, numpy.int64)
    example[codes] = numpy.arange(len(codes))
    return codes, example


def variety(columns: Sequence[Column]) -> int:
    """How many combinations of entries the rows have."""
    return len(combined(columns)[1]) if columns else 1


def _bytes_of(text: pyarrow.Array) -> numpy.ndarray:
    return numpy.frombuffer(text.buffers()[2] or b"", numpy.int8)


def _is_bare(text: pyarrow.Array) -> bool:
    """Whether its bytes hold no space, quote or equals sign, and nothing beyond ASCII."""
    codes = _bytes_of(text)
    return not len(codes) or (codes.min() > ord("'") and not (codes == ord("=")).any())


def _ends_in_no_digit(text: pyarrow.LargeStringArray) -> numpy.ndarray:
    ends = numpy.frombuffer(text.buffers()[1], numpy.int64)[text.offset :][: len(text) + 1]
    last = numpy.append(_bytes_of(text), numpy.int8(0))[ends[1:] - 1]
    return (last < ord("0")) | (last > ord("9")) | (ends[1:] == ends[:-1])


def _chunked(entries: pandas.Series) -> pyarrow.ChunkedArray:
    return pyarrow.chunked_array(pyarrow.array(entries.array)).cast(pyarrow.large_string())


def trimmed(entries: pandas.Series) -> pandas.Series:
    """Without outer spaces, and without the marks by which spreadsheets keep a cell text."""
    entries = entries.astype("string[pyarrow]")
    if all(map(_is_bare, (text := _chunked(entries)).chunks)):
        return entries
    text = compute.utf8_trim(text, " \t\r\n\x1a\u00a0\u202f\u200b\ufeff")
    if any(compute.any(compute.starts_with(text, mark)).as_py() for mark in "='\""):
        for marked in (r'^=?"(.*)"$', r"^'(.*)'$", r"^'([-+=@\d])"):
            text = compute.replace_substring_regex(text, marked, r"\1")
    return pandas.Series(pandas.arrays.ArrowStringArray(text))


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: list[Column]
    lines: numpy.ndarray  # the line of each row in its file
    files: Column | None = None  # the name of each row's file, if there are several
    above: Sequence[Sequence[str]] = ()  # the rows above the header

    @classmethod
    def of(cls, frame: pandas.DataFrame, source: str = "the table") -> "Table":
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            unnamed = "time" if frame.index.dtype.kind == "M" else "index"
            names = [name or unnamed for name in frame.index.names]
            frame = frame.reset_index(names=names, drop=set(names) <= set(frame.columns))
        columns = [Column.of(name, frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
        return cls(source, columns, numpy.arange(1, len(frame) + 1))

    def rows(self, keep: numpy.ndarray) -> "Table":
        """Some rows, by a mask."""
        if keep.all():
            return self
        columns = [column.rows(keep) for column in self.columns]
        files = self.files and self.files.rows(keep)
        return replace(self, columns=columns, lines=self.lines[keep], files=files)

    def without(self, columns: Iterable[Column | None]) -> "Table":
        gone = set(columns)
        return replace(self, columns=[each for each in self.columns if each not in gone])

    def at(self, row: int) -> str:
        """Its file and its line, for a message."""
        file = self.files.entries.iloc[self.files.codes[row]] if self.files else self.source
        return f"{file}, line {self.lines[row]}"

    def where(self, column: Column, entry: int) -> str:
        """An entry and its first line, for a message."""
        text = str(column.entries.iloc[entry])
        row = int(numpy.argmax(column.codes == entry))
        return f"{self.at(row)}: {text!r} in column {column.name!r}"

    def require_all_digits(self, column: Column) -> None:
        """Of ids or packed dates, which a spreadsheet turns into such numbers as 2.02E+11."""
        if column.is_text and (rounded := column.matches(r"\d[.,]\d+E\+(09|1\d)")).any():
            raise ValueError(
                f"{self.where(column, int(rounded.argmax()))} has lost digits in a spreadsheet. "
                "Read the original file."
            )

    def named(self, usual: Iterable[str]) -> list[Column]:
        """The columns with those names, in their order."""
        rank = {name: k for k, name in reversed(list(enumerate(usual)))}
        found = [column for column in self.columns if key(column.name) in rank]
        return sorted(found, key=lambda column: rank[key(column.name)])

    def called(self, given: str) -> list[Column]:
        """The columns of just that name, or else of one like it."""
        exact = [column for column in self.columns if column.name == given]
        return exact or [c for c in self.columns if key(c.name) == key(given) != ""]

    def only(self, found: list[Column], option: str) -> Column | None:
        """The first, unless the next has its name."""
        if found[1:] and key(found[0].name) == key(found[1].name):
            same = found[0].name == found[1].name
            raise ValueError(
                f"{self.source} has the columns {found[0].name!r} and {found[1].name!r}. "
                + ("Rename one." if same else f"Name the right one with `{option}`.")
            )
        return found[0] if found else None

    def find(self, usual: Iterable[str], given: str | None, option: str) -> Column | None:
        """The column that the user named, or else the one with the most usual name."""
        if given is not None and not self.called(given):
            raise ValueError(
                f"{self.source} has no column {given!r} for `{option}`, only {self.names()}."
            )
        return self.only(self.named(usual) if given is None else self.called(given), option)

    def names(self, columns: list[Column] | None = None) -> str:
        names = [column.name for column in columns or self.columns]
        return ", ".join(names[:20]) + ", ..." * (len(names) > 20)


def constant(name: str, entry: str, table: Table) -> Column:
    return Column.of_text(name, pandas.Series([entry]), numpy.zeros(len(table.lines), numpy.int32))


def stacked(tables: Sequence[Table]) -> Table:
    """The rows of tables with the same columns, from a file each."""
    if len(tables) == 1:
        return tables[0]
    columns = []
    for parts in zip(*(table.columns for table in tables), strict=True):
        alike = len({part.entries.dtype for part in parts}) == 1
        each = [
            p.entries if alike else pandas.Series(p.text(), dtype="string[pyarrow]") for p in parts
        ]
        new, entries = pandas.factorize(pandas.concat(each), use_na_sentinel=False)
        news = numpy.split(new.astype(numpy.int32), numpy.cumsum([len(e) for e in each])[:-1])
        codes = numpy.concatenate([own[p.codes] for own, p in zip(news, parts, strict=True)])
        padded = any(part.padded for part in parts)
        columns.append(
            Column(parts[0].name, pandas.Series(entries), codes, padded, parts[0].from_above)
        )
    sources = Column.of("file", [table.source for table in tables])
    files = replace(
        sources, codes=sources.codes.astype("int32").repeat([len(t.lines) for t in tables])
    )
    more = f"{len(tables) - 1:,} more file{'s' * (len(tables) > 2)}"
    lines = numpy.concatenate([table.lines for table in tables])
    return Table(f"{tables[0].source} (and {more})", columns, lines, files, tables[0].above)
