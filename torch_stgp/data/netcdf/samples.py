"""Stations with times of their own: ragged and incomplete arrays, profiles, and points."""

from dataclasses import replace
from typing import Any

import numpy
import pandas
from xarray import Variable

from torch_stgp.data.assembly.records import Records
from torch_stgp.data.assembly.selection import dates_by_station
from torch_stgp.data.assembly.zones import localise
from torch_stgp.data.ids import IdsOfPositions
from torch_stgp.data.netcdf import levels, places
from torch_stgp.data.netcdf.contents import Contents
from torch_stgp.data.netcdf.layouts import positions
from torch_stgp.data.places import Places, one_position_each
from torch_stgp.data.tables.cells import Column, combined


def records_of(contents: Contents) -> Records:
    """A site is an element of the dimensions of place: a station, or a single point of one."""
    data, roles, options, notes = contents.data, contents.roles, contents.options, contents.notes
    dims = list(dict.fromkeys([*contents.dims, *(data[roles.ids].dims if roles.ids else [])]))
    (times, codes, _), variable = contents.times(), contents.values()
    values, points = variable.values.ravel(), places.points_of(data, roles, dims)
    sites = positions(data, variable, Variable(dims, numpy.empty([data.sizes[d] for d in dims])))
    rows = numpy.append(codes, -1)[positions(data, variable, contents.time)]

    used: Any = numpy.isfinite(points).all(1) | bool(contents.listed)
    if roles.ids:
        used[sites[(sites >= 0) & ~numpy.isnan(values)]] = True  # which `Places` refuses by name
        used &= (labels := contents.ids(dims)) != ""
    contents.require_empty(values[~numpy.append(used, False)[sites]], "station")
    contents.require_empty(values[rows < 0], "time")
    if roles.ids:
        stations, ids = pandas.factorize(labels[used])
    else:
        stations, first = combined([Column.of("", axis) for axis in points[used].T])
        ids = IdsOfPositions(points[used][first], roles.geographic).text
    kept = (rows >= 0) & numpy.append(used, False)[sites]
    rows, columns, values = rows[kept], stations[used.cumsum()[sites[kept]] - 1], values[kept]

    if contents.listed:
        dates = dates_by_station(times, rows, columns, values, options)
        found = contents.listed.locate(ids, notes, dates)
    else:
        axes = zip(roles.axes, points[used].T, strict=True)
        fixed = one_position_each(
            ids, stations, axes, roles.geographic, notes, lambda _: roles.value
        )
        found = Places(stations=ids, coordinates=fixed, geographic=roles.geographic)
    heights = places.elevations_of(data, roles, dims, options)
    if found.elevations is None and heights is not None:
        found = replace(found, elevations=pandas.Series(heights[used]).groupby(stations).median())
    if options.timezone:
        times, rows = localise(times, rows, columns, options.timezone)
    quantity = contents.quantity("single readings of stations", {})
    records = Records(times, rows, found, columns, values, quantity)
    if options.level is None and (vertical := levels.verticals(data, roles)):
        advice = (
            f"If they differ in {vertical[0]}, choose one with `level`. Else average them with "
        )
        return records._replace(difference=lambda *_: ("", advice + "`duplicates='mean'`."))
    return records
