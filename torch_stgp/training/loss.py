"""What learning minimises."""

import torch
from torch import Tensor


def log_prior(model: torch.nn.Module) -> Tensor | float:
    """The sum of all GPyTorch priors in `model`. A kernel that is used twice counts once."""
    return sum(
        prior.log_prob(closure(module)).sum()
        for module in model.modules()
        for prior, closure, _ in getattr(module, "_priors", {}).values()
        if prior is not None
    )
