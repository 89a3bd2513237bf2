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
    times: Tensor  # (N,), or (B, N) if each member has its own: int64 or float64
    values: Tensor  # (B, N, M) float64
    batch_shape: torch.Size  # the leading axes that B stands for
    dtype: torch.dtype  # of results
    complete: bool  # whether there is no NaN and no extra noise
    extra: Tensor | None = None  # (B, N, M): known variances of noise, and zeros in the gaps

    @property
    def tracks_extra(self) -> bool:
        """Whether the extra noise wants a gradient."""
        return self.extra is not None and self.extra.requires_grad

    def extra_variance(self) -> Tensor:
        """(B, N, M): the extra noise, which is infinite in the gaps. It has no gradient."""
        extra = self.values.new_zeros(()) if self.extra is None else self.extra.detach()
        return torch.where(self.values.isnan(), torch.inf, extra)

    def alike(self) -> list[list[int]]:
        """The members of the batch, grouped by the covariance of their values."""
        if self.times.ndim == 2 or self.tracks_extra:
            return [[member] for member in range(len(self.values))]
        if self.complete or len(self.values) == 1:
            return [list(range(len(self.values)))]
        return same_gaps(self.values.isnan() if self.extra is None else self.extra_variance())

    def as_likelihood(self, sums: Tensor) -> Tensor:
        """(B,) in the shape of the batch. Under autocast it is at least float32, as losses are."""
        autocast = torch.is_autocast_enabled(sums.device.type)
        dtype = torch.promote_types(self.dtype, torch.float32) if autocast else self.dtype
        return (sums.reshape(self.batch_shape) if sums.ndim else sums).to(dtype)

    def detached(self) -> "Data":
        extra = None if self.extra is None else self.extra.detach()
        locations, values = self.locations.detach(), self.values.detach()
        return self._replace(locations=locations, values=values, extra=extra)

    def cut(self, *index: Any) -> "Data":
        """With its values and their extra noise indexed. The caller answers for the rest."""
        extra = None if self.extra is None else self.extra[index]
        return self._replace(values=self.values[index], extra=extra)


def require_shared_times(data: Data, job: str) -> None:
    if data.times.ndim > 1:
        raise ValueError(f"{job} needs times of shape (N,), which all panels of a batch share.")


def same_gaps(patterns: Tensor) -> list[list[int]]:
    """Group the members of a batch (B, ...) by their pattern."""
    groups: dict[bytes, list[int]] = {}
    for member, pattern in enumerate(patterns.cpu().numpy()):
        groups.setdefault(pattern.tobytes(), []).append(member)
    return list(groups.values())


def require_everywhere(valid: Tensor, tensor: Tensor, rule: str, hint: str = "") -> None:
    """Name the first entry of `tensor` that is not `valid`, with the `rule` that it breaks."""
    if not valid.all():
        where = (~valid).nonzero()[0].tolist()
        raise ValueError(f"{rule}, got {tensor[*where].item()} at {where}. {hint}".strip())


def _require_finite(tensor: Tensor, name: str) -> None:
    require_everywhere(tensor.isfinite(), tensor, f"{name} must be finite and not masked")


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


def check_times(
    times: Any, device: torch.device, known: Tensor | None = None, batch: torch.Size | None = None
) -> Tensor:
    """(N,). Given the shape of a `batch`, also (B, N) from times that broadcast to it."""
    tensor = torch.atleast_1d(as_times(times, known=known)).to(device)
    shape, leading = tuple(tensor.shape), tensor.shape[:-1]
    sizes = zip(reversed(leading), reversed(batch or ()), strict=False)
    broadcasts = len(leading) <= len(batch or ()) and all(n in (1, whole) for n, whole in sizes)
    if not (broadcasts and tensor.numel()):
        own = f" or {(*batch, 'times')}".replace("'", "") if batch else ""
        raise ValueError(f"times has shape {shape}, expected (times,){own}, not empty.")
    if tensor.requires_grad or has_tangent(tensor):
        raise ValueError("times requires a gradient, but the model has none in time. Detach it.")
    _require_finite(tensor, "times")
    return tensor.expand(*batch, -1).reshape(-1, shape[-1]) if batch and leading else tensor


def broadcast(tensor: Tensor, name: str, like: Tensor, other: str = "values") -> Tensor:
    try:
        return tensor.expand_as(like)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to that of the "
            f"{other}, {tuple(like.shape)}."
        ) from None


def check_mask(mask: Any, values: Tensor) -> Tensor:
    """True or false, in the shape of the `values`."""
    tensor = as_tensor(mask, "mask", values.device)
    if tensor.dtype != torch.bool and ((tensor != 0) & (tensor != 1)).any():
        raise ValueError("mask must hold only true and false, or ones and zeros: it is no weight.")
    return broadcast(tensor.bool(), "mask", values)


def masked(values: Tensor, mask: Any) -> Tensor:
    """With NaN where the `mask` is false. Anywhere else NaN is an error, and no gap."""
    seen = check_mask(mask, values)
    require_everywhere(
        ~seen | values.isfinite(),
        values,
        "values must be finite where mask is true",
        "If a network made them, it has diverged.",
    )
    # A sum saves no tensor, so a posterior can still take several backward passes through it.
    return values + torch.where(seen, 0.0, torch.nan).to(torch.result_type(values, 0.0))


def check_data(
    locations: Any,
    times: Any,
    values: Any,
    device: torch.device,
    extra_noise: Any = None,
    mask: Any = None,
    own_times: bool = False,
) -> Data:
    """With `own_times`, each member of a batch may have its own."""
    locations, values = check_locations(locations, device), as_tensor(values, "values", device)
    times = check_times(times, device, batch=values.shape[:-2] if own_times else None)
    expected = times.shape[-1], len(locations)
    if values.shape[-2:] != expected or not values.numel():
        hint = " Transpose it?" if values.shape[-2:] == expected[::-1] else ""
        raise ValueError(
            f"values has shape {tuple(values.shape)}, expected (..., times, locations) = "
            f"(..., {expected[0]}, {expected[1]}).{hint}"
        )
    refuse_tangents(locations, values)
    dtype = values.dtype if values.is_floating_point() else torch.float64
    values = values if mask is None else masked(values.double(), mask)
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
    refuse_tangents(extra)
    extra = broadcast(extra.double(), "extra_noise", values).clone(
        memory_format=torch.contiguous_format
    )
    with torch.no_grad():  # which saves no tensor, as in `masked`. No gradient arrives in the gaps
        extra.masked_fill_(values.isnan(), 0.0)
    if (wrong := ~((extra >= 0) & (extra < torch.inf))).any():
        where = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"extra_noise must be a finite variance from 0 up wherever there is a value, but is "
            f"{extra[*where].item()} at {where}."
        )
    return extra.reshape(-1, *values.shape[-2:]) if extra.requires_grad or extra.any() else None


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
