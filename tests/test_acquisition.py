"""A posterior as a BoTorch model equals the dense one, and drives BoTorch's own functions."""

import gpytorch
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable, model, problem, random, tensor
from torch_stgp import GapSettings, SpatialTemporalGP, adapter, kernels, means
from torch_stgp.inference import points


def dense_joint(dense, rows):
    """The diagonal of the panel that has each row's time and location."""
    mean, covariance = dense.joint(rows[:, 1:], rows[:, 0])
    own = torch.arange(len(rows)) * (len(rows) + 1)
    return mean.diagonal(), covariance[own][:, own]


@pytest.mark.parametrize(
    ("kernel", "missing", "limit"),
    [("paper", 0.0, 99), ("by-scale", 0.3, 99), ("dc*matern", 0.3, 0), ("lattice", 0.3, 99)],
)
def test_batches_of_points_with_gradients_in_time_and_space(kernel, missing, limit, monkeypatch):
    monkeypatch.setattr(points, "_MOST_POINTS", 12)
    locations, times, values = problem(places=6, missing=missing)
    lattice = kernels.Lattice(range(3), range(2), aspect=1.3) if kernel == "lattice" else None
    gaps = GapSettings(exact_limit=limit, tolerance=1e-12)
    gp = model("by-scale" if lattice else kernel, lattice, gaps=gaps, mean=means.Linear(trend=True))
    gp.mean.coefficients, locations = 0.2, lattice.locations if lattice else locations
    rows = torch.special.ndtr(random(2, 3, 3, 3, seed=4)) * tensor([9, 1, 1])
    inputs, dense = learnable(gp, rows, values), Dense(gp, locations, times, values)
    got = adapter.to_botorch(gp(locations, times, values)).posterior(rows)
    mean, covariance = map(
        torch.stack, zip(*(dense_joint(dense, r) for r in rows.flatten(0, 1)), strict=True)
    )
    assert_same(got.mean, mean.view(2, 3, 3, 1), inputs)
    assert_same(got.distribution.covariance_matrix, covariance.view(2, 3, 3, 3), inputs)


def test_noise_transforms_and_float32():
    gp, data = model(noise=[0.1, 0.2, 0.3, 0.4, 0.5]), problem()
    wrapped = adapter.to_botorch(gp(*data))
    rows = torch.cat([tensor([[1.0], [2.5]]), data[0][[3, 1]]], 1)
    plain = wrapped.posterior(rows)
    for given, added in [(True, [[0.4], [0.2]]), (tensor([[1.0], [2.0]]), [[1.0], [2.0]])]:
        noisy = wrapped.posterior(rows, observation_noise=given)
        assert_close(noisy.variance - plain.variance, tensor(added))
    negated = wrapped.posterior(
        rows, posterior_transform=ScalarizedPosteriorTransform(-tensor([1]))
    )
    assert_close(negated.mean, -plain.mean)
    assert wrapped.posterior(rows.float()).mean.dtype == torch.float32


def test_an_imagined_reading_acts_as_a_real_one():
    gp, (locations, times, values) = model(), problem()
    cells, rows = ([2, 6], [1, 3]), random(4, 2, 3, seed=5)
    hidden = values.index_put(tuple(map(torch.tensor, cells)), tensor(torch.nan))
    wrapped = adapter.to_botorch(gp(locations, times, hidden))
    for row, column in zip(*cells, strict=True):
        point = torch.cat([times[row, None], locations[column]])[None]
        wrapped = wrapped.condition_on_observations(point, values[row, column].view(1, 1))
    got, expected = (
        m.posterior(rows) for m in (wrapped, adapter.to_botorch(gp(locations, times, values)))
    )
    assert_close(got.mean, expected.mean)
    assert_close(got.distribution.covariance_matrix, expected.distribution.covariance_matrix)


@pytest.fixture(scope="module")
def hill():
    """A field on a line that peaks at t = 4.5 and x = 0.45, which lie between the readings."""
    locations, times = torch.linspace(0, 1, 6).double()[:, None], torch.arange(10.0).double()
    values = torch.exp(-(((times[:, None] - 4.5) / 3) ** 2) - ((locations.T - 0.45) / 0.4) ** 2)
    space = gpytorch.kernels.RBFKernel().initialize(lengthscale=0.4)
    gp = SpatialTemporalGP(space, kernels.Matern(lengthscale=5.0), 1e-4).requires_grad_(False)
    return adapter.to_botorch(gp(locations, times, values))


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:`cache_root`")
@pytest.mark.parametrize(
    "make",
    [
        lambda m: acquisition.UpperConfidenceBound(m, beta=0.1),
        lambda m: acquisition.LogExpectedImprovement(m, best_f=0.95),
        lambda m: acquisition.qLogExpectedImprovement(m, best_f=0.95),
        lambda m: acquisition.qLogNoisyExpectedImprovement(m, tensor([[4, 0.4], [5, 0.6]])),
    ],
)
def test_acquisition_functions_find_where_and_when(make, hill):
    torch.manual_seed(0)
    best, _ = optimize_acqf(make(hill), tensor([[0, 0], [9, 1]]), 1, num_restarts=2, raw_samples=32)
    assert ((best[0] - tensor([4.5, 0.45])).abs() < tensor([0.3, 0.06])).all()


def test_functions_that_look_ahead(hill):
    torch.manual_seed(0)
    wanted, sampler = tensor([[12.0, 0.2], [12.0, 0.3]]), SobolQMCNormalSampler(torch.Size([8]))
    candidates = tensor([[[12.0, 0.25]], [[12.0, 0.9]], [[3.0, 0.25]]]).requires_grad_()
    gains = acquisition.qNegIntegratedPosteriorVariance(hill, wanted)(candidates)
    assert gains.argsort(descending=True).tolist() == [0, 1, 2]
    assert torch.autograd.grad(gains[1], candidates)[0][1, 0, 1] < 0
    knowledge = acquisition.qKnowledgeGradient(hill, num_fantasies=8, sampler=sampler)
    assert knowledge(torch.rand(3, 9, 2, dtype=torch.float64)).shape == (3,)


def test_what_it_refuses():
    gp, (locations, times, values) = model(), problem()
    stream = gp(locations, times, values).update([99.0], values[:1], keep_history=False)
    for wrong in (gp, gp(locations, times, values[None]), stream):
        with pytest.raises(ValueError, match="to_botorch needs"):
            adapter.to_botorch(wrong)
    with pytest.raises(ValueError, match=r"rows .* of 3 numbers"):
        adapter.to_botorch(gp(locations, times, values)).posterior(random(4, 2))
