"""Check what users pass, and bring it into one form."""

from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor

from torch_stgp.kernels.base import as_times


class Data(NamedTuple):
    locations: Tensor  # (M, D) float64
    times: Tensor  # (N,) int64 or float64
    values: Tensor  # (B, N, M) float64
    batch_shape: torch.Size  # the leading axes that B stands for
    dtype: torch.dtype  # of results
    complete: bool  # whether there is no NaN


def as_tensor(array: Any, name: str, device: torch.device) -> Tensor:
    """A real tensor on `device`. Arrays and lists are moved there; a tensor must be there."""
    if not isinstance(array, Tensor):
        if isinstance(array, numpy.ma.MaskedArray):
            array = numpy.ma.filled(array.astype(numpy.result_type(array, "float32")), numpy.nan)
        array = numpy.asarray(array)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be real numbers, got {array.dtype}.")
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), "C")).to(device)
    if array.is_complex():
        raise ValueError(f"{name} must be real numbers, got {array.dtype}.")
    if array.device != device:
        raise ValueError(f"{name} is on {array.device}, but the model is on {device}. Move one.")
    return array


def _require_finite(tensor: Tensor, name: str) -> None:
    if not (finite := torch.isfinite(tensor)).all():
        where = (~finite).nonzero()[0].tolist()
        raise ValueError(f"{name} must be finite, got {tensor[*where].item()} at {where}.")


def check_locations(locations: Any, device: torch.device, width: int | None = None) -> Tensor:
    tensor = as_tensor(locations, "locations", device).double()
    if tensor.ndim == 1 and width in (None, 1):
        tensor = tensor[:, None]
    if tensor.ndim != 2 or not tensor.numel() or width not in (None, tensor.shape[1]):
        raise ValueError(
            f"locations has shape {tuple(tensor.shape)}, expected (locations, {width or 'D'}) "
            "with at least one location."
        )
    _require_finite(tensor, "locations")
    return tensor


def check_times(times: Any, device: torch.device) -> Tensor:
    tensor = torch.atleast_1d(as_times(times)).to(device)
    if tensor.ndim != 1 or not len(tensor):
        raise ValueError(f"times has shape {tuple(tensor.shape)}, expected (times,), not empty.")
    if tensor.requires_grad:
        raise ValueError("times requires a gradient, but the model has none in time. Detach it.")
    _require_finite(tensor, "times")
    return tensor


def check_data(locations: Any, times: Any, values: Any, device: torch.device) -> Data:
    locations, times = check_locations(locations, device), check_times(times, device)
    values, expected = as_tensor(values, "values", device), (len(times), len(locations))
    if values.shape[-2:] != expected or not values.numel():
        hint = " Transpose it?" if values.shape[-2:] == expected[::-1] else ""
        raise ValueError(
            f"values has shape {tuple(values.shape)}, expected (..., times, locations) = "
            f"(..., {expected[0]}, {expected[1]}).{hint}"
        )
    dtype = values.dtype if values.is_floating_point() else torch.float64
    flat = values.double().reshape(-1, *expected)
    complete = bool(torch.isfinite(flat.detach().sum()))
    if not complete and (infinite := values.isinf()).any():
        raise ValueError(
            f"values must be finite, or NaN where missing, but is infinite at "
            f"{infinite.nonzero()[0].tolist()}."
        )
    return Data(locations, times, flat, values.shape[:-2], dtype, complete)


def check_count(count: Any) -> int:
    if not isinstance(count, int | numpy.integer) or count < 1:
        raise ValueError(f"count must be a whole number from 1 up, got {count!r}.")
    return int(count)
