"""Interpret a CF data set as readings: a grid, or stations in any of the discrete layouts."""

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy
import xarray
from xarray import Dataset

from torch_stgp.data.assembly.records import FILE_NAMES, NO_TIME, Part
from torch_stgp.data.files.dated_names import dates_in
from torch_stgp.data.names import ELEVATION, key
from torch_stgp.data.netcdf import levels, variables
from torch_stgp.data.netcdf.blocks import block_of
from torch_stgp.data.netcdf.contents import Contents
from torch_stgp.data.netcdf.samples import records_of
from torch_stgp.data.netcdf.values import unpacked
from torch_stgp.data.netcdf.variables import Roles, attribute
from torch_stgp.data.options import PartOptions, ReadOptions
from torch_stgp.data.tables.station_lists import StationList


def from_dataset(
    data: Any,
    listed: StationList | None,
    options: ReadOptions,
    notes: list[str],
    date: datetime | None = None,
    many: bool = False,
) -> Part:
    """Without a time, it gets the `date` in its name or, as one of `many`, in its attributes."""
    if isinstance(data, xarray.DataArray):
        name = str(data.name or "value")
        options = options if options.value in data.coords else replace(options, value=name)
        data = data.to_dataset(name=name)
    data = _with_covariates_apart(_ungathered(unpacked(data)), options)
    roles = variables.roles_in(data, options, listed is not None)
    if not (roles.axes or roles.ids):
        data, roles = _with_numbered_series(data, roles)
    if not roles.axes and not roles.ids:
        raise ValueError(
            f"There are no coordinates of {roles.value} among {list(data.variables)}. Name them "
            "with `longitude` and `latitude`, or `x` and `y`. If they are series, name their "
            "ids with `station`."
        )
    if listed and not roles.ids:
        raise ValueError(
            "`stations` is for stations with ids. Name those with `station`, or leave it out."
        )
    if options.encoding and not (listed or (roles.ids and data[roles.ids].dtype.kind in "SO")):
        raise ValueError("`encoding` is for the ids of stations, if they are bytes. Leave it out.")
    data = levels.one_level(data, roles, options)
    times_from = roles.time
    if times_from is None:
        data, times_from = _at_one_time(data, roles, date, many, notes)
        roles, options = roles._replace(time="time"), replace(options, date_format=None)
    data = _with_fixed_grid(data, roles)
    levels.require_one_level(data, roles)
    spare = [dim for dim in levels.spare_dimensions(data, roles) if dim != levels.MERGED]
    contents = Contents(
        data.isel(dict.fromkeys(spare, 0)), roles, listed, options, notes, times_from
    )
    if isinstance(options, PartOptions):
        return options.take(contents)
    return block_of(contents) if contents.is_orthogonal() else records_of(contents)


def _with_covariates_apart(data: Dataset, options: ReadOptions) -> Dataset:
    """The one that is being read gets the dimensions of the readings. The others are left out."""
    others = [n for n in options.covariates if n != options.value and key(n) not in ELEVATION]
    if options.reads_covariate and options.value in data.variables:
        own = data.variables[options.value]
        fields = [each.variable for each in data.data_vars.values() if each.dtype.kind in "iuf"]
        like = max(
            [own, *(f for f in fields if set(own.dims) <= set(f.dims))], key=lambda f: f.ndim
        )
        if own.dtype.kind in "OUSb":
            classes, positions = numpy.unique(own.values.astype(str), return_inverse=True)
            marks = {
                "flag_values": range(len(classes)),
                "flag_meanings": " ".join(each.replace(" ", "_") for each in classes),
            }
            own = xarray.Variable(own.dims, positions.reshape(own.shape), marks)
        spread = own.set_dims(like.sizes).copy(deep=False)
        spread.encoding = own.encoding | {"coordinates": attribute(like, "coordinates")}
        data = data.drop_vars([options.value]).assign({options.value: spread})
    return data.drop_vars([name for name in others if name in data.data_vars])


def _with_numbered_series(data: Dataset, roles: Roles) -> tuple[Dataset, Roles]:
    """A quantity over time and one other dimension has a series for each of that one's labels."""
    over_time = data[roles.time].dims if roles.time else ()
    others = [dim for dim in data[roles.value].dims if dim not in over_time]
    if not over_time or len(others) != 1:
        return data, roles
    return data.assign_coords({others[0]: data[others[0]]}), roles._replace(ids=str(others[0]))


def _ungathered(data: Dataset) -> Dataset:
    """Cells that CF's compression by gathering lists, such as those on land, get coordinates."""
    for name, cells in list(data.variables.items()):
        dims = attribute(cells, "compress").split()
        if dims and cells.ndim == 1 and set(dims) <= set(data.dims):
            indices = numpy.unravel_index(cells.values.astype(int), [data.sizes[d] for d in dims])
            at = {dim: xarray.Variable(cells.dims, k) for dim, k in zip(dims, indices, strict=True)}
            data = data.drop_vars([name]).isel(at)
    return data


def _at_one_time(
    data: Dataset, roles: Roles, date: datetime | None, many: bool, notes: list[str]
) -> tuple[Dataset, str]:
    """With a time, and where that is from."""
    stated = dates_in([str(data.attrs.get("time_coverage_start"))]) if many else None
    plane = {dim for name in roles.axes for dim in data[name].dims}
    source = FILE_NAMES if date else "time_coverage_start" if stated else NO_TIME
    if stamp := date or (stated and stated[0].time):
        notes.append(f"Times are taken from {source}.")
    elif len(plane) == 2 and all(data.sizes[d] == 1 for d in levels.spare_dimensions(data, roles)):
        notes.append("There is no time, so this is one image, at time 0.")
    else:
        raise ValueError(
            f"There is no axis of time among {list(data.variables)}. Name it with `time`, or for "
            "a single image choose one with `level`."
        )
    return data.assign_coords(time=numpy.datetime64(stamp) if stamp else 0), source


def _with_fixed_grid(data: Dataset, roles: Roles) -> Dataset:
    """Coordinates that are written again for each time, as WRF does, are taken once."""
    over_time = data[roles.time].dims
    for name in roles.axes if len(over_time) == 1 else []:
        if (axis := data.variables[name]).ndim > 1 and over_time[0] in axis.dims:
            first = axis.isel({over_time[0]: 0})
            if first.broadcast_equals(axis):
                data = data.assign_coords({name: first})
            elif axis.ndim > 2:
                raise ValueError(f"{name} changes with time. A grid that moves forms no panel.")
    return data
