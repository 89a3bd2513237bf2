"""One local optimisation, which stops by itself and leaves the model at the best point seen."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_stgp import objectives
from torch_stgp.inference.inputs import Data
from torch_stgp.inference.smoother import condition
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.training import starts
from torch_stgp.training.loss import in_nats, log_prior, observed_cells
from torch_stgp.training.optimizers import build_optimizer

# A hyperparameter may move e^20 from its start. Beyond that lie only degenerate optima, such as
# zero noise on constant data, and a penalty holds it back.
_LEASH = 20.0


class Descent:
    """L-BFGS with a line search, on an exact loss."""

    method, patience = "lbfgs", 1  # patience: the steps over which the gain is measured

    def __init__(self, gp: SpatialTemporalGP, objective: str, data: Data, bar: Any) -> None:
        self.gp, self.objective, self.data, self.bar = gp, objective, data, bar
        self.converged, self.evaluations, self.cells = False, 0, observed_cells(data.values)
        self.best, self._best_point = math.inf, starts.current(gp)
        self.learnt = [each for each in gp.parameters() if each.requires_grad]
        self._anchors = [
            (raw, raw.detach().clone())
            for module in gp.modules()
            for name, raw in module.named_parameters(recurse=False)
            if hasattr(module, f"{name}_constraint")
        ]

    def _loss(self, cost: Tensor) -> Tensor:
        penalty = sum(
            ((raw - at).abs() - _LEASH).relu().square().sum() for raw, at in self._anchors
        )
        return (cost - log_prior(self.gp)) / self.cells + penalty

    def _record(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise ValueError("The objective is not finite. Check the starting values.")
        self.evaluations += 1
        if loss < self.best:
            self.best, self._best_point = loss, starts.current(self.gp)
        self.bar.set_postfix_str(f"loss {self.best:.6f}", refresh=False)
        self.bar.update()

    def evaluate(self) -> Any:
        self.gp.zero_grad()
        try:
            cost = objectives.by_name(self.objective)(self.gp, *self.data[:3])
            loss = self._loss(in_nats(self.objective, cost, self.cells))
            self._record(loss.item())
        except ValueError:
            if not self.evaluations:
                raise
            # A trial step went too far. From a high, flat loss the line search retreats.
            return self.best + 1.0
        loss.backward()
        return loss

    def run(self, tolerance: float, max_steps: int) -> None:
        optimizer, history = build_optimizer(self.method, self.learnt), [math.inf]
        while not self.converged and len(history) <= max_steps:
            optimizer.step(self.evaluate)
            history.append(self.best)
            if len(history) > self.patience:
                self.converged = history[-1 - self.patience] - self.best <= tolerance
        self.gp.zero_grad()
        starts.move_to(self.gp, self._best_point)


def rough(settings: GapSettings | None) -> GapSettings:
    full = settings or GapSettings()
    return replace(full, tolerance=max(full.tolerance, 1e-3), probes=min(full.probes, 2))


class EstimatedDescent(Descent):
    """For many gaps, where the gradient is far cheaper than the loss.

    The loss is followed from zero, by integrating the gradient along the path.
    """

    method, patience = "bounded_lbfgs", 4

    def __init__(self, gp: SpatialTemporalGP, objective: str, data: Data, bar: Any) -> None:
        super().__init__(gp, objective, data, bar)
        self._last: tuple[Tensor, Tensor, float] | None = None
        self._warm_starts: dict[int, WarmStart] = {}

    def evaluate(self) -> Any:
        self.gp.zero_grad()
        prior = prior_of(self.gp, rough(self.gp.gaps), self._warm_starts)
        groups = condition(prior, self.data)
        loss = self._loss(-torch.cat([group.log_prob() for group in groups]).sum())
        loss.backward()
        learnt = [(each.detach(), each.grad) for each in self.learnt if each.grad is not None]
        point, slope = (
            torch.cat([t.flatten() for t in side]) for side in zip(*learnt, strict=True)
        )
        before, earlier, level = self._last or (point, slope, 0.0)
        self._last = point, slope, level + ((slope + earlier) @ (point - before)).item() / 2
        self._record(self._last[2])
        return loss
