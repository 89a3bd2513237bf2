"""Over many seeds, each error that the iterative route states is the error that it makes."""

import gpytorch
import pytest
import torch

from tests.oracle import Dense
from tests.problems import long_gaps, model, problem
from torch_stgp import GapSettings, SpatialTemporalGP, kernels

SEEDS = range(30)


def one_long_gap():
    locations, _, values = problem(40, 12)
    values[10:30, 0] = torch.nan
    temporal = kernels.Matern(nu=1.5, lengthscale=10.0)
    gp = SpatialTemporalGP(gpytorch.kernels.MaternKernel(nu=0.5), temporal, noise=0.01)
    return gp, (locations, torch.arange(40), values)


PROBLEMS = {
    "scattered": lambda: (model(), problem(20, 8, 0.4)),
    "one long gap": one_long_gap,
    "little noise": lambda: long_gaps(24, 4, 8, noise=1e-6),
}


def root_mean_square(values):
    return torch.stack(list(map(torch.as_tensor, values))).square().mean().sqrt().item()


@torch.no_grad()
@pytest.mark.parametrize(("probes", "tolerance"), [(1, 1e-8), (16, 0.03)])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_the_likelihood(name, probes, tolerance):
    (gp, data), scores = PROBLEMS[name](), []
    expected = Dense(gp, *data).log_prob()
    for seed in SEEDS:
        gp.gaps = GapSettings(exact_limit=0, probes=probes, tolerance=tolerance, seed=seed)
        posterior = gp(*data)
        scores.append((posterior.log_prob() - expected) / posterior.report.log_prob_error)
    assert 0.6 < root_mean_square(scores) < 1.4
    assert max(map(abs, scores)) < 4


@torch.no_grad()
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_the_variances(name, noisy):
    (gp, data), errors, reports = PROBLEMS[name](), [], []
    expected = Dense(gp, *data).predict()[1] + noisy * gp.noise
    for seed in SEEDS:
        gp.gaps = GapSettings(exact_limit=0, tolerance=0.03, seed=seed)
        posterior = gp(*data)
        errors.append(posterior.predict(noisy=noisy).variance / expected - 1)
        reports.append(posterior.report)
    by_cell = torch.stack(errors).square().mean(0).sqrt()
    typical = root_mean_square(report.variance_error for report in reports)
    largest = root_mean_square(report.largest_variance_error for report in reports)
    assert 0.7 < root_mean_square(by_cell[data[2].isnan()]) / typical < 1.3
    assert 0.7 < by_cell.max() / largest < 1.6  # the largest of many noisy figures runs high
