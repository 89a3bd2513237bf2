"""`ByScale` in every operation, against the dense sum of its separable terms."""

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_stgp
from tests.inference.test_posterior import assert_distributed_as, seeded
from tests.lightning.runs import trainer
from tests.oracle import Dense, assert_close, assert_same, gradient
from tests.problems import (
    BY_SCALE,
    assert_equals_dense,
    learnable,
    model,
    problem,
    random,
    scaled,
    tensor,
)
from torch_stgp import GapSettings, SpatialTemporalGP, adapter, kernels, objectives, pipeline
from torch_stgp.kalman import weighted
from torch_stgp.lightning import GPModule, PanelDataModule
from torch_stgp.model import prior_of
from torch_stgp.solvers.gaps import station_blocks
from torch_stgp.solvers.gaps.strips import Strips
from torch_stgp.solvers.gaps.time_blocks import TimeBlocks

NOISES = [0.2, [0.1, 0.2, 0.3, 0.4, 0.5]]


def query(times):
    return random(3, 2, seed=4), torch.cat([tensor([0.0, 20.0]), times[[3, 3]]])


@pytest.mark.parametrize("kernel", BY_SCALE)
@pytest.mark.parametrize("noise", NOISES, ids=["one noise", "noises"])
@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_it_equals_dense(kernel, noise, missing, backend):
    gp, data = model(kernel, noise=noise, backend=backend), problem(missing=missing)
    assert_equals_dense(gp, *data)
    assert_equals_dense(gp, *data, *query(data[1]))


@given(st.integers(2, 9), st.integers(1, 7), st.booleans(), st.integers(0, 99))
def test_any_small_panel_equals_dense(steps, places, even, seed):
    locations, times, values = problem(steps, places, 0.25, seed=seed)
    values[0, 0] = 1.0
    assert_equals_dense(
        model("by-scale"), locations, torch.arange(steps) if even else times, values
    )


def test_a_station_without_values_still_counts_among_the_modes():
    locations, times, values = problem()
    values[:, 2] = values[4] = torch.nan
    assert_equals_dense(model("by-scale"), locations, times, values)


def test_blocks_of_modes_equal_dense(monkeypatch):
    monkeypatch.setattr(weighted, "_NUMBERS", 1)
    gp, (locations, times, values) = model("by-scale"), problem(5, 20, 0.05)
    assert_equals_dense(gp, locations, times, values)
    stream = gp(locations, times[:4], values[:4].nan_to_num(0.0)).update(times[4:], values[4:])
    dense = Dense(gp, locations, times, torch.cat([values[:4].nan_to_num(0.0), values[4:]]))
    assert_close(stream.predict(times=[9.0]).variance, dense.predict(None, tensor([9.0]))[1])


@torch.no_grad()
def test_groups_of_stations_precondition_as_all_at_once(monkeypatch):
    gp, (locations, times, values) = model("by-scale"), problem(12, 70, 0.3)
    prior = prior_of(gp)
    cells = Strips(prior.panel(locations, times, prior.noise), values.isnan())
    vectors, results = random(2, len(cells)), []
    monkeypatch.setattr(station_blocks, "_WIDTH", 32)
    for memory in (2**29, 0):
        cells.room = memory
        results.append(station_blocks.StationBlocks(cells, 1 + vectors[0] ** 2).solve(vectors))
    assert_close(*results)


@torch.no_grad()
def test_rows_far_from_a_stations_gaps_do_not_matter_to_its_block(monkeypatch):
    gp, (locations, _, values) = model("by-scale"), problem(400, 6)
    values[:9, 0] = values[100:130, 1] = values[300:, 1] = values[200, 2:] = torch.nan
    prior, results = prior_of(gp), []
    cells = Strips(prior.panel(locations, torch.arange(400), prior.noise), values.isnan())
    monkeypatch.setattr(station_blocks, "_WIDTH", 2)
    for margin in (24, 400):
        monkeypatch.setattr(station_blocks, "_MARGIN", margin)
        blocks = station_blocks.StationBlocks(cells, TimeBlocks(cells).diagonal())
        results.append(blocks.solve(random(2, len(cells))))
    assert_close(*results, 1e-4)


def test_it_starts_as_the_separable_model():
    plain, data = model(), problem(missing=0.2)
    wrapped = model()
    wrapped.temporal_kernel = kernels.Sum(
        list(map(kernels.ByScale, wrapped.temporal_kernel.kernels))
    )
    assert_close(wrapped.log_prob(*data), plain.log_prob(*data))
    ours, theirs = (gp(*data).predict(*query(data[1])) for gp in (wrapped, plain))
    assert_close(ours.variance, theirs.variance)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("name", ["gcv", "sure"])
def test_risks_equal_dense(name, even):
    gp, (locations, times, values) = model("by-scale"), problem()
    data = locations, torch.arange(9) if even else times, values
    inputs = learnable(gp, locations, values)
    assert_same(getattr(objectives, name)(gp, *data), getattr(Dense(gp, *data), name)(), inputs)


@pytest.mark.parametrize("twins", [False, True], ids=["repeated", "repeated and zero"])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_gradients_are_exact_at_repeated_eigenvalues(twins, missing):
    """Autograd through `eigh` fails here, so the oracle is differenced, to fourth order."""
    locations = torch.cartesian_prod(*[torch.arange(3.0, dtype=torch.float64) / 2] * 2)
    locations = torch.cat([locations, locations[[4, 4]]]) if twins else locations
    _, times, values = problem(5, len(locations), missing)
    gp = model("by-scale", gpytorch.kernels.RBFKernel(ard_num_dims=2), [0.2] * len(locations))
    places, moments = query(times)

    def results(log_prob, mean, variance):
        return torch.cat([log_prob[None] / 50, mean.flatten(), variance.flatten()])

    def dense():
        oracle = Dense(gp, locations, times, values)
        return results(oracle.log_prob(), *oracle.predict(places, moments))

    inputs, posterior = learnable(gp, locations), gp(locations, times, values)
    prediction = posterior.predict(places, moments)
    ours = results(posterior.log_prob(), prediction.mean, prediction.variance)
    assert_close(ours, dense())
    for each, slope in zip(inputs, gradient(ours, inputs), strict=True):
        start, direction, moved = each.detach().clone(), random(*each.shape, seed=6), {}
        for steps in (-2, -1, 1, 2, 0):
            each.data.copy_(start + 1e-4 * steps * direction)
            moved[steps] = dense().detach()
        change = (8 * (moved[1] - moved[-1]) - (moved[2] - moved[-2])) / 12e-4
        along = tensor(0.0).requires_grad_()
        (expected,) = gradient(along * change, [along])
        assert (slope * direction).sum().item() == pytest.approx(expected.item(), 1e-6, 1e-8)


def test_the_iterative_route_agrees_within_its_errors():
    gp = model("by-scale", gaps=GapSettings(exact_limit=0, samples=200, probes=200))
    data = problem(20, 6, 0.3)
    dense, posterior = Dense(gp, *data), gp(*data)
    (mean, variance), prediction = dense.predict(), posterior.predict()
    assert_same(prediction.mean, mean, learnable(gp), 1e-7)
    errors = (prediction.variance / variance - 1).abs()
    assert errors.max() < 4 * posterior.report.largest_variance_error
    assert abs(posterior.log_prob() - dense.log_prob()) < 4 * posterior.report.log_prob_error


@torch.no_grad()
@pytest.mark.parametrize("kernel", BY_SCALE)
def test_streams_and_prior_draws_follow_dense(kernel):
    gp, (locations, times, values) = model(kernel), problem(6, 4, 0.2)
    values[:3, 1] = torch.nan
    stream = gp(locations, times[:3], values[:3]).update(times[3:], values[3:], keep_history=False)
    dense, ahead = (
        Dense(gp, locations, times, values),
        (random(2, 2, seed=4), times[-1] + times[:2]),
    )
    prediction, (mean, variance) = stream.predict(*ahead), dense.predict(*ahead)
    assert_close(prediction.mean, mean)
    assert_close(prediction.variance, variance)
    assert_distributed_as(stream.sample(20_000, *ahead, seeded()), *dense.joint(*ahead))
    prior = dense.kernel(locations, times, locations, times)
    draws = gp.sample(20_000, locations, times, seeded())
    assert_distributed_as(draws, torch.full((24,), 0.3), prior)


def test_draws_have_gradients():
    gp, (locations, times, values) = model("by-scale"), problem(4, 3, 0.2)

    def draws(places, weights):
        gp.temporal_kernel.kernels[1].weights = weights
        return gp(places, times, values).sample(2, random(1, 2, seed=4), times[:2], seeded())

    inputs = locations.requires_grad_(), tensor([0.5, 1.0, 3.0]).requires_grad_()
    assert torch.autograd.gradcheck(draws, inputs, atol=1e-6, fast_mode=True)


@pytest.mark.parametrize("noise", NOISES, ids=["one noise", "noises"])
def test_the_adapter_states_it(noise):
    gp, data = model("by-scale-nested", noise=noise), problem(missing=0.2)
    found = adapter.compare(gp, *data)
    assert max(found.log_prob, found.gradient, found.mean, found.variance) < 1e-8
    places, moments = random(3, 2, seed=4), tensor([20.0])
    theirs = adapter.to_gpytorch(gp, *data).eval()(torch.cat([moments.expand(3, 1), places], 1))
    assert_close(theirs.variance, Dense(gp, *data).predict(places, moments)[1][0])


def test_it_is_saved_whole(tmp_path):
    gp, data = model("by-scale"), problem()
    torch_stgp.save(gp, tmp_path / "gp.pt")
    assert torch_stgp.load(tmp_path / "gp.pt").log_prob(*data) == gp.log_prob(*data)


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
@pytest.mark.parametrize("way", ["fit", "lightning"])
def test_learning_finds_that_large_scales_remember(way):
    def make(slow, fast):
        memory = kernels.ByScale(kernels.Exponential(lengthscale=10.0), knots=knots, weights=slow)
        flicker = kernels.ByScale(kernels.White(), knots=knots, weights=fast)
        return SpatialTemporalGP(gpytorch.kernels.MaternKernel(nu=0.5), memory + flicker, 0.01)

    knots, locations, times = [0.03, 0.2], random(12, 2) / 2, torch.arange(300)
    with torch.no_grad():
        values = make([0.05, 2.0], [1.0, 0.1]).sample(1, locations, times, seeded(), noisy=True)[0]
    gp = make(1.0, 1.0)
    if way == "fit":
        torch_stgp.fit(gp, locations, times, values, progress=False, tolerance=1e-5)
    else:
        rows = PanelDataModule(locations, times, values, validation=0.0, test=0.0)
        trainer(max_epochs=4).fit(GPModule(gp), rows)
    slow, fast = (term.weights for term in gp.temporal_kernel.kernels)
    assert slow[1] > 5 * slow[0]
    assert fast[0] > 2 * fast[1]


def test_bad_uses_are_refused():
    class Holder(kernels.Product):
        pass

    inner, data = scaled(kernels.White(), 0), problem()
    for call, message in [
        (lambda: kernels.ByScale(gpytorch.kernels.RBFKernel()), "must be a temporal kernel"),
        (lambda: kernels.ByScale(inner, knots=[0.1, 0.01]), "rising shares"),
        (lambda: kernels.ByScale(inner, weights=[1.0, 2.0]), r"shape \(6,\)"),
        (lambda: pipeline.fill_by_station(inner, *data[1:], 0.1), "no spatial modes"),
        (lambda: adapter.TimeKernel(inner), "no spatial modes"),
        (lambda: SpatialTemporalGP(kernels.Nugget(), Holder([inner])).log_prob(*data), "Holder"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
