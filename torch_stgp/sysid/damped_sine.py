"""The three-state realisation of a system's response to a damped sine."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_stgp.kernels import Component, DiagonalCorrelated, TemporalKernel
from torch_stgp.kernels.discrete import matrix_powers, whole_steps


@dataclass(frozen=True)
class DampedSine:
    """The input signal `u[n] = exp(-damping n) sin(frequency n)`, from n = 0 on.

    Attributes:
        damping: The rate at which it fades, for each sample.
        frequency: In radians for each sample.
    """

    damping: float
    frequency: float

    def samples(self, count: int) -> Tensor:
        n = torch.arange(count, dtype=torch.float64)
        return torch.exp(-self.damping * n) * torch.sin(self.frequency * n)


def regressors(signal: Tensor, order: int) -> Tensor:
    """U (N, order) with U[n, k - 1] = signal[n - k], and zero before the signal starts."""
    return torch.nn.functional.pad(signal, (order, 0)).unfold(0, order, 1)[:-1].flip(1)


class DampedSineResponse(TemporalKernel):
    """The kernel of y[n] = sum over k >= 1 of g[k] u[n - k], where g has the kernel `response`.

    The state is g[n], and the two states of the oscillator that it drives. Times count samples.
    """

    stationary = False

    def __init__(self, response: DiagonalCorrelated, signal: DampedSine) -> None:
        super().__init__()
        self.response, self.signal = response, signal

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        first, second = _samples(earlier), _samples(earlier + lag)
        count = int(second.max()) + 1
        inputs = regressors(self.signal.samples(count).to(lag.device), count)
        lags = torch.arange(1, count + 1, device=lag.device)
        return (inputs @ self.response(lags) @ inputs.mT)[first, second]

    def diagonal(self, times: Tensor) -> Tensor:
        return self.components(torch.zeros_like(times), times.double())[0].covariance[:, 2, 2]

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        samples, response = _samples(times), self.response
        fade, angle = math.exp(-self.signal.damping), self.signal.frequency
        cos, sin = fade * math.cos(angle), fade * math.sin(angle)
        shock, (first, _, last) = times.new_tensor([1, 1, 0]), times.new_ones(3).diag()
        transition = times.new_tensor([[0, 0, 0], [0, cos, -sin], [0, sin, cos]])
        transition = transition + response.decay.sqrt() * response.correlation * shock.outer(first)

        # The state's covariance is a running sum over past shocks, taken here by doubling.
        n = torch.arange(int(samples.max()) + 1, device=times.device)
        fresh = (n > 0) * (1 - (n > 1) * response.correlation**2)
        covariances = (response.variance * response.decay**n * fresh)[:, None, None] * shock.outer(
            shock
        )
        power, shift = transition, 1
        while shift < len(n):
            carried = covariances[shift:] + power @ covariances[:-shift] @ power.mT
            covariances, power, shift = (
                torch.cat([covariances[:shift], carried]),
                power @ power,
                2 * shift,
            )
        return [Component(last, matrix_powers(transition, _samples(steps)), covariances[samples])]


def _samples(times: Tensor) -> Tensor:
    if (times < 0).any():
        raise ValueError("DampedSineResponse starts at time 0, but got an earlier one.")
    return whole_steps(times.double(), "DampedSineResponse")
