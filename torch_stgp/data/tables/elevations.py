"""Elevations beside the coordinates. One that is not asked for by name never stops a reading."""

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table
from torch_stgp.data.tables.numbers import parse_numbers

# Publishers' codes for an unknown elevation. They are no heights on land, in metres or in feet.
_CODES = (-99999, -32768, -9999, -9999.9, -999, -999.9, -999.99, 9999, 9999.9, 32767, 99999)


def cleaned(heights: numpy.ndarray, options: ReadOptions) -> numpy.ndarray | None:
    """With NaN for codes, or None if none is known."""
    given = pandas.to_numeric(pandas.Series(options.missing, dtype=object), errors="coerce")
    coded = numpy.isclose(heights[:, None], [*_CODES, *given], 1e-7, 0).any(1)
    unknown = coded | ~(abs(heights) < 1e20)
    return None if unknown.all() else numpy.where(unknown, numpy.nan, heights)


def elevations_in(
    table: Table,
    stations: numpy.ndarray,
    options: ReadOptions,
    peers: list[Column],
    notes: list[str],
) -> numpy.ndarray | None:
    """For each station, given that of each row. `peers` are the columns that mean other things."""
    try:
        column = table.find(names.ELEVATION, options.elevation, "elevation")
        if column is None or column in peers:
            return None
        entries = cleaned(parse_numbers(table, column, options, [column, *peers]), options)
        return None if entries is None else _by_station(table, column, entries, stations)
    except ValueError as error:
        if options.elevation is not None:
            raise
        notes.append(f"Elevations are not used: {error}")
        return None


def _by_station(
    table: Table, column: Column, entries: numpy.ndarray, stations: numpy.ndarray
) -> numpy.ndarray:
    heights, values = numpy.full(stations.max() + 1, numpy.nan), entries[column.codes]
    given = ~numpy.isnan(values)
    heights[stations[given]] = values[given]
    if (moved := given & (heights[stations] != values)).any():
        row = int(moved.argmax())
        raise ValueError(
            f"{table.at(row)}: this station has two values of "
            f"{column.name}, {values[row]:g} and {heights[stations[row]]:g}. Give one for each in "
            "`stations=FILE`."
        )
    return heights
