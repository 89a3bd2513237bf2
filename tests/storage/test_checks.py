"""Whatever saves also loads, and a whole archive with wrong contents is refused."""

from pathlib import Path

import gpytorch
import numpy
import pytest
import torch

from tests import rain
from tests.problems import model, problem
from torch_stgp import GapSettings, kernels, load, means, pipeline, save
from torch_stgp.storage import files

VARIANCE = "temporal_kernel.raw_variance"


def nested(depth):
    """Two to the power of `depth` leaves, in a file of a few hundred bytes."""
    return [] if depth == 0 else [nested(depth - 1)] * 2


DAMAGE = {
    "NaN": lambda record: record["state"][VARIANCE].fill_(torch.nan),
    "infinity": lambda record: record["state"][VARIANCE].fill_(torch.inf),
    "one number, repeated": lambda record: record["state"].update(
        {VARIANCE: record["state"][VARIANCE].expand(10**15)}
    ),
    "a vector for a number": lambda record: record["state"].update({VARIANCE: torch.ones(3)}),
    "a list for a tensor": lambda record: record["state"].update({VARIANCE: [1.0]}),
    "other harmonics": lambda record: record["structure"]["children"]["temporal_kernel"][
        "settings"
    ].update(harmonics=5),
    "a list within itself": lambda record: record["structure"].update(label=nested(60)),
}


def rewrite(path, change):
    change(record := torch.load(path))
    torch.save(record, path)


@pytest.mark.parametrize("into", [False, True])
@pytest.mark.parametrize("damage", DAMAGE)
def test_wrong_contents_are_refused(damage, into, tmp_path):
    save(target := model("seasonal"), path := tmp_path / "gp.pt")
    before = target.log_prob(*problem())
    rewrite(path, DAMAGE[damage])
    words = "far more numbers" if "repeated" in damage else "damaged|another structure"
    with pytest.raises(ValueError, match=words):
        load(path, target if into else None)
    assert torch.equal(target.log_prob(*problem()), before)


@pytest.fixture(scope="module")
def of_logarithms():
    return pipeline.fit(rain.long(), transform="log", progress=False)


@pytest.mark.parametrize(
    "fields",
    [
        {"time_unit": "week"},
        {"time_step": -1.0},
        {"axes": ["x"]},
        {"transform": "exp"},
        {"origin": torch.nan},
        {"learnt_bounds": [1.0, 0.0]},
        {"widths": [1.0]},
        {"widths": [0.0, 1.0]},
        {"stations": ["a"] * 4},
        {"points": torch.ones(3, 3)},
        {"validation": {"cells": 3}},
        {"choices": 7},
    ],
    ids=str,
)
def test_a_wrong_encoding_is_refused(fields, of_logarithms, tmp_path):
    of_logarithms.save(path := tmp_path / "model.pt")
    rewrite(path, lambda record: record["extra"]["panel"].update(fields))
    with pytest.raises(ValueError, match="is damaged"):
        pipeline.PanelModel.load(path)


def test_a_field_that_is_missing_gets_no_default(of_logarithms, tmp_path):
    of_logarithms.save(path := tmp_path / "model.pt")
    rewrite(path, lambda record: record["extra"]["panel"].pop("origin"))
    with pytest.raises(ValueError, match=r"is damaged.*origin"):
        pipeline.PanelModel.load(path)


def test_load_says_that_it_leaves_a_transform_out(of_logarithms, tmp_path):
    of_logarithms.save(path := tmp_path / "model.pt")
    with pytest.warns(UserWarning, match=r"transform 'log'.*PanelModel\.load"):
        load(path)


def test_what_would_not_load_is_not_saved(tmp_path):
    gp = model("seasonal")
    gp.temporal_kernel.raw_variance.data.fill_(torch.nan)
    with pytest.raises(ValueError, match=r"cannot be saved.*raw_variance holds NaN"):
        save(gp, tmp_path / "gp.pt")
    assert not list(tmp_path.iterdir())


def test_numpy_numbers_are_saved_as_plain_ones(tmp_path):
    gaps = GapSettings(tolerance=numpy.float64(1e-3), seed=numpy.int64(4))
    gp = model(gaps=gaps, mean=means.Linear(columns=numpy.arange(2)))
    gp.temporal_kernel = numpy.float64(2.0) * kernels.Matern(nu=numpy.float32(1.5))
    save(gp, path := tmp_path / "gp.pt")
    assert torch.load(path, weights_only=True)["version"] == files.VERSION
    assert load(path).gaps == gaps
    assert torch.equal(load(path).log_prob(*problem()), gp.log_prob(*problem()))


def test_numpy_numbers_in_a_file_of_version_2_are_read():
    loaded = load(Path(__file__).with_name("numpy2.pt"))
    assert loaded.gaps == GapSettings(tolerance=1e-3)
    assert type(loaded.gaps.tolerance) is float


def test_an_instance_keeps_its_own_priors(tmp_path):
    def with_prior(rate, noise):
        return model(noise=noise, priors={"noise": gpytorch.priors.GammaPrior(2.0, rate)})

    save(with_prior(3.0, 0.7), path := tmp_path / "gp.pt")
    gp = load(path, into=with_prior(50.0, 0.1))
    assert [entry[2].rate.item() for entry in gp.named_priors()] == [50.0]
    assert gp.noise.item() == pytest.approx(0.7)


@pytest.mark.parametrize(("version", "warnings"), [("2.9.1+cpu", 1), ("2.10.0", 0)])
def test_a_torch_with_a_flawed_reader_is_warned_of(
    version, warnings, tmp_path, monkeypatch, recwarn
):
    save(model(), path := tmp_path / "gp.pt")
    monkeypatch.setattr(torch, "__version__", version)
    load(path)
    assert sum("CVE-2026-24747" in str(each.message) for each in recwarn) == warnings
