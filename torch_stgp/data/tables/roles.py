"""What each column of a table is. Its content and the list of stations outrank its name."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import pandas

from torch_stgp.data import names
from torch_stgp.data.files.sources import stem_of
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import TO_GIVE_COORDINATES
from torch_stgp.data.tables import times
from torch_stgp.data.tables.cells import Column, Table, variety
from torch_stgp.data.tables.flags import is_surely_flag
from torch_stgp.data.tables.numbers import share_numeric
from torch_stgp.data.tables.publishers import Publisher
from torch_stgp.data.tables.reshaping import dates_from_files, file_names
from torch_stgp.data.tables.station_lists import StationList
from torch_stgp.data.tables.stations import coordinate_columns, id_columns, station_column
from torch_stgp.data.tables.values import publisher_of

_HEAD = slice(50_000)  # the rows by which a column is judged


class Roles(NamedTuple):
    time: times.Parts
    values: list[Column]  # one, or one for each station of a wide table
    spare: list[Column]
    station: Column | None = None
    axes: tuple[Column, ...] = ()
    publisher: Publisher | None = None

    @property
    def owners(self) -> list[Column]:
        """Those that tell whose reading a row is. A wide table has none."""
        return [self.station] if self.station else list(self.axes)


def roles_in(
    table: Table,
    listed: StationList | None,
    options: ReadOptions,
    notes: list[str],
    dates: Mapping[str, datetime],
) -> Roles:
    """The names of files may give their `dates`. `with_values` completes the roles."""
    chosen = table.called(options.value) if options.value else []
    free, station = table.without(chosen), None
    if listed:
        named = listed.has([column.name for column in table.columns])
        own = [
            c for c, yes in zip(table.columns, named, strict=True) if yes and not times.is_dated(c)
        ]
        numeric = [column for column in own if not share_numeric(column) <= 0.5]
        ids_or_readings = len(numeric) == 1 and len(table.columns) > 2
        station = _listed_column(free.without([] if ids_or_readings else numeric), listed, options)
        if numeric and not station:
            return _wide(table, own, options, notes)
        if not (station := station or _listed_files(table, listed)):
            station = station_column(free, [], options)
        if not station and coordinate_columns(free, ReadOptions())[0]:
            raise ValueError(
                f"`stations` lists ids, but no column of {table.source} has them: {table.names()}. "
                "Name one with `station`, or leave out `stations`."
            )
        if not station:
            return _wide(table, own, options, notes)
        planar = [c for c in free.named(names.X + names.Y) if not may_hold_readings(c, [station])]
        axes = free.named(names.LONGITUDE + names.LATITUDE) + planar
    else:
        axes = coordinate_columns(free, options)[0]
        station = station_column(free, axes, options)
        if not axes:
            station, parts = _series_in(table, free, station, options)
            if parts:
                return Roles(parts, chosen or _series_columns(free.without(parts.values())), [])
    roles = Roles({}, [], [], station, tuple(axes), publisher_of(table, station))
    parts = times.time_parts(free.without([station, *axes]), roles.owners, options)
    if not parts and (from_names := dates_from_files(table, dates)):
        notes.append(f"Times are taken from {from_names.name}.")
        parts = {"date": from_names}
    roles = roles._replace(time=_required(parts, table))
    if not station and not (options.x or options.y) and key(axes[0].name) in names.X:
        _require_fixed_places(table, roles)
    return roles


def _series_in(
    table: Table, free: Table, named: Column | None, options: ReadOptions
) -> tuple[Column | None, times.Parts]:
    """In a table without coordinates: the column of ids if it is long, or its times if it is wide.

    `named` is a column whose name says that it holds ids. Files of one series each have theirs.
    """
    rows = len(table.lines)
    if named and (options.station or variety([named]) <= rows / 2):
        return named, {}
    parts = times.time_parts(free, [], options)
    moments = list(parts.values())
    if not parts and named:
        return named, {}
    if variety(list(_required(parts, table).values())) > 0.8 * rows:  # a few repeats are faults
        return None, parts
    if named:
        return named, {}
    labels = [c for c in free.without(moments).columns if c.is_text and share_numeric(c) < 0.5]
    if len(found := [c for c in labels if variety([c, *moments]) == rows > variety([c])]) == 1:
        return found[0], {}
    if table.files and variety([table.files, *moments]) > 0.8 * rows:
        stems = pandas.Series([stem_of(name) for name in table.files.text()])
        return Column.of_text("file", stems, table.files.codes), {}
    raise ValueError(
        f"The times of {table.source} repeat, but it has no coordinates and no ids among "
        f"{table.names()}. Name the column of ids with `station`. {TO_GIVE_COORDINATES}"
    )


def _series_columns(table: Table) -> list[Column]:
    """All but text, flags, ids and a count of the rows. One may have no entry yet."""

    def has_numbers(column: Column) -> bool:
        if share_numeric(column) > 0.5 or column.absent().all():
            return True
        head = column.rows(_HEAD)  # numbers in a rarer form, which parsing reads or refuses
        digits = head.share(head.matches(r"[^A-Za-z]*\d.{0,12}")) > 0.5
        return digits and not times.is_dated(column) and not times.holds(column, "clock")

    return [
        column
        for column in table.without(id_columns(table)).columns
        if has_numbers(column)
        and not is_surely_flag(column)
        and (key(column.name) not in ("", *names.COUNTER) or may_hold_readings(column, []))
    ]


def _required(parts: times.Parts, table: Table) -> times.Parts:
    if not parts:
        raise ValueError(
            f"{table.source} has no column of times among {table.names()}. Name it with `time`."
            + " If the names of the files hold them, spell out how with `date_format`."
            * bool(table.files)
        )
    return parts


def _listed_column(table: Table, listed: StationList, options: ReadOptions) -> Column | None:
    if options.station and (
        table.called(options.station) or not listed.table.called(options.station)
    ):
        return table.find([], options.station, "station")
    text = [c for c in table.columns if c.is_text and share_numeric(c) < 0.5]
    for column in id_columns(table) + text:
        if listed.has(column.rows(_HEAD).text()[:200]).mean() >= 0.5:
            return column
    return None


def _listed_files(table: Table, listed: StationList) -> Column | None:
    """The ids in the names of the files, as a whole or as one of their words."""
    files, ids = file_names(table), []
    for name in map(stem_of, files.text()):
        words = [name] if listed.has([name])[0] else re.split(r"[-_ .]+", name)
        if len(found := {word for word in words if word and listed.has([word])[0]}) != 1:
            return None
        ids.append(found.pop())
    return Column.of_text("file", pandas.Series(ids), files.codes)


def _wide(table: Table, own: list[Column], options: ReadOptions, notes: list[str]) -> Roles:
    """A column that has a station's name is a part of the time only if the time needs it."""
    parts = times.time_parts(table if options.time else table.without(own), [], options)
    if not options.time and variety(list(parts.values())) < max(len(table.lines), 2 * (not parts)):
        fuller = times.time_parts(table, [], options)
        if fuller and (not parts or variety(list(fuller.values())) > variety(list(parts.values()))):
            parts = fuller
            for column in set(own) & set(parts.values()):
                notes.append(f"The column {column.name!r} is read as a time, and not as a station.")
    return Roles(_required(parts, table), [c for c in own if c not in parts.values()], [])


def _require_fixed_places(table: Table, roles: Roles) -> None:
    rows, places = len(table.lines), variety(roles.axes)
    if variety(list(roles.time.values())) == rows and places > max(2, rows / 2):
        raise ValueError(
            f"The rows of {table.source} form no panel if {table.names(list(roles.axes))} are "
            "coordinates: each has its own time and place. If each column is a station, give "
            "`stations=FILE`. If they are coordinates, name them with `x` and `y`."
        )


def may_hold_readings(column: Column, owners: list[Column]) -> bool:
    """Whether it has numbers that change at one station, and do more than count the rows."""
    if not share_numeric(column) > 0.5:
        return False
    head, others = column.rows(_HEAD), [owner.rows(_HEAD) for owner in owners]
    if key(column.name) in ("", *names.COUNTER) and head.matches(r"\d+").all():
        counts = head.text().astype(float)
        if len(counts) == len(head.codes) and counts.max() < 5 * len(column.codes):
            return False
    return variety([*others, head]) > variety(others)
