"""A Matérn kernel whose reach depends on direction and on elevation."""

import math
from typing import Any, Unpack

import gpytorch
import torch
from gpytorch.constraints import Interval
from torch import Tensor

from torch_stgp.kernels.matern import matern_shape
from torch_stgp.kernels.parameters import Hyperparameter, Number, Options, Parametrised
from torch_stgp.support.tensors import as_tensor


class Anisotropic(Parametrised, gpytorch.kernels.Kernel):
    """A Matérn kernel of linearly mapped coordinates, and so valid on the sphere too.

    Args:
        frame: (D, D) with orthonormal rows. The plane of the first two is stretched.
        reach: The lengthscale, as a geometric mean over the directions of that plane.
        stretch: s (cos 2a, sin 2a), for a reach that is exp(2s) times longer at the angle a from
            the first row than across it.
        height: The lengthscale of a further coordinate, the elevation, if there is one.
    """

    reach = Number()
    height = Number()
    stretch = Hyperparameter()
    frame: Tensor

    def __init__(
        self,
        frame: Any,
        *,
        nu: float = 0.5,
        reach: float = 1.0,
        stretch: Any = (0.0, 0.0),
        height: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, got {nu}.")
        self.nu, self.elevated = nu, height is not None
        self.register_buffer("frame", as_tensor(frame, "frame").detach().double().clone())
        values = {"reach": reach, "stretch": stretch} | ({"height": height} if height else {})
        options["constraints"] = {"stretch": Interval(-2, 2), **(options.get("constraints") or {})}
        self.declare(values, **options)

    def features(self, locations: Tensor) -> Tensor:
        """Coordinates in which the kernel is round, with a lengthscale of one."""
        size = len(self.frame)
        if locations.shape[-1] != size + self.elevated:
            raise ValueError(
                f"locations must have {size} coordinates{' and an elevation' * self.elevated}, got "
                f"{locations.shape[-1]} columns."
            )
        mapping = self.frame / self.reach
        if size > 1:
            a, b = self.stretch
            squeeze = torch.linalg.matrix_exp(-torch.stack([a, b, b, -a]).view(2, 2))
            mapping = torch.cat([squeeze @ mapping[:2], mapping[2:]])
        if self.elevated:
            mapping = torch.block_diag(mapping, 1 / self.height)
        return locations @ mapping.mT

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left, right = self.features(x1), self.features(x2)
        if diag:
            distances = torch.linalg.vector_norm(left - right, dim=-1)
        else:  # inner products would blur near points, where a rough kernel is steepest
            distances = torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")
        return matern_shape(self.nu, math.sqrt(2 * self.nu) * distances)
