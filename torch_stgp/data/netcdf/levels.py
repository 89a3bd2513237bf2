"""One level of a variable that has several: a pressure, a depth, a member of an ensemble."""

from collections.abc import Hashable

import numpy
from xarray import Dataset, Variable

from torch_stgp.data.assembly.records import NotHeldError
from torch_stgp.data.netcdf.layouts import positions, reach_of
from torch_stgp.data.netcdf.variables import Roles, attribute
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.rows import same_entries

MERGED = "expver"  # ERA5's final and preliminary data, of which each time has one


def spare_dimensions(data: Dataset, roles: Roles) -> list[Hashable]:
    """Those of the quantity that are neither of time nor of place."""
    used = [data.variables[name] for name in (roles.time, roles.ids, *roles.axes) if name]
    dims = {dim for variable in used for dim in variable.dims}
    variable = data.variables[roles.value]
    return (
        []
        if reach_of(data, variable) > set(variable.dims)
        else [d for d in variable.dims if d not in dims]
    )


def _labels(data: Dataset, name: Hashable) -> numpy.ndarray:
    """A dimension without a variable counts from 0."""
    entries = data[name].values.ravel()
    spell = "{:g}".format if entries.dtype.kind == "f" and entries.itemsize < 8 else _spelled
    return numpy.array([spell(each) for each in entries.tolist()], object)


def _spelled(entry: object) -> str:
    text = entry.decode("latin-1") if isinstance(entry, bytes) else str(entry)
    return text.strip().removesuffix(".0")


def _listing(data: Dataset, name: Hashable) -> str:
    labels = list(dict.fromkeys(_labels(data, name)))
    units = attribute(data[name].variable, "units")
    return ", ".join(labels[:40]) + ", ..." * (len(labels) > 40) + f" ({units})" * bool(units)


def verticals(data: Dataset, roles: Roles) -> list[Hashable]:
    """Coordinates of height or depth that belong to single readings, as in ragged profiles."""
    variable = data.variables[roles.value]
    return [
        name
        for name, each in data.variables.items()
        if (attribute(each, "axis") == "Z" or "positive" in each.attrs)
        and set(each.dims) <= set(variable.dims)
        and not (roles.axes and each.dims and set(each.dims) <= set(data[roles.axes[0]].dims))
    ]


def one_level(data: Dataset, roles: Roles, options: ReadOptions) -> Dataset:
    for given, wanted in options.levels():
        spare, variable = spare_dimensions(data, roles), data.variables[roles.value]
        several = [dim for dim in spare if data.sizes[dim] > 1 and dim != MERGED]
        found = [given] if given else several or verticals(data, roles) or spare
        known = len(found) == 1 and found[0] in (*data.variables, *data.dims)
        if not known or not set(data[found[0]].dims) <= reach_of(data, variable):
            raise ValueError(
                f"`level` must name one of the dimensions of {roles.value} beside time and place, "
                f"as in `level='{several[0]}={wanted}'`: {several}."
                if several
                else f"{roles.value} has no such levels. Leave out `level`."
            )
        name = found[0]
        if not (chosen := same_entries(_labels(data, name), wanted)).any():
            raise NotHeldError(
                f"{name} has no {wanted!r}, only {_listing(data, name)}. Choose one with `level`."
            )
        dims = data[name].dims
        if len(dims) == 1 and chosen.sum() == 1 and (dims[0] in spare or name in variable.dims):
            data = data.isel({dims[0]: int(chosen.argmax())})
        elif dims:
            kept = numpy.append(chosen, False)[positions(data, variable, data[name].variable)]
            masked = variable.where(Variable(variable.dims, kept.reshape(variable.shape)))
            masked.attrs, masked.encoding = variable.attrs, variable.encoding
            data = data.assign({roles.value: masked})
    return data


def require_one_level(data: Dataset, roles: Roles) -> None:
    several = [d for d in spare_dimensions(data, roles) if data.sizes[d] > 1 and d != MERGED]
    if several:
        example = [f"{dim}={_labels(data, dim)[0]}" for dim in several]
        listings = "; ".join(f"{dim}: {_listing(data, dim)}" for dim in several)
        raise ValueError(
            f"{roles.value} also varies along {listings}. Choose one, as in "
            f"`level={example[0] if len(example) == 1 else example!r}`."
        )
