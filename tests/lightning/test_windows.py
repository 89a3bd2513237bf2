"""Mini-batches of windows under Lightning."""

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import BaseFinetuning
from torch.utils.data import default_collate

from tests.lightning.runs import trainer, with_prior
from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable, model, problem, random
from torch_stgp import kernels, load, save
from torch_stgp.inference import prior
from torch_stgp.lightning import GPModule, PanelDataModule
from torch_stgp.training.loss import log_prior, observed_cells

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


def samples(count=3):
    """As dictionaries, with junk behind their masks and known errors for each station."""
    locations = problem()[0]
    for seed in range(count):
        _, times, values = problem(missing=0.3, seed=10 * seed)
        named = {"locations": locations, "times": times, "values": values.nan_to_num(torch.inf)}
        yield named | {"mask": ~values.isnan(), "extra_noise": random(5, seed=seed).abs()}


def dense_of(gp, sample):
    values = sample["values"].masked_fill(~sample["mask"], torch.nan)
    return Dense(gp, sample["locations"], sample["times"], values, sample["extra_noise"])


@pytest.mark.parametrize("locations", ["collated", "once", "different"])
def test_a_batch_of_windows_builds_the_model_once(locations, monkeypatch):
    gp, items, built, real = model("by-scale"), list(samples()), [], prior.Prior.basis
    if locations == "different":
        items[1]["locations"] = items[1]["locations"] + random(5, 2, seed=8)
    batch, dense = default_collate(items), [dense_of(gp, each) for each in items]
    if locations == "once":
        batch |= {"locations": items[0]["locations"], "extra_noise": batch["extra_noise"][:, None]}
    monkeypatch.setattr(prior.Prior, "basis", lambda *given: built.append(1) or real(*given))
    expected = -(sum(each.log_prob() for each in dense) + log_prior(gp)) / batch["mask"].sum()
    assert_same(GPModule(gp).loss(batch), expected, learnable(gp))
    assert len(built) == (3 if locations == "different" else 1)
    predicted = GPModule(gp).predict_step(batch | {"targets": random(3, 9, 5)})
    assert_close(predicted["mean"], torch.stack([each.predict()[0] for each in dense]))


def test_a_network_that_diverges_under_a_mask_ends_the_step():
    batch = default_collate(list(samples()))
    with pytest.raises(ValueError, match="diverged"):
        GPModule(model()).loss(batch | {"values": batch["values"] * torch.nan})


@pytest.mark.parametrize("stacked", [False, True])
def test_an_empty_window_does_not_end_the_run(stacked):
    module, (locations, times, values) = GPModule(with_prior()), problem(missing=9.0)
    batch = (locations, times[None], values[None]) if stacked else (locations, times, values)
    (loss := module.loss(batch)).backward()
    assert loss == 0
    assert (module.predict_step(batch)["mean"] == 0.3).all()


class Weighing(GPModule):
    """Adds up the gradients of an epoch, each times its batch's cells."""

    total = 0.0

    def training_step(self, batch, index):
        self.cells = observed_cells(batch[2])
        return super().training_step(batch, index)

    def on_after_backward(self):
        self.total += self.cells * self.gp.raw_noise.grad


@pytest.mark.parametrize("batch_size", [1, 2, 4])
def test_the_priors_count_once_in_an_epoch_of_windows(batch_size):
    gp, (locations, times, values) = with_prior(), problem(22, missing=0.2)
    values[5:10] = torch.nan
    options = {"validation": 0, "test": 0, "window": 5, "batch_size": batch_size}
    module = Weighing(gp, optimizer="sgd", learning_rate=1e-300)
    run = trainer(max_epochs=1, limit_val_batches=0)
    run.fit(module, PanelDataModule(locations, times, values, **options))
    rows = [slice(first, first + 5) for first in (0, 10, 15, 20)]
    whole = sum(Dense(gp, locations, times[r], values[r]).log_prob() for r in rows) + log_prior(gp)
    assert_close(module.total, -torch.autograd.grad(whole, gp.raw_noise)[0], 1e-6)


def test_with_a_known_total_accumulated_batches_still_count_as_one(tmp_path):
    data, ends = problem(20, missing=0.2), []
    for batch_size, accumulated in [(4, 1), (2, 2), (1, 4)]:
        module = GPModule(with_prior(), optimizer="sgd", learning_rate=0.1, total_cells=500)
        rows = PanelDataModule(*data, validation=0, test=0, window=5, batch_size=batch_size)
        run = trainer(max_epochs=1, limit_val_batches=0, accumulate_grad_batches=accumulated)
        run.fit(module, rows)
        ends.append(torch.cat([each.detach().flatten() for each in module.parameters()]))
    assert_close(ends[1], ends[0])
    assert_close(ends[2], ends[0])
    run.save_checkpoint(tmp_path / "last.ckpt")
    assert GPModule.load_from_checkpoint(tmp_path / "last.ckpt").total_cells == 500


def test_the_modules_extra_noise_stays_with_its_rows_when_times_are_unsorted():
    gp, (locations, times, values) = model(), problem()
    times, extra = times[torch.tensor([3, 0, 8, 1, 7, 2, 6, 4, 5])], random(9, 5, seed=6) ** 2
    module, dense = GPModule(gp, extra_noise=extra), Dense(gp, locations, times, values, extra)
    data = PanelDataModule(locations, times, values, validation=0, test=0)
    assert_close(module.loss(next(iter(data.train_dataloader()))), -dense.log_prob() / 45)
    predicted = module.predict_step(next(iter(data.predict_dataloader())))
    assert_close(predicted["mean"], dense.predict(times=times.sort().values)[0])


def thaw_by_finetuning(gp):
    BaseFinetuning.freeze(gp)
    BaseFinetuning.make_trainable(gp)


def thaw_in_another_module(gp):
    parent = pl.LightningModule()
    parent.part = gp
    parent.freeze()
    parent.unfreeze()


@pytest.mark.parametrize(
    "thaw",
    [
        thaw_by_finetuning,
        thaw_in_another_module,
        lambda gp: GPModule(gp).unfreeze(),
        lambda gp: gp.requires_grad_(False).requires_grad_(True),
    ],
)
@pytest.mark.parametrize("reloaded", [False, True])
def test_fixed_hyperparameters_stay_fixed_through_a_freeze(thaw, reloaded, tmp_path):
    gp = model("product", fixed=("noise",))
    if reloaded:
        save(gp, tmp_path / "gp.pt")
        gp = load(tmp_path / "gp.pt")
    before = [each.requires_grad for each in gp.parameters()]
    for _ in range(2):
        thaw(gp)
        assert [each.requires_grad for each in gp.parameters()] == before
    assert before.count(False) == 3


def test_a_fixed_hyperparameter_can_still_be_freed_on_purpose():
    kernel = kernels.Cosine(period=3.0)
    kernel.raw_period.requires_grad = True
    kernel.requires_grad_(False).requires_grad_(True)
    kernel([0.0, 1.0]).sum().backward()
    assert kernel.raw_period.grad != 0
