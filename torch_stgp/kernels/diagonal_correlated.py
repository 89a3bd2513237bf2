"""The diagonal-correlated kernel for impulse responses."""

from typing import Unpack

from torch import Tensor

from torch_stgp.kernels.base import TemporalKernel, scalar_component
from torch_stgp.kernels.discrete import whole_steps
from torch_stgp.kernels.parameters import Number, Options, with_default_bounds
from torch_stgp.kernels.state_space import Component


class DiagonalCorrelated(TemporalKernel):
    """A prior for impulse responses: `k = variance * decay^((t + t') / 2) * correlation^lag`.

    It has one state, and is not stationary.

    Args:
        variance: The variance at time 0.
        decay: Between 0 and 1: the factor by which the variance falls in each unit of time.
        correlation: Between -1 and 1: that of values one unit of time apart. A negative one needs
            times that are whole numbers apart.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.
    """

    stationary = False
    variance = Number()
    decay = Number()
    correlation = Number()

    def __init__(
        self,
        *,
        variance: float = 1.0,
        decay: float = 0.9,
        correlation: float = 0.5,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        self.declare(
            {"variance": variance, "decay": decay, "correlation": correlation},
            **with_default_bounds(options, decay=(0.0, 1.0), correlation=(-1.0, 1.0)),
        )

    def _correlation_at(self, lag: Tensor) -> Tensor:
        if (lag != lag.round()).any() and self.correlation < 0:
            lag = whole_steps(lag, "DiagonalCorrelated with a negative correlation").to(lag)
        return self.correlation**lag

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        return self.variance * self.decay ** (earlier + lag / 2) * self._correlation_at(lag)

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        transition = self.decay ** (steps / 2) * self._correlation_at(steps)
        return [scalar_component(transition, self.variance * self.decay**times)]
