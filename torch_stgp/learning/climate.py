"""Each station's level and cycles, by least squares."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def cycles_in(times: Tensor, periods: Sequence[float]) -> list[float]:
    """The lengths of the first two harmonics of each period, if sorted `times` can show them."""
    if len(times) < 2:
        return []
    step, span = times.diff().median().item(), (times[-1] - times[0]).item()
    harmonics = [period / k for period in periods if span >= 0.75 * period for k in (1, 2)]
    return [length for length in harmonics if length >= 2 * step]


def regressors(times: Tensor, cycles: Sequence[float]) -> Tensor:
    """(N, 1 + 2 cycles): a constant, then a cosine and a sine for each."""
    phases = [2 * math.pi * times.double() / length for length in cycles]
    waves = [wave for phase in phases for wave in (phase.cos(), phase.sin())]
    return torch.stack([torch.ones_like(times).double(), *waves], 1)


def coefficients(design: Tensor, values: Tensor) -> Tensor:
    """(P, M), for a `design` (N, P). A short record leans on the fit of all stations together."""
    seen, size = (~values.isnan()).double(), design.shape[1]
    grams = (seen.mT @ (design[:, :, None] * design[:, None]).flatten(1)).unflatten(1, (size, size))
    centre, ridge = values.nanmean(), torch.eye(size, dtype=design.dtype)
    targets = (values - centre).nan_to_num(0.0).mT @ design
    pooled = torch.linalg.solve(grams.sum(0) + ridge, targets.sum(0))
    own = torch.linalg.solve(grams + ridge, targets + pooled)
    return (own + centre * ridge[0]).mT
