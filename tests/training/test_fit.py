import logging
import signal

import gpytorch
import pytest
import torch

from tests.oracle import Dense, assert_close
from tests.problems import learnable, long_gaps, model, problem, random
from torch_stgp import (
    ConvergenceWarning,
    GapSettings,
    SpatialTemporalGP,
    default_model,
    fit,
    kernels,
    means,
    objectives,
)
from torch_stgp.model import prior_of
from torch_stgp.training.search import measure


def simulated(steps=40, places=8, missing=0.0):
    locations, _, holes = problem(steps, places, missing)
    with torch.no_grad():
        generator = torch.Generator().manual_seed(1)
        values = model("exponential").sample(
            1, locations, torch.arange(steps), generator, noisy=True
        )
    return locations, torch.arange(steps), values[0] + 0 * holes


def plain(**options):
    return SpatialTemporalGP(
        gpytorch.kernels.MaternKernel(nu=1.5),
        kernels.Exponential(),
        mean=means.Constant(),
        **options,
    )


def dense_optimum(gp, data, cost=lambda dense: -dense.log_prob()):
    optimizer = torch.optim.LBFGS(learnable(gp), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := cost(Dense(gp, *data))).backward()
        return loss

    optimizer.step(closure)
    return closure().item()


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_fit_finds_the_optimum_of_a_plain_loop_quietly(
    missing, tmp_path, monkeypatch, capfd, caplog, recwarn
):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)
    gp, twin, data = plain(), plain(), simulated(missing=missing)
    result = fit(gp, *data, starts=2, progress=False)
    assert (result.converged, result.optimizer) == (True, "lbfgs")
    assert result.loss == pytest.approx(dense_optimum(twin, data), rel=1e-8)
    assert result.loss == pytest.approx(objectives.mlm(gp, *data).item(), rel=1e-12)
    assert_close(gp.spatial_kernel.lengthscale, twin.spatial_kernel.lengthscale, 1e-3)
    assert (list(tmp_path.iterdir()), tuple(capfd.readouterr()), caplog.text) == ([], ("", ""), "")
    assert not [each for each in recwarn if issubclass(each.category, UserWarning)]


def test_progress_is_shown(capfd):
    fit(plain(), *simulated(10, 3))
    assert "Fitting by maximum likelihood" in capfd.readouterr().err


def test_many_gaps_are_fitted_by_estimates():
    data = simulated(80, 15, 0.4)
    gp = plain(gaps=GapSettings(exact_limit=0))
    result = fit(gp, *data, progress=False)
    assert (result.optimizer, result.report.route, result.converged) == (
        "bounded_lbfgs",
        "iterative",
        True,
    )
    reached = -Dense(gp, *data).log_prob().item()
    assert reached - dense_optimum(gp, data) < 1.0  # of some 900
    assert gp.gaps == GapSettings(exact_limit=0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_an_estimated_fit_is_as_good_as_it_says(seed):
    _, data = long_gaps(30, 4, 12, noise=1e-4, seed=seed)
    gp = SpatialTemporalGP(
        gpytorch.kernels.MaternKernel(nu=1.5), kernels.Matern(), gaps=GapSettings(exact_limit=0)
    )
    result = fit(gp, *data, progress=False)
    reached = -Dense(gp, *data).log_prob().item()
    assert abs(result.loss - reached) < 4 * result.report.log_prob_error
    assert result.converged
    assert reached - dense_optimum(gp, data) < 1.5


@pytest.mark.slow
def test_the_error_of_a_batch_is_that_of_its_sum():
    gp, (locations, times, first), scores = model(), problem(12, 5, 0.4), []
    values = torch.stack([first] * 4 + [problem(12, 5, 0.4, seed=seed)[2] for seed in (1, 2)])
    expected = -sum(Dense(gp, locations, times, member).log_prob().item() for member in values)
    data = prior_of(gp).admit(locations, times, values)
    for seed in range(30):
        _, cost, report = measure(gp, "mlm", data, GapSettings(exact_limit=0, seed=3 * seed))
        scores.append((cost - expected) / report.log_prob_error)
    assert 0.6 < torch.tensor(scores).square().mean().sqrt() < 1.4


@pytest.mark.parametrize("name", ["gcv", "sure"])
def test_risk_objectives_hold_the_noise_of_mlm(name):
    gp, by_likelihood, data = plain(), plain(), simulated()
    result = fit(gp, *data, objective=name, progress=False)
    fit(by_likelihood, *data, progress=False)
    assert torch.equal(gp.noise, by_likelihood.noise)
    assert gp.raw_noise.requires_grad
    by_likelihood.raw_noise.requires_grad = False
    assert result.loss == pytest.approx(
        dense_optimum(by_likelihood, data, getattr(Dense, name)), rel=1e-6
    )


@pytest.mark.parametrize("make", [lambda *_: plain(), default_model])
def test_units_change_only_the_units(make):
    locations, times, values = simulated(25, 5)
    results = []
    for scale in (1.0, 1e6, 1e-6):
        data = locations, times, scale * (values + 3)
        fit(gp := make(*data), *data, progress=False)
        prediction = gp(*data).predict(times=[25, 26], noisy=True)
        results.append(torch.stack([prediction.mean, prediction.variance.sqrt()]) / scale)
    assert_close(results[1], results[0], 1e-3)
    assert_close(results[2], results[0], 1e-3)


@pytest.mark.parametrize("make", [lambda *_: plain(), default_model])
@pytest.mark.parametrize("level", [0.0, 5.0])
def test_constant_values(level, make):
    data = random(4, 2), torch.arange(12), torch.full((12, 4), level).double()
    gp = make(*data)
    assert abs(fit(gp, *data, progress=False).loss) < 1e9
    prediction = gp(*data).predict(times=[13])
    assert (prediction.mean - level).abs().max() < 1e-6
    assert prediction.variance.isfinite().all()


def test_constant_values_with_many_gaps():
    locations, times, holes = problem(missing=0.3)
    data = locations, times, 5 + 0 * holes
    gp = default_model(*data, gaps=GapSettings(exact_limit=0))
    assert fit(gp, *data, grid={}, progress=False).converged
    assert (gp(*data).predict().mean - 5).abs().max() < 1e-6


def test_the_grid_finds_a_period_that_one_start_misses():
    times = torch.arange(60.0)
    data = random(3, 2), times, torch.sin(times)[:, None] + 0.1 * random(60, 3)
    gp = SpatialTemporalGP(
        gpytorch.kernels.RBFKernel(), kernels.Cosine(period=20.0, learn_period=True)
    )
    fit(
        gp,
        *data,
        starts=2,
        grid={"temporal_kernel.period": [3.0, 6.0, 20.0], "noise": [0.1, 1.0]},
        progress=False,
    )
    assert gp.temporal_kernel.period.item() == pytest.approx(2 * torch.pi, rel=0.01)
    with pytest.raises(ValueError, match=r"grid names 'period'.*temporal_kernel\.period"):
        fit(gp, *data, grid={"period": [1.0]})


def test_priors_and_fixed_parameters_are_honoured():
    gp = plain(priors={"noise": gpytorch.priors.LogNormalPrior(0.0, 1e-3)})
    gp.temporal_kernel = kernels.Exponential(lengthscale=7.0, fixed=("lengthscale",))
    fit(gp, *simulated(), progress=False)
    assert gp.noise.item() == pytest.approx(1.0, rel=0.01)
    assert gp.temporal_kernel.lengthscale.item() == pytest.approx(7.0, rel=1e-15)


@pytest.mark.parametrize("limit", [0, 999])
def test_running_out_of_steps_says_so(limit):
    gp = plain(gaps=GapSettings(exact_limit=limit))
    with pytest.warns(ConvergenceWarning, match="max_steps=1"):
        assert not fit(gp, *simulated(missing=0.2), max_steps=1, progress=False).converged


class Interrupting(torch.nn.Module):
    def __init__(self, calls):
        super().__init__()
        self.calls, self.level = calls, torch.nn.Parameter(torch.ones(()))

    def forward(self, locations, times):
        self.calls -= 1
        if not self.calls:
            signal.raise_signal(signal.SIGINT)
        return self.level


@pytest.mark.parametrize("limit", [0, 999])
@pytest.mark.parametrize("calls", [1, 4, 25])
def test_ctrl_c_leaves_the_model_as_it_was(calls, limit):
    def state():
        tensors = [*gp.state_dict().values(), *(each.grad for each in gp.parameters())]
        modules = [(each, each.training) for each in gp.modules()]
        return [(each.dtype, each.tolist()) for each in tensors], modules, gp.gaps

    gp, data = plain(gaps=GapSettings(exact_limit=limit)), simulated(missing=0.2)
    gp.mean = Interrupting(calls + 1)
    gp.log_prob(*data).backward()
    before, handler = state(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(gp, *data, progress=False)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert state() == before


def test_a_failed_fit_leaves_the_model_as_it_was(monkeypatch):
    gp = plain()
    before = {name: value.clone() for name, value in gp.state_dict().items()}
    monkeypatch.setattr("torch_stgp.training.optimizers._LBFGS.step", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit(gp, *simulated(), progress=False)
    assert all(torch.equal(before[name], value) for name, value in gp.state_dict().items())


@pytest.mark.cuda
def test_fit_on_a_gpu():
    gp, data = plain().cuda(), simulated()
    result = fit(gp, *(each.cuda() for each in data), progress=False)
    assert gp.raw_noise.is_cuda
    assert result.loss == pytest.approx(dense_optimum(plain(), data), rel=1e-7)
