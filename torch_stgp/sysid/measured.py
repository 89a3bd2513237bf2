"""Outputs of finite impulse responses to any measured input.

Here Kt = U κ Uᵀ has no small state, but its rank is at most the order. So the outputs are projected
onto the columns of U, and the small temporal matrix is diagonalised like the spatial one. The cost
is O(order³ + M³ + N M order + order M²).
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_stgp.model import SpatialTemporalGP
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.spectral import Spectrum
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

    def log_prob(self, locations: Any, times: Any, values: Any) -> Tensor:
        prior, data = self._prepare(locations, times, values)
        outputs, noise = data.values[0].detach(), prior.noise
        spatial, temporal = prior.spatial(data.locations), self.cross() @ self.triangle.mT
        projected = self.span.mT @ outputs
        unexplained = (outputs - self.span @ projected).square().sum()
        with torch.no_grad():
            d, basis = prior.decompose(spatial, noise)
            powers, axes, precision = diagonalised(temporal, d)
            z = axes.mT @ projected @ basis
            total = (precision * z**2 - precision.log()).sum()

        def rule(upstream: Tensor) -> Gradients:
            a = precision * z
            in_space = torch.diag(powers @ precision) - a.mT @ (powers[:, None] * a)
            in_time = torch.diag(precision @ d) - (a * d) @ a.mT
            in_noise = ((precision - 1).sum() - a.square().sum()) / noise
            parts = basis @ in_space @ basis.mT, axes @ in_time @ axes.mT, in_noise
            return [upstream * part for part in parts]

        total = with_gradient(total, [spatial, temporal, noise], rule)
        return -(total + unexplained / noise + outputs.numel() * (2 * math.pi * noise).log()) / 2

    def explain(self, spectrum: Spectrum, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Γᵀ C⁻¹ z and the diagonal of Γᵀ C⁻¹ Γ, each (order, M); Γ = cov(outputs, response)."""
        cross = self.cross()
        _, axes, precision = diagonalised(cross @ self.triangle.mT, spectrum.eigenvalues)
        cross, z = axes.mT @ cross, axes.mT @ self.span.mT @ outputs @ spectrum.basis
        return cross.mT @ (precision * z), cross.mT**2 @ precision


def diagonalised(temporal: Tensor, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues and vectors of Kt, and the eigenvalues (order, M) of each C⁻¹."""
    if not torch.isfinite(temporal).all():
        raise ValueError("The kernel of the impulse responses gave NaN or infinity.")
    powers, axes = torch.linalg.eigh(temporal)
    return powers.clamp(min=0), axes, 1 / (1 + powers.clamp(min=0)[:, None] * d.clamp(min=0))
