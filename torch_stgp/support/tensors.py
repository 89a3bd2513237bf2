"""Turn whatever holds numbers into a tensor that means the same."""

from typing import Any

import torch
from torch import Tensor

from torch_stgp.support.arrays import as_array, is_nested, require_equal_shapes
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


def as_constant(array: Any, name: str) -> Tensor:
    """In float64, for a setting that no gradient can reach."""
    if (tensor := as_tensor(array, name)).requires_grad:
        raise ValueError(f"{name} requires a gradient, but is a constant of the model. Detach it.")
    return tensor.double()


def as_times(times: Any, name: str = "times", known: Tensor | None = None) -> Tensor:
    """Times as int64 or float64. Integers stay so, which keeps their differences exact.

    Their precision must resolve their steps, or those of `known` times.
    """
    tensor = as_tensor(times, name)
    if not tensor.is_floating_point():
        return tensor.long()
    require_resolution(tensor.reshape(-1, 1), name, None if known is None else known[:, None])
    return tensor.double()


def _converted(array: Any, name: str) -> Tensor:
    if is_nested(array):  # it may hold tensors with graphs
        require_equal_shapes(rows := [_converted(each, name) for each in array], name)
        return torch.stack(rows)
    if not isinstance(array, Tensor):
        return torch.from_numpy(as_array(array, name))
    if array.is_complex():
        raise ValueError(f"{name} must be real numbers, got {array.dtype}.")
    if array.layout != torch.strided:
        raise ValueError(f"{name} is sparse. Make it dense, with NaN where a value is missing.")
    if isinstance(array, torch.masked.MaskedTensor):
        return array.get_data().masked_fill(~array.get_mask(), torch.nan)
    return array


def columns_of(table: Tensor, indices: Tensor) -> Tensor:
    """table[:, indices], by the operation that does so fastest, and on several threads."""
    return table.gather(1, indices.expand(len(table), -1))


def lower_inverse(factors: Tensor) -> Tensor:
    """Of lower triangular matrices (..., n, n)."""
    identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
    return torch.linalg.solve_triangular(factors, identity, upper=False)
