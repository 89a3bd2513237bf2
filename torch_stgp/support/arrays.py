"""Turn whatever holds numbers into a NumPy array that means the same."""

from numbers import Number
from typing import Any

import numpy


def is_nested(source: Any) -> bool:
    """Whether it is a list of more than plain numbers, whose masks NumPy would drop."""
    return isinstance(source, list | tuple) and not all(isinstance(x, Number) for x in source)


def require_equal_shapes(rows: list[Any], name: str) -> None:
    if len(shapes := {tuple(row.shape) for row in rows}) > 1:
        raise ValueError(f"{name} has rows of different shapes: {sorted(shapes)}.")


def as_array(source: Any, name: str) -> numpy.ndarray:
    """A real array in native byte order, with NaN for what is masked or missing."""
    if is_nested(source):
        require_equal_shapes(rows := [as_array(each, name) for each in source], name)
        return numpy.stack(rows)
    if hasattr(source, "ncattrs"):  # a netCDF4 variable masks its fill values only when indexed
        source = source[...]
    elif hasattr(source, "compute"):  # as a Dask array does only when computed
        source = source.compute()
    source = numpy.asanyarray(source)
    array, mask = numpy.asarray(source), numpy.ma.getmask(source)
    if array.dtype == object:  # as from pandas' nullable columns
        cells = [numpy.nan if _is_missing(each) else each for each in array.ravel().tolist()]
        array = numpy.array(cells).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        advice = " Convert dates to a count of days." * (
            array.dtype.kind in "MmO" or name == "times"
        )
        raise ValueError(f"{name} must be real numbers, got {array.dtype}.{advice}")
    array = with_quiet_nans(array)
    if mask.any():
        array = numpy.where(mask, numpy.nan, array.astype(numpy.result_type(array, "float32")))
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u":  # torch has few operations for these
        dtype = numpy.dtype("int64" if array.max(initial=0) < 2**63 else "float64")
    return array.astype("float64" if dtype.itemsize > 8 else dtype, "C")


def with_quiet_nans(array: numpy.ndarray) -> numpy.ndarray:
    """The same array, unless it holds a signalling NaN, such as R's NA, which `nanmin` returns."""
    if array.dtype.kind != "f":
        return array
    try:
        with numpy.errstate(all="ignore", invalid="raise"):
            array.sum()  # which is the cheapest way to make one signal
    except FloatingPointError:
        return numpy.where(numpy.isnan(array), numpy.nan, array)
    return array


def _is_missing(cell: Any) -> bool:
    return cell is None or cell is numpy.ma.masked or type(cell).__name__ == "NAType"


def mean_of(table: numpy.ndarray, axis: int | tuple[int, ...]) -> numpy.ndarray:
    """Of what is not NaN, or 0 if all is."""
    return numpy.nansum(table, axis) / (~numpy.isnan(table)).sum(axis).clip(1)
