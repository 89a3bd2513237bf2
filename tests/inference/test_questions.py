"""Leaving out, terms, totals and extra noise, on both bases and both routes, against the oracle."""

from dataclasses import dataclass
from typing import Any

import gpytorch
import pytest
import torch

from tests.kernels.test_lattice import OnLattice, between, case
from tests.oracle import Dense, assert_close, assert_same, gradient
from tests.problems import learnable, long_gaps, model, problem, random, tensor
from torch_stgp import GapSettings, fit, kernels
from torch_stgp.solvers.gaps import time_blocks


def variances(shape, seed=5):
    """A third are zero, and the others span four orders of magnitude."""
    draws = random(*shape, seed=seed)
    return torch.where(draws < -0.4, 0.0, (3 * draws - 4).exp())


@dataclass
class Case:
    gp: Any
    data: list
    places: Any
    extra: Any = None
    oracle: Any = Dense

    def both(self):
        """The posterior, the oracle, and all that has a gradient."""
        free = [self.data[2], self.places, *self.data[:1] * (self.oracle is Dense)]
        inputs, extra = learnable(self.gp, *free), 0.0 if self.extra is None else self.extra
        posterior = self.gp(*self.data, extra_noise=self.extra)
        return posterior, self.oracle(self.gp, *self.data, extra), inputs

    @property
    def moments(self):
        return torch.cat([self.data[1][[3, 1, 3]], tensor([20.0, 2.05, -1.0])])


def dense(kernel="paper", missing=0.0, extra=None, **options):
    locations, times, values = problem(7, 4, missing)
    if missing:  # an empty row and an empty column, and times out of order
        values[2], values[:, 1], times = torch.nan, torch.nan, times.roll(2)
    extra = variances(values.shape) + extra if extra is not None else None
    return Case(model(kernel, **options), [locations, times, values], random(2, 2, seed=4), extra)


def lattice(*arguments, extra=None, **options):
    gp, *data = case(*arguments, **options)
    extra = variances(data[2].shape) + extra if extra is not None else None
    return Case(gp, data, between(gp.spatial_kernel), extra, OnLattice)


NOISES = tensor([0.1, 0.3, 0.2, 0.5])
CASES = {
    "complete": dense,
    "gaps": lambda **o: dense("constant+matern", 0.2, noise=NOISES, **o),
    "by scale": lambda **o: dense("by-scale", 0.2, **o),
    "extra": lambda **o: dense("constant+matern", 0.2, 0.05, **o),
    "extra, by scale": lambda **o: dense("by-scale", 0.0, 0.05, noise=NOISES, **o),
    "lattice": lambda **o: lattice("uneven", "constant+matern", **o),
    "lattice, all": lambda **o: lattice("globe", "by-scale", 0.2, land=True, extra=0.0, **o),
}
ITERATIVE = [name for name in CASES if name not in ("complete", "lattice")]


def left_out(posterior, values):
    found, seen = posterior.leave_one_out(), ~values.isnan()
    assert torch.equal(found.mean.isnan(), ~seen)
    return (values - found.mean)[seen], found.variance[seen]


@pytest.mark.parametrize("name", CASES)
def test_leave_one_out(name):
    posterior, oracle, inputs = (given := CASES[name]()).both()
    for ours, theirs in zip(left_out(posterior, given.data[2]), oracle.left_out(), strict=True):
        assert_same(ours, theirs, inputs)


@pytest.mark.parametrize("name", CASES)
def test_terms(name):
    posterior, oracle, inputs = (given := CASES[name]()).both()
    query, terms = (given.places, given.moments), given.gp.temporal_kernel.kernels
    for term, at in [(terms[0], query), (terms[-1], (None, None))]:
        found, (mean, variance) = posterior.predict(*at, term=term), oracle.predict(*at, term)
        assert_same(found.mean, mean, inputs)
        assert_same(found.variance, variance, inputs)
    parts = [posterior.predict(*query, term=k).mean for k in range(len(terms))]
    assert_close(sum(parts) + given.gp.mean.value, posterior.predict(*query).mean)


@pytest.mark.parametrize("name", CASES)
def test_totals(name):
    posterior, oracle, inputs = (given := CASES[name]()).both()
    for at, shape in [((given.places, given.moments), (6, 2)), ((), given.data[2].shape)]:
        weights = random(3, *shape).requires_grad_()
        found, (mean, variance) = posterior.total(weights, *at), oracle.total(weights, *at)
        assert_same(found.mean, mean, [*inputs, weights])
        assert_same(found.variance, variance, [*inputs, weights])
    assert_close(posterior.total(weights[1]).variance, variance[1])


@pytest.mark.parametrize("name", [name for name in CASES if "extra" in name or "all" in name])
def test_extra_noise(name):
    posterior, oracle, inputs = (given := CASES[name]()).both()
    assert_same(given.gp.log_prob(*given.data, extra_noise=given.extra), oracle.log_prob(), inputs)
    for at in [(given.places, given.moments), ()]:
        found, (mean, variance) = posterior.predict(*at), oracle.predict(*at)
        assert_same(found.mean, mean, inputs)
        assert_same(found.variance, variance, inputs)
    with torch.no_grad():
        draws = posterior.sample(4000, generator=torch.Generator().manual_seed(0))
    assert ((draws.var(0) / variance - 1).abs() < 0.12).all()
    assert ((draws.mean(0) - mean).abs() < 0.08 * variance.sqrt()).all()


@pytest.mark.parametrize("cheap", [0, 1e10])
@pytest.mark.parametrize("name", ITERATIVE)
def test_the_iterative_route(name, cheap, monkeypatch):
    monkeypatch.setattr(time_blocks, "_CHEAP", cheap)
    settings = GapSettings(exact_limit=0, tolerance=1e-11, samples=1500, probes=300)
    posterior, oracle, inputs = (given := CASES[name](gaps=settings)).both()
    assert posterior.report.route == "iterative"
    weights, term = random(2, *given.data[2].shape), given.gp.temporal_kernel.kernels[0]
    assert_same(posterior.total(weights).variance, oracle.total(weights)[1], inputs)
    assert_same(posterior.predict(term=term).mean, oracle.predict(term=term)[0], inputs)
    assert (
        abs(posterior.log_prob() - oracle.log_prob()) <= 4 * posterior.report.log_prob_error + 1e-6
    )
    for ours, theirs in [
        (lambda: left_out(posterior, given.data[2])[1], oracle.left_out()[1]),
        (lambda: posterior.predict(term=term).variance, oracle.predict(term=term)[1]),
        (lambda: posterior.predict().variance, oracle.predict()[1]),
    ]:
        found = ours()
        assert (
            found / theirs - 1
        ).abs().max() <= 4 * posterior.report.largest_variance_error + 1e-6
        slopes = [torch.cat([g.flatten() for g in gradient(v, inputs)]) for v in (found, theirs)]
        assert_close(*slopes, 0.15)


def test_the_stated_error_of_leaving_out_is_the_actual_one():
    gp, data = long_gaps(40, 5, 12, 0.01)
    data[2][random(40, 5) > 0.5], actual, stated = torch.nan, [], []
    with torch.no_grad():
        exact = left_out(gp(*data), data[2])[1]
        whole = gp(*data[:2], data[2].nan_to_num()).leave_one_out().variance[~data[2].isnan()]
        for seed in range(10):
            gp.gaps = GapSettings(exact_limit=0, seed=seed)
            errors = (left_out(posterior := gp(*data), data[2])[1] / exact).log()
            weights = (1 - whole / exact) ** 2
            actual.append((weights @ errors**2 / weights.sum()).sqrt())
            stated.append(posterior.report.variance_error)
    assert 0.7 < sum(actual) / sum(stated) < 1.4


@pytest.mark.parametrize("noise", [0.2, 1e-5])
def test_leaving_out_on_a_grid_with_repeated_eigenvalues(noise):
    gp = model("matern32", gpytorch.kernels.RBFKernel(ard_num_dims=2), noise)
    locations, (_, times, values) = torch.cartesian_prod(*[tensor([0, 1, 2])] * 2), problem(4, 9)
    inputs = learnable(gp, locations, values)
    for ours, theirs in zip(
        left_out(gp(locations, times, values), values),
        Dense(gp, locations, times, values).left_out(),
        strict=True,
    ):
        assert_same(ours, theirs, inputs)


@pytest.mark.parametrize("backend", ["torch", pytest.param("triton", marks=pytest.mark.slow)])
def test_other_back_ends(backend):
    if backend == "triton" and torch.cuda.is_available():
        pytest.skip("the interpreter is off, and tests/gpu asks these questions on the GPU")
    posterior, oracle, inputs = (given := dense("constant+matern", backend=backend)).both()
    term = given.gp.temporal_kernel.kernels[1]
    assert_same(posterior.predict(term=term).variance, oracle.predict(term=term)[1], inputs)
    assert_same(left_out(posterior, given.data[2])[1], oracle.left_out()[1], inputs)


def test_a_batch_whose_members_differ():
    gp, (locations, times, values) = model(), problem()
    batch = torch.stack([values, values + 1, values.masked_fill(values > 1, torch.nan)])
    extra = torch.stack([variances(values.shape), 0.1 + 0 * values, variances(values.shape)])
    posterior, weights = gp(locations, times, batch, extra_noise=extra), random(2, *values.shape)
    for k, own in enumerate(batch):
        oracle = Dense(gp, locations, times, own, extra[k])
        assert_close(posterior.log_prob()[k], oracle.log_prob())
        assert_close(posterior.total(weights).variance[k], oracle.total(weights)[1])
        assert_close(posterior.leave_one_out().variance[k][~own.isnan()], oracle.left_out()[1])


def test_noise_that_all_values_share_leaves_no_gap():
    gp, data = model("by-scale"), problem()
    assert gp(*data, extra_noise=0.3).report.route == "complete"
    assert_close(gp.log_prob(*data, extra_noise=0.3), Dense(gp, *data, 0.3).log_prob())
    extreme = variances(data[2].shape) ** 12
    assert_close(gp.log_prob(*data, extra_noise=extreme), Dense(gp, *data, extreme).log_prob())


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("name", ["extra, by scale", "lattice, all"])
def test_a_stream(name, keep):
    given = CASES[name]()
    (locations, times, values), extra, gp = given.data, given.extra, given.gp
    extra[0] = 0.0
    oracle, posterior = (
        given.oracle(gp, *given.data, extra),
        gp(locations, times[:2], values[:2], extra_noise=extra[:2]),
    )
    for rows in (slice(2, 3), slice(3, None)):
        posterior = posterior.update(
            times[rows], values[rows], keep_history=keep, extra_noise=extra[rows]
        )
    at, weights, term = (
        (given.places, times[-1] + tensor([2, 0, 1])),
        random(2, 3, 2),
        gp.temporal_kernel.kernels[1],
    )
    for found, expected in [
        (posterior.total(weights, *at), oracle.total(weights, *at)),
        (posterior.predict(*at, term=term), oracle.predict(*at, term)),
    ]:
        assert_close(found.mean, expected[0])
        assert_close(found.variance, expected[1])
    if keep:
        assert_same(found.variance, expected[1], learnable(gp))
        assert_close(left_out(posterior, values)[1], oracle.left_out()[1])


def test_terms_within_terms():
    season, trend, rest = kernels.Cosine(period=3.0), kernels.Constant(), kernels.Exponential()
    gp, data = model(), problem()
    gp.temporal_kernel = (weighed := kernels.ByScale(season + trend)) + rest
    posterior, oracle = gp(*data), Dense(gp, *data)
    assert_close(
        posterior.predict(term=season + rest).variance, oracle.predict(term=season + rest)[1]
    )
    assert_close(posterior.predict(term=weighed).variance, oracle.predict(term=weighed)[1])
    assert_close(posterior.predict(term=gp.temporal_kernel).variance, oracle.predict()[1])


@pytest.mark.parametrize("limit", [2000, 0])
def test_fit_tells_known_noise_from_the_rest(limit):
    gp, (locations, times, values) = long_gaps(60, 8, 5, 0.05)
    extra = 2.0 * (random(60, 8) > 0.5).double()
    values, gp.gaps = values + extra.sqrt() * random(60, 8, seed=1), GapSettings(exact_limit=limit)
    result = fit(gp, locations, times, values, extra_noise=extra, grid={}, progress=False)
    assert 0.035 < gp.noise < 0.07
    expected = -Dense(gp, locations, times, values, extra).log_prob()
    assert abs(result.loss - expected) <= 4 * result.report.log_prob_error + 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp, data: gp(*data, extra_noise=random(5, 9).abs()), "does not broadcast"),
        (lambda gp, data: gp(*data, extra_noise=-1.0), "from 0 up.*-1.0 at"),
        (lambda gp, data: gp(*data, extra_noise=torch.nan), "from 0 up.*nan at"),
        (lambda gp, data: fit(gp, *data, "gcv", extra_noise=1.0), "use 'mlm'"),
        (lambda gp, data: gp(*data).total(random(2, 5, 9)), r"\(K, 9, 5\)"),
        (lambda gp, data: gp(*data).total(data[2] / 0), "weights must be finite"),
        (lambda gp, data: gp(*data).predict(term=kernels.Matern()), r"0 \(Product\), 1 \(Matern"),
        (lambda gp, data: gp(*data).predict(term=2), "Got 2"),
        (lambda gp, data: gp(*data).predict(term=0, noisy=True), "belongs to no term"),
        (
            lambda gp, data: (
                gp(*data).update([50], data[2][:1], keep_history=False).leave_one_out()
            ),
            "no history",
        ),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(model(), problem())
