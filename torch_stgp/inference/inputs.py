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
    complete: bool  # whether there is no NaN and no extra noise
    extra: Tensor | None = None  # (B, N, M): known variances of noise, and zeros in the gaps

    def extra_variance(self) -> Tensor:
        """(B, N, M): the extra noise, which is infinite in the gaps."""
        extra = self.values.new_zeros(()) if self.extra is None else self.extra
        return torch.where(self.values.isnan(), torch.inf, extra)

    def alike(self) -> list[list[int]]:
        """The members of the batch, grouped by their gaps and their extra noise."""
        if self.complete or len(self.values) == 1:
            return [list(range(len(self.values)))]
        return same_gaps(self.values.isnan() if self.extra is None else self.extra_variance())

    def cut(self, *index: Any) -> "Data":
        """With its values and their extra noise indexed. The caller answers for the rest."""
        extra = None if self.extra is None else self.extra[index]
        return self._replace(values=self.values[index], extra=extra)


def same_gaps(patterns: Tensor) -> list[list[int]]:
    """Group the members of a batch (B, ...) by their pattern."""
    groups: dict[bytes, list[int]] = {}
    for member, pattern in enumerate(patterns.cpu().numpy()):
        groups.setdefault(pattern.tobytes(), []).append(member)
    return list(groups.values())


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


def check_data(
    locations: Any, times: Any, values: Any, device: torch.device, extra_noise: Any = None
) -> Data:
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
    extra = None if extra_noise is None else _check_extra(extra_noise, values)
    return Data(locations, times, flat, values.shape[:-2], dtype, complete and extra is None, extra)


def _check_extra(extra_noise: Any, values: Tensor) -> Tensor | None:
    extra = as_tensor(extra_noise, "extra_noise", values.device)
    if extra.requires_grad or has_tangent(extra):
        raise ValueError("extra_noise requires a gradient, but counts as known. Detach it.")
    try:
        extra = extra.double().expand_as(values).masked_fill(values.isnan(), 0.0)
    except RuntimeError:
        raise ValueError(
            f"extra_noise has shape {tuple(extra.shape)}, which does not broadcast to that of the "
            f"values, {tuple(values.shape)}."
        ) from None
    if (wrong := ~((extra >= 0) & (extra < torch.inf))).any():
        where = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"extra_noise must be a finite variance from 0 up wherever there is a value, but is "
            f"{extra[*where].item()} at {where}."
        )
    return extra.reshape(-1, *values.shape[-2:]) if extra.any() else None


def check_weights(weights: Any, times: int, locations: int, device: torch.device) -> Tensor:
    tensor = as_tensor(weights, "weights", device)
    if tensor.ndim not in (2, 3) or tensor.shape[-2:] != (times, locations) or not tensor.numel():
        raise ValueError(
            f"weights has shape {tuple(tensor.shape)}, expected (sums, times, locations) = "
            f"(K, {times}, {locations})."
        )
    refuse_tangents(tensor)
    _require_finite(tensor, "weights")
    return tensor.double()


def check_count(count: Any) -> int:
    if not isinstance(count, int | numpy.integer) or count < 1:
        raise ValueError(f"count must be a whole number from 1 up, got {count!r}.")
    return int(count)
