"""The times and places that the options keep."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy
import pandas

from torch_stgp.data.calendar import distinct_times, is_calendar, label
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import TO_GIVE_COORDINATES


def within_span(times: pandas.Index, options: ReadOptions, required: bool = True) -> numpy.ndarray:
    keep = numpy.ones(len(times), bool)
    if options.start is None and options.end is None:
        return keep
    distinct = distinct_times(times)
    convert: Any = str if is_calendar(times) else float
    try:
        start, end = (
            None if each is None else convert(each) for each in (options.start, options.end)
        )
        keep = times.isin(distinct[distinct.slice_indexer(start, end)])
    except (ValueError, TypeError, KeyError):
        raise ValueError(
            f"`start` and `end` must be times like {label(distinct[0])}, got {options.start} and "
            f"{options.end}."
        ) from None
    if required and not keep.any():
        raise ValueError(
            f"No time lies between `start` and `end`: the data run from {label(distinct[0])} to "
            f"{label(distinct[-1])}."
        )
    return keep


def within_region(
    coordinates: numpy.ndarray, geographic: bool, options: ReadOptions
) -> numpy.ndarray:
    if options.region is None:
        return numpy.ones(len(coordinates), bool)
    if coordinates.shape[1] < 2:
        raise ValueError(f"`region` needs two coordinates. {TO_GIVE_COORDINATES}")
    x, y = coordinates.T[:2]
    keep = numpy.logical_and(*region_by_axis(x, y, geographic, options))
    require_some(keep.any(), x, y)
    return keep


def region_by_axis(
    x: numpy.ndarray, y: numpy.ndarray, geographic: bool, options: ReadOptions
) -> tuple[numpy.ndarray, numpy.ndarray]:
    """Which `x` lie between the region's west and east, and which `y` between south and north."""
    west, east, south, north = list(options.region or ())
    if geographic:  # eastwards from the west edge, across the date line if need be
        across = (east - west >= 360) | ((x - west) % 360 <= (east - west) % 360)
    else:
        across = (west <= x) & (x <= east)
    return across, (south <= y) & (y <= north)


def require_some(in_region: Any, x: numpy.ndarray, y: numpy.ndarray) -> None:
    if not in_region:
        raise ValueError(
            f"No location lies in `region` (west east south north). The data span "
            f"{x.min():.8g} {x.max():.8g} {y.min():.8g} {y.max():.8g}."
        )


def dates_by_station(
    times: pandas.Index,
    rows: numpy.ndarray,
    columns: numpy.ndarray,
    values: numpy.ndarray,
    options: ReadOptions,
) -> Callable[[int], pandas.Index]:
    """For a station, the times of its readings that are kept. Nothing is computed until asked."""

    @cache
    def grouped() -> tuple[numpy.ndarray, numpy.ndarray]:
        kept = within_span(times, options, required=False)[rows] & ~numpy.isnan(values)
        order = columns[kept].argsort(kind="stable")
        return columns[kept][order], rows[kept][order]

    def dates(station: int) -> pandas.Index:
        stations, when = grouped()
        return times[when[slice(*stations.searchsorted([station, station + 1]))]]

    return dates
