"""Turn whatever holds numbers into a tensor that means the same."""

from numbers import Number
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp.support.spacing import require_resolution


def as_tensor(array: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A real tensor, with NaN for what is masked or missing, and with any gradient kept.

    Arrays and lists are moved to `device`; a tensor must be there.
    """
    if not isinstance(array, Tensor):
        return _converted(array, name).to(device)
    if device is not None and array.device != device:
        raise ValueError(f"{name} is on {array.device}, but the model is on {device}. Move one.")
    return _converted(array, name)


def as_times(times: Any, name: str = "times", known: Tensor | None = None) -> Tensor:
    """Times as int64 or float64. Integers stay so, which keeps their differences exact.

    Their precision must resolve the steps among them and the `known` ones.
    """
    tensor = as_tensor(times, name)
    if not tensor.is_floating_point():
        return tensor.long()
    require_resolution(tensor.reshape(-1, 1), name, None if known is None else known[:, None])
    return tensor.double()


def _converted(array: Any, name: str) -> Tensor:
    if isinstance(array, list | tuple) and not all(isinstance(each, Number) for each in array):
        rows = [_converted(each, name) for each in array]  # NumPy would drop masks and graphs
        if len(shapes := {tuple(row.shape) for row in rows}) > 1:
            raise ValueError(f"{name} has rows of different shapes: {sorted(shapes)}.")
        return torch.stack(rows)
    if not isinstance(array, Tensor):
        return torch.from_numpy(_as_array(array, name))
    if array.is_complex():
        raise ValueError(f"{name} must be real numbers, got {array.dtype}.")
    if array.layout != torch.strided:
        raise ValueError(f"{name} is sparse. Make it dense, with NaN where a value is missing.")
    if isinstance(array, torch.masked.MaskedTensor):
        return array.get_data().masked_fill(~array.get_mask(), torch.nan)
    return array


def _as_array(source: Any, name: str) -> numpy.ndarray:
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
    if mask.any():
        array = numpy.where(mask, numpy.nan, array.astype(numpy.result_type(array, "float32")))
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u":  # torch has few operations for these
        dtype = numpy.dtype("int64" if array.max(initial=0) < 2**63 else "float64")
    return array.astype("float64" if dtype.itemsize > 8 else dtype, "C")


def _is_missing(cell: Any) -> bool:
    return cell is None or cell is numpy.ma.masked or type(cell).__name__ == "NAType"
