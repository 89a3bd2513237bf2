"""Lists of stations: look up where ids are, also if the stations have moved."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.assembly.codes import without_codes
from torch_stgp.data.covariates import Covariate
from torch_stgp.data.files.content import as_utf8, encoding_of, head_of
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import TO_GIVE_COORDINATES, Places, unplaced
from torch_stgp.data.tables.cells import Column, Table, stacked
from torch_stgp.data.tables.dates import parse_times
from torch_stgp.data.tables.numbers import numbered, parse_numbers
from torch_stgp.data.tables.publishers import FIXED_LISTS
from torch_stgp.data.tables.sheets import open_table, without_blanks
from torch_stgp.data.tables.stations import coordinate_columns, id_columns, places_in, station_ids
from torch_stgp.support.figures import some_of

Dates = Callable[[int], pandas.Index]  # of the readings of the station at that position


def open_list(path: Path, options: ReadOptions) -> Table:
    head = head_of(path)
    top = head.decode(encoding_of(head) or "utf-8", "ignore").lstrip()
    for layout in FIXED_LISTS:
        if re.match(layout.start, top):
            rows, lines = [], []
            for number, line in enumerate(as_utf8(path, options, []).decode().split("\n"), 1):
                if match := re.match(layout.line, line.strip() + " "):
                    rows.append(match.groupdict(""))
                    lines.append(number)
                elif line.strip(" \t-") and (rows or not re.match(layout.start, line.strip())):
                    raise ValueError(f"{path.name}, line {number} is not a line of {layout.name}.")
            table = without_blanks(Table.of(pandas.DataFrame(rows), path.name))
            return replace(table, lines=numpy.array(lines))
    return open_table(path, replace(options, sheet=None, time=None), [])


def _table_of(source: Any, options: ReadOptions) -> Table:
    if isinstance(source, pandas.DataFrame):
        table = without_blanks(Table.of(source, "the table of places"))
    else:
        tables = [
            open_list(Path(p), options) for p in (source if isinstance(source, list) else [source])
        ]
        if other := [each for each in tables if each.names() != tables[0].names()]:
            raise ValueError(
                f"{tables[0].source} and {other[0].source} both list stations. Choose one with "
                "`stations`."
            )
        table = stacked(tables)
    return _without_remarks(table, _meant_for(table, options))


def _meant_for(table: Table, options: ReadOptions) -> ReadOptions:
    """Names of columns that it lacks are meant for the data."""
    columns = ("station", "longitude", "latitude", "x", "y", "elevation")
    absent: Any = {name: None for name in columns if not table.called(str(getattr(options, name)))}
    return replace(options, **absent)


def _without_remarks(table: Table, options: ReadOptions) -> Table:
    """Leave out a line of units, and a total."""
    axes, ids = coordinate_columns(table, options)[0], id_columns(table)
    if not (axes and ids):
        return table
    nameless = ~ids[0].matches(r".*[^\s\-.].*")[ids[0].codes]
    nameless &= ~axes[0].matches(r".*\d.*")[axes[0].codes]
    total = ids[0].matches("(?i)(grand )?total")[ids[0].codes]
    return table if (nameless | total).all() else table.rows(~(nameless | total))


def read_places(
    source: Any,
    options: ReadOptions | None = None,
    notes: list[str] | None = None,
    by_id: bool = False,
) -> Places:
    """All places of a table or a `DataFrame`. One that has moved is where it was last.

    With `by_id`, only their ids are read.
    """
    if isinstance(source, Places):
        return source
    options, notes = options or ReadOptions(), [] if notes is None else notes
    table = _table_of(source, options)
    options = _meant_for(table, options)
    column = table.find([], options.station, "station") or next(iter(id_columns(table)), None)
    if by_id:
        column = column or (table.columns[0] if len(table.columns) == 1 else None)
        if column is None:
            raise ValueError(
                f"The data have no coordinates, so `at` must list ids, in a column called station. "
                f"{TO_GIVE_COORDINATES}"
            )
        return unplaced(station_ids(table, column)[0])
    if column:
        keep = _one_row_each(table, column, options, notes, None)
        table, column = table.rows(keep), column.rows(keep)
    return places_in(table, column, options, [], notes)[0]


def listed_covariate(source: Any, options: ReadOptions, name: str) -> Covariate | None:
    """From a column of a table with a row for each place. None if it is no such table."""
    if isinstance(source, Places):
        return None
    table = _table_of(source, options)
    if not (found := table.called(name)):
        return None
    options, (column, classes) = _meant_for(table, options), numbered(found[0])
    ids = table.find([], options.station, "station") or next(iter(id_columns(table)), None)
    if coordinate_columns(table, options)[0]:
        places, rows = places_in(table, ids, options, [], [])
    elif ids:
        stations, rows = station_ids(table, ids)
        places = unplaced(stations)
    else:
        return None
    entries = without_codes(parse_numbers(table, column, options, [column])[column.codes], options)
    by_place = pandas.Series(entries).groupby(rows)
    if (by_place.nunique() > 1).any():
        raise ValueError(f"{table.source} gives one place several entries of {name}.")
    return Covariate(name, places, None, by_place.first().to_numpy()[None], classes)


def plain_id(name: str) -> str:
    """An id without what spreadsheets and publishers add or drop."""
    return name.casefold().removeprefix("ghcnd:").removesuffix(".0").lstrip("0") or name[:1]


class StationList:
    """From a file or several, a `DataFrame` or `Places`."""

    def __init__(self, source: Any, options: ReadOptions) -> None:
        self._given = source if isinstance(source, Places) else None
        if self._given:
            source = pandas.DataFrame({"station": self._given.stations})
        self.table = table = _table_of(source, options)
        self._options = options = _meant_for(table, options)
        # Any other column may hold the ids, too, if the usual ones do not have them.
        given = table.called(options.station) if options.station else id_columns(table)
        axes = coordinate_columns(table, options)[0]
        self._columns = given + table.without([*given, *axes]).columns * (not options.station)
        self._usual, self._lookups = len(given), {}  # type: ignore[var-annotated]

    def _lookup(self, column: Column) -> dict[str, str | None]:
        """For each exact or plain form, its id, or None if two have that form."""
        if column not in self._lookups:
            loose: dict[str, str | None] = {}
            for name in (ids := set(column.text()) - {""}):
                form = plain_id(name)
                loose[form] = None if form in loose else name
            self._lookups[column] = loose | {name: name for name in ids}
        return self._lookups[column]

    def _matches(self, ids: Sequence[str] | numpy.ndarray) -> tuple[Column | None, list[Any]]:
        best: tuple[Column | None, list[Any]] = None, [None] * len(ids)
        for k, column in enumerate(self._columns):
            lookup = self._lookup(column)
            found = [lookup.get(name) or lookup.get(plain_id(name)) for name in ids]
            # Numbers in an unusual column match by chance, unless all of them do.
            if (
                k >= self._usual
                and self._usual
                and not (all(found) and any(map(str.isalpha, "".join(ids))))
            ):
                continue
            if all(found):
                return column, found
            best = max(best, (column, found), key=lambda pair: -pair[1].count(None))
        return best

    def has(self, ids: Sequence[str] | numpy.ndarray) -> numpy.ndarray:
        return numpy.array([match is not None for match in self._matches(ids)[1]], bool)

    def locate(self, ids: Sequence[str] | numpy.ndarray, notes: list[str], dates: Dates) -> Places:
        column, matches = self._matches(ids)
        if column is None or None in matches:
            unknown = [name for name, match in zip(ids, matches, strict=True) if match is None]
            raise ValueError(
                f"`stations` has no entry for {some_of(list(map(repr, unknown)))}. Add them to it."
            )
        if (listed := self._given) is None:
            position = {match: k for k, match in enumerate(matches)}
            keep = pandas.Index(column.text()).isin(position)[column.codes]
            table, column = self.table.rows(keep), column.rows(keep)
            keep = _one_row_each(table, column, self._options, notes, lambda n: dates(position[n]))
            listed = places_in(table.rows(keep), column.rows(keep), self._options, [], notes)[0]
        rows = pandas.Index(listed.stations).get_indexer(pandas.Index(matches))
        fullest = [max(pair, key=len) for pair in zip(ids, matches, strict=True)]
        fields = listed.columns(rows) | {"stations": numpy.array(fullest)}
        return Places(geographic=listed.geographic, **fields)


def _days(table: Table, usual: list[str], options: ReadOptions, last: bool) -> numpy.ndarray | None:
    """The first or the last day on which each row holds, as YYYYMMDD."""
    for column in table.named(usual):
        given = ~(column.absent() | column.matches(r"9999.*"))[column.codes]
        days, known = numpy.full(len(given), 99991231 * last), column.rows(given)
        if known.matches(r"\d{4}").all():
            days[given] = known.text().astype(int)[known.codes] * 10_000 + (1231 if last else 101)
            return days
        with suppress(AttributeError):  # plain numbers are no dates
            days[given] = _packed(parse_times(table.rows(given), known, options, []))[known.codes]
            return days
    return None


def _packed(dates: Any) -> numpy.ndarray:
    return numpy.asarray(10_000 * dates.year + 100 * dates.month + dates.day)


def _one_row_each(
    table: Table,
    column: Column,
    options: ReadOptions,
    notes: list[str],
    dates: Callable[[str], pandas.Index] | None,
) -> numpy.ndarray:
    """A mask. Of a station's rows, that which holds on most of its `dates`, or else the last."""
    ids, axes = column.text()[column.codes], coordinate_columns(table, options)[0]
    keep = ~pandas.Index(ids).duplicated(keep=False)
    if keep.all() or not axes or (starts := _days(table, names.VALID_FROM, options, False)) is None:
        return keep | True
    ends, sites = _days(table, names.VALID_TO, options, True), [axis.codes for axis in axes]
    straddling, outside = [], []
    for name, rows in pandas.Series(numpy.flatnonzero(~keep)).groupby(ids[~keep]):
        rows = rows.to_numpy()[starts[rows].argsort(kind="stable")]
        times = dates(name) if dates else None
        days = _packed(times) if hasattr(times, "year") and len(times) else starts[rows[-1:]]  # type: ignore[arg-type]
        begun = starts[rows, None] <= days
        valid = begun if ends is None else begun & (days <= ends[rows, None])
        chosen = (
            (begun * 1 + valid) * len(rows) + numpy.arange(len(rows))[:, None] * begun
        ).argmax(0)
        keep[rows[numpy.bincount(chosen).argmax()]] = True
        if len({tuple(site[row] for site in sites) for row in rows[numpy.unique(chosen)]}) > 1:
            straddling.append(name)
        elif not valid.any():
            outside.append(name)
    for some, what in [
        (straddling, "moved during their record, and have the position of most of their readings"),
        (
            outside,
            "have no position listed for their dates, and have the one listed before or first",
        ),
    ]:
        if some:
            notes.append(f"{len(some):,} stations {what}: {', '.join(some[:5])}.")
    return keep
