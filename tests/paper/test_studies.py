"""Values computed independently of this package, on public data, and the paper's parts."""

import gpytorch
import numpy
import pytest
import torch

from scripts.convert_ecad import read_archive
from scripts.joint_filter import joint_mlm
from tests.oracle import Dense, assert_close
from tests.problems import KERNELS, learnable, model, problem, public_data, tensor
from torch_stgp import SpatialTemporalGP, data, earth_centred, kernels, objectives
from torch_stgp.evaluation import fit_percent
from torch_stgp.paper import weather_study
from torch_stgp.pipeline import fill_by_station


def published(period, delta, c, h, theta, noise, alpha):
    spatial = gpytorch.kernels.RBFKernel().double().initialize(lengthscale=tensor(alpha / 2).sqrt())
    seasons = kernels.TaylorPeriodic(variance=delta, c=c, period=period) * kernels.Exponential(
        lengthscale=5000.0
    )
    return SpatialTemporalGP(
        spatial, seasons + kernels.Matern(nu=1.5, variance=h, lengthscale=theta), noise
    )


@torch.no_grad()
def test_colorado_costs():
    public_data("colorado.mat")
    panel = data.read("dataset:colorado", end="1995")
    values = numpy.where(numpy.isnan(panel.values), numpy.nanmean(panel.values, 0), panel.values)
    gp = published(12.0, 4637.7, 0.3834, 109.4592, 0.0663, 173.0302, 0.1303)
    costs = [
        f(gp, panel.coordinates, numpy.arange(1212), values).item()
        for f in (objectives.mlm, objectives.gcv, objectives.sure)
    ]
    assert costs == pytest.approx([1893171.82017, 252.471259589, 101219270.083], rel=1e-8)


@torch.no_grad()
@pytest.mark.slow
def test_ecad_cost_and_forecast():
    panel = read_archive(public_data("ecad_tg_1999_2018.npz"), least=1.0)
    gp = published(365.3, 585.9242, 0.2867, 5.8592, 1.9, 2.6159, 984.0928)
    posterior = gp(
        earth_centred(*panel.coordinates.T) / 10, numpy.arange(6940), panel.values[:6940]
    )
    assert -posterior.log_prob().item() == pytest.approx(13516549.95, rel=1e-7)
    forecast = posterior.predict(times=numpy.arange(6940, 7305)).mean.numpy()
    assert fit_percent(panel.values[6940:], forecast).mean() == pytest.approx(26.19, abs=0.01)


def test_the_joint_filter_equals_dense():
    gp, panel = model(mean=None), problem()
    assert_close(joint_mlm(gp, *panel), -Dense(gp, *panel).log_prob())


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_each_station_is_filled_at_its_own_optimum(backend):
    _, times, values = problem(30, 3, 0.3)
    values = values + torch.sin(times[:, None]) * tensor([1.0, 3.0, 6.0])
    result = fill_by_station(KERNELS["matern32"](), times, values, 0.5, backend=backend)
    for station in range(3):
        gp = model("matern32", noise=result.noise[station], mean=None)
        gp.temporal_kernel.load_state_dict(
            {k: v[station] for k, v in result.parameters.items()}, strict=False
        )
        series = values[:, [station]]
        dense = Dense(gp, torch.zeros(1, 2).double(), times, series)
        assert_close(result.loss[station], -dense.log_prob())
        assert_close(
            result.filled[:, [station]], torch.where(series.isnan(), dense.predict()[0], series)
        )
        slopes = torch.autograd.grad(
            dense.log_prob(), [gp.raw_noise, *learnable(gp.temporal_kernel)]
        )
        assert max(map(abs, slopes)) < 1e-2


@pytest.mark.filterwarnings("ignore::torch_stgp.ConvergenceWarning")
def test_a_small_weather_study():
    panel = data.read(public_data("samples/rain_long.csv"))
    grid = {"alpha": [1.0], "noise": [100.0], "delta": [1000.0]}
    results = list(
        weather_study(
            panel,
            period=12,
            test_steps=6,
            grid=grid,
            distances="raw",
            starts=1,
            tolerance=1e-3,
            progress=False,
        )
    )
    assert [(each.kernel, each.objective) for each in results[2:4]] == [
        ("te2", "sure"),
        ("pd", "mlm"),
    ]
    assert len({each.hyperparameters["noise"] for each in results[:3]}) == 1
    assert all(
        0.0099 <= each.hyperparameters["h"] / each.hyperparameters["delta"] <= 0.1001
        for each in results[:3]
    )
    assert results[0].observed_rmse < results[3].observed_rmse
