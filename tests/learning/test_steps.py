"""The steps of the learning loop equal dense algebra, or find what was planted."""

import math
from functools import partial

import numpy
import pytest
import torch
from numpy.testing import assert_allclose

from tests.oracle import Dense, assert_close
from tests.problems import model, problem, random
from torch_stgp import kernels
from torch_stgp.learning import bands as bands_module
from torch_stgp.learning import baselines, dynamics
from torch_stgp.learning.bands import Bands
from torch_stgp.learning.calibration import Errors, is_clear_gain
from torch_stgp.learning.dynamics import Dynamics
from torch_stgp.learning.hiding import hide_runs
from torch_stgp.learning.impute import Imputer
from torch_stgp.learning.whittle import Power, by_jacobian, fisher_scoring


def test_bands_expect_the_power_of_their_own_projections():
    times = 2 * torch.tensor([k for k in range(40) if k % 7 != 3]).double()
    bands, kernel = Bands(times, [24.0, 4.0]), kernels.Matern(nu=1.5, lengthscale=30.0)
    vectors = bands.coefficients(torch.eye(len(times)).double())
    assert_close(vectors.mT @ vectors, torch.eye(len(times)).double())
    expected = bands.sums((vectors @ kernel(times) * vectors).sum(1)) / bands.sizes
    assert_close(bands.variances(kernel(bands.lags[:1], bands.lags), [None])[0], expected)


@pytest.mark.parametrize("memory", [0.5, 40.0, 1e5])
def test_a_few_far_lags_stand_for_all(memory, monkeypatch):
    times, decay = torch.arange(1500).double(), kernels.Matern(nu=1.5, lengthscale=memory)
    few = Bands(times, [24.0])
    monkeypatch.setattr(bands_module, "_NEAR", 1500)
    every = Bands(times, [24.0])
    assert len(few.lags) < len(every.lags) / 5
    waves = torch.stack([1 + 0 * every.lags, torch.cos(2 * torch.pi / 24 * every.lags)])
    expected = every.variances(decay([0], every.lags) * waves, [None, None])
    found = few.variances(decay([0], few.lags).expand(2, -1), [None, 24.0])
    assert_close(found, expected, 1e-11)


def test_sums_by_group_equal_those_of_the_whole_jacobian():
    spline, jacobians = random(5, 4), random(5, 7, 2 * 3 + 1, seed=1)
    residuals, weights = random(5, 7, seed=2), random(5, 7, seed=3).square()
    in_weights = (spline[:, None, :, None] * jacobians[:, :, None, :3]).flatten(2)
    whole = torch.cat([in_weights, jacobians[..., 3:]], 2).flatten(0, 1)
    expected = by_jacobian(whole, residuals.flatten(), weights.flatten())
    found = dynamics._through_spline(spline, jacobians, residuals, weights)
    for one, other in zip(found, expected, strict=True):
        assert_close(one, other)


def test_the_fit_to_bands_reproduces_a_model_from_its_expected_power():
    times, d = torch.arange(2000).double(), torch.logspace(1, -2, 12).double()
    bands, start = Bands(times, []), Dynamics.start(times, [])
    slow, fast = (kernels.Exponential(lengthscale=n)([0], bands.lags)[0].detach() for n in (20, 1))
    windows = bands.variances(torch.eye(len(bands.lags)).double()[:, None], [None])[:, 0]
    power = torch.outer(slow @ windows, d**1.3) + torch.outer(fast @ windows, d) + 0.01
    sizes = bands.sizes[:, None].expand_as(power)
    start = start.on(torch.logspace(-3.5, 0, 6).double())
    found = start.fitted(bands, Power(d, d / d.sum(), power * sizes, sizes))
    terms = found.kernel(1.0).kernels
    spectra = torch.stack([term([0], bands.lags)[0] @ windows for term in terms], 1)
    weights = torch.stack([term.log_weights(d / d.sum())[0].exp() for term in terms])
    ratios = (spectra @ weights * d + found.log_noise.exp()) / power
    assert (ratios - 1)[bands.sizes > 20].abs().max() < 0.1


def test_fisher_scoring_ends_where_the_gradient_vanishes():
    design, sizes = random(30, 3), torch.full((30,), 20.0).double()
    sums = sizes * (design @ random(3, seed=1) + 0.3 * random(30, seed=2)).exp()
    mean, precision = random(3, seed=3), torch.eye(3).double() + 0.5

    def expectation(point):
        return (power := (design @ point).exp()), partial(by_jacobian, power[:, None] * design)

    options = {"prior_mean": mean, "prior_precision": precision, "tolerance": 1e-13}
    best = fisher_scoring(expectation, 0 * mean, sums=sums, sizes=sizes, **options).requires_grad_()
    logs = design @ best
    loss = (sums / logs.exp() + sizes * logs).sum() + (best - mean) @ precision @ (best - mean)
    assert torch.autograd.grad(loss, best)[0].abs().max() < 1e-4


@torch.no_grad()
def test_an_imputer_has_the_dense_mean_and_variance():
    gp, data = model("by-scale", mean=None), problem(12, 5, 0.3)
    imputer, missing = Imputer(*data, torch.device("cpu"), 0, tolerance=1e-12), data[2].isnan()
    mean, variance = Dense(gp, *data).predict()
    assert_close(imputer.mean(gp), mean.where(missing, data[2]))
    ratios = imputer.assessed(gp, 2000)[0][missing] / (variance[missing] + gp.noise)
    assert (ratios - 1).abs().max() < 5 * math.sqrt(2 / 2000)

    found = Imputer(*data, torch.device("cpu"), 0, tolerance=1e-12).replicated(gp, 2)
    drawn = found.replicates[1] + found.errors[1]
    again = Dense(gp, *data[:2], drawn.masked_fill(missing, torch.nan)).predict()[0]
    assert_close(found.errors[1], (drawn - again) * missing)

    rough = Imputer(*data, torch.device("cpu"), 0, tolerance=0.9)
    assert_close(rough.refined(gp, rough.replicated(gp, 2), 1e-12).errors, found.errors)


def test_hidden_cells_come_in_runs_like_the_gaps():
    missing = (random(50, 40) < -1.5).numpy().repeat(20, 0)
    hidden = hide_runs(missing, numpy.random.default_rng(0))
    assert not (hidden & missing).any()
    assert 0.05 < hidden.mean() < 0.09
    assert 15 < hidden.sum() / (numpy.diff(hidden.astype(int), axis=0) > 0).sum() < 28


def test_a_gain_is_clear_only_beyond_its_scatter():
    before, luck = (random(2000, seed=seed).square().numpy() for seed in (0, 1))
    assert is_clear_gain(0.98 * before, before)
    assert not is_clear_gain(0.999 * before, before)
    assert not is_clear_gain(0.98 * luck * before.sum() / luck.sum(), before)
    assert not is_clear_gain(0 * before, 0 * before)


def test_a_width_is_found_and_drawn_towards_one_if_errors_are_few():
    errors = 6 * random(40_000).numpy()
    assert Errors(errors, numpy.full(40_000, 9.0)).width() == pytest.approx(2, rel=0.03)
    assert Errors(errors[:5], numpy.full(5, 9.0)).width() < 1.3


def test_linear_interpolation_is_numpys():
    _, times, values = (each.numpy() for each in problem(30, 4, 0.5))
    values[:, 3] = numpy.nan
    wanted, expected = numpy.isnan(values), numpy.full(values.shape, 7.0)
    for k, seen in enumerate(~wanted.T[:3]):
        expected[:, k] = numpy.interp(times, times[seen], values[seen, k])
    found = baselines.linear_in_time(times, values, wanted, numpy.full(values.shape, 7.0))
    assert_allclose(found, expected[wanted], 1e-12)
