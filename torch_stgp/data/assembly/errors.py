"""Known errors, which are read as a quantity of their own and then laid beside the values."""

from collections.abc import Callable
from dataclasses import replace

import numpy
import pandas

from torch_stgp.data.calendar import label
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import changed
from torch_stgp.data.readings import Readings


def with_errors(read: Callable[[ReadOptions], Readings], options: ReadOptions) -> Readings:
    readings = read(options)
    if (name := options.error) is None:
        return readings
    try:
        found, notes = read(replace(options, value=name, error=None)), readings.notes
    except ValueError as error:
        raise ValueError(f"In {name}, which `error` names: {error}") from error
    if found.name == readings.name:
        raise ValueError(f"`error` and `value` both name {found.name}.")
    if found.units and readings.units and found.units != readings.units:
        notes += (f"{name} is in {found.units!r}, which is taken to be {readings.units!r}.",)
    rows = found.times.get_indexer(readings.times)
    columns = pandas.Index(found.stations).get_indexer(pandas.Index(readings.stations))
    errors = numpy.pad(found.values, (0, 1), constant_values=numpy.nan)[rows][:, columns]
    errors[gaps := numpy.isnan(readings.values)] = numpy.nan
    if (errors < 0).any():
        row, column = numpy.argwhere(errors < 0)[0]
        raise ValueError(
            f"{name} is {errors[row, column]:g} for station {readings.stations[column]} at "
            f"{label(readings.times[row])}, but `error` takes standard deviations, from 0 up."
        )
    if (unknown := numpy.isnan(errors) & ~gaps).any():
        if numpy.isnan(errors).all():
            raise ValueError(f"{name} has no entry where there is a value. Leave out `error`.")
        errors[unknown] = usual = numpy.nanmedian(errors)
        notes += (f"{unknown.sum():,} values have no {name}, and get the median, {usual:g}.",)
    origin = replace(readings.origin, roles=readings.origin.roles | {"Errors from": found.name})
    return changed(readings, errors=errors, notes=notes, origin=origin)
