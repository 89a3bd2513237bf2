"""The Lightning module."""

import inspect
from collections.abc import Sequence
from typing import Any, Self

import pytorch_lightning as pl
import torch
from torch import Tensor
from torchmetrics import Metric

from torch_stgp import distributed, objectives
from torch_stgp.lightning.datamodule import hide_at_random
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.storage import files
from torch_stgp.support import gaussian
from torch_stgp.training.loss import in_nats, log_prior, observed_cells
from torch_stgp.training.optimizers import LEARNING_RATES, build_optimizer


class _Scores(Metric):
    """RMSE, log predictive density and 95% coverage, pooled over batches and ranks."""

    sums: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(4, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, error: Tensor, variance: Tensor) -> None:
        cells = [error**2, gaussian.log_density(error, variance), gaussian.covered(error, variance)]
        self.sums += torch.stack([*cells, torch.ones_like(error)]).double().sum(1)

    def compute(self) -> dict[str, Tensor]:
        squared, density, coverage = self.sums[:3] / self.sums[3]
        return {"rmse": squared.sqrt(), "log_density": density, "coverage": coverage}


class GPModule(pl.LightningModule):
    """Learns `gp` from batches `(locations, times, values)`.

    The loss is the objective less the log priors, for each observed cell. GCV and SURE enter as
    n/2 times their logarithm, which has the likelihood's scale in any units, and hold the noise:
    learn it by "mlm" first, as `fit` does.

    Validation and test batches may add `targets`, shaped like `values` and NaN where not scored.
    Without them a fixed tenth of the cells is hidden and scored. Prediction batches may add query
    locations and times.

    Args:
        gp: The model, kept as `.gp`.
        objective: "mlm", "gcv" or "sure".
        optimizer: "lbfgs" for one batch with an exact likelihood, "bounded_lbfgs" for one batch
            with many gaps, "adam" or "sgd" for networks and minibatches.
        learning_rate: If not the optimiser's usual one.
        shard_modes: Every rank gets the same panel and filters a share of its modes.
    """

    def __init__(
        self,
        gp: SpatialTemporalGP,
        objective: str = "mlm",
        *,
        optimizer: str = "lbfgs",
        learning_rate: float | None = None,
        shard_modes: bool = False,
    ) -> None:
        super().__init__()
        objectives.by_name(objective)
        if optimizer not in LEARNING_RATES:
            raise ValueError(f"optimizer must be one of {list(LEARNING_RATES)}, got {optimizer!r}.")
        if shard_modes and objective != "mlm":
            raise ValueError(f"shard_modes needs the objective 'mlm', got {objective!r}.")
        self.gp, self.objective, self.shard_modes = gp, objective, shard_modes
        self.optimizer, self.learning_rate = optimizer, learning_rate
        self._scores = _Scores()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        held = None if self.objective == "mlm" else self.gp.raw_noise
        learnt = [each for each in self.parameters() if each.requires_grad and each is not held]
        return build_optimizer(self.optimizer, learnt, self.learning_rate)

    def loss(self, batch: Sequence[Tensor]) -> Tensor:
        """The training loss. It is deterministic, as a line search needs."""
        panels = _panels(batch)
        counts = [observed_cells(panel[2]) for panel in panels]
        cost = sum(self._cost(panel, count) for panel, count in zip(panels, counts, strict=True))
        if self._ranks == 1 or self.shard_modes:
            return (cost - log_prior(self)) / sum(counts)
        # DDP averages gradients. All ranks report one value, so that line searches keep in step.
        totals = torch.stack([cost.detach().double(), cost.new_tensor(sum(counts)).double()])
        torch.distributed.all_reduce(totals)
        return (totals[0] + self._ranks * (cost - cost.detach()) - log_prior(self)) / totals[1]

    @property
    def _ranks(self) -> int:
        return 1 if self._trainer is None else self.trainer.world_size

    def _cost(self, panel: Sequence[Tensor], cells: int) -> Any:
        locations, times, values = panel[0], panel[1], panel[2].double()
        if self.shard_modes and self._ranks > 1:
            return -distributed.log_prob(self.gp, locations, times, values).sum()
        cost = objectives.by_name(self.objective)(self.gp, locations, times, values)
        return in_nats(self.objective, cost, cells)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        loss = self.loss(batch)
        if self._trainer is not None:
            self.log("train_loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> None:
        for locations, times, values, *rest in _panels(batch):
            values, targets = (values, rest[0]) if rest else hide_at_random(values, 0.1, seed=0)
            prediction = self.gp(locations, times, values).predict(noisy=True)
            scored = ~targets.isnan()
            self._scores.update((targets - prediction.mean)[scored], prediction.variance[scored])

    def test_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, stage: str) -> None:
        named = {f"{stage}_{name}": value for name, value in self._scores.compute().items()}
        self.log_dict(named, prog_bar=True, sync_dist=True)
        self._scores.reset()

    def predict_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> dict[str, Tensor]:
        """The `mean` and `variance` of mean + f."""
        results = [self.gp(*panel[:3]).predict(*panel[3:]) for panel in _panels(batch)]
        join = torch.stack if batch[1].ndim == 2 else lambda parts: parts[0]
        return {
            name: join([getattr(each, name) for each in results]) for name in ("mean", "variance")
        }

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As for any module, except that it declines to move to MPS, which has no float64."""
        targets = [a for a in (*args, kwargs.get("device")) if isinstance(a, str | torch.device)]
        if any(torch.device(target).type == "mps" for target in targets):
            return self
        return super().to(*args, **kwargs)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return super().transfer_batch_to_device(batch, self.gp.raw_noise.device, dataloader_idx)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        names = ("objective", "optimizer", "learning_rate", "shard_modes")
        options = {name: getattr(self, name) for name in names}
        checkpoint[files.CHECKPOINT_KEY] = files.pack(self.gp, {"training": options})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        files.unpack(files.record_in(checkpoint, "The checkpoint"), into=self.gp)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        *,
        strict: bool = True,
        weights_only: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Rebuild the module from tensors and plain values; no code is taken from the file.

        Pass `gp=` a model of the same structure if it holds modules of your own.
        """
        if weights_only is False:
            raise ValueError("weights_only=False is never needed: checkpoints hold no code.")
        checkpoint = files.read(checkpoint_path)
        record = files.record_in(checkpoint, str(checkpoint_path))
        accepted = inspect.signature(cls.__init__).parameters
        open_ended = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
        saved = {**record["extra"].get("training", {}), **checkpoint.get("hyper_parameters", {})}
        options = {k: v for k, v in saved.items() if (open_ended or k in accepted) and k[0] != "_"}
        if "gp" not in kwargs and (open_ended or "gp" in accepted):
            options["gp"] = files.unpack(record)
        module = cls(**{**options, **kwargs})
        module.on_load_checkpoint(checkpoint)
        if "state_dict" in checkpoint:
            module.load_state_dict(checkpoint["state_dict"], strict=strict)
        return module if map_location is None else module.to(map_location)


def _panels(batch: Sequence[Tensor]) -> list[Sequence[Tensor]]:
    """A default `DataLoader` stacks whole panels, times and locations too. Take them apart."""
    if not isinstance(batch, tuple | list) or len(batch) < 3:
        raise ValueError(f"A batch must be (locations, times, values), got {type(batch).__name__}.")
    return list(zip(*batch, strict=True)) if batch[1].ndim == 2 else [batch]
