"""One local optimisation on Lightning, which stops by itself and prints only its progress."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from lightning_fabric.utilities.warnings import PossibleUserWarning
from torch import Tensor
from tqdm.auto import tqdm

from torch_stgp.lightning import GPModule
from torch_stgp.lightning.datamodule import single_items
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.training import starts

# A hyperparameter may move e^20 from its start. Beyond that lie only degenerate optima, such as
# zero noise on constant data, and a penalty holds it back.
_LEASH = 20.0


class Descent(GPModule):
    """L-BFGS with a line search, on an exact loss."""

    method, patience = "lbfgs", 1  # patience: the steps over which the gain is measured

    def __init__(self, gp: SpatialTemporalGP, objective: str, tolerance: float, bar: Any) -> None:
        super().__init__(gp, objective, optimizer=self.method)
        self.tolerance, self.bar, self.converged, self.evaluations = tolerance, bar, False, 0
        self.best, self._best_point, self._history = math.inf, starts.current(gp), [math.inf]
        self._anchors = [
            (raw, raw.detach().clone())
            for module in gp.modules()
            for name, raw in module.named_parameters(recurse=False)
            if hasattr(module, f"{name}_constraint")
        ]

    def _penalty(self) -> Any:
        return sum(((raw - at).abs() - _LEASH).relu().square().sum() for raw, at in self._anchors)

    def _record(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise ValueError("The objective is not finite. Check the starting values.")
        self.evaluations += 1
        if loss < self.best:
            self.best, self._best_point = loss, starts.current(self.gp)
        self.bar.set_postfix_str(f"loss {self.best:.6f}", refresh=False)
        self.bar.update()

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        try:
            loss = self.loss(batch) + self._penalty()
            self._record(loss.item())
        except ValueError:
            if not self.evaluations:
                raise
            # A trial step went too far. From a high, flat loss the line search retreats.
            flat = 0 * torch.stack([each.nan_to_num().sum() for each in self.parameters()]).sum()
            return flat + self.best + 1.0
        return loss

    def on_train_epoch_end(self) -> None:
        self._history.append(self.best)
        if len(self._history) > self.patience:
            self.converged = self._history[-1 - self.patience] - self.best <= self.tolerance
            self.trainer.should_stop = self.converged

    def run(self, batch: Sequence[Tensor], max_steps: int) -> None:
        """Leave the model at the best point seen."""
        device = self.gp.raw_noise.device
        with _quiet_lightning(), torch.enable_grad():
            pl.Trainer(
                accelerator="cuda" if device.type == "cuda" else "cpu",
                devices=[device.index or 0] if device.type == "cuda" else 1,
                plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
                max_epochs=max_steps,
                limit_val_batches=0,
                barebones=True,
            ).fit(self, single_items([tuple(batch)]))
        self.gp.to(device).zero_grad()
        starts.move_to(self.gp, self._best_point)


class EstimatedDescent(Descent):
    """For many gaps, where the gradient is far cheaper than the loss.

    The loss is followed from zero, by integrating the gradient along the path.
    """

    method, patience = "bounded_lbfgs", 4
    _last: tuple[Tensor, Tensor, float] | None = None

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        return self.loss(batch) + self._penalty()

    def on_after_backward(self) -> None:
        learnt = [(each.detach(), each.grad) for each in self.parameters() if each.grad is not None]
        point, slope = (
            torch.cat([t.flatten() for t in side]) for side in zip(*learnt, strict=True)
        )
        before, earlier, level = self._last or (point, slope, 0.0)
        self._last = point, slope, level + ((slope + earlier) @ (point - before)).item() / 2
        self._record(self._last[2])

    def run(self, batch: Sequence[Tensor], max_steps: int) -> None:
        self.gp._warm_starts = {}
        try:
            super().run(batch, max_steps)
        finally:
            self.gp._warm_starts = None


def progress_bar(description: str, show: bool) -> Any:
    return tqdm(desc=description, unit=" evaluations", disable=not show, leave=False)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    names = ("pytorch_lightning", "lightning_fabric", "pytorch_lightning.utilities.rank_zero")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        try:
            for logger in levels:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
