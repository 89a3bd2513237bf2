"""Numbers as people write them: either decimal mark, grouped thousands, words for "missing"."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy
import pandas
import pyarrow

from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import MISSING, Column, Table

_NUMBER = r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[iI]nf(inity)?)"
_LOOSE = "[-+\u2212]?[.,]?\\d[\\d.,' \u00a0\u202f]*([eE][-+]?\\d+)?"
_FLAGGED = r"[-+]0\d{2,},\d|0\d{3,},\d"  # leading zeros, as in a record of fixed width
_SIXTIETHS = r"([0-5]?\d(?:[.,]\d+)?)"
_SEXAGESIMAL = rf"""^([-+]?\d+)[-°od: ]+{_SIXTIETHS}(?:['′’: -]+{_SIXTIETHS})?['′’"”\s]*$"""
_OTHER = {".": ",", ",": "."}


def share_numeric(column: Column) -> float:
    """Of the first entries that are not missing. NaN if there is none."""
    head = replace(column, entries=column.entries[:2000])
    entries = head.entries[~head.absent()]
    if not len(entries):
        return numpy.nan
    return float(
        entries.str.fullmatch(_LOOSE).mean() if column.is_text else entries.dtype.kind != "M"
    )


def _proves_decimal(text: pandas.Series, mark: str) -> bool:
    """Whether some entry uses `mark` in a way that cannot group thousands."""
    used = text[text.str.contains(mark, regex=False)]
    used = used[used.str.fullmatch(_LOOSE)]
    grouped = rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{_OTHER[mark]}]\d*)?"
    return not used.str.fullmatch(grouped).all()


def _decimal_mark(table: Table, column: Column, peers: list[Column], small: bool) -> str:
    text = column.entries
    commas = text.str.contains(",", regex=False) & text.str.fullmatch(_LOOSE)
    for witnesses in ([column], peers):
        texts = [each.entries for each in witnesses if each.is_text]
        marks = [mark for mark in ".," if any(_proves_decimal(each, mark) for each in texts)]
        if marks == ["."] or (marks == [","] and (witnesses is not peers or commas.any())):
            return marks[0]
        if len(marks) == 2 and commas.any():
            break
    doubtful = commas if commas.any() else text.str.contains(".", regex=False) & (marks == [","])
    doubtful = doubtful & text.str.fullmatch(_LOOSE)
    if small or not doubtful.any():
        return "," if commas.any() else "."
    raise ValueError(
        f"{table.where(column, int(doubtful.to_numpy(bool).argmax()))} is ambiguous: its mark may "
        "be a decimal one or may group thousands. Settle it with `decimal=','` or `decimal='.'`"
    )


def parse_numbers(
    table: Table, column: Column, options: ReadOptions, peers: list[Column], degrees: bool = False
) -> numpy.ndarray:
    """The number that each entry stands for, or NaN. `peers` may show the file's decimal mark."""
    if not column.is_text:
        if column.entries.dtype.kind not in "iuf":
            raise ValueError(f"{table.source}: column {column.name!r} holds dates, not numbers.")
        with numpy.errstate(invalid="ignore"):  # of a signalling NaN
            return column.entries.to_numpy(float, na_value=numpy.nan)
    absent = column.absent(MISSING | {str(each).strip() for each in options.missing})
    text = column.entries.mask(absent, "0") if absent.any() else column.entries
    if options.decimal is None and _proves_decimal(text[:1000], "."):
        try:  # the usual case, at full speed
            return numpy.where(absent, numpy.nan, _cast(text))
        except pyarrow.ArrowInvalid:
            pass
    text = text.str.normalize("NFKC").str.replace("[\u2212\u2013]", "-", regex=True)
    for accounting in (r"^\(([\d.,]+)\)$", r"^([\d.,]+)-$"):
        text = text.str.replace(accounting, r"-\1", regex=True)
    minutes = None
    if degrees:
        text, minutes = _in_degrees(text)
    elif options.decimal is None and (flagged := _flagged(text, peers)).any():
        raise ValueError(
            f"{table.where(column, int(flagged.argmax()))} is ambiguous: a quality code may follow "
            "its comma. If so, split the column; if it is a decimal, pass `decimal=','`."
        )
    text = text.str.replace("[ '\u2019\u00a0\u202f](\\d{3})", r"\1", regex=True)
    cleaned = Column(column.name, text, column.codes)
    own = degrees and not text.str.contains(options.decimal or "", regex=False).any()
    mark = (not own and options.decimal) or _decimal_mark(table, cleaned, peers, degrees)
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})+([{mark}]\d*)?")
    stray = text.str.contains(_OTHER[mark], regex=False) & ~grouped
    text = text.str.replace(_OTHER[mark], "", regex=False).str.replace(mark, ".", regex=False)
    if (wrong := (stray | ~text.str.fullmatch(_NUMBER)).to_numpy(bool)).any():
        entry = int(wrong.argmax())
        advice = _advice(str(column.entries.iloc[entry]), degrees)
        raise ValueError(f"{table.where(column, entry)} is not a number. {advice}")
    numbers = _cast(text.str.removeprefix("+"))
    if minutes is not None:
        numbers = numbers + numpy.copysign(minutes / 60, numbers)
    return numpy.where(absent, numpy.nan, numbers)


def _flagged(text: pandas.Series, peers: list[Column]) -> pandas.Series:
    """With leading zeros, or mostly one digit after a comma where other columns have points."""
    one_digit = text.str.fullmatch(r"[-+]?\d+,\d")
    if one_digit.sum() > 1 and any(c.is_text and _proves_decimal(c.entries, ".") for c in peers):
        shares = text[one_digit].str[-1].value_counts(normalize=True)
        if shares.iloc[0] > 0.6 and shares.index[0] not in "05":
            return one_digit
    return text.str.fullmatch(_FLAGGED)


def _in_degrees(text: pandas.Series) -> tuple[pandas.Series, numpy.ndarray]:
    """Signed degrees without their marks, and the minutes to add to them."""
    text = text.str.replace(r"^([NSEWnsew])\s*(\d.*)$", r"\2\1", regex=True)
    text = text.str.replace(r"^(\d.*?)\s*[WSws]$", r"-\1", regex=True)
    text = text.str.replace(r"\s*[°o]?\s*[ENen]?$", "", regex=True)
    parts = text.str.extract(_SEXAGESIMAL)
    minutes, seconds = (parts[k].str.replace(",", ".").astype(float).fillna(0) for k in (1, 2))
    return parts[0].fillna(text), (minutes + seconds / 60).to_numpy()


def _advice(text: str, degrees: bool) -> str:
    if degrees and re.search(r"\d", text):
        return "Write degrees as -4.25, 4.25 W or -4:15:00."
    if re.fullmatch(r"(?i)[<>≤≥].*\d|t|tr|trace|bdl|<?lo[dq]", text):
        return "It says that a reading lies beyond a limit, and is no gap. Put a number there."
    if re.fullmatch(r"[-+]?[\d.]+[,; ]*[A-Za-z*#].*|\w+(,\w*){2,}", text):
        return "If flags or a unit go with the number, move those into columns of their own."
    return f"Correct it, or if it means 'missing' pass `missing={text!r}`."


def _cast(text: pandas.Series) -> numpy.ndarray:
    """Correctly rounded, so that a value is written back as it came."""
    chunks = pyarrow.chunked_array(pyarrow.array(text)).chunks
    with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:
        each = (pool.map if len(chunks) > 1 else map)(lambda chunk: chunk.cast("float64"), chunks)
        return numpy.asarray(pyarrow.chunked_array(list(each), pyarrow.float64()))


def numbered(column: Column) -> tuple[Column, tuple[str, ...]]:
    """If it holds words, their positions among its classes, and those. Else it is unchanged."""
    if not column.is_text or share_numeric(column) > 0.5:
        return column, ()
    absent, text = column.absent(MISSING - {"none"}), column.text()
    classes = sorted(set(text[~absent]))
    positions = numpy.where(
        absent, numpy.nan, pandas.Index(classes).get_indexer(pandas.Index(text))
    )
    return Column(column.name, pandas.Series(positions), column.codes), tuple(classes)
