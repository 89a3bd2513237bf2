"""Training runs that tests start as processes of their own: `python -m tests.lightning.runs`."""

import os
import signal
import sys
from pathlib import Path

import gpytorch
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from tests.problems import learnable, model, problem, random
from torch_stgp import distributed
from torch_stgp.lightning import GPModule
from torch_stgp.lightning.datamodule import single_items


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options.setdefault("enable_checkpointing", False)
    return pl.Trainer(**{"accelerator": "cpu", **quiet, **options})


def with_prior(**options):
    return model(priors={"noise": gpytorch.priors.GammaPrior(2.0, 3.0)}, **options)


def panels():
    return [problem(9, 5, 0.2), problem(12, 4, seed=7)]


def alike(count):
    """Panels of one shape, which a loader can stack."""
    return [problem(9, 5, 0.1 * seed, seed=seed) for seed in range(count)]


# Panels, batch size and optimiser. Each takes one step on all panels, which two ranks cannot halve.
UNEVEN = {"stacked": (3, 4, "sgd"), "one idle rank": (1, 1, "sgd"), "gathered": (3, None, "lbfgs")}
DIRECT = {
    "separable": ("paper", [0.1, 0.2, 0.3, 0.4, 0.5]),
    "by scale": ("by-scale", [0.1, 0.2, 0.3, 0.4, 0.5]),
    "by scale, one noise": ("by-scale", 0.2),
}


def batch():
    return *problem()[:2], random(2, 9, 5)


class Recorder(pl.Callback):
    """Keeps the first loss and its gradient."""

    def __init__(self):
        self.seen = []

    def on_before_backward(self, trainer, module, loss):
        self.seen = self.seen or [loss.detach()]

    def on_after_backward(self, trainer, module):
        if len(self.seen) == 1:
            self.seen += [each.grad.clone() for each in learnable(module)]


def on_two_ranks(folder):
    results = {}
    for name, items, options in [
        ("ddp", panels(), {}),
        ("sharded", [batch()], {"shard_modes": True}),
    ]:
        recorder, module = Recorder(), GPModule(with_prior(), **options)
        run = trainer(devices=2, strategy="ddp", max_epochs=1, callbacks=[recorder])
        run.fit(module, single_items(items))
        results[name], results[f"{name} end"] = (
            recorder.seen,
            [each.detach() for each in learnable(module)],
        )
    for name, (count, size, optimizer) in UNEVEN.items():
        module = GPModule(with_prior(), optimizer=optimizer)
        loader = DataLoader(alike(count), size)
        run = trainer(devices=2, strategy="ddp", max_epochs=1, num_sanity_val_steps=0)
        run.fit(module, loader, loader)
        results[name] = [
            *map(torch.Tensor.detach, learnable(module)),
            run.callback_metrics["val_rmse"],
        ]
    for name, (kernel, noise) in DIRECT.items():
        gp, data = model(kernel, noise=noise), batch()
        inputs = learnable(gp, data[0], data[2])
        value = distributed.log_prob(gp, *data)
        results[name] = [value.detach(), *torch.autograd.grad(value[0] + 2 * value[1], inputs)]
    try:
        distributed.log_prob(gp, *data[:2], data[2] + run.global_rank)
    except ValueError as error:
        results["mismatch"] = str(error)
    torch.save(results, folder / f"rank{run.global_rank}.pt")
    torch.distributed.destroy_process_group()


class Killer(pl.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 2:
            os.kill(os.getpid(), signal.SIGKILL)


def until_killed(folder, optimizer):
    saver = pl.callbacks.ModelCheckpoint(folder, "last", enable_version_counter=False)
    run = trainer(max_epochs=4, callbacks=[saver, Killer()], enable_checkpointing=True)
    run.fit(GPModule(with_prior(), optimizer=optimizer), single_items([problem(20, 6)]))


if __name__ == "__main__":
    {"ranks": on_two_ranks, "killed": until_killed}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
