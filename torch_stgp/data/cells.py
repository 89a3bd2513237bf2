"""Tables as found in files, before anything is interpreted.

Where entries repeat, a column holds each once, so that ten million rows cost little more to
interpret than the few thousand dates and ids among them.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy
import pandas
import pyarrow
from pyarrow.compute import ascii_lower, is_in

_WORDS = "na n/a n.a. n.a nan -nan nat null none nil <na> (null) missing m nd n/d n.d. nodata k.a."
_SIGNS = "- -- --- – — ? . .. ... * ** *** \\n"
_SPREADSHEET_ERRORS = "#n/a #na #nv #n/d #value! #div/0! #num! #ref! #null!"
MISSING = {"", "no data", "not available", "unknown", "#n/a n/a"}.union(
    _WORDS.split(), _SIGNS.split(), _SPREADSHEET_ERRORS.split()
)


def key(name: Any) -> str:
    """A header without its case, accents, punctuation and bracketed units."""
    text = re.sub(r"[(\[].*?[)\]]", "", unicodedata.normalize("NFKD", str(name)))
    return re.sub(r"[\W_]", "", text.lower())


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    entries: pandas.Series  # text is trimmed
    codes: numpy.ndarray  # the entry of each row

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
            entries = trimmed(entries.astype(object).where(entries.notna(), "").map(str))
        return cls(str(name).strip(), entries, codes)

    @property
    def is_text(self) -> bool:
        return isinstance(self.entries.dtype, pandas.StringDtype)

    def absent(self, spellings: Iterable[str] = MISSING) -> numpy.ndarray:
        """For each entry, whether it says "missing"."""
        if self.is_text:
            known = pyarrow.array(list(spellings), pyarrow.string())
            found = is_in(ascii_lower(pyarrow.array(self.entries)), ascii_lower(known))
            return numpy.asarray(found)
        return self.entries.isna().to_numpy(bool)

    def text(self) -> numpy.ndarray:
        """The entries as ids."""
        entries = self.entries
        if entries.dtype.kind == "f":
            entries = entries.map(
                lambda n: "" if n != n else str(int(n)) if n == round(n) else str(n)
            )
        return entries.astype(str).to_numpy(object)


def _is_bare(text: pyarrow.Array) -> bool:
    """Whether its bytes hold no space, quote or equals sign, and nothing beyond ASCII."""
    codes = numpy.frombuffer(text.buffers()[2] or b"", numpy.int8)
    return not ((codes <= ord("'")) | (codes == ord("="))).any()


def trimmed(entries: pandas.Series) -> pandas.Series:
    """Without outer spaces, and without the marks by which spreadsheets keep a cell text."""
    text = entries.astype("string[pyarrow]")
    if all(map(_is_bare, pyarrow.chunked_array(pyarrow.array(text)).chunks)):
        return text
    text = text.str.strip(" \t\r\n\x1a\u00a0\u202f\u200b\ufeff")
    if text.str.contains("^[='\"]").any():
        text = text.str.replace(r'^=?"(.*)"$', r"\1", regex=True)
        text = text.str.replace(r"^'(.*)'$", r"\1", regex=True)
        text = text.str.replace(r"^'([-+=@\d])", r"\1", regex=True)
    return text


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: list[Column]
    lines: numpy.ndarray  # the line of each row in the source

    @classmethod
    def of(cls, frame: pandas.DataFrame, source: str = "the table") -> "Table":
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            unnamed = "time" if frame.index.dtype.kind == "M" else "index"
            names = [name or unnamed for name in frame.index.names]
            frame = frame.reset_index(names=names, drop=set(names) <= set(frame.columns))
        columns = [Column.of(name, frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
        return cls(source, columns, numpy.arange(1, len(frame) + 1))

    def rows(self, keep: numpy.ndarray) -> "Table":
        """Some rows, by a mask. Entries that only the others used are dropped."""
        if keep.all():
            return self
        columns = []
        for column in self.columns:
            codes, used = column.codes[keep], numpy.zeros(len(column.entries), bool)
            used[codes] = True
            entries = column.entries[used].reset_index(drop=True)
            columns.append(Column(column.name, entries, (used.cumsum() - 1)[codes]))
        return replace(self, columns=columns, lines=self.lines[keep])

    def where(self, column: Column, entry: int) -> str:
        """An entry and its first line, for a message."""
        line = self.lines[numpy.argmax(column.codes == entry)]
        text = str(column.entries.iloc[entry])
        return f"{self.source}, line {line}: {text!r} in column {column.name!r}"

    def find(self, usual: Iterable[str], given: str | None = None, flag: str = "") -> Column | None:
        """The column that the user named, or else the one with the most usual name."""
        if given is None:
            matches = ([c for c in self.columns if key(c.name) == name] for name in usual)
        else:
            matches = (
                [c for c in self.columns if same(c.name) == same(given)] for same in (str, key)
            )
        found = next(filter(None, matches), None)
        if found is None and given is not None:
            raise ValueError(
                f"{self.source} has no column {given!r} (--{flag}), only {self.names()}."
            )
        if found and len(found) > 1:
            raise ValueError(
                f"{self.source} has {len(found)} columns called {found[0].name!r}. Rename one, or "
                f"name the right one with --{flag}."
            )
        return found[0] if found else None

    def names(self, columns: list[Column] | None = None) -> str:
        names = [column.name for column in columns or self.columns]
        return ", ".join(names[:20]) + ", ..." * (len(names) > 20)
