"""What learning minimises."""

import math

import torch
from torch import Tensor

from torch_stgp.kernels import ByScale


def observed_cells(values: Tensor) -> int:
    return values.numel() - int(values.isnan().sum())


def in_nats(objective: str, cost: Tensor, cells: int) -> Tensor:
    """GCV and SURE become n/2 times their logarithm, which has the likelihood's scale."""
    return cost if objective == "mlm" else cells / 2 * cost.clamp(min=math.ulp(0.0)).log()


def log_prior(model: torch.nn.Module) -> Tensor | float:
    """The sum of all GPyTorch priors in `model`, less its penalties. A kernel counts once."""
    penalty = sum(each.penalty() for each in model.modules() if isinstance(each, ByScale))
    return -penalty + sum(
        prior.log_prob(closure(module)).sum()
        for module in model.modules()
        for prior, closure, _ in getattr(module, "_priors", {}).values()
        if prior is not None
    )
