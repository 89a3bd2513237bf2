"""Outputs of finite impulse responses to any measured input.

Here Kt = U κ Uᵀ has no small state, but its rank is at most the order. So the outputs are projected
onto the columns of U, and the small temporal matrix is diagonalised like the spatial one. The cost
is O(order³ + M³ + N M order + order M²).
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.bases import Basis
from torch_stgp.sysid.damped_sine import regressors


class MeasuredInputGP(SpatialTemporalGP):
    """`temporal_kernel` is that of the impulse responses, and `log_prob` that of the outputs."""

    span: Tensor
    triangle: Tensor

    def __init__(self, signal: Tensor, order: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        span, triangle = torch.linalg.qr(regressors(signal, order))
        self.register_buffer("span", span)
        self.register_buffer("triangle", triangle)

    def cross(self) -> Tensor:
        """The covariance of the projected outputs with the impulse response."""
        lags = torch.arange(1, self.triangle.shape[1] + 1, device=self.triangle.device)
        return self.triangle @ self.temporal_kernel(lags)

    def log_prob(
        self, locations: Any, times: Any, values: Any, *, extra_noise: Any = None, mask: Any = None
    ) -> Tensor:
        if extra_noise is not None or mask is not None:
            raise ValueError(
                "With a measured input all outputs count alike: no extra_noise or mask."
            )
        prior = prior_of(self)
        data = prior.admit(locations, times, values)
        outputs, noise = data.values[0].detach(), prior.noise
        basis, temporal = (
            prior.basis(data.locations, data.times, noise),
            self.cross() @ self.triangle.mT,
        )
        projected, d = self.span.mT @ outputs, basis.eigenvalues
        unexplained = (outputs - self.span @ projected).square().sum()
        with torch.no_grad():
            powers, axes, precision = diagonalised(temporal, d)
            z = basis.rotate(axes.mT @ projected)
            total = (precision * z**2 - precision.log()).sum()

        def rule(upstream: Tensor) -> Gradients:
            a, in_space = precision * z, basis.gradient()
            in_space.add_mode_slopes(upstream * powers @ precision)
            in_space.add_kernel_form(-upstream * a, powers[:, None] * a)
            in_space.add_noise_form(-upstream * a, a)
            in_time = torch.diag(precision @ d) - (a * d) @ a.mT
            return *in_space.finish(), upstream * axes @ in_time @ axes.mT

        total = with_gradient(total, [*basis.inputs, temporal], rule)
        return -(total + unexplained / noise + outputs.numel() * (2 * math.pi * noise).log()) / 2

    def explain(self, basis: Basis, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Γᵀ C⁻¹ z and the diagonal of Γᵀ C⁻¹ Γ, each (order, M); Γ = cov(outputs, response)."""
        cross = self.cross()
        _, axes, precision = diagonalised(cross @ self.triangle.mT, basis.eigenvalues)
        cross, z = axes.mT @ cross, basis.rotate(axes.mT @ self.span.mT @ outputs)
        return cross.mT @ (precision * z), cross.mT**2 @ precision


def diagonalised(temporal: Tensor, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues and vectors of Kt, and the eigenvalues (order, M) of each C⁻¹."""
    if not torch.isfinite(temporal).all():
        raise ValueError("The kernel of the impulse responses gave NaN or infinity.")
    powers, axes = torch.linalg.eigh(temporal)
    return powers.clamp(min=0), axes, 1 / (1 + powers.clamp(min=0)[:, None] * d.clamp(min=0))
