"""Iterations whose rotations are in float32, against the dense oracle."""

import math

import pytest
import torch

from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable, long_gaps, model, problem, random
from torch_stgp import GapSettings, SpatialTemporalGP, kernels
from torch_stgp.model import prior_of
from torch_stgp.solvers.gaps import refinement, strips
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.settings import InDeviations
from torch_stgp.solvers.observed import Observed
from torch_stgp.support import products

TIGHT = GapSettings(exact_limit=0, tolerance=1e-11)


@pytest.fixture(autouse=True)
def dtypes(monkeypatch):
    """Those of all products with Q_mm. Small panels take every path that large ones do."""
    seen, plain = [], Cells.precision_times

    def recorded(self, vectors, dtype=torch.float64):
        seen.append(dtype)
        return plain(self, vectors, dtype)

    monkeypatch.setattr(Cells, "precision_times", recorded)
    monkeypatch.setattr(refinement, "_LEAST_MODES", 0)
    monkeypatch.setattr(refinement, "_LEAST_CELLS", 0)
    monkeypatch.setattr(products, "_LEAST_WORK", 1)
    return seen


def on_lattice(**options):
    space = kernels.Lattice(list(range(7)), list(range(5)), lengthscale=3.0)
    gp = SpatialTemporalGP(space, kernels.Matern(nu=1.5, lengthscale=4.0), 0.01, **options)
    _, times, values = problem(6, 35, 0.4)
    return gp, (space.locations, times, values.index_fill(1, torch.arange(8), torch.nan))


def at_stations(**options):
    return model("by-scale", noise=0.02, **options), problem(20, 12, 0.15)


def solver(gp, locations, times, values, settings):
    prior = prior_of(gp)
    observed = Observed.of(
        prior.panel(locations, times, prior.noise), values.isnan(), settings, None
    )
    whole = torch.cholesky_inverse(Dense(gp, locations, times, values.nan_to_num(0.0)).factor)
    gaps = values.isnan().flatten()
    return observed.gaps, whole[gaps][:, gaps]


@pytest.mark.parametrize("case", [at_stations, on_lattice])
@pytest.mark.parametrize("by_strips", [False, True])
def test_means_and_their_gradients_equal_dense(case, by_strips, dtypes, monkeypatch):
    if by_strips:
        for constant, value in [("_MODES", 5), ("_ROWS", 2), ("_CELLS", 1)]:
            monkeypatch.setattr(strips, constant, value)
        monkeypatch.setattr(Cells, "room", 0)
        monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    gp, data = case(gaps=TIGHT)
    inputs = learnable(gp.temporal_kernel, data[2])
    assert_same(gp(*data).predict().mean, Dense(gp, *data).predict()[0], inputs)
    assert dtypes.count(torch.float32) > dtypes.count(torch.float64) > 0


@torch.no_grad()
@pytest.mark.parametrize("noise", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_the_stated_residual_is_the_true_one(noise, tolerance):
    gp, data = long_gaps(40, 8, 12, noise)
    gaps, _ = solver(gp, *data, GapSettings(exact_limit=0, tolerance=tolerance))
    targets = gaps.precision_samples(2)
    residuals = targets - gaps.cells.precision_times(gaps.solve(targets))
    left, whole = ((each * gaps.preconditioner.solve(each)).sum(1) for each in (residuals, targets))
    assert (left / whole).sqrt().max().item() == pytest.approx(gaps.report.residual, rel=0.01)
    assert gaps.report.residual <= tolerance


@torch.no_grad()
@pytest.mark.parametrize("noise", [1e-2, 1e-5, 1e-8])
def test_the_round_off_is_within_its_estimate(noise):
    gp, data = long_gaps(40, 8, 12, noise)
    gaps, dense = solver(gp, *data, TIGHT)
    draws = random(4, len(dense)) @ torch.linalg.cholesky(dense.inverse()).mT
    errors = gaps.cells.precision_times(draws, torch.float32) - gaps.cells.precision_times(draws)
    size = (errors * torch.linalg.solve(dense, errors.mT).mT).mean().sqrt()
    assert 0 < size < refinement.round_off_in_float32(gaps.cells.panel)


@torch.no_grad()
def test_float64_takes_over_from_products_that_are_too_poor():
    matrix, targets = torch.diag(torch.linspace(1, 9, 30).double()), random(2, 30)
    found = refinement.refined(
        lambda x: x @ matrix,
        lambda x: 1.5 * x @ matrix,
        torch.clone,
        targets,
        1e-10,
        500,
        None,
        None,
    )
    assert_close(found.vectors, targets / matrix.diagonal())
    assert found.residuals.max() <= 1e-10


@pytest.mark.parametrize("limit", [1, 12])
def test_a_solve_that_is_cut_short_says_so(limit):
    gp, data = on_lattice(gaps=GapSettings(exact_limit=0, tolerance=1e-13, max_iterations=limit))
    with pytest.warns(UserWarning, match=f"after {limit} iterations"):
        assert gp(*data).predict().mean.isfinite().all()


@torch.no_grad()
@pytest.mark.parametrize("case", [at_stations, on_lattice])
def test_variances_equal_those_from_float64_and_the_same_samples(case, monkeypatch):
    # Two solves differ by about their tolerance, so that must lie well below the bound.
    gp, data = case(gaps=InDeviations(exact_limit=0, tolerance_of_samples=1e-4))
    with torch.autocast("cpu", torch.bfloat16):
        found = gp(*data).predict().variance
    monkeypatch.setattr(refinement, "_LEAST_MODES", math.inf)
    expected = gp(*data).predict().variance
    assert 0 < (found / expected - 1).abs().max() < 1e-3


@torch.no_grad()
@pytest.mark.parametrize("cause", ["exact route", "units", "coarse products"])
def test_float64_is_kept_where_float32_would_not_do(cause, dtypes, request):
    gp, data = at_stations(gaps=GapSettings() if cause == "exact route" else TIGHT)
    if cause == "units":
        gp.noise, gp.temporal_kernel = 1e-30, gp.temporal_kernel * 1e-28
    if cause == "coarse products":
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
        torch.set_float32_matmul_precision("medium")
    assert_close(gp(*data).predict().mean, Dense(gp, *data).predict()[0])
    assert torch.float32 not in dtypes


@torch.no_grad()
@pytest.mark.parametrize(("kernel", "count"), [("white", 3), ("matern32", 9)])
def test_samples_are_saved_only_where_little_is_left_to_them(kernel, count):
    locations, times, values = problem(30, 6)
    values[5:25, :2] = torch.nan
    options = {"samples": 9, "fewest_samples": 3, "tolerance_of_samples": 1e-3}
    gp = model(kernel, noise=0.01)
    gaps, _ = solver(gp, locations, times / 10, values, InDeviations(exact_limit=0, **options))
    assert len(gaps.covariance_root) == count


@pytest.mark.parametrize("shape", [(5, 7), (2, 3, 5, 7)])
def test_products_by_convolution_are_products(shape):
    table, right, left = random(*shape), random(7, 4, seed=1), random(6, 5, seed=2)
    assert_close(products.times_right(table.float(), right.float()).double(), table @ right, 1e-6)
    assert_close(products.times_left(left.float(), table.float()).double(), left @ table, 1e-6)
