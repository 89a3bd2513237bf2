import math
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import gpytorch
import numpy
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from tests.lightning.runs import DIRECT, UNEVEN, alike, batch, panels, trainer, with_prior
from tests.oracle import Dense, assert_close
from tests.problems import learnable, model, problem, random
from torch_stgp import kernels, load
from torch_stgp.lightning import GPModule, PanelDataModule
from torch_stgp.lightning.datamodule import single_items
from torch_stgp.training.loss import log_prior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


def start(*arguments, **environment):
    command = [sys.executable, "-m", "tests.lightning.runs", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], env=os.environ | environment)


def test_a_prior_on_a_kernel_used_twice_counts_once():
    prior = gpytorch.priors.NormalPrior(0.0, 0.5)
    shared, gp, data = kernels.Matern(priors={"variance": prior}), model(), problem()
    gp.temporal_kernel = shared * kernels.Cosine() + shared
    expected = -Dense(gp, *data).log_prob() - prior.log_prob(shared.variance)
    assert_close(GPModule(gp).training_step(data), expected / 45)


@pytest.mark.parametrize("optimizer", ["lbfgs", "bounded_lbfgs", "adam", "sgd"])
@pytest.mark.parametrize("objective", ["mlm", "gcv"])
def test_every_optimizer_learns(optimizer, objective):
    module, data = GPModule(model(), objective, optimizer=optimizer), problem()
    before, noise = module.loss(data), module.gp.noise
    trainer(max_epochs=3).fit(module, DataLoader([data, data], batch_size=2))
    assert module.loss(data) < before
    assert torch.equal(module.gp.noise, noise) == (objective == "gcv")


def test_scores_and_predictions():
    gp, (locations, times, values) = model(), problem(20, 5, 0.1)
    data, run = PanelDataModule(locations, times, values, validation=0.2, test=0.1), trainer()
    for stage, scores, rows in [
        ("val", run.validate(GPModule(gp), data, verbose=False), slice(14, 18)),
        ("test", run.test(GPModule(gp), data, verbose=False), slice(18, 20)),
    ]:
        mean, variance = Dense(gp, locations, times[: rows.start], values[: rows.start]).predict(
            None, times[rows]
        )
        seen = ~values[rows].isnan()
        error, sd = (values[rows] - mean)[seen].detach(), (variance + 0.2).sqrt()[seen].detach()
        expected = {
            f"{stage}_rmse": error.square().mean().sqrt().item(),
            f"{stage}_log_density": torch.distributions.Normal(0, sd).log_prob(error).mean().item(),
            f"{stage}_coverage": (error.abs() < 1.96 * sd).double().mean().item(),
        }
        assert scores == [pytest.approx(expected, rel=1e-6)]
    (prediction,) = run.predict(GPModule(gp), data)
    assert_close(prediction["variance"], Dense(gp, locations, times, values).predict()[1])
    (scores,) = run.validate(
        GPModule(gp), single_items([(locations, times, values)]), verbose=False
    )
    assert math.isfinite(scores["val_rmse"])


def test_early_stopping_on_windows():
    stopper = pl.callbacks.EarlyStopping("val_rmse", min_delta=10.0, patience=2)
    run = trainer(max_epochs=50, callbacks=[stopper])
    run.fit(GPModule(model(), optimizer="adam"), PanelDataModule(*problem(30), window=8))
    assert (run.current_epoch, run.global_step) == (3, 9)


def test_a_checkpoint_is_all_it_takes(tmp_path):
    module, data, path = (
        GPModule(with_prior(), "sure", optimizer="adam", learning_rate=numpy.float64(0.1)),
        problem(),
        tmp_path / "run.ckpt",
    )
    (run := trainer(max_epochs=2)).fit(module, single_items([data]))
    run.save_checkpoint(path)
    loaded = GPModule.load_from_checkpoint(path)
    assert (loaded.objective, loaded.optimizer, loaded.gp.raw_noise.dtype) == (
        "sure",
        "adam",
        torch.float64,
    )
    for gp in (loaded.gp, load(path)):
        assert torch.equal(gp(*data).predict().mean, module.gp(*data).predict().mean)
    other = with_prior(spatial=gpytorch.kernels.RBFKernel(ard_num_dims=2))
    with pytest.raises(ValueError, match="another structure"):
        GPModule.load_from_checkpoint(path, gp=other)
    with pytest.raises(ValueError, match="another structure"):
        trainer(max_epochs=3).fit(GPModule(other), single_items([data]), ckpt_path=path)


def test_the_module_stays_off_mps():
    module = GPModule(model()).to(torch.device("mps"))
    moved = module.transfer_batch_to_device(problem(), torch.device("mps"), 0)
    assert {module.gp.raw_noise.device.type, moved[2].device.type} == {"cpu"}


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_end(optimizer, tmp_path):
    assert start("killed", tmp_path, optimizer).wait(200) == -signal.SIGKILL
    ends = []
    for checkpoint in (tmp_path / "last.ckpt", None):
        module = GPModule(with_prior(), optimizer=optimizer)
        trainer(max_epochs=4).fit(
            module, single_items([problem(20, 6)]), ckpt_path=checkpoint, weights_only=True
        )
        ends.append(torch.cat([each.flatten() for each in module.parameters()]))
    assert_close(*ends, 1e-12)


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2", "NODE_RANK": "0"}
    shared["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    ranks = [start("ranks", tmp_path, LOCAL_RANK=str(rank), **shared) for rank in range(2)]
    try:
        assert [rank.wait(200) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()

    gp, expected = with_prior(), {}
    for name, items in [("ddp", panels()), ("sharded", [batch()])]:
        cells = sum((~item[2].isnan()).sum() for item in items)
        loss = -(sum(gp.log_prob(*item).sum() for item in items) + log_prior(gp)) / cells
        expected[name] = [loss, *torch.autograd.grad(loss, learnable(gp))]
    for name, (kernel, noise) in DIRECT.items():
        gp, data = model(kernel, noise=noise), batch()
        inputs = learnable(gp, data[0], data[2])
        value = gp.log_prob(*data)
        expected[name] = [value, *torch.autograd.grad(value[0] + 2 * value[1], inputs)]

    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    expected |= {name: first[name] for name in ("ddp end", "sharded end")}
    alone = {}
    for name, (count, _, optimizer) in UNEVEN.items():
        module, loader = (
            GPModule(with_prior(), optimizer=optimizer),
            DataLoader(alike(count), count),
        )
        (run := trainer(max_epochs=1)).fit(module, loader, loader)
        alone[name] = [*learnable(module), run.callback_metrics["val_rmse"]]
    for results in (first, second):
        for name, wanted in alone.items():
            for pair in zip(results[name], wanted, strict=True):
                assert_close(*pair, 1e-7)
        assert "different data" in results["mismatch"]
        for name, wanted in expected.items():
            for pair in zip(results[name], wanted, strict=True):
                assert_close(*pair, 1e-10)


def test_extra_noise(tmp_path):
    gp, data = model(), problem(missing=0.1)
    extra, cells = random(9, 5).square(), (~data[2].isnan()).sum()
    oracle = Dense(gp, *data, extra)
    named = dict(zip(("locations", "times", "values"), data, strict=True), extra_noise=extra)
    panel = PanelDataModule(*data, validation=0, test=0, extra_noise=extra)
    for module, given in [
        (GPModule(gp, extra_noise=extra), data),
        (GPModule(gp), next(iter(panel.train_dataloader()))),
        (GPModule(gp), torch.utils.data.default_collate([named, named])),
    ]:
        assert_close(module.loss(given), -oracle.log_prob() / cells)
        assert_close(module.predict_step(given)["variance"].view(-1, 9, 5)[0], oracle.predict()[1])
    run = trainer(max_epochs=1)
    run.fit(module := GPModule(gp), PanelDataModule(*data, validation=0.3, extra_noise=extra))
    assert run.callback_metrics["val_rmse"] > 0
    module.extra_noise = extra
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert GPModule.load_from_checkpoint(tmp_path / "a.ckpt").loss(data) == module.loss(data)
