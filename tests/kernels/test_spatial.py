"""The spatial kernels of the default model, against their formulas."""

import math

import gpytorch
import pytest
import torch

import torch_stgp
from tests.oracle import assert_close, assert_same
from tests.problems import assert_equals_dense, learnable, model, problem, random
from torch_stgp import kernels
from torch_stgp.kernels.anisotropic import Anisotropic

STATIONS, HISTORY = problem()[0], random(40, 5, seed=8)


def formula():
    return (gpytorch.kernels.MaternKernel(nu=1.5) + kernels.Nugget(variance=0.1)).double()


def test_empirical_is_its_covariance_at_the_stations_and_kriges_elsewhere():
    base, covariance = formula(), HISTORY.mT.cov()
    kernel = kernels.Empirical(base, STATIONS, covariance)
    assert_close(kernel(STATIONS.flip(0)).to_dense(), covariance.flip(0, 1))
    points = torch.cat([random(3, 2, seed=4), STATIONS[:1]])
    at_stations = base(STATIONS).to_dense()
    weights = at_stations.inverse() @ base(STATIONS, points).to_dense()
    expected = base(points).to_dense() + weights.mT @ (covariance - at_stations) @ weights
    assert_same(kernel(points).to_dense(), expected, learnable(base))
    assert_same(kernel(points, diag=True), expected.diagonal(), learnable(base))
    assert_same(kernel(STATIONS, points).to_dense(), covariance @ weights, learnable(base))
    turned = points.flip(0)
    assert_same(kernel(points, turned).to_dense(), expected.flip(1), learnable(base))
    assert_same(kernel(points, turned, diag=True), expected.flip(1).diagonal(), learnable(base))
    batch = kernel(points, torch.stack([points, turned])).to_dense()
    assert_close(batch, torch.stack([expected, expected.flip(1)]))


def test_empirical_from_history_in_a_model(tmp_path):
    kernel = kernels.Empirical.from_history(formula(), STATIONS, HISTORY, 1.0)
    scatter = HISTORY.mT @ HISTORY
    assert_close(kernel.covariance, scatter * 5.5 / scatter.trace())
    gp, data = model("by-scale", kernel), problem(missing=0.2)
    assert_equals_dense(gp, *data, random(3, 2, seed=4))
    torch_stgp.save(gp, tmp_path / "gp.pt")
    assert torch_stgp.load(tmp_path / "gp.pt").log_prob(*data) == gp.log_prob(*data)


def test_empirical_merges_stations_at_one_place():
    kernel = kernels.Empirical(formula(), STATIONS[[0, 1, 0]], HISTORY[:, :3].mT.cov())
    merged = torch.stack([HISTORY[:, [0, 2]].mean(1), HISTORY[:, 1]])
    assert_close(kernel(STATIONS[:2]).to_dense(), merged.cov())


@pytest.mark.parametrize(
    ("covariance", "message"),
    [(torch.eye(4), "expected"), (HISTORY[:5], "symmetric"), (torch.eye(5) / 0, "finite")],
)
def test_empirical_refuses(covariance, message):
    with pytest.raises(ValueError, match=message):
        kernels.Empirical(formula(), STATIONS, covariance)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_anisotropic_is_a_matern_kernel_along_its_axes(nu):
    size, angle, points = 0.4, 0.5, random(6, 3)
    stretch = [size * math.cos(2 * angle), size * math.sin(2 * angle)]
    kernel = Anisotropic(torch.eye(2), nu=nu, reach=2.0, stretch=stretch, height=5.0)
    cos, sin = math.cos(angle), math.sin(angle)
    turned = points @ points.new_tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    scales = points.new_tensor([2 * math.exp(size), 2 * math.exp(-size), 5])
    plain = gpytorch.kernels.MaternKernel(nu=nu).double().initialize(lengthscale=points.new_ones(1))
    assert_close(kernel(points).to_dense(), plain(turned / scales).to_dense(), 1e-7)
    assert_equals_dense(model(spatial=kernel), points[:5], *problem()[1:])
