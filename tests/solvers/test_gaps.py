"""Both routes for gaps, against the dense oracle."""

import math

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.oracle import Dense, assert_close, assert_same, gradient
from tests.problems import assert_equals_dense, learnable, model, problem, random, tensor
from torch_stgp import ConvergenceWarning, GapSettings, MonteCarloWarning


def iterative(**settings):
    return GapSettings(**{"exact_limit": 0, "tolerance": 1e-11, **settings})


@given(st.integers(1, 10), st.integers(1, 7), st.floats(0.1, 0.8), st.integers(0, 99))
def test_random_masks_equal_dense(steps, places, missing, seed):
    data = problem(steps, places, missing, seed=seed)
    assume(not data[2].isnan().all())
    assert_equals_dense(model(), *data)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("kernel", ["paper", "product", "dc", "cosine"])
def test_new_places_and_times_with_noise_for_each_location(kernel, backend):
    gp = model(kernel, noise=tensor([0.1, 0.5, 0.02, 1.0, 0.3]), backend=backend)
    locations, times, values = problem(missing=0.4)
    moments = torch.cat([tensor([20.0, 0.0]), times[2:5]])
    assert_equals_dense(gp, locations, times.flip(0), values, random(3, 2, seed=5), moments)


def test_half_rate_sensor_and_an_empty_row():
    locations, times, values = problem(10, 3)
    values[::2, 1] = values[3] = torch.nan
    assert_equals_dense(model(), locations, times, values)
    assert model()(locations, times, values).report.gaps == 5


def test_a_station_without_values_is_a_new_location():
    gp, (locations, times, values) = model(), problem()
    values[:, 4] = torch.nan
    with_it, without = gp(locations, times, values), gp(locations[:4], times, values[:, :4])
    assert with_it.report.route == "complete"
    assert_close(with_it.log_prob(), without.log_prob())
    assert_close(with_it.predict().mean, without.predict(locations).mean)
    assert_close(with_it.predict().variance, without.predict(locations).variance)


def test_members_of_a_batch_have_their_own_gaps():
    gp, (locations, times, complete) = model(), problem()
    holed = [problem(missing=0.3, seed=seed)[2] for seed in (1, 2)]
    values = torch.stack([holed[0], complete, holed[1], 2 * holed[0]])
    inputs, posterior = learnable(gp, values), gp(locations, times, values)
    dense = [Dense(gp, locations, times, member) for member in values]
    assert_same(
        gp.log_prob(locations, times, values), torch.stack([d.log_prob() for d in dense]), inputs
    )
    assert_same(posterior.predict().mean, torch.stack([d.predict()[0] for d in dense]), inputs)
    assert_same(posterior.predict().variance, torch.stack([d.predict()[1] for d in dense]), inputs)


def test_two_thousand_gaps_are_exact():
    gp, (locations, times, values) = model(), problem(110, 25)
    values.view(-1)[random(2750, seed=8).argsort()[:2000]] = torch.nan
    posterior = gp(locations, times, values)
    assert posterior.report.route == "exact"
    assert_close(posterior.log_prob(), Dense(gp, locations, times, values).log_prob())


@pytest.mark.parametrize("memory", [1e9, 0.0])
@pytest.mark.parametrize("seed", range(3))
def test_iterative_route_agrees_within_its_reported_error(seed, memory):
    gp = model(gaps=iterative(probes=64, samples=64, seed=seed, memory=memory))
    data = problem(20, 8, 0.4, seed=seed)
    inputs = learnable(gp, data[0], data[2])
    posterior, dense = gp(*data), Dense(gp, *data)
    assert posterior.report.log_prob_error is posterior.report.variance_error is None
    for places, moments in [(None, None), (random(3, 2), torch.cat([data[1][:5], data[1] + 0.1]))]:
        prediction, (mean, variance) = (
            posterior.predict(places, moments),
            dense.predict(places, moments),
        )
        assert_same(prediction.mean, mean, inputs)
        whole = Dense(gp, *data[:2], data[2].nan_to_num()).predict(places, moments)[1]
        weights = (1 - whole / variance).square()
        error = ((weights * (prediction.variance / variance - 1) ** 2).sum() / weights.sum()).sqrt()
        assert 0.3 < error / posterior.report.variance_error < 3
    assert abs(posterior.log_prob() - dense.log_prob()) < 4 * posterior.report.log_prob_error
    assert posterior.report.log_prob_error < 0.01 * abs(dense.log_prob())
    report = posterior.report
    assert (report.route, report.converged) == ("iterative", True)
    assert report.iterations > 1
    assert 0 < report.residual <= 1e-11


def test_iterative_estimates_are_unbiased_with_their_gradients():
    data, estimates = problem(12, 6, 0.4), []

    def outputs(gp, source):
        if isinstance(source, Dense):
            results = source.log_prob(), source.predict()[1], source.joint(None, data[1][3:4])[1]
        else:
            results = source.log_prob(), source.predict().variance, source.covariance(data[1][3])
        slopes = [part for each in results for part in gradient(each, learnable(gp))]
        return torch.cat([each.detach().flatten() for each in (*results, *slopes)])

    for seed in range(20):
        gp = model(gaps=iterative(probes=40, samples=40, seed=seed))
        estimates.append(outputs(gp, gp(*data)))
    estimates, exact = torch.stack(estimates), outputs(gp, Dense(gp, *data))
    error = estimates.std(0) / math.sqrt(len(estimates))
    assert ((estimates.mean(0) - exact).abs() <= 5 * error + 1e-6).all()
    assert error.norm() < 0.01 * exact.norm()


def test_the_seed_decides_the_result():
    def run(seed):
        posterior = model(gaps=iterative(seed=seed))(*problem(missing=0.4))
        return torch.cat([posterior.log_prob()[None], posterior.predict().variance.flatten()])

    assert torch.equal(run(1), run(1))
    assert not torch.equal(run(1), run(2))


def test_a_solve_that_does_not_converge_says_so():
    posterior = model(gaps=iterative(max_iterations=2))(*problem(missing=0.4))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        posterior.predict()
    assert not posterior.report.converged


def test_an_estimate_that_nobody_asked_for_says_so():
    with pytest.warns(MonteCarloWarning):
        model().log_prob(*problem(120, 40, 0.5))


@pytest.mark.parametrize("bad", [{"probes": 0}, {"tolerance": 0.0}, {"samples": 1.5}])
def test_bad_settings(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        GapSettings(**bad)
