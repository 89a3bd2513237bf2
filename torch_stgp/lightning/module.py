"""The Lightning module."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, Self, cast

import torch
from torch import Tensor

from torch_stgp import distributed, objectives
from torch_stgp.inference.parts import evaluating
from torch_stgp.lightning import scores
from torch_stgp.lightning.averaging import AverageSafeModule
from torch_stgp.lightning.batches import PanelBatch, nth_loader, panels_of, without_repeats
from torch_stgp.lightning.datamodule import Windows, hide_at_random
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.storage import files
from torch_stgp.storage.plain import foreign_types, plain
from torch_stgp.support.tensors import as_tensor
from torch_stgp.training.loss import in_nats, log_prior, observed_cells
from torch_stgp.training.optimizers import LEARNING_RATES, build_optimizer


def _with_a_tenth_hidden(panel: PanelBatch) -> tuple[Tensor, Tensor]:
    """Values and targets. A sample loses the same cells in whichever batch it comes."""
    parts = [hide_at_random(each[2], 0.1, seed=0) for each in panel.apart()]
    values, targets = (torch.stack(each).view_as(panel[2]) for each in zip(*parts, strict=True))
    return values, targets


class GPModule(AverageSafeModule):
    """A Lightning module that learns a model from batches `(locations, times, values)`.

    The loss is the objective less the log priors, divided by the number of observed cells. If the
    batch's share of all the data is known, the priors count only by that share. GCV and SURE enter
    as n/2 times their logarithm, which has the likelihood's scale in any units. They hold the
    noise as it is, so learn it by "mlm" first, as `fit` does.

    A batch may also be a dictionary of "locations", "times" and "values", and if need be "targets",
    "extra_noise" and "mask". Windows at the same locations are solved in one pass, if they come
    stacked: with times (B, N) and values (B, N, M).

    Args:
        gp: The model, kept as `.gp`.
        objective: "mlm", "gcv" or "sure".
        optimizer: "lbfgs" for an exact likelihood, or "bounded_lbfgs" for many gaps: both take one
            step an epoch, on all its batches. "adam" or "sgd" for networks and mini-batches.
        learning_rate: The optimiser's learning rate, if not its usual one.
        shard_modes: Whether every rank gets the same panel, and filters a share of its modes.
        extra_noise: Known variances of the values, for every panel that brings none of its own.
        total_cells: The observed cells in all the training data, from which a batch's share
            follows. A `PanelDataModule` supplies this by itself.

    Raises:
        ValueError: If the objective or the optimiser is unknown, or if `shard_modes` or
            `extra_noise` comes with another objective than "mlm".

    Examples:
        >>> import pytorch_lightning as pl, torch
        >>> from torch_stgp import default_model
        >>> from torch_stgp.lightning import GPModule, PanelDataModule
        >>> locations, times = torch.linspace(0, 1, 5)[:, None], torch.arange(30)
        >>> data = locations, times, torch.sin(times[:, None] / 3 + locations.T)
        >>> module = GPModule(default_model(*data), optimizer="adam")
        >>> before = module.loss(data)
        >>> trainer = pl.Trainer(
        ...     max_epochs=5, devices=1, enable_progress_bar=False, enable_model_summary=False
        ... )
        >>> trainer.fit(module, PanelDataModule(*data))
        >>> bool(module.loss(data) < before)
        True
    """

    total_cells: int | None = None  # also for a module that an earlier release has pickled

    def __init__(
        self,
        gp: SpatialTemporalGP,
        objective: str = "mlm",
        *,
        optimizer: str = "lbfgs",
        learning_rate: float | None = None,
        shard_modes: bool = False,
        extra_noise: Any = None,
        total_cells: int | None = None,
    ) -> None:
        super().__init__()
        objectives.by_name(objective, extra_noise)
        self.extra_noise = None if extra_noise is None else as_tensor(extra_noise, "extra_noise")
        if optimizer not in LEARNING_RATES:
            raise ValueError(f"optimizer must be one of {list(LEARNING_RATES)}, got {optimizer!r}.")
        if shard_modes and objective != "mlm":
            raise ValueError(f"shard_modes needs the objective 'mlm', got {objective!r}.")
        if total_cells is not None and not total_cells >= 1:
            raise ValueError(f"total_cells must be a number from 1 up, got {total_cells!r}.")
        self.total_cells = None if total_cells is None else int(total_cells)
        self.gp, self.objective, self.shard_modes = gp, objective, shard_modes
        self.optimizer, self.learning_rate = optimizer, learning_rate
        self._scores: dict[int, list[scores.Score]] = {}  # for each loader
        self._gathered: list[Any] = []  # under L-BFGS, the batches of this epoch so far
        self._waiting = False  # for more of them
        self._accumulated = 0  # the cells behind the gradient so far
        # Lightning warns, once in a process, that this class's hook wins over a data module's
        # default. That is as intended.
        warnings.filterwarnings("ignore", "You have overridden `transfer_batch_to_device` in `Lig")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Build the optimiser. Lightning calls this.

        Returns:
            The one named by `optimizer`, over all parameters that are not fixed or held.
        """
        held = None if self.objective == "mlm" else self.gp.raw_noise
        learnt = [each for each in self.parameters() if each.requires_grad and each is not held]
        return build_optimizer(self.optimizer, learnt, self.learning_rate)

    def loss(self, batch: Sequence[Any]) -> Tensor:
        """Compute the training loss.

        Args:
            batch: One batch, or a list of batches that count as one.

        Returns:
            A scalar, in nats for each observed cell.
        """
        panels = panels_of(batch)
        if self.objective != "mlm" or self.shard_modes:  # these take one set of times
            panels = [each for panel in panels for each in panel.apart()]
        cost = torch.stack([self._cost(panel) for panel in panels] or [self._zero()]).sum()
        if self._ranks > 1:
            # DDP averages gradients. All ranks report one value, so line searches keep in step.
            torch.distributed.all_reduce(total := cost.detach().clone())
            cost = total + self._ranks * (cost - cost.detach())
        cells = self._cells(panels)
        share = 1.0 if self._total is None else cells / self._total
        return (cost - share * log_prior(self)) / cells if cells else 0 * cost

    @property
    def _total(self) -> int | None:
        """The observed cells of all training batches, if that is known."""
        if self.total_cells is not None or self._trainer is None:
            return self.total_cells
        dataset = getattr(self.trainer.train_dataloader, "dataset", None)
        return dataset.total_cells if isinstance(dataset, Windows) else None

    @property
    def _ranks(self) -> int:
        """Those among which the panels are shared."""
        return 1 if self._trainer is None or self.shard_modes else self.trainer.world_size

    def _cells(self, panels: list[PanelBatch]) -> int:
        """Observed ones, on all ranks."""
        count = sum(observed_cells(panel[2]) for panel in panels)
        if self._ranks == 1:
            return count
        torch.distributed.all_reduce(total := torch.tensor(count, device=self.gp.raw_noise.device))
        return int(total)

    def _zero(self) -> Tensor:
        """A loss without effect. DDP waits for the gradient of every parameter."""
        return torch.stack([(0 * each).sum().double() for each in self.parameters()]).sum()

    def _known(self, panel: PanelBatch) -> dict[str, Tensor]:
        """Its `extra_noise`, if there is any, as a keyword."""
        extra = self.extra_noise if panel.extra_noise is None else panel.extra_noise
        return {} if extra is None else {"extra_noise": extra.to(self.gp.raw_noise.device)}

    def _posterior(self, locations: Any, times: Any, values: Tensor, **known: Tensor) -> Any:
        if values.ndim == 2 and not observed_cells(values):
            known["mask"] = torch.zeros_like(values, dtype=torch.bool)
        return self.gp(locations, times, values, **known)

    def _cost(self, panel: PanelBatch) -> Tensor:
        (locations, times, _), values = panel.data, panel[2].double()
        if values.ndim == 2 and not observed_cells(values):  # a window may be empty
            return self._zero()
        if self.shard_modes and self._trainer is not None and self.trainer.world_size > 1:
            if self._known(panel):
                raise ValueError(
                    "shard_modes needs one noise for all times, and so no extra_noise."
                )
            return -distributed.log_prob(self.gp, locations, times, values).sum()
        cost = objectives.by_name(self.objective, **self._known(panel))(
            self.gp, locations, times, values
        )
        return in_nats(self.objective, cost, observed_cells(values))

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        """Compute the loss of a batch, and log it as `train_loss`. Lightning calls this.

        Returns:
            The scalar to minimise. Under L-BFGS it is 0 until the last batch of the epoch.
        """
        if self._trainer is None or not self.trainer.training:
            return self.loss(batch)
        whole = any(isinstance(each, torch.optim.LBFGS) for each in self.trainer.optimizers)
        if not self.shard_modes:
            batch = without_repeats(batch, self.trainer.train_dataloader, batch_idx, once=whole)
        self._waiting = whole and (batch := self._gather(batch, batch_idx)) is None
        if self._waiting:
            return self._zero()
        with evaluating(self.gp) if whole else nullcontext():  # dropout would defeat L-BFGS
            loss = self.loss(batch)
        self.log("train_loss", loss, prog_bar=True, batch_size=1)
        if (size := self.trainer.accumulate_grad_batches) == 1:
            return loss
        if whole:
            self.zero_grad()  # Lightning would add up all evaluations of the line search
            return size * loss
        return size * self._accumulate(loss, batch, first=batch_idx % size == 0)

    def _gather(self, batch: Any, index: int) -> Any:
        """None until the last batch of the epoch, and then all: L-BFGS needs one fixed loss."""
        trainer = self.trainer
        if index == 0:
            self._gathered = []
        last = trainer.is_last_batch or index + 1 >= trainer.num_training_batches
        cut_short = trainer.current_epoch == 0 and trainer.global_step + 1 == trainer.max_steps
        if last or cut_short:
            return [*self._gathered, batch] if self._gathered else batch
        self._gathered.append(batch)
        return None

    def _accumulate(self, loss: Tensor, batch: Any, first: bool) -> Tensor:
        """What to add, so that the gradient is that of all batches so far as one."""
        before, cells = 0 if first else self._accumulated, self._cells(panels_of(batch))
        self._accumulated = before + cells
        total = max(self._accumulated, 1)
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad *= before / total
        repeated = before and cells and self._total is None  # then each batch has the whole prior
        return (cells * loss + (log_prior(self) if repeated else 0.0)) / total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._waiting:  # L-BFGS must not minimise a subclass's own terms alone
            self.zero_grad(set_to_none=False)

    def on_train_end(self) -> None:
        super().on_train_end()
        self._gathered = []

    def validation_step(
        self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0
    ) -> None:
        """Score a batch, and log `val_rmse`, `val_log_density` and `val_coverage` (of 95%).

        Args:
            batch: It may have a fourth item, `targets`, shaped like `values` and NaN where nothing
                is to be scored. Without one, a fixed tenth of the cells is hidden and scored.
            batch_idx: The position of the batch in its loader.
            dataloader_idx: The position of the loader, if there are several.
        """
        trainer, nothing = self._trainer, self.gp.raw_noise.new_empty(0)
        testing = trainer is not None and trainer.testing
        if trainer is not None:
            loaders = trainer.test_dataloaders if testing else trainer.val_dataloaders
            batch = without_repeats(batch, nth_loader(loaders, dataloader_idx), batch_idx)
        if batch_idx == 0 or dataloader_idx not in self._scores:
            self._scores[dataloader_idx] = [
                scores.Score(n).to(nothing.device) for n in scores.NAMES
            ]
        errors, variances = [nothing], [nothing]
        for panel in panels_of(batch):
            (locations, times, values), known = panel.data, self._known(panel)
            values, targets = (values, panel[3]) if panel[3:] else _with_a_tenth_hidden(panel)
            prediction = self._posterior(locations, times, values, **known).predict(noisy=True)
            scored = ~targets.isnan()
            errors.append((targets - prediction.mean)[scored])
            variances.append((prediction.variance + known.get("extra_noise", 0.0))[scored])
        for score in self._scores[dataloader_idx]:
            score.update(torch.cat(errors), torch.cat(variances))
            name = f"{'test' if testing else 'val'}_{score.name}"
            self.log(name, score, prog_bar=True, batch_size=1, metric_attribute="_scores")

    def test_step(
        self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0
    ) -> None:
        """Score a batch as `validation_step` does, under names that begin with `test_`."""
        if dataloader_idx:
            self.validation_step(batch, batch_idx, dataloader_idx)
        else:  # a subclass for one loader need not take its index
            self.validation_step(batch, batch_idx)

    def predict_step(
        self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """Condition on a batch, and predict `mean + f`.

        Args:
            batch: It may have query locations and query times as its fourth and fifth items.
            batch_idx: The position of the batch in its loader.
            dataloader_idx: The position of the loader, if there are several.

        Returns:
            "mean" and "variance", shaped as by `Posterior.predict`.
        """
        means, variances = [], []
        for whole in panels_of(batch):
            asks = len(whole) > 3 and not whole.named
            for panel in whole.apart() if asks else [whole]:
                query = panel[3:] if asks else []
                found = self._posterior(*panel.data, **self._known(panel)).predict(*query)
                means.append(found.mean if panel.stacked else found.mean[None])
                variances.append(found.variance if panel.stacked else found.variance[None])
        times = cast(Any, batch)["times" if isinstance(batch, Mapping) else 1]
        kept = 0 if getattr(times, "ndim", None) == 1 else slice(None)
        return {"mean": torch.cat(means)[kept], "variance": torch.cat(variances)[kept]}

    def unfreeze(self) -> Self:
        """As for any Lightning module, except that fixed hyperparameters stay fixed."""
        self.freeze()
        super().unfreeze()
        return self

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
        super().on_save_checkpoint(checkpoint)
        names = ("objective", "optimizer", "learning_rate", "shard_modes")
        options = {name: getattr(self, name) for name in names}
        given = {"extra_noise": self.extra_noise, "total_cells": self.total_cells}
        options |= {name: each for name, each in given.items() if each is not None}
        checkpoint[files.CHECKPOINT_KEY] = files.pack(self.gp, {"training": options})
        checkpoint.update(plain(checkpoint))  # such as a NumPy number in a subclass's settings
        if kind := next(foreign_types(checkpoint), None):
            warnings.warn(
                f"This checkpoint holds a {kind.__name__}, which torch_stgp.load and "
                "load_from_checkpoint will refuse: they read tensors and plain values alone.",
                stacklevel=2,
            )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        files.unpack(files.record_in(checkpoint, "The checkpoint"), into=self.gp)
        # Lightning goes on to load this, which must not replace the model's own priors.
        saved, own = checkpoint.get("state_dict", {}), self.gp.state_dict()
        saved.update({f"gp.{name}": own[name] for name in files.prior_names(self.gp)})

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
        """Rebuild the module from a checkpoint. No code is taken from the file.

        Args:
            checkpoint_path: The file.
            map_location: The device to move the module to. By default it stays on the CPU.
            strict: Whether the checkpoint must hold exactly the module's weights.
            weights_only: Must stay True.
            **kwargs: Arguments of the constructor, in place of the saved ones. If the model holds
                modules of your own, pass one of the same structure as `gp`.

        Returns:
            The module.

        Raises:
            ValueError: As `torch_stgp.load` does.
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
            files.unpack(record, into=module.gp)  # with the buffers that averaging can ruin
        return module if map_location is None else module.to(map_location)
