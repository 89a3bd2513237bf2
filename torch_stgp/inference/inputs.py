"""Check what users pass, and bring it into one form."""

from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor

from torch_stgp.support.graphs import has_tangent, refuse_tangents, refuse_transforms
from torch_stgp.support.spacing import is_half, require_resolution
from torch_stgp.support.tensors import as_tensor, as_times


class Data(NamedTuple):
    locations: Tensor  # (M, D) float64
    times: Tensor  # (N,) int64 or float64
    values: Tensor  # (B, N, M) float64
    batch_shape: torch.Size  # the leading axes that B stands for
    dtype: torch.dtype  # of results
    complete: bool  # whether there is no NaN


def _require_finite(tensor: Tensor, name: str) -> None:
    if not (finite := torch.isfinite(tensor)).all():
        where = (~finite).nonzero()[0].tolist()
        raise ValueError(
            f"{name} must be finite and not masked, got {tensor[*where].item()} at {where}."
        )


def check_locations(locations: Any, device: torch.device, known: Tensor | None = None) -> Tensor:
    """(M, D) in float64, with the D of any `known` locations."""
    tensor, width = (
        as_tensor(locations, "locations", device),
        None if known is None else known.shape[1],
    )
    if tensor.ndim == 1 and width in (None, 1):
        tensor = tensor[:, None]
    if tensor.ndim != 2 or not tensor.numel() or width not in (None, tensor.shape[1]):
        raise ValueError(
            f"locations has shape {tuple(tensor.shape)}, expected (locations, {width or 'D'}) "
            "with at least one location."
        )
    refuse_transforms(tensor)
    _require_finite(tensor, "locations")
    # Under autocast they are a network's features, in the precision that the user chose.
    if is_half(tensor) and not torch.is_autocast_enabled(device.type):
        require_resolution(tensor, "locations", known)
    return tensor.double()


def check_times(times: Any, device: torch.device, known: Tensor | None = None) -> Tensor:
    tensor = torch.atleast_1d(as_times(times, known=known)).to(device)
    if tensor.ndim != 1 or not len(tensor):
        raise ValueError(f"times has shape {tuple(tensor.shape)}, expected (times,), not empty.")
    if tensor.requires_grad or has_tangent(tensor):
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
    refuse_tangents(locations, values)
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
