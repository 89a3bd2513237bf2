"""The places of a data set: stations with their ids, or the cells of a grid within a region."""

import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy
from xarray import DataArray, Dataset, Variable

from torch_stgp.data import names
from torch_stgp.data.assembly.selection import region_by_axis, require_some, within_region
from torch_stgp.data.names import key
from torch_stgp.data.netcdf.values import as_floats
from torch_stgp.data.netcdf.variables import Roles, attribute, in_degrees, named_in
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column
from torch_stgp.data.tables.elevations import cleaned

Dims = Sequence[Hashable]
_ALTITUDE = "(surface_)?altitude|height_above_mean_sea_level"


def flat(data: Dataset, variable: Variable, dims: Dims) -> numpy.ndarray:
    """Its values at each place of `dims`."""
    return variable.set_dims({dim: data.sizes[dim] for dim in dims}).values.ravel()


def coordinate(data: Dataset, name: str) -> Variable:
    """In degrees if it is an angle. A valid range is not applied: many a file's is wrong."""
    variable = data.variables[name]
    numbers = as_floats(Variable(variable.dims, variable.values, encoding=variable.encoding))
    return in_degrees(Variable(variable.dims, numbers, variable.attrs))


def planar_units(data: Dataset, roles: Roles) -> str:
    """Those that both axes have, in their short form. They are empty if the file gives none."""
    found = set()
    for axis in (data.variables[name] for name in roles.axes):
        units = attribute(axis, "units") if in_degrees(axis) is axis else "degrees"
        units = re.sub(r"(?i)^met(er|re)s?$", "m", re.sub(r"(?i)^kilomet(er|re)s?$", "km", units))
        found |= {"degrees" if units.startswith("degree") else units} - {""}
    if len(found) > 1 and found & {"m", "km"}:
        raise ValueError(
            f"One of {roles.axes} is in {min(found)} and the other in {max(found)}. Give both one "
            "unit."
        )
    return found.pop() if len(found) == 1 else ""


def points_of(data: Dataset, roles: Roles, dims: Dims) -> numpy.ndarray:
    """(M, 2), or (M, 0) if there are no coordinates."""
    axes = [flat(data, coordinate(data, name), dims) for name in roles.axes]
    count = math.prod(data.sizes[dim] for dim in dims)
    return numpy.stack(axes, 1) if axes else numpy.zeros((count, 0))


def ids_of(variable: Variable, options: ReadOptions, notes: list[str]) -> Variable:
    """As text, which is empty where one is missing."""
    entries = variable.values.ravel()
    if entries.size and isinstance(entries[0], bytes):
        try:
            entries = numpy.array([each.decode(options.encoding or "utf-8") for each in entries])
        except (UnicodeDecodeError, LookupError) as error:
            if options.encoding:
                raise ValueError(f"The ids cannot be read with that `encoding`: {error}.") from None
            notes.append("The ids are not UTF-8, and were read as Windows-1252 (see `encoding`).")
            entries = numpy.array([each.decode("cp1252", "replace") for each in entries])
    column = Column.of("", entries)
    return Variable(variable.dims, column.text()[column.codes].reshape(variable.shape))


def elevation_name(data: Dataset, roles: Roles, dims: Dims, options: ReadOptions) -> Hashable:
    """A variable over the places alone, if any. A level, such as a height of 2 m, is none."""
    fitting = {
        name: each
        for name, each in data.variables.items()
        if set(each.dims) == set(dims) and each.dtype.kind in "iuf" and name != roles.value
    }
    if options.elevation is not None:
        if options.elevation not in fitting and options.stations is None:
            raise ValueError(
                f"`elevation={options.elevation!r}` is none of the places' variables, "
                f"{list(fitting)}."
            )
        return options.elevation if options.elevation in fitting else None
    marked = (
        n for n, v in fitting.items() if re.fullmatch(_ALTITUDE, attribute(v, "standard_name"))
    )
    usual = (name for wanted in names.ELEVATION for name in fitting if key(name) == wanted)
    return next(marked, None) or next((n for n in usual if dims or key(n) != "height"), None)


def elevations_of(
    data: Dataset, roles: Roles, dims: Dims, options: ReadOptions
) -> numpy.ndarray | None:
    if (name := elevation_name(data, roles, dims, options)) is None:
        return None
    return cleaned(flat(data, coordinate(data, str(name)), dims), options)


def _spanned(data: Dataset, roles: Roles, dims: Dims, options: ReadOptions) -> dict[Any, Any]:
    """Along each dimension, the positions at which some cell is in the region."""
    x, y = (coordinate(data, name) for name in roles.axes)
    if x.ndim == y.ndim == 1 and x.dims != y.dims:  # then a huge grid need not be laid out
        across, along = region_by_axis(x.values, y.values, roles.geographic, options)
        require_some(across.any() & along.any(), x.values, y.values)
        return {x.dims[0]: numpy.flatnonzero(across), y.dims[0]: numpy.flatnonzero(along)}
    points, shape = points_of(data, roles, dims), [data.sizes[dim] for dim in dims]
    inside = within_region(points, roles.geographic, options).reshape(shape)
    axes = range(len(dims))
    return {dims[k]: numpy.flatnonzero(inside.any(tuple(set(axes) - {k}))) for k in axes}


def within(data: Dataset, roles: Roles, dims: Dims, options: ReadOptions) -> Dataset:
    """The rows and columns of a grid that span the region. Across its seam, they run eastwards."""
    if options.region is None:
        return data
    cells = _spanned(data, roles, dims, options)
    data, longitude = data.isel(cells), data.variables[roles.axes[0]]
    if (
        not roles.geographic
        or longitude.ndim != 1
        or (numpy.diff(cells[longitude.dims[0]]) == 1).all()
    ):
        return data
    own, west = coordinate(data, roles.axes[0]), options.region[0]
    turns = 360 * ((own.values - west) // 360)
    data = data.assign_coords({roles.axes[0]: own.copy(data=own.values - turns)})
    if (name := attribute(longitude, "bounds")) in data.variables:
        data = data.assign({name: data.variables[name] - Variable(own.dims, turns)})
    return data.isel({own.dims[0]: (own.values - turns).argsort(kind="stable")})


def grid_of(data: Dataset, roles: Roles, dims: Dims) -> DataArray:
    """The index of each cell, with the grid's coordinates."""
    coords = {dim: data.variables[dim] for dim in dims if dim in data.variables}
    coords |= {name: in_degrees(data.variables[name]) for name in roles.axes}
    shape = [data.sizes[dim] for dim in dims]
    grid = DataArray(numpy.arange(numpy.prod(shape)).reshape(shape), coords, dims).load()
    return grid.assign_attrs(axes=roles.axes)


def companions_of(data: Dataset, roles: Roles, dims: Dims, level: bool) -> dict[str, Variable]:
    """What an output on these places should keep: the projection, bounds, and a chosen `level`."""
    variable = data.variables[roles.value]
    wanted = [
        name for name in named_in(variable, "grid_mapping") if name not in (*roles.axes, *dims)
    ]
    if len(dims) > 1:
        wanted += [
            attribute(data.variables[n], "bounds")
            for n in (*roles.axes, *dims)
            if n in data.variables
        ]
    for name in data[roles.value].coords if level else ():
        each = data.variables[name]
        scalar = (
            not each.ndim and each.dtype.kind in "iuf" and " since " not in attribute(each, "units")
        )
        if scalar and name not in (roles.time, roles.ids, *roles.axes):
            wanted.append(str(name))
    found = {name: data.variables[name] for name in wanted if name in data.variables}
    radians = any(in_degrees(data.variables[a]) is not data.variables[a] for a in roles.axes)
    return {
        name: Variable(
            each.dims,
            numpy.degrees(each.values) if radians and each.ndim else each.values,
            each.attrs,
        )
        for name, each in found.items()
    }
