"""Which columns of a table name its stations and say where they are."""

import re
from collections.abc import Callable

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.ids import IdsOfPositions
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import Places, one_position_each
from torch_stgp.data.tables.cells import Column, Table, combined, variety
from torch_stgp.data.tables.elevations import elevations_in
from torch_stgp.data.tables.numbers import parse_numbers

_HEAD = slice(100_000)  # the rows by which a column is judged


def _angle(table: Table, usual: list[str], given: str | None, option: str) -> Column | None:
    """Of several, those whose numbers can be degrees."""
    if given or len(found := table.named(usual)) < 2:
        return table.find(usual, given, option)
    heads = [column.rows(_HEAD) for column in found]
    plausible = [head.share(head.matches(r"\D{0,2}\d{1,3}(\D.*)?")) > 0.5 for head in heads]
    return table.only([c for c, ok in zip(found, plausible, strict=True) if ok] or found, option)


def coordinate_columns(table: Table, options: ReadOptions) -> tuple[list[Column], bool]:
    """The columns of coordinates, if any, and whether they are longitude and latitude."""
    if not (options.x or options.y):
        longitude = _angle(table, names.LONGITUDE, options.longitude, "longitude")
        latitude = _angle(table, names.LATITUDE, options.latitude, "latitude")
        if longitude and latitude:
            return [longitude, latitude], True
        if longitude or latitude:
            lacking = "latitude" if longitude else "longitude"
            raise ValueError(
                f"{table.source} has no {lacking} among {table.names()}. Name it with `{lacking}`."
            )
    x, y = table.find(names.X, options.x, "x"), table.find(names.Y, options.y, "y")
    if options.y and not x:
        raise ValueError(f"{table.source} has no x among {table.names()}. Name it with `x`.")
    return [each for each in (x, y) if each] if x and (y or options.x) else [], False


def id_columns(table: Table) -> list[Column]:
    """Those that may name the stations, the likeliest first."""
    found = table.named(names.STATION)
    for joint, widths in names.COMPOSITE:
        parts = [column for usual in widths for column in table.named(usual.split())[:1]]
        if len(parts) == len(widths):
            codes, example = combined(parts)
            fields = [
                pandas.Series(part.text()[part.codes[example]], dtype=object).str.zfill(width)
                for part, width in zip(parts, widths.values(), strict=True)
            ]
            name, ids = "+".join(part.name for part in parts), fields[0].str.cat(fields[1:], joint)
            found.insert(0, Column.of_text(name, ids, codes))
    return found


def station_column(table: Table, axes: list[Column], options: ReadOptions) -> Column | None:
    """A vague name, such as "code", counts unless its column changes at one position."""
    if options.station:
        return table.find([], options.station, "station")
    places = [axis.rows(_HEAD) for axis in axes]

    def names_stations(column: Column) -> bool:
        if key(column.name) not in names.OTHER_STATION or not axes:
            return True
        head, count = column.rows(_HEAD), variety(places)
        pairs, ids = variety([head, *places]), variety([head])
        return pairs < 1.5 * count or pairs == ids < len(head.codes)

    return table.only(list(filter(names_stations, id_columns(table))), "station")


def station_ids(table: Table, column: Column) -> tuple[numpy.ndarray, numpy.ndarray]:
    """The distinct ids, and which one each row has."""
    table.require_all_digits(column)
    text = column.text()
    if (blank := text == "").any():
        raise ValueError(f"{table.where(column, int(blank.argmax()))} names no station.")
    codes, ids = pandas.factorize(text)
    return ids, codes.astype(numpy.int32)[column.codes]


def _degrees(
    table: Table, axis: Column, parse: Callable[[Column], numpy.ndarray], notes: list[str]
) -> tuple[numpy.ndarray, numpy.ndarray]:
    """Numbers, and each row's. Minutes, seconds and the hemisphere may have their own columns."""
    stem, numbers = re.sub("deg(rees)?$", "", key(axis.name)), parse(axis)
    if (
        re.search(r"(?i)[(\[](°|deg\w*)?[ _]?(w|west|s|south)[)\]]", axis.name)
        and not (numbers < 0).any()
    ):
        notes.append(f"The column {axis.name!r} counts to the west or south, and is negated.")
        numbers = -numbers
    endings = {"min minutes": 60, "sec seconds": 3600, "hem hemisphere dir ns ew": 0}
    parts = {
        unit: table.named(stem + end for end in ends.split()) for ends, unit in endings.items()
    }
    if not (numbers == numbers.round())[~numpy.isnan(numbers)].all():
        parts[60] = parts[3600] = []
    if not any(parts.values()):
        return numbers, axis.codes
    numbers = numbers[axis.codes]
    for unit, found in parts.items():
        for part in found[:1]:
            if unit:
                numbers = numbers + numpy.copysign(
                    numpy.nan_to_num(parse(part))[part.codes] / unit, numbers
                )
            else:
                numbers = numpy.where(
                    part.matches("(?i)[ws].*")[part.codes], -abs(numbers), numbers
                )
    return numbers, numpy.arange(len(numbers))


def places_in(
    table: Table,
    station: Column | None,
    options: ReadOptions,
    peers: list[Column],
    notes: list[str],
) -> tuple[Places, numpy.ndarray]:
    """The stations of a table with coordinates, and which one each row has."""
    axes, geographic = coordinate_columns(table, options)
    if not axes:
        raise ValueError(
            f"{table.source} has no coordinates among {table.names()}. Name them with `longitude` "
            "and `latitude`, or `x` and `y`."
        )

    def parse(column: Column) -> numpy.ndarray:
        return parse_numbers(table, column, options, [*axes, *peers], geographic)

    numbers = [
        _degrees(table, a, parse, notes) if geographic else (parse(a), a.codes) for a in axes
    ]
    if station:
        ids, codes = station_ids(table, station)
        rows = ((a.name, entries[own]) for a, (entries, own) in zip(axes, numbers, strict=True))
        coordinates = one_position_each(ids, codes, rows, geographic, notes, table.at)
    else:
        distinct = [Column.of("", entries) for entries, _ in numbers]
        codes, example = combined(
            [
                Column("", d.entries, d.codes[own])
                for d, (_, own) in zip(distinct, numbers, strict=True)
            ]
        )
        coordinates = numpy.stack([entries[own[example]] for entries, own in numbers], 1)
        if (blank := ~numpy.isfinite(coordinates).all(1)).any():
            raise ValueError(f"{table.at(example[blank][0])} has neither a position nor an id.")
    heights = elevations_in(table, codes, options, [*axes, *peers], notes)
    named = ids if station else IdsOfPositions(coordinates, geographic)
    places = Places(
        stations=named, coordinates=coordinates, geographic=geographic, elevations=heights
    )
    return places, codes
