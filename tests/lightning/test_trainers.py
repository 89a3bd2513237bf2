"""The Trainer's options and callbacks, as people combine them."""

import pickle

import gpytorch
import lightning
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from tests.lightning.runs import alike, trainer, with_prior
from tests.oracle import Dense, assert_close
from tests.problems import model, problem, random
from torch_stgp import load, means
from torch_stgp.lightning import GPModule, PanelDataModule
from torch_stgp.lightning.datamodule import single_items

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(pytorch_)?lightning")


class Penalised(GPModule):
    def training_step(self, batch, batch_idx=0):
        return super().training_step(batch, batch_idx) + 0.1 * self.gp.raw_noise**2


def end(optimizer, loaders, kind=GPModule, **options):
    module = kind(with_prior(), optimizer=optimizer)
    trainer(max_epochs=2, **options).fit(module, loaders)
    return torch.cat([each.detach().flatten() for each in module.parameters()])


@pytest.mark.parametrize("optimizer", ["lbfgs", "bounded_lbfgs"])
def test_lbfgs_learns_from_all_batches_at_once(optimizer):
    panels = alike(3)
    expected = end(optimizer, DataLoader(panels, 3))
    for loaders, options in [
        (single_items(panels), {}),
        (single_items(panels), {"accumulate_grad_batches": 2}),
        (single_items([*panels, problem()]), {"limit_train_batches": 3}),
        ([single_items(panels[:1]), single_items(panels[1:])], {}),
    ]:
        assert_close(end(optimizer, loaders, **options), expected, 1e-6)


def test_a_subclass_adds_its_term_to_all_batches_at_once():
    panels = alike(2)
    expected = end("lbfgs", DataLoader(panels, 2), Penalised)
    assert_close(end("lbfgs", single_items(panels), Penalised), expected, 1e-6)


def test_accumulated_batches_are_one_batch():
    panels = alike(5)
    expected = end("sgd", DataLoader(panels, 3))
    assert_close(end("sgd", single_items(panels), accumulate_grad_batches=3), expected)


def test_several_training_loaders():
    panels = alike(3)
    expected, loaders = end("sgd", DataLoader(panels, 3)), [single_items([p]) for p in panels]
    assert_close(end("sgd", loaders), expected)
    assert_close(end("sgd", dict(zip("abc", loaders, strict=True))), expected)


def test_several_loaders_are_scored_apart():
    module, run, panels = GPModule(model()), trainer(), alike(3)
    loaders = [single_items(panels[:1]), single_items(panels[1:])]
    for stage, score in [("val", run.validate), ("test", run.test)]:
        together = score(module, loaders, verbose=False)
        for k, loader in enumerate(loaders):
            (alone,) = score(module, loader, verbose=False)
            assert together[k] == {f"{name}/dataloader_idx_{k}": x for name, x in alone.items()}
            assert f"{stage}_rmse" in alone
    predictions = run.predict(module, loaders)
    assert_close(predictions[1][1]["mean"], Dense(module.gp, *panels[2]).predict()[0])


class Keeper(pl.Callback):
    def __init__(self):
        self.noises = []

    def on_train_batch_end(self, trainer, module, *_):
        self.noises.append(module.gp.raw_noise.item())


def test_weight_averaging_with_buffers(tmp_path):
    locations, times, values = problem()
    data = torch.cat([random(5, 6, seed=3), locations], 1), times, values

    def make():
        table = means.Covariates(random(9, 5, 1), locations=data[0], times=times)
        return model(
            spatial=gpytorch.kernels.RBFKernel(active_dims=[3, 7]), mean=means.Linear(table)
        )

    def train(epochs, checkpoint=None):
        saver = pl.callbacks.ModelCheckpoint(tmp_path, str(epochs), enable_version_counter=False)
        callbacks = [keeper := Keeper(), pl.callbacks.EMAWeightAveraging(decay=0.9), saver]
        run = trainer(max_epochs=epochs, callbacks=callbacks, enable_checkpointing=True)
        module, loader = GPModule(make(), optimizer="adam"), single_items([data])
        run.fit(module, loader, loader, ckpt_path=checkpoint, weights_only=True)
        return module, keeper.noises, run

    module, noises, run = train(5)
    average = noises[0]
    for noise in noises[1:]:
        average = 0.9 * average + 0.1 * noise
    expected = make()
    for ours, theirs in zip(expected.parameters(), module.parameters(), strict=True):
        ours.data = theirs.data.clone()
    assert expected.raw_noise.item() == pytest.approx(average, rel=1e-12)
    (scores,) = trainer().validate(GPModule(expected), single_items([data]), verbose=False)
    assert run.callback_metrics["val_rmse"].item() == pytest.approx(scores["val_rmse"], rel=1e-6)

    train(3)
    path, resumed = tmp_path / "5.ckpt", train(5, tmp_path / "3.ckpt")[0]
    for gp in (module.gp, resumed.gp, load(path), GPModule.load_from_checkpoint(path).gp):
        assert_close(gp.log_prob(*data), Dense(expected, *data).log_prob())
        assert all(not each.isnan().any() for each in gp.buffers())
        gp.spatial_kernel.lengthscale = 2.0  # GPyTorch checks this against the bounds


def test_the_trainer_of_the_lightning_package(tmp_path):
    ends = []
    for package in (pl, lightning.pytorch):
        module, data = GPModule(with_prior(), optimizer="adam"), PanelDataModule(*problem(20))
        saver = package.callbacks.ModelCheckpoint(tmp_path, monitor="val_rmse")
        quiet = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
        run = package.Trainer(max_epochs=2, callbacks=[saver], **quiet)
        run.fit(module, data)
        package.Trainer(max_epochs=1, barebones=True).fit(module, single_items([problem()]))
        (scores,) = run.test(module, data, verbose=False)
        loaded = GPModule.load_from_checkpoint(saver.best_model_path)
        ends.append((scores, loaded.gp.noise, pickle.loads(pickle.dumps(module)).gp.noise))
    assert ends[0] == ends[1]
