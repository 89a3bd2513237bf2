"""Wide panels whose stations are missing for many rows at a time, and so share their blocks."""

import pytest
import torch

from tests.oracle import Dense, assert_close
from tests.problems import model, random
from torch_stgp import GapSettings
from torch_stgp.model import prior_of
from torch_stgp.solvers.gaps import groups, strips
from torch_stgp.solvers.gaps.strips import Strips
from torch_stgp.solvers.gaps.time_blocks import TimeBlocks, TimeFactor, apply_at, padded

STEPS, PLACES = 24, 20


@pytest.fixture(autouse=True)
def small_cores(monkeypatch):
    monkeypatch.setattr(groups, "_LEAST_CORE", 4)
    with torch.no_grad():
        yield


def seasons(seed, scattered=0.05):
    """Half of the stations are missing in each of two seasons, and a few cells besides."""
    hidden = (random(2, PLACES, seed=seed) < 0).repeat_interleave(STEPS // 2, 0)
    hidden |= torch.special.ndtr(random(STEPS, PLACES, seed=seed + 1)) < scattered
    hidden[0] = False
    values = random(STEPS, PLACES, seed=seed + 2).masked_fill(hidden, torch.nan)
    return random(PLACES, 2, seed=seed + 3), torch.arange(STEPS).double(), values


def blocks_of(gp, locations, times, values):
    prior = prior_of(gp)
    blocks = TimeBlocks(Strips(prior.panel(locations, times, prior.noise), values.isnan()))
    whole = torch.cholesky_inverse(Dense(gp, locations, times, values.nan_to_num(0.0)).factor)
    gaps, rows = values.isnan().flatten(), blocks.cells.times
    return blocks, whole[gaps][:, gaps] * (rows[:, None] == rows)


@pytest.mark.parametrize("scattered", [0.0, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_shared_factors_equal_the_dense_blocks(seed, scattered):
    blocks, dense = blocks_of(model("white"), *seasons(seed, scattered))
    found, vectors = blocks.groups(), random(3, len(dense))
    assert any(isinstance(group, groups.Run) for group in found)
    solved = padded(vectors)
    for group in found:
        apply_at(group.slots, blocks.factor(group)[1].solve, solved)
    assert_close(solved[:, :-1], vectors @ dense.inverse())

    compact, identity = TimeFactor(blocks, 1e9), torch.eye(len(dense)).double()
    assert_close(compact.solve(vectors), vectors @ dense.inverse(), 1e-5)
    assert_close(compact.colour(identity).mT @ compact.colour(identity), dense, 1e-5)
    assert_close(compact.log_pivots.sum(), dense.logdet(), 1e-5)


def test_rows_share_only_what_is_steady():
    blocks, _ = blocks_of(model("matern32"), *seasons(0))
    runs = [group for group in blocks.groups() if isinstance(group, groups.Run)]
    assert runs
    assert STEPS - 1 not in torch.cat([run.times for run in runs])
    for run in runs:
        assert (blocks.precisions[run.times] / run.rows(blocks.precisions) - 1).abs().max() < 2e-3


@pytest.mark.parametrize("elsewhere", [False, True])
def test_without_memory_nothing_is_left_to_sample(elsewhere):
    gp, data = model("white", gaps=GapSettings(exact_limit=0, tolerance=1e-11)), seasons(1)
    places, times = (random(3, 2, seed=9), data[1].flip(0)[::2]) if elsewhere else (None, None)
    prediction, dense = gp(*data).predict(places, times), Dense(gp, *data).predict(places, times)
    assert_close(prediction.mean, dense[0])
    assert_close(prediction.variance, dense[1])


@pytest.mark.parametrize("kernel", ["matern32", "exponential", "by-scale"])
def test_results_agree_within_their_reported_errors(kernel):
    gp = model(kernel, gaps=GapSettings(exact_limit=0, tolerance=1e-11, samples=400))
    posterior, dense = gp(*(data := seasons(2))), Dense(gp, *data)
    prediction, (mean, variance) = posterior.predict(), dense.predict()
    assert_close(prediction.mean, mean)
    errors, log_prob = prediction.variance / variance - 1, posterior.log_prob()
    assert errors.abs().max() < 4 * posterior.report.largest_variance_error
    assert errors[data[2].isnan()].mean().abs() < posterior.report.variance_error / 2
    assert abs(log_prob - dense.log_prob()) < 4 * posterior.report.log_prob_error


@pytest.mark.parametrize("name", ["white", "by-scale"])
def test_a_product_by_blocks_of_modes_equals_dense(name, monkeypatch):
    for constant, value in [("_MODES", 8), ("_ROWS", 1), ("_CELLS", 1)]:
        monkeypatch.setattr(strips, constant, value)
    monkeypatch.setattr(strips.Cells, "room", 0)
    gp, (locations, times, values) = model(name), seasons(0)
    whole = torch.cholesky_inverse(Dense(gp, locations, times, values.nan_to_num(0.0)).factor)
    gaps = values.isnan().flatten()
    vectors, found = random(3, int(gaps.sum())), blocks_of(gp, locations, times, values)[0].cells
    assert_close(found.precision_times(vectors), vectors @ whole[gaps][:, gaps])
