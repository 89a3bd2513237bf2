"""NOAA's GHCN-Daily (Menne et al. 2012): `.dly` files, and CSV files by station or by year.

Files are read a piece at a time, and only the element asked for is kept.
"""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path
from typing import TextIO

import numpy
import pandas

from torch_stgp.data.assembly.codes import without_codes
from torch_stgp.data.assembly.records import NotHeldError, Records
from torch_stgp.data.assembly.selection import dates_by_station
from torch_stgp.data.assembly.zones import localise
from torch_stgp.data.files.content import DAMAGE, encoding_of, head_of, open_unpacked
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.quality.filters import without_failed
from torch_stgp.data.readings import Kind, Origin, Quantity
from torch_stgp.data.tables.publishers import GHCN_ELEMENTS
from torch_stgp.data.tables.station_lists import StationList
from torch_stgp.data.tables.values import stored_as

_DLY = re.compile(r"[A-Z]{2}[\w-]{9}\d{6}[A-Z][A-Z\d]{3}[ \d-]{4}\d")
_CSV = re.compile(
    r'(?im)^[ "]*[A-Z]{2}[\w-]{9}[ "]*([,;\t])[ "]*\d{8}[ "]*\1[ "]*[A-Z][A-Z\d]{3}[ "]*\1'
)
# A first line that is a reading, but whose date or columns a spreadsheet has changed.
_ALTERED = re.compile(r"\W*[A-Z]{2}[\w-]{5}\d{4}\W.*\d\W+[A-Z][A-Z\d]{3}\W+\d")
_FIELDS = ["station", "date", "element", "value", "measurement", "quality", "source", "hour"]
_DAY = numpy.dtype([("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")])
_MONTH = numpy.dtype([("station", "S11"), ("month", "S6"), ("element", "S4"), ("days", _DAY, 31)])


def _top(path: Path) -> str:
    head = head_of(path, 4096)
    return (
        head.decode(encoding_of(head) or "latin-1", "ignore")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )


def is_ghcn(path: Path) -> bool:
    top = _top(path)
    match = _CSV.search(top)
    # A header that names coordinates belongs to an ordinary table.
    plain = match and not re.search(r"(?i)\blon(gitude)?\b", top[: match.start()])
    return bool(_DLY.match(top.lstrip()) or plain or _ALTERED.match(top))


def _is_preamble(line: str) -> bool:
    """A header or a title, as opposed to a reading, however damaged."""
    return not re.search(r"(?i)[A-Z]{2}[\w-]{5}\d{4}|\d{8}", line)


def _pieces(path: Path, element: str | None, seen: set[str]) -> Iterator[pandas.DataFrame]:
    """Readings of `element`, with dates as YYYYMMDD. All elements met are added to `seen`."""
    top, encoding = _top(path), encoding_of(head_of(path, 4096)) or "latin-1"
    with io.TextIOWrapper(open_unpacked(path), encoding) as file:
        if match := _CSV.search(top):
            preamble = len(list(takewhile(_is_preamble, top.split("\n"))))
            yield from _csv_pieces(file, match[1], preamble, element, seen)
        elif _DLY.match(top.lstrip()):
            yield from _dly_pieces(file, element, seen)
        else:
            raise ValueError("a line must start with the id, the date as YYYYMMDD, and the element")


def _csv_pieces(
    file: TextIO, separator: str, preamble: int, element: str | None, seen: set[str]
) -> Iterator[pandas.DataFrame]:
    kinds = dict.fromkeys(["station", "element", "quality"], "category")
    for piece in pandas.read_csv(
        file,
        sep=separator,
        names=_FIELDS,
        header=None,
        skiprows=preamble,
        index_col=False,
        usecols=[*kinds, "date", "value"],
        dtype={**kinds, "date": "Int32", "value": "float64"},
        skipinitialspace=True,
        chunksize=500_000,
    ):
        piece = piece.dropna(how="all")
        if piece[["station", "date", "element", "value"]].isna().any(axis=None):
            raise ValueError("a line lacks its station, date, element or value")
        elements = piece.element.str.strip().str.upper()
        seen.update(elements.unique())
        if odd := [each for each in seen if not re.fullmatch(r"[A-Z\d]{4}", each)]:
            raise ValueError(f"{odd[0]!r} is not the name of an element")
        piece = piece[elements == element]
        failed = piece.quality.astype("string").str.strip().fillna("") != ""
        yield piece.assign(station=piece.station.str.strip().str.upper(), failed=failed)


def _dly_pieces(file: TextIO, element: str | None, seen: set[str]) -> Iterator[pandas.DataFrame]:
    while lines := list(islice(file, 20_000)):
        lines = [line.rstrip() for line in lines if line.strip(" \n\x1a")]
        if wrong := [line for line in lines if not 266 <= len(line) <= 269]:
            raise ValueError(f"the line that starts {wrong[0][:21]!r} does not hold 31 days")
        months = numpy.frombuffer("".join(line.ljust(269) for line in lines).encode(), _MONTH)
        seen.update(numpy.unique(months["element"]).astype(str).tolist())
        months = months[months["element"] == str(element).encode()]
        yield pandas.DataFrame(
            {
                "station": pandas.Categorical(months["station"].astype(str)).repeat(31),
                "date": (100 * months["month"].astype(int)[:, None] + numpy.arange(1, 32)).ravel(),
                "value": months["days"]["value"].astype(float).ravel(),
                "failed": (months["days"]["quality"] != b" ").ravel(),
            }
        )


def read_ghcn(
    paths: Sequence[Path], listed: StationList | None, options: ReadOptions, notes: list[str]
) -> Records:
    element = (options.value or options.element or "").upper() or None
    seen: set[str] = set()
    stations: dict[str, int] = {}
    parts = []
    for path in paths:
        try:
            for piece in _pieces(path, element, seen):
                piece = piece[piece.value != -9999]
                codes, ids = pandas.factorize(piece.station)
                columns = numpy.array(
                    [stations.setdefault(each, len(stations)) for each in ids], "int32"
                )
                counts, failed = piece.value.to_numpy("float32"), piece.failed.to_numpy(bool)
                parts.append((piece.date.to_numpy("int32"), columns[codes], counts, failed))
        except (ValueError, TypeError, OverflowError, *DAMAGE) as error:
            raise ValueError(f"{path} is not a valid GHCN-Daily file: {error}.") from None
        if element is None and len(seen) > 1:
            break
    if element is None and len(seen) == 1:
        return read_ghcn(paths, listed, replace(options, value=seen.pop()), notes)
    if not stations:
        raise (NotHeldError if element else ValueError)(
            f"The data hold the elements {', '.join(sorted(seen))}. Choose one with `value`, "
            "or several with `quantities`."
        )
    if listed is None:
        raise ValueError(
            "GHCN-Daily files hold no coordinates. Pass `stations='ghcnd-stations.txt'`."
        )

    dates, columns, counts, failed = (numpy.concatenate(each) for each in zip(*parts, strict=True))
    del parts
    rows, days = pandas.factorize(dates)
    times: pandas.Index = pandas.to_datetime(days.astype(str), format="%Y%m%d", errors="coerce")
    if times.isna().any():
        raise ValueError(f"There is a value for {days[times.isna()][0]}, which is no date.")
    stored = stored_as(GHCN_ELEMENTS, str(element))
    values = without_codes(counts.astype(float), options) / stored.counts
    values = without_failed(values, failed, options, notes)
    places = listed.locate(
        list(stations), notes, dates_by_station(times, rows, columns, values, options)
    )
    if options.timezone:
        times, rows = localise(times, rows, columns, options.timezone)
    origin = Origin({"Format": "GHCN-Daily", "Positions from": listed.table.source})
    quantity = Quantity(str(element), stored.units or "as stored", origin)
    return Records(times, rows, places, columns, values, quantity)


def select_stations(panel: Kind, count: int = 4000, limit: float = 80.0) -> Kind:
    """Keep the stations with the fullest records, as Zhang et al. do for GHCN.

    Args:
        panel: The data.
        count: How many of the fullest records to consider.
        limit: Of those, drop any station with a value beyond ±`limit`.

    Returns:
        A panel of the stations that are left.
    """
    gaps = numpy.isnan(panel.values).sum(0)
    fullest = numpy.sort(gaps.argsort(kind="stable")[:count])
    fullest = fullest[gaps[fullest] < len(panel.times)]
    return panel.select(stations=fullest[~(abs(panel.values[:, fullest]) > limit).any(0)])
