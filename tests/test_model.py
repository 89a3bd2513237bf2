"""The model on complete grids, against the dense oracle."""

import copy
import pickle
import subprocess
import sys

import gpytorch
import numpy
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from hypothesis import given
from hypothesis import strategies as st

from tests.oracle import Dense, assert_close, assert_same
from tests.problems import (
    KERNELS,
    WHOLE_STEPS,
    assert_equals_dense,
    learnable,
    model,
    problem,
    random,
    tensor,
)
from torch_stgp import SpatialTemporalGP, kernels

BACKENDS = ["torch", "numba"]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_equals_dense(kernel, backend):
    locations, times, values = problem(whole=kernel in WHOLE_STEPS)
    moments = torch.cat([times[3:5], times[-1:] + 2, times[:1] - 1, times[2:3] + 1])
    gp = model(kernel, backend=backend)
    assert_equals_dense(gp, locations, times, values, random(3, 2, seed=7), moments)


@pytest.mark.parametrize("backend", BACKENDS)
def test_noise_for_each_location(backend):
    gp = model(noise=tensor([0.1, 0.5, 0.02, 1.0, 0.3]), backend=backend)
    locations, times, values = problem()
    assert_equals_dense(gp, locations, times, values)
    posterior = gp(locations, times, values)
    added = posterior.predict(locations[[3, 1]], noisy=True).variance
    assert_close(added, posterior.predict().variance[:, [3, 1]] + gp.noise[[3, 1]])
    with pytest.raises(ValueError, match="does not single out"):
        posterior.predict(locations + 1, noisy=True)


@given(st.integers(1, 12), st.integers(1, 20), st.integers(0, 99), st.floats(-3, 1))
def test_any_size_equals_dense(steps, places, seed, log_noise):
    assert_equals_dense(model(noise=10**log_noise), *problem(steps, places, seed=seed))


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_at_even_steps(kernel):
    locations, _, values = problem(70, 3)
    assert_equals_dense(model(kernel), locations, torch.arange(70), values)


def test_long_series_cross_checkpoints():
    assert_equals_dense(model(), *problem(150, 3))


def test_batch_dimensions():
    gp, (locations, times, _), values = model(), problem(), random(2, 3, 9, 5)
    inputs, posterior = learnable(gp, values), gp(locations, times, values)
    dense = [Dense(gp, locations, times, member) for member in values.flatten(0, 1)]
    expected = torch.stack([each.log_prob() for each in dense]).view(2, 3)
    assert_same(gp.log_prob(locations, times, values), expected, inputs)
    for which, got in enumerate([posterior.predict().mean, posterior.predict().variance]):
        assert_same(got, torch.stack([d.predict()[which] for d in dense]).view_as(values), inputs)
    assert posterior.covariance(1.0).shape == (2, 3, 5, 5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_repeated_eigenvalues_on_a_regular_grid(backend):
    locations = torch.cartesian_prod(*[tensor([0.0, 1.0, 2.0])] * 2)
    spatial = RBFKernel(ard_num_dims=2).double().initialize(lengthscale=tensor([1.0, 1.0]))
    _, times, values = problem(6, 9)
    assert_equals_dense(model(spatial=spatial, backend=backend), locations, times, values)
    assert_equals_dense(model(spatial=spatial), locations, times, values, random(4, 2))


@pytest.mark.parametrize("spacing", [1e3, 1e-9, 0.0, 1e-3])
def test_spatial_kernel_is_the_identity_or_has_rank_one(spacing):
    locations, times, values = problem()
    gp = model(spatial=gpytorch.kernels.ScaleKernel(RBFKernel()))
    assert_equals_dense(gp, locations * spacing, times, values)
    assert_equals_dense(gp, locations * spacing, times, values, random(3, 2, seed=5))


@pytest.mark.parametrize("spatial", [RBFKernel, lambda: MaternKernel(nu=0.5) + kernels.Nugget()])
def test_stations_at_one_place(spatial):
    locations, times, values = problem()
    locations[1], locations[2] = locations[0], locations[0] + 1e-9
    gp = model(spatial=spatial())
    dense, prediction = Dense(gp, locations, times, values), gp(locations, times, values).predict()
    assert_same(gp.log_prob(locations, times, values), dense.log_prob(), learnable(gp))
    assert_close(prediction.mean, dense.predict()[0])
    assert_close(prediction.variance, dense.predict()[1])


def test_float32_with_tiny_steps_and_noise():
    gp = SpatialTemporalGP(RBFKernel(), kernels.Matern(nu=2.5), noise=1e-6).float()
    locations, times = random(4, 2).float(), torch.arange(2000) * 1e-4
    values = torch.sin(times[:, None] + locations[:, 0])
    prediction, log_prob = (
        gp(locations, times, values).predict(),
        gp.log_prob(locations, times, values),
    )
    log_prob.backward()
    assert {log_prob.dtype, prediction.mean.dtype, prediction.variance.dtype} == {torch.float32}
    assert all(torch.isfinite(p.grad).all() for p in gp.parameters())
    assert (prediction.mean - values).abs().max() < 1e-3
    assert 0 < prediction.variance.min() <= prediction.variance.max() < 1e-6


@pytest.mark.parametrize(("steps", "places"), [(1, 1), (1, 6), (7, 1), (2, 300)])
def test_extreme_shapes(steps, places):
    assert_equals_dense(model(), *problem(steps, places))


class Indefinite(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, **_):
        return 1 - torch.cdist(x1, x2) ** 2


@pytest.mark.parametrize(
    ("spatial", "message"),
    [
        (Indefinite(), "positive semi-definite"),
        (gpytorch.kernels.MultitaskKernel(RBFKernel(), num_tasks=2), "one output"),
        (RBFKernel(batch_shape=torch.Size([2])), "no batch"),
    ],
)
def test_unusable_spatial_kernels(spatial, message):
    with pytest.raises(ValueError, match=message):
        model(spatial=spatial).log_prob(*problem())


def test_gradient_at_a_station_is_finite():
    locations, times, values = problem()
    places = locations[:2].clone().requires_grad_()
    prediction = model(spatial=MaternKernel(nu=0.5))(locations, times, values).predict(places)
    (prediction.mean.sum() + prediction.variance.sum()).backward()
    assert torch.isfinite(places.grad).all()


@pytest.mark.parametrize("kernel", ["paper", "product", "dc"])
def test_unsorted_and_repeated_times(kernel):
    locations, _, values = problem(6)
    assert_equals_dense(model(kernel), locations, tensor([3.0, 0.0, 1.0, 3.0, 2.5, 0.0]), values)


def test_queries_come_back_in_the_order_asked():
    locations, _, values = problem(3)
    times, moments = torch.tensor([0, 1, 3]), tensor([5.0, 2.0, -1.0, 1.0, 1.0])
    assert_equals_dense(model(), locations, times, values, None, moments)


@pytest.mark.parametrize(
    ("origin", "dtype"),
    [(1_700_000_000, torch.float64), (17 * 10**8, torch.int64), (17 * 10**17, torch.int64)],
)
def test_large_times(origin, dtype):
    gp = SpatialTemporalGP(RBFKernel(), kernels.Matern(lengthscale=200.0))
    locations, _, values = problem()
    times, values = 60 * torch.arange(9).to(dtype), values.float()
    near, far = gp(locations, times, values), gp(locations, times + origin, values)
    assert torch.equal(near.log_prob(), far.log_prob())
    assert torch.equal(
        near.predict(None, times + 7).mean, far.predict(None, times + origin + 7).mean
    )


def test_far_from_every_station_is_the_prior():
    gp = model("exponential")
    prediction = gp(*problem()).predict(tensor([[1e4, 1e4]]))
    assert_close(prediction.mean, torch.full((9, 1), 0.3, dtype=torch.float64))
    assert_close(prediction.variance, torch.full((9, 1), 1.3, dtype=torch.float64))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.slow
def test_memory_is_linear_and_imports_are_light():
    script = """
import sys, torch, gpytorch
from torch_stgp import SpatialTemporalGP, kernels
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3
gp = SpatialTemporalGP(gpytorch.kernels.RBFKernel(), kernels.Matern())
for n in (10, 20_000):
    before, t = peak(), torch.rand(n, dtype=torch.float64) * n
    gp(torch.rand(4, 2), t, torch.randn(n, 4)).predict(times=t + 0.3).variance
print(peak() - before, *{"pandas", "xarray", "matplotlib", "pytorch_lightning"} & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    megabytes, *loaded = run.stdout.split()
    assert float(megabytes) < 200  # one 20,000² matrix takes 3,200
    assert not loaded


@pytest.mark.parametrize(
    ("which", "change", "message"),
    [
        (2, lambda v: v.index_fill(0, torch.tensor(2), torch.inf), r"infinite at \[2, 0\]"),
        (2, lambda v: v.T, "Transpose it"),
        (2, lambda v: v * torch.nan, "no observed cell"),
        (2, lambda v: v.numpy().astype(str), "values must be real numbers"),
        (1, lambda t: t * torch.nan, "times must be finite"),
        (1, lambda t: t[:, None], "times has shape"),
        (1, lambda t: t.requires_grad_(), "has none in time"),
        (1, lambda t: numpy.arange(9).astype("datetime64[D]"), "Convert dates"),
        (0, lambda x: x * torch.nan, "locations must be finite"),
        (0, lambda x: x[None], "locations has shape"),
    ],
)
def test_bad_data(which, change, message):
    data = list(problem())
    data[which] = change(data[which])
    for call in (model().log_prob, model()):
        with pytest.raises(ValueError, match=message):
            call(*data)


def test_bad_arguments():
    with pytest.raises(ValueError, match="noise has 2 variances, but there are 5"):
        model(noise=[0.1, 0.2]).log_prob(*problem())
    with pytest.raises(ValueError, match="noise must lie strictly between"):
        model(noise=0.0)
    with pytest.raises(ValueError, match="backend must be one of"):
        model(backend="jax")
    with pytest.raises(ValueError, match="temporal_kernel must be"):
        SpatialTemporalGP(RBFKernel(), RBFKernel())
    with pytest.raises(ValueError, match=r"expected \(locations, 2\)"):
        model()(*problem()).predict(random(3, 4))


def test_pickle_and_deepcopy_after_gradients():
    gp, data = (
        model("exponential", priors={"noise": gpytorch.priors.GammaPrior(2.0, 3.0)}),
        problem(),
    )
    gp.temporal_kernel.register_prior("scale", gpytorch.priors.LogNormalPrior(0.0, 1.0), "variance")
    gp(*data).predict().variance.sum().backward()
    for twin in (pickle.loads(pickle.dumps(gp)), copy.deepcopy(gp)):
        assert torch.equal(twin.log_prob(*data), gp.log_prob(*data))
        assert len(list(twin.named_priors())) == 2


def test_active_dims():
    locations, times, values = problem()
    narrow = model(spatial=RBFKernel() + kernels.Nugget())
    wide = model(spatial=RBFKernel(active_dims=[1]) + kernels.Nugget(active_dims=(1,)))
    assert_close(
        wide.log_prob(locations, times, values), narrow.log_prob(locations[:, 1], times, values)
    )


def test_posterior_ignores_later_changes():
    gp, data = model(), problem()
    posterior, expected = gp(*data), Dense(gp, *data).predict(random(2, 2), tensor([20.0]))
    with torch.no_grad():
        for each in [*gp.parameters(), *data]:
            each += 0.5
    prediction = posterior.predict(random(2, 2), [20.0])
    assert_close(prediction.mean, expected[0])
    assert_close(prediction.variance, expected[1])


def test_decomposition_is_reused_while_space_stands_still(monkeypatch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    gp, data = model("exponential"), problem()
    gp.log_prob(*data)
    gp.noise, gp.temporal_kernel.lengthscale = 0.4, 3.0
    assert_close(gp.log_prob(*data), Dense(gp, *data).log_prob())
    assert len(calls) == 1
    gp.spatial_kernel.lengthscale = 2.0
    assert_close(gp.log_prob(*data), Dense(gp, *data).log_prob())


def test_a_kernel_matrix_that_changes_in_place_is_decomposed_again():
    class Stored(gpytorch.kernels.Kernel):
        matrix = torch.eye(5).double()

        def forward(self, x1, x2, **_):
            return self.matrix

    gp, data = model(spatial=Stored()), problem()
    gp.log_prob(*data)
    Stored.matrix += 0.5
    assert_close(gp.log_prob(*data), Dense(gp, *data).log_prob())


def test_second_derivatives_are_refused():
    gp = model()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(gp.log_prob(*problem()), gp.raw_noise, create_graph=True)
