"""The optimisers of `fit` and `GPModule`."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

LEARNING_RATES = {"lbfgs": 1.0, "adam": 0.05, "bounded_lbfgs": 1.0, "sgd": 0.1}


class _LBFGS(torch.optim.LBFGS):
    # Torch's own guards against its compiler by importing it, which takes longer than a small fit.
    add_param_group = inspect.unwrap(torch.optim.LBFGS.add_param_group)


def build_optimizer(name: str, learnt: list[Any], rate: float | None = None) -> Optimizer:
    rate = LEARNING_RATES[name] if rate is None else rate
    if name == "lbfgs":
        return _LBFGS(learnt, rate, 8, 50, tolerance_change=1e-12, line_search_fn="strong_wolfe")
    kinds: Any = {"bounded_lbfgs": BoundedLBFGS, "adam": torch.optim.Adam, "sgd": torch.optim.SGD}
    return kinds[name](learnt, rate)


class BoundedLBFGS(torch.optim.LBFGS):
    """One evaluation a step, and no parameter moves by more than `lr`.

    With fixed probes the gradient is smooth, so its differences still show the curvature. But it is
    not exactly the slope of the estimated loss, which would mislead a line search. A bound on the
    step takes the search's place.
    """

    def __init__(self, params: list[Any], lr: float = 1.0) -> None:
        super().__init__(params, max_iter=1, history_size=30)
        self.param_groups[0]["bound"] = lr

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        group = self.param_groups[0]
        before = [parameter.clone() for parameter in group["params"]]
        loss = super().step(closure)
        moves = [now - then for now, then in zip(group["params"], before, strict=True)]
        largest = max(move.abs().max().item() for move in moves)
        if largest > group["bound"]:
            shrink = group["bound"] / largest
            for parameter, move in zip(group["params"], moves, strict=True):
                parameter -= (1 - shrink) * move
            self.state[group["params"][0]]["t"] *= shrink  # the step length that L-BFGS remembers
        return loss
