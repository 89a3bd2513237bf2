"""What GPyTorch lacks for space: a nugget, a network before a kernel, and the Earth."""

from functools import reduce
from operator import add
from typing import Any, Unpack

import gpytorch
import torch
from torch import Tensor

from torch_stgp.kernels.parameters import Number, Options, Parametrised
from torch_stgp.support.spacing import is_half, require_resolution
from torch_stgp.support.tensors import as_tensor

EARTH_RADIUS = 6371.0  # km


def equal_rows(left: Tensor, right: Tensor) -> Tensor:
    """Which rows of (..., P, D) and (..., Q, D) are equal, without holding (P, Q, D)."""
    equal = left[..., :, None, 0] == right[..., None, :, 0]
    for axis in range(1, left.shape[-1]):
        equal &= left[..., :, None, axis] == right[..., None, :, axis]
    return equal


def matrix_of(kernel: Any, left: Tensor, right: Tensor | None = None) -> Tensor:
    """kernel(left, right).to_dense(), without the lazy operators that make torch load SymPy."""
    if type(kernel) is gpytorch.kernels.AdditiveKernel and kernel.active_dims is None:
        return reduce(add, (matrix_of(each, left, right) for each in kernel.kernels))
    with gpytorch.settings.lazily_evaluate_kernels(False):
        return kernel(left, right).to_dense()


class Nugget(Parametrised, gpytorch.kernels.Kernel):
    """A spatial kernel for what a site shares with no neighbour.

    Args:
        variance: The kernel's value where two locations are equal. Elsewhere it is 0.
        active_dims: The columns of the locations to compare. By default all are.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.
    """

    variance = Number()

    def __init__(
        self,
        *,
        variance: float = 1.0,
        active_dims: tuple[int, ...] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(active_dims=active_dims)
        self.declare({"variance": variance}, **options)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        equal = (x1 == x2).all(-1) if diag else equal_rows(x1, x2)
        return self.variance * equal.to(x1.dtype)


class Shared(Parametrised, gpytorch.kernels.Kernel):
    """A spatial kernel for what all places have in common: its `variance`, between any two."""

    variance = Number()

    def __init__(self, *, variance: float = 1.0, **options: Unpack[Options]) -> None:
        super().__init__()
        self.declare({"variance": variance}, **options)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return self.variance * x1.new_ones(*x1.shape[:-1], *(() if diag else x2.shape[-2:-1]))


class Deep(gpytorch.kernels.Kernel):
    """A spatial kernel on a network's features: `base_kernel(network(x), network(x'))`.

    Args:
        network: Maps locations (M, D) to features (M, F). It is learnt with the kernel.
        base_kernel: Any GPyTorch kernel of those features.
    """

    def __init__(self, network: torch.nn.Module, base_kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__()
        self.network, self.base_kernel = network, base_kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left = self.network(x1)
        # Dropout must treat both sides alike, and `active_dims` hands over two equal copies.
        same = x2 is x1 or (torch.equal(x1, x2) and not (x1.requires_grad or x2.requires_grad))
        right = left if same else self.network(x2)
        return self.base_kernel(left, right, diag=diag).to_dense()


def earth_centred(longitude: Any, latitude: Any) -> Tensor:
    """Turn longitudes and latitudes into points in space, on a sphere with a radius of 6,371 km.

    The straight-line distance between these points keeps every kernel valid on the globe, which
    great-circle distance does not.

    Args:
        longitude: (...), in degrees.
        latitude: (...), in degrees.

    Returns:
        (..., 3), in km and in float64.

    Raises:
        ValueError: If a longitude is not finite, or a latitude lies beyond ±90.

    Examples:
        >>> from torch_stgp import earth_centred
        >>> first, second = earth_centred([0, 1], [0, 0])
        >>> round((first - second).norm().item())  # a degree of the equator, in km
        111
    """
    longitude, latitude = as_tensor(longitude, "longitude"), as_tensor(latitude, "latitude")
    angles = torch.stack(torch.broadcast_tensors(longitude, latitude), -1)
    if is_half(angles):
        require_resolution(angles.reshape(-1, 2), "(longitude, latitude)")
    longitude, latitude = longitude.double(), latitude.double()
    if not torch.isfinite(longitude).all():
        raise ValueError("longitude must be finite, got NaN or infinity.")
    if not (valid := latitude.abs() <= 90).all():
        raise ValueError(
            f"latitude must lie within ±90, got {latitude[~valid][0].item():g}. "
            "The order is (longitude, latitude)."
        )
    # One place gets one point, however it is written: -180 or 180, any longitude at a pole.
    east = torch.deg2rad(torch.where(latitude.abs() == 90, 0.0, longitude % 360))
    north = torch.deg2rad(latitude).expand_as(east)
    unit = [north.cos() * east.cos(), north.cos() * east.sin(), north.sin()]
    return EARTH_RADIUS * torch.stack(unit, -1)
