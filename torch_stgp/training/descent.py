"""One local optimisation, which stops by itself."""

import math
from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from torch_stgp import objectives
from torch_stgp.inference.inputs import Data
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.support import progress
from torch_stgp.training import starts
from torch_stgp.training.loss import in_nats, log_prior, observed_cells
from torch_stgp.training.optimizers import build_optimizer

# A hyperparameter may move e^20 from its start. Beyond that lie only degenerate optima, such as
# zero noise on constant data, and a penalty holds it back.
_LEASH = 20.0


class Descent(ABC):
    """One run from the model's present values. It leaves the model at its end."""

    method: str
    _largest_gain = 0.0

    def __init__(self, gp: SpatialTemporalGP, objective: str, data: Data) -> None:
        self.gp, self.objective, self.data = gp, objective, data
        self.evaluations, self.cells = 0, observed_cells(data.values)
        self.shortfall = ""  # why it has not converged
        self.learnt = [each for each in gp.parameters() if each.requires_grad]
        self._anchors = [
            (raw, raw.detach().clone())
            for module in gp.modules()
            for name, raw in module.named_parameters(recurse=False)
            if hasattr(module, f"{name}_constraint")
        ]

    def loss(self, nats: Tensor) -> Tensor:
        """For each cell, with priors and the leash."""
        strays = (((raw - at).abs() - _LEASH).relu() for raw, at in self._anchors)
        return (nats - log_prior(self.gp)) / self.cells + sum(s.square().sum() for s in strays)

    def count(self, finite: bool) -> None:
        if not finite:
            raise ValueError("The objective is not finite. Check the starting values.")
        self.evaluations += 1

    def gained(self, gain: float, tolerance: float) -> None:
        """Show how near the gain of the last steps has come to the `tolerance`."""
        self._largest_gain = max(self._largest_gain, gain if math.isfinite(gain) else 0.0)
        progress.converging(self._largest_gain, gain, tolerance)

    @abstractmethod
    def run(self, tolerance: float, max_steps: int) -> None:
        """Stop when the loss gains no more than `tolerance`."""


class ExactDescent(Descent):
    """L-BFGS with a line search. It ends at the best point seen."""

    method, _best = "lbfgs", math.inf

    @progress.task()
    def run(self, tolerance: float, max_steps: int) -> None:
        optimizer = build_optimizer(self.method, self.learnt)
        for _ in range(max_steps):
            before = self._best
            optimizer.step(self._evaluate)
            self.gained(before - self._best, tolerance)
            if before - self._best <= tolerance:
                break
        else:
            self.shortfall = f"was still improving after max_steps={max_steps}"
        starts.move_to(self.gp, self._best_point)

    def _evaluate(self) -> Any:
        self.gp.zero_grad()
        try:
            cost = objectives.by_name(self.objective, self.data.extra)(self.gp, *self.data[:3])
            loss = self.loss(in_nats(self.objective, cost, self.cells))
            self.count(math.isfinite(value := loss.item()))
        except ValueError:
            if not self.evaluations:
                raise
            # A trial step went too far. From a high, flat loss the line search retreats.
            return self._best + 1.0
        if value < self._best:
            self._best, self._best_point = value, starts.current(self.gp)
            progress.reached(0.0, f"loss {value:.6f}")
        loss.backward(inputs=self.learnt)
        return value
