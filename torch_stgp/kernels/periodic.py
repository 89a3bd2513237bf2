"""Periodic kernels: weighted sums of cosines, each realised as a rotation."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_stgp.kernels.base import TemporalKernel, scalar_component
from torch_stgp.kernels.parameters import Hyperparameter, Number, Options, with_default_bounds
from torch_stgp.kernels.state_space import Component
from torch_stgp.support.tensors import as_tensor


class _Harmonics(TemporalKernel):
    """k = variance * sum over j of weight[j] * cos(2 pi j lag / period)."""

    variance = Number()
    period = Number()

    def __init__(self, values: dict[str, Any], learn_period: bool, options: Options) -> None:
        super().__init__()
        given = options.get("fixed")
        fixed = [given] if isinstance(given, str) else list(given or ())
        nothing_fixed = given is not None and not fixed
        if not (learn_period or nothing_fixed):
            fixed.append("period")
        options["fixed"] = fixed
        self.declare(values, **options)

    def _weights(self) -> dict[int, Tensor | float]:
        raise NotImplementedError

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        phase = 2 * math.pi * lag / self.period
        return self.variance * sum(w * torch.cos(j * phase) for j, w in self._weights().items())

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        phase, variance = 2 * math.pi * steps / self.period, self.variance
        identity = torch.eye(2, dtype=steps.dtype, device=steps.device)
        parts = []
        for j, weight in self._weights().items():
            if j == 0:
                parts.append(scalar_component(torch.ones_like(steps), variance * weight))
                continue
            cos, sin = torch.cos(j * phase), torch.sin(j * phase)
            rotation = torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))
            parts.append(Component(identity[0], rotation, variance * weight * identity))
        return parts


class Cosine(_Harmonics):
    """A pure cycle: `k = variance * cos(2π lag / period)`. It has two states.

    Args:
        variance: The variance at any one time.
        period: The length of the cycle, in the units of the times.
        learn_period: Whether to learn the period. `fixed=()` also frees it.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.
    """

    def __init__(
        self,
        *,
        variance: float = 1.0,
        period: float = 1.0,
        learn_period: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"variance": variance, "period": period}, learn_period, options)

    def _weights(self) -> dict[int, Tensor | float]:
        return {1: 1.0}


class _Shares(Hyperparameter):
    """Positive numbers that are scaled to sum to one."""

    def decode(self, module: Any, raw: Tensor) -> Tensor:
        shares = super().decode(module, raw)
        return shares / shares.sum()


class Seasonal(_Harmonics):
    """A cycle of any shape: a constant plus cosines. It has 2 * harmonics + 1 states.

    Args:
        variance: The variance at any one time.
        period: The length of the cycle, in the units of the times.
        harmonics: The number of cosines. Cosine j repeats j times in a period.
        shares: (harmonics + 1,): how the variance is split, the constant first. The shares are
            scaled to sum to 1, and are learnt. By default they start equal.
        learn_period: Whether to learn the period. `fixed=()` also frees it.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.

    Raises:
        ValueError: If `harmonics` is no positive whole number, or `shares` has another length.
    """

    shares = _Shares()

    def __init__(
        self,
        *,
        variance: float = 1.0,
        period: float = 1.0,
        harmonics: int = 2,
        shares: Sequence[float] | None = None,
        learn_period: bool = False,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(harmonics, int) or harmonics < 1:
            raise ValueError(f"harmonics must be a whole number from 1 up, got {harmonics!r}.")
        if shares is None:
            shares = [1 / (harmonics + 1)] * (harmonics + 1)
        if as_tensor(shares, "shares").shape != (harmonics + 1,):
            raise ValueError(f"shares needs harmonics + 1 = {harmonics + 1} entries, got {shares}.")
        values = {"variance": variance, "period": period, "shares": shares}
        super().__init__(values, learn_period, options)
        self.harmonics = harmonics

    def _weights(self) -> dict[int, Tensor | float]:
        return dict(enumerate(self.shares.unbind()))


class TaylorPeriodic(_Harmonics):
    """The periodic kernel `variance * exp(-2 c sin²(π lag / period))`, expanded to second order.

    Zhang et al. call it TE2. It has five states.

    Args:
        variance: The variance at any one time.
        c: Between 0 and 1. The larger it is, the more of the variance lies in the cycle.
        period: The length of the cycle, in the units of the times.
        learn_period: Whether to learn the period. `fixed=()` also frees it.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.
    """

    c = Number()

    def __init__(
        self,
        *,
        variance: float = 1.0,
        c: float = 0.5,
        period: float = 1.0,
        learn_period: bool = False,
        **options: Unpack[Options],
    ) -> None:
        values = {"variance": variance, "c": c, "period": period}
        super().__init__(values, learn_period, with_default_bounds(options, c=(0.0, 1.0)))

    def _weights(self) -> dict[int, Tensor | float]:
        c = self.c
        return {0: 1 - c + 0.75 * c**2, 1: c - c**2, 2: c**2 / 4}
