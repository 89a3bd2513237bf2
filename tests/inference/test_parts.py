"""A posterior is one fixed function, whatever the user's modules do when they are called."""

import threading

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel
from torch import nn

from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable, model, problem, random
from torch_stgp import adapter, fit, kernels


class Awkward(nn.Module):
    """Holds what `deepcopy` refuses, and notes every call."""

    def __init__(self):
        super().__init__()
        self.layer, self.lock = nn.Linear(2, 2), threading.Lock()
        self.same_layer, self.outputs = [self.layer], []
        self.register_forward_hook(self.note)

    def note(self, _, inputs, output):
        self.outputs.append(output)

    def forward(self, points):
        with self.lock:
            return self.same_layer[0](points)


class DrawnAtFirstCall(nn.Module):
    def forward(self, points):
        if not hasattr(self, "axes"):
            self.register_buffer("axes", torch.randn(2, 3).to(points))
        return points @ self.axes


def deep(*layers):
    return kernels.Deep(nn.Sequential(*layers), RBFKernel())


SPATIAL = {
    "batch norm": lambda: deep(nn.Linear(2, 2), nn.BatchNorm1d(2)),
    "dropout": lambda: deep(nn.Linear(2, 8), nn.Dropout(0.5)),
    "lazy": lambda: deep(nn.LazyLinear(2)),
    "drawn at first call": lambda: deep(DrawnAtFirstCall()),
    "awkward": lambda: deep(Awkward()),
    "spectral norm": lambda: deep(nn.utils.spectral_norm(nn.Linear(2, 2))),
    "parametrised": lambda: deep(nn.utils.parametrizations.weight_norm(nn.Linear(2, 2))),
    "recurrent cell": lambda: deep(nn.GRUCell(2, 2)),
    "scripted": lambda: deep(torch.jit.script(nn.Linear(2, 2))),
    "compiled": lambda: deep(torch.compile(nn.Linear(2, 2), backend="eager")),
    "random features": lambda: gpytorch.kernels.RFFKernel(20),
    "interpolated": lambda: gpytorch.kernels.GridInterpolationKernel(
        RBFKernel(), 12, grid_bounds=[(-4, 4)] * 2
    ),
    "inducing": lambda: gpytorch.kernels.InducingPointKernel(
        RBFKernel(), random(3, 2, seed=8), gpytorch.likelihoods.GaussianLikelihood()
    ),
}


@pytest.mark.filterwarnings("ignore:.*[Ss]parse", "ignore::DeprecationWarning")
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("name", SPATIAL)
def test_a_posterior_is_the_dense_one_of_the_model_in_evaluation_mode(name, training):
    torch.manual_seed(0)
    gp, data = model("exponential", SPATIAL[name]()).train(training), problem()
    places = random(3, 2, seed=4)
    posterior = gp(*data)
    assert {each.training for each in gp.modules()} == {training}
    gp.log_prob(*data)  # leaves tensors with graphs in some modules
    posterior = posterior if name not in ("batch norm", "spectral norm") else gp(*data)
    assert_close(gp(*data).predict().mean, posterior.predict().mean)

    prediction, dense = posterior.predict(places), Dense(gp.train().eval(), *data)
    assert_same(prediction.mean, dense.predict(places)[0], learnable(gp))
    assert_same(prediction.variance, dense.predict(places)[1], learnable(gp))
    with torch.no_grad():
        for parameter in gp.parameters():
            parameter += 0.5
    assert_close(posterior.predict(places[:1]).mean, prediction.mean[:, :1])
    for field in ("mean", "variance"):
        some, every = (getattr(posterior.predict(at), field) for at in (data[0][:2], None))
        assert_close(some, every[:, :2])


class Drifting(nn.Module):
    """Changes with every call, in any mode."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, locations, times):
        self.calls += 1
        return self.calls * locations[:, 0]


def test_no_question_changes_the_answer_to_another():
    gp, data = model(mean=Drifting()), problem()
    posterior = gp(*data)
    first = posterior.predict(data[0][:2]).mean
    assert torch.equal(posterior.predict(data[0][:2]).mean, first)
    expected = Dense(model(mean=None), *data[:2], data[2] - data[0][:, 0] * 2).predict()[0]
    assert_close(first, (expected + 2 * data[0][:, 0])[:, :2])


class Given(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


@pytest.mark.filterwarnings("ignore:.*[Ss]parse")
@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"spatial": deep(nn.BatchNorm1d(2, track_running_stats=False))},
        lambda: {"spatial": gpytorch.kernels.GridInterpolationKernel(RBFKernel(), 12, num_dims=2)},
        lambda: {"mean": Given(lambda x, t: x[:, 0] - x[:, 0].mean())},
        lambda: {"mean": Given(lambda x, t: (t / t.max())[:, None])},
        lambda: {"mean": Given(lambda x, t: (t - t[0])[:, None])},
        lambda: {"mean": Given(lambda x, t: torch.rand(len(x)))},
    ],
)
def test_a_module_that_looks_at_the_whole_batch_is_refused(parts):
    with pytest.raises(ValueError, match="other values at the same points"):
        model(**parts())(*problem()).predict(9 * random(3, 2, seed=4), [20.0, 21.0])


def test_a_mean_for_each_station_serves_at_any_time():
    levels, data = random(5), problem()
    gp, future = model(mean=Given(lambda x, t: levels)), data[1][:2] + 20
    assert_close(gp(*data).predict(times=future).mean, Dense(gp, *data).predict(None, future)[0])


def test_a_gradient_reaches_a_tensor_in_a_closure():
    slope, (locations, times, values) = random(2).requires_grad_(), problem()
    gp, future = model(mean=Given(lambda x, t: x @ slope)).requires_grad_(False), times[-1:] + 1
    expected = Dense(gp, locations, times, values).predict(None, future)[0]
    stream = gp(locations, times[:5], values[:5]).update(times[5:], values[5:])
    for posterior in (gp(locations, times, values), stream):
        assert_same(posterior.predict(times=future).mean, expected, [slope])


def test_a_float32_model_keeps_the_state_that_its_modules_make():
    torch.manual_seed(0)
    gp, data = model(spatial=deep(DrawnAtFirstCall(), nn.BatchNorm1d(3))).float(), problem()
    assert torch.equal(gp.log_prob(*data), gp.log_prob(*data))
    assert gp.spatial_kernel.network[1].num_batches_tracked == 2


def test_what_gpytorch_caches_in_evaluation_mode_does_not_go_stale():
    gp, data = model(spatial=SPATIAL["inducing"]()).eval(), problem()
    gp.log_prob(*data).backward()
    gp.spatial_kernel.base_kernel.lengthscale = 2.0
    assert_close(gp.log_prob(*data), Dense(gp.train().eval(), *data).log_prob())


def test_fit_learns_the_function_that_the_posterior_uses():
    torch.manual_seed(0)
    gp = model("exponential", deep(nn.LazyLinear(2), nn.Dropout(0.5), nn.BatchNorm1d(2)))
    result = fit(gp.train(), *problem(), grid={}, tolerance=1e-3, progress=False)
    assert all(each.training for each in gp.modules())
    assert result.loss == pytest.approx(-gp(*problem()).log_prob().item(), rel=1e-10)
    assert adapter.compare(gp, *problem()).mean < 1e-6
