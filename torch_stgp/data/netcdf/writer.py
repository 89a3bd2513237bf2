"""Fields over times and places as a NetCDF file that is valid under CF 1.8."""

from pathlib import Path
from typing import Any

import numpy
from xarray import Dataset, Variable

from torch_stgp.data.calendar import as_index, is_calendar
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Origin

_CHUNK = 2**17  # cells


def write_netcdf(path: Path, data: Dataset, places: Places, origin: Origin) -> None:
    data = encoded(data, places, origin)
    for name in _out_of_order(data):
        data = data.sortby(name)
    for variable in (each for each in data.variables.values() if "time" in each.dims):
        rows = min(data.sizes["time"], max(1, _CHUNK * data.sizes["time"] // variable.size))
        variable.encoding["chunksizes"] = (rows, *variable.shape[1:])
    if places.grid is None:
        data.variables["station"].encoding |= {"dtype": "S1", "char_dim_name": "id_length"}
    # As the unlimited dimension, time may come before the stations.
    data.to_netcdf(path, engine="netcdf4", unlimited_dims=["time"])


def encoded(data: Dataset, places: Places, origin: Origin) -> Dataset:
    """CF 1.8 has no integers of 64 bits, and its coordinates are in order and never missing."""
    data = _with_bounds(data, places, origin)
    for name in _out_of_order(data):
        if data[name].attrs.get("standard_name") == "longitude":
            data = _unwrapped(data, name)
    bounds = {each.attrs.get("bounds") for each in data.variables.values()}
    for name, variable in data.variables.items():
        encoding = variable.encoding
        if name in data.dims or name in bounds or not variable.ndim:
            encoding["_FillValue"] = None
        if name in bounds or "grid_mapping_name" in variable.attrs:
            encoding["coordinates"] = None
        if variable.dtype.kind == "u" or variable.dtype == numpy.int64:
            encoding["dtype"] = "int32" if abs(variable.values).max() < 2**31 else "float64"
    if is_calendar(times := data.indexes["time"]):
        ends = data.time_bounds.values.ravel() if "time_bounds" in data else times[:0]
        units = _time_units(as_index(times.append(as_index(ends))))
        for name in {"time", "time_bounds"} & set(data.variables):
            data.variables[name].encoding |= {"dtype": "float64", "units": units}
    return data


def _out_of_order(data: Dataset) -> list[Any]:
    axes = {name: axis for name, axis in data.coords.items() if name in data.dims}
    return [
        n for n, axis in axes.items() if axis.dtype.kind in "iuf" and not _in_order(axis.values)
    ]


def _with_bounds(data: Dataset, places: Places, origin: Origin) -> Dataset:
    ends = {}
    for name, coord in () if places.grid is None else places.grid.coords.items():
        if (own := origin.companions.get(coord.attrs.get("bounds"))) is not None:
            ends[name] = coord.attrs["bounds"], Variable(own.dims, own.values)
    times = data.indexes["time"]
    if origin.time_bounds and isinstance(times[0], type(max(origin.time_bounds))):
        ends["time"] = "time_bounds", _time_bounds(times, origin.time_bounds)
    for name, (label, _) in ends.items():
        data.variables[name].attrs["bounds"] = label
    return data.assign(dict(ends.values()))


def _time_bounds(times: Any, known: dict[Any, tuple[Any, Any]]) -> Variable:
    """A time that the files lack has bounds like those of their last time."""
    start, stop = known[last := max(known)]
    monthly = start.day == stop.day == 1 and (stop - start).days >= 28

    def moved(end: Any, time: Any) -> Any:
        if not monthly:
            return end + (time - last)
        months = 12 * (end.year + time.year - last.year) + end.month + time.month - last.month - 1
        return end.replace(year=months // 12, month=months % 12 + 1)

    ends = numpy.array([known.get(t) or (moved(start, t), moved(stop, t)) for t in times], object)
    return Variable(("time", "ends"), ends.astype(times.dtype) if times.dtype.kind == "M" else ends)


def _in_order(numbers: numpy.ndarray) -> bool:
    steps = numpy.diff(numbers.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _unwrapped(data: Dataset, name: Any) -> Dataset:
    """179, -180, -179 become 179, 180, 181."""
    axis = data.variables[name]
    turns = ((numpy.unwrap(axis.values, period=360) - axis.values) / 360).round()
    if bounds := axis.attrs.get("bounds"):
        data = data.assign({bounds: data.variables[bounds] + Variable(axis.dims, 360 * turns)})
    return data.assign_coords({name: (name, axis.values + 360 * turns, axis.attrs)})


def _time_units(times: Any) -> str:
    """The longest step in which all times are whole numbers, which floats hold exactly."""
    ticks = times.as_unit("us").asi8 if times.dtype.kind == "M" else times.asi8
    steps = {"days": 86_400e6, "hours": 3600e6, "minutes": 60e6, "seconds": 1e6, "microseconds": 1}
    unit = next(name for name, size in steps.items() if not (ticks % int(size)).any())
    return f"{unit} since {times[0].year:04}-{times[0].month:02}-{times[0].day:02}"
