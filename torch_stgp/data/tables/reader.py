"""Interpret a long or a wide table as readings."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial

import numpy

from torch_stgp.data import names
from torch_stgp.data.assembly.records import FILE_NAMES, Records, in_two_files
from torch_stgp.data.assembly.selection import dates_by_station
from torch_stgp.data.assembly.zones import localise
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import unplaced
from torch_stgp.data.readings import Origin, Quantity
from torch_stgp.data.tables import times
from torch_stgp.data.tables.cells import Column, Table, variety
from torch_stgp.data.tables.dates import parse_times
from torch_stgp.data.tables.elevations import elevations_in
from torch_stgp.data.tables.flags import screened
from torch_stgp.data.tables.numbers import numbered, parse_numbers
from torch_stgp.data.tables.preambles import legend_of
from torch_stgp.data.tables.reshaping import melted
from torch_stgp.data.tables.roles import Roles, roles_in
from torch_stgp.data.tables.rows import one_element, one_level, without_remarks
from torch_stgp.data.tables.station_lists import StationList
from torch_stgp.data.tables.stations import places_in, station_ids
from torch_stgp.data.tables.value_columns import with_values
from torch_stgp.data.tables.values import genuine_in, readings_in, units_in


def from_table(
    table: Table,
    listed: StationList | None,
    options: ReadOptions,
    notes: list[str],
    dates_of_files: Mapping[str, datetime] | None = None,
) -> Records:
    table = melted(without_remarks(table, options, notes), options)
    table, element = one_element(one_level(table, options), options)
    table = table.without([table.find([], options.error, "error")])
    table = table.without(_other_covariates(table, options))
    roles = roles_in(table, listed, options, notes, dates_of_files or {})
    if options.reads_covariate and listed and not roles.owners:  # it is no station's column
        listed, roles = None, roles_in(table, None, options, notes, dates_of_files or {})
    if options.error and not roles.owners:
        raise ValueError("`error` needs a long table, with a row for each value and its error.")
    if options.quality and not roles.owners:
        raise ValueError("`quality` needs a long table, with a row for each value and its quality.")
    time = times.joined(roles.time)
    spelling = replace(options, date_format=None) if time.name == FILE_NAMES else options
    stamps, rows = parse_times(table, time, spelling, notes), time.codes
    roles = with_values(table, roles, stamps, rows, options, notes, listed is not None)
    if times.zone_of(time) == "local" and (
        utc := [c for c in table.named(names.DATE) if times.zone_of(c) == "utc"]
    ):
        notes.append(f"Times are local. Across time zones, pass `time={utc[0].name!r}`.")

    classes: tuple[str, ...] = ()
    if options.reads_covariate:
        column, classes = numbered(roles.values[0])
        roles = roles._replace(values=[column])
    if not roles.owners:
        parsed = [parse_numbers(table, c, options, roles.values)[c.codes] for c in roles.values]
        values, ids = numpy.concatenate(parsed), numpy.array([c.name for c in roles.values], object)
        rows, columns = numpy.tile(rows, len(ids)), numpy.arange(len(ids)).repeat(len(rows))
        dates = dates_by_station(stamps, rows, columns, values, options)
        places = listed.locate(ids, notes, dates) if listed else unplaced(ids)
        name, units, origin = options.value or "value", "", Origin()
    else:
        (value,), station = roles.values, roles.station
        values, units = readings_in(table, value, roles.publisher, list(roles.axes), options, notes)
        values = screened(table, value, values, roles.spare, options, notes)
        origin = Origin(legend=legend_of(table, value), genuine=genuine_in(value, roles.publisher))
        if listed and station:
            ids, columns = station_ids(table, station)
            dates = dates_by_station(stamps, rows, columns, values, options)
            if (places := listed.locate(ids, notes, dates)).elevations is None:
                heights = elevations_in(table, columns, options, [value], notes)
                places = replace(places, elevations=heights)
        elif station and not roles.axes:
            ids, columns = station_ids(table, station)
            places = unplaced(ids)
        else:
            places, columns = places_in(table.without([value]), station, options, [value], notes)
        name, units = value.name or "value", units or units_in(table, values)
        if labelled := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", name):
            name, units = labelled.groups()
    if options.timezone:
        stamps, rows = localise(stamps, rows, columns, options.timezone)
    described, labels = _described(roles, time.name, listed), {"long_name": element or name}
    origin = replace(origin, roles=described, attributes=labels, classes=classes)
    difference = partial(_difference, table, roles, time.name)
    return Records(stamps, rows, places, columns, values, Quantity(name, units, origin), difference)


def _other_covariates(table: Table, options: ReadOptions) -> list[Column]:
    """Those that are not being read, and say nothing of time or place."""
    named = [c for name in options.covariates if name != options.value for c in table.called(name)]
    return [c for c in named if names.key(c.name) not in (*names.KNOWN, *names.ELEVATION)]


def _described(roles: Roles, time: str, listed: StationList | None) -> dict[str, str]:
    wide = f"a column for each of {len(roles.values):,} stations"
    described = {
        "Format": f"a {'long' if roles.owners else 'wide'} table"
        + (f", as in {roles.publisher.name}" if roles.publisher else ""),
        "Values from": roles.values[0].name if roles.owners else wide,
        "Times from": time,
        "Stations from": roles.station.name if roles.station else "",
        "Positions from": listed.table.source if listed else ", ".join(c.name for c in roles.axes),
        "Not read": ", ".join(column.name for column in roles.spare if column.name),
    }
    return {role: text for role, text in described.items() if text}


def _difference(
    table: Table, roles: Roles, time: str, one: int, other: int
) -> tuple[str, str] | None:
    """The spare column that tells two readings apart as a label does: always, by few entries."""
    one, other = one % len(table.lines), other % len(table.lines)
    if (
        time == FILE_NAMES
        and table.files
        and len(files := set(table.files.codes[[one, other]])) > 1
    ):
        first, second = table.files.text()[sorted(files)]
        return in_two_files(first, second, time)
    cell = [*roles.owners, *roles.time.values()]
    cells, labels = variety(cell), list[tuple[int, int, int, Column]]()
    for column in roles.spare:
        if column.codes[one] != column.codes[other] and column.name:
            told, kinds = variety([*cell, column]), variety([column])
            if kinds <= max(4, 3 * told / cells) and told - cells >= (len(table.lines) - cells) / 2:
                labels.append((-told, kinds, len(labels), column))
    if not labels:
        return None
    column = min(labels)[-1]
    entry, ways = column.text()[column.codes[one]], []
    if times.holds(column, "packed clock") or times.holds(column, "clock"):
        ways.append(f"If it is a part of the time, pass `time='{time}+{column.name}'`.")
    if not roles.station and roles.owners:
        ways.append(f"If it names stations, pass `station={column.name!r}`.")
    ways.append(f"To keep one kind, pass `level='{column.name}={entry}'`.")
    ways.append("Only if they measure the same, average them with `duplicates='mean'`.")
    return column.name, f"The column {column.name!r} tells them apart. {' '.join(ways)}"
