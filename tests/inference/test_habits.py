"""What networks do to a model: hooks, modes, shared kernels, tensors with graphs, huge noise."""

import itertools
from contextlib import ExitStack

import gpytorch
import pytest
import torch

from tests.oracle import Dense, assert_close, assert_same, gradient
from tests.problems import learnable, model, problem, random, scaled, tensor
from torch_stgp import GapSettings, SpatialTemporalGP, kernels
from torch_stgp.solvers.gaps.settings import InDeviations


@torch.no_grad()
def test_large_known_errors_do_not_magnify_what_a_loose_solve_leaves():
    loose = InDeviations(exact_limit=0, tolerance=1e-3, tolerance_of_samples=1e-3)
    gp = model("matern32", noise=0.01, gaps=loose)
    gp.temporal_kernel = gp.temporal_kernel + kernels.Exponential(variance=1e4, lengthscale=1e6)
    locations, times, values = problem(60, 8, missing=0.1)
    extra = 4.0 * (random(60, 8, seed=7) > 0.5).double()
    posterior = gp(locations, times / 5, values, extra_noise=extra)
    mean, variance = Dense(gp, locations, times / 5, values, extra).predict()
    assert ((posterior.predict().mean - mean) / variance.sqrt()).abs().max() < 0.05
    draws = posterior.sample(20, generator=torch.Generator().manual_seed(0))
    assert 0.8 < ((draws - mean) / variance.sqrt()).square().mean().sqrt() < 1.2


@pytest.mark.parametrize("limit", [2000, 0])
@pytest.mark.parametrize("size", [1e4, 1e10, 1e20])
def test_leaving_out_a_reading_with_a_huge_known_error(size, limit):
    gp = model("by-scale", noise=0.01, gaps=GapSettings(exact_limit=limit, tolerance=1e-11))
    locations, times, values = problem(missing=0.15)
    doubted = (random(9, 5, seed=7) > 0.7) & ~values.isnan()
    extra = size * doubted.double()
    values = values + extra.sqrt() * random(9, 5, seed=8)
    inputs, seen = learnable(gp), ~values.isnan()
    others = gp(locations, times, values, extra_noise=extra).leave_one_out()
    errors, variances = Dense(gp, locations, times, values, extra).left_out()[:, doubted[seen]]
    # The dense error is a difference from the huge value, and is only right relative to that.
    assert_close((values - others.mean)[doubted], errors, 1e-8 if limit else 1e-3)
    assert_close(others.variance[doubted], variances, 1e-8 if limit else 1e-3)
    row, column = doubted.nonzero()[0]
    without = values.index_put((row, column), tensor(torch.nan))
    expected = Dense(gp, locations, times, without, extra).predict()[0][row, column]
    assert abs(others.mean[row, column] - expected) < (1e-5 if limit else 0.02)
    if limit and size < 1e20:
        ours, theirs = (
            torch.cat([g.flatten() for g in gradient(each, inputs)])
            for each in (others.mean[row, column], expected)
        )
        assert_close(ours, theirs, 1e-6)


@pytest.mark.parametrize("where", ["space", "time", "noise", "mean", "closure"])
def test_a_hook_with_state_is_refused(where):
    calls, softplus = itertools.count(), torch.nn.Softplus()

    def drifting(raw):
        return raw.exp() * (1 + 0.01 * next(calls))

    gp = model("exponential")
    hooked = gp.mean if where == "mean" else softplus
    hooked.register_forward_hook(lambda _, given, out: out * (1 + 0.01 * next(calls)))
    bound = gpytorch.constraints.Positive(drifting if where == "closure" else softplus, torch.log)
    owner, name = {
        "time": (gp.temporal_kernel, "raw_lengthscale"),
        "noise": (gp, "raw_noise"),
    }.get(where, (gp.spatial_kernel, "raw_lengthscale"))
    if where != "mean":
        owner.register_constraint(name, bound)
    with pytest.raises(ValueError, match="gives other values"):
        gp(*problem()).predict(random(2, 2))


def test_a_hook_that_only_watches_does_no_harm():
    gp, data, seen = model(), problem(), []
    expected = gp(*data).predict().mean
    with ExitStack() as hooks:  # all of GPyTorch's kernels share one softplus
        for each in gp.modules():
            hooks.enter_context(each.register_forward_hook(lambda *_: seen.append(1)))
        assert_close(gp(*data).predict().mean, expected)
    assert seen


@pytest.mark.parametrize("first", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("stacked", [False, True])
def test_a_logger_that_reads_first_takes_no_gradient_away(first, stacked):
    gp, (locations, times, values) = model("by-scale"), problem(missing=0.2)
    data = locations, times, torch.stack([values, values.flip(0)]) if stacked else values

    def answers(posterior):
        asked = posterior.predict(), posterior.leave_one_out(), posterior.total(random(9, 5))
        return [each.nan_to_num() for one in asked for each in (one.mean, one.variance)]

    posterior = gp(*data)
    prediction = posterior.predict()
    with first():
        _ = prediction.variance, answers(posterior), posterior.log_prob()
    expected = answers(gp(*data))
    assert_same(prediction.variance, expected[1], learnable(gp))
    for got, wanted in zip(answers(posterior), expected, strict=True):
        assert_same(got, wanted, learnable(gp))
    assert_same(posterior.log_prob(), gp.log_prob(*data), learnable(gp))


def test_terms_that_share_a_kernel_add_up():
    memory = kernels.Exponential(lengthscale=3.0)
    weighed, data = scaled(memory, 1), problem()
    gp = SpatialTemporalGP(gpytorch.kernels.MaternKernel(), weighed + memory)
    posterior, dense = gp(*data), Dense(gp, *data)
    for position, term in enumerate([weighed, memory]):
        for got in (posterior.predict(term=position), posterior.predict(term=term)):
            mean, variance = dense.predict(term=term)
            assert_close(got.mean, mean)
            assert_close(got.variance, variance)


@pytest.mark.parametrize("from_history", [False, True])
def test_a_covariance_from_a_network_gets_its_gradient(from_history):
    (locations, times, values), factor = problem(), random(7, 5, seed=4).requires_grad_()
    base = gpytorch.kernels.MaternKernel().double()
    if from_history:
        space = kernels.Empirical.from_history(base, locations, factor, 1.0)
        matrix = factor.mT @ factor * 5 / factor.square().sum()
    else:
        space = kernels.Empirical(base, locations, matrix := factor.mT @ factor)
    gp = SpatialTemporalGP(space, kernels.Exponential())
    signal = torch.kron(gp.temporal_kernel(times), matrix)
    whole = signal + gp.noise * torch.eye(45)
    normal = torch.distributions.MultivariateNormal(torch.zeros(45).double(), whole)
    assert_same(gp.log_prob(locations, times, values), normal.log_prob(values.flatten()), [factor])
    expected = (signal @ torch.linalg.solve(whole, values.flatten())).view(9, 5)
    assert_same(gp(locations, times, values).predict().mean, expected, [factor])


def test_tensors_that_no_gradient_can_reach_are_refused():
    tracked = tensor([0.1, 0.5]).requires_grad_()
    with pytest.raises(ValueError, match="knots requires a gradient"):
        kernels.ByScale(kernels.White(), knots=tracked)
    with pytest.raises(ValueError, match="x requires a gradient"):
        kernels.Lattice(tracked, range(2))
    touching = tensor([2.0, 1.0]).requires_grad_()  # 2 + 2 cos w
    matrix = kernels.Rational(numerator=touching, denominator=[1.0])([0, 1, 2])
    assert_close(matrix[0], tensor([2, 1, 0]), 1e-7)
    with pytest.raises(ValueError, match="touches zero"):
        matrix.sum().backward()
