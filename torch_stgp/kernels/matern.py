"""Kernels that forget the past: the Matérn family and its limit of no memory."""

import math
from typing import Unpack

import torch
from torch import Tensor

from torch_stgp.kernels.base import TemporalKernel, scalar_component
from torch_stgp.kernels.parameters import Number, Options
from torch_stgp.kernels.state_space import Component

# With time in units of lengthscale / sqrt(2 nu), the state is f and its derivatives, and obeys
# dx/dt = (J - I) x + noise. J is nilpotent, so the series of exp(J t) ends. For each nu: J, and
# the stationary covariance. These units keep every entry near 1 at any lengthscale.
_SYSTEMS: dict[float, tuple[list[list[float]], list[list[float]]]] = {
    1.5: ([[1, 1], [-1, -1]], [[1, 0], [0, 1]]),
    2.5: ([[1, 1, 0], [0, 1, 1], [-1, -3, -2]], [[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]]),
}


def matern_shape(nu: float, s: Tensor) -> Tensor:
    """The correlation at a distance of s times lengthscale / sqrt(2 nu)."""
    if nu == 0.5:
        return torch.exp(-s)
    return (1 + s if nu == 1.5 else 1 + s + s**2 / 3) * torch.exp(-s)


class Matern(TemporalKernel):
    """The Matérn kernel, defined as in GPyTorch. It has nu + ½ states.

    Args:
        nu: The smoothness: 0.5 (rough), 1.5 or 2.5 (smooth). It is not learnt.
        variance: The variance at any one time.
        lengthscale: About how long the process remembers, in the units of the times.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.

    Raises:
        ValueError: If `nu` is any other number.
    """

    variance = Number()
    lengthscale = Number()

    def __init__(
        self,
        *,
        nu: float = 2.5,
        variance: float = 1.0,
        lengthscale: float = 1.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, got {nu}.")
        self.nu = nu
        self.declare({"variance": variance, "lengthscale": lengthscale}, **options)

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        s = math.sqrt(2 * self.nu) * lag / self.lengthscale
        return self.variance * matern_shape(self.nu, s)

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        s = math.sqrt(2 * self.nu) * steps / self.lengthscale
        if self.nu == 0.5:
            return [scalar_component(torch.exp(-s), self.variance)]
        nilpotent, stationary = (steps.new_tensor(matrix) for matrix in _SYSTEMS[self.nu])
        identity = torch.eye(len(nilpotent), dtype=steps.dtype, device=steps.device)
        s = s[:, None, None]
        series = identity + s * nilpotent
        if self.nu == 2.5:
            series = series + s**2 / 2 * (nilpotent @ nilpotent)
        return [Component(identity[0], torch.exp(-s) * series, self.variance * stationary)]


class Exponential(Matern):
    """A rough process that forgets: `k = variance * exp(-lag / lengthscale)`. It has one state.

    Args:
        variance: The variance at any one time.
        lengthscale: The lag at which the correlation has fallen to 1/e.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.
    """

    def __init__(
        self, *, variance: float = 1.0, lengthscale: float = 1.0, **options: Unpack[Options]
    ) -> None:
        super().__init__(nu=0.5, variance=variance, lengthscale=lengthscale, **options)


class White(TemporalKernel):
    """A field that is correlated in space, and new at every time. It has one state.

    Args:
        variance: The kernel's value at equal times. At any others it is 0.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.
    """

    variance = Number()

    def __init__(self, *, variance: float = 1.0, **options: Unpack[Options]) -> None:
        super().__init__()
        self.declare({"variance": variance}, **options)

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        return self.variance * (lag == 0).to(lag)

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        return [scalar_component((steps == 0).to(steps), self.variance)]
