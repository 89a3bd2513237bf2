import gpytorch
import pytest
import torch

from tests.oracle import Dense, assert_close, assert_same
from tests.problems import KERNELS, learnable, model, problem, random
from torch_stgp import adapter


@pytest.mark.parametrize(
    ("steps", "places", "missing"),
    [(9, 5, 0.0), (9, 5, 0.3), (1, 4, 0.0), (6, 1, 0.0), (2, 450, 0.05)],
)
@pytest.mark.parametrize("own_noise", [False, True])
def test_compare(steps, places, missing, own_noise):
    gp = model(noise=random(places).abs() + 0.05 if own_noise else 0.2)
    result = adapter.compare(gp, *problem(steps, places, missing))
    assert max(result.log_prob, result.mean, result.variance) < 1e-8
    assert result.gradient < 1e-6
    assert min(result.seconds, result.dense_seconds) > 0


def test_compare_sees_a_difference(monkeypatch):
    kernel = type(KERNELS["exponential"]())
    closed_form = kernel.covariance
    monkeypatch.setattr(
        kernel, "covariance", lambda self, lag, earlier: closed_form(self, 2 * lag, earlier)
    )
    result = adapter.compare(model("exponential"), *problem())
    assert min(result.log_prob, result.gradient, result.mean, result.variance) > 1e-3


def test_it_is_an_exact_gp_with_shared_parameters():
    gp, data = model(), problem(30, 35, 0.1)  # past GPyTorch's limit of 800 for Cholesky
    dense = adapter.to_gpytorch(gp, *data)
    assert isinstance(dense, gpytorch.models.ExactGP)
    assert set(dense.parameters()) == set(gp.parameters())
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(dense.likelihood, dense)
    value = likelihood(dense(*dense.train_inputs), dense.train_targets) * len(dense.train_targets)
    assert_same(value, Dense(gp, *data).log_prob(), learnable(gp))


@pytest.mark.parametrize("name", ["paper", "dc"])
def test_temporal_kernels_as_gpytorch_kernels(name):
    kernel, inputs = KERNELS[name](), random(6, 3).abs()
    space = gpytorch.kernels.RBFKernel(active_dims=(0, 2)).double()
    both = adapter.TimeKernel(kernel, active_dims=(1,)) * space
    expected = kernel(inputs[:, 1]) * space(inputs).to_dense()
    assert_close(both(inputs).to_dense(), expected)
    assert_close(both(inputs, diag=True), expected.diagonal())


@pytest.mark.parametrize("call", [adapter.compare, adapter.to_gpytorch])
def test_a_size_that_cannot_fit_is_refused(call):
    with pytest.raises(ValueError, match=r"dense GP on .* needs about"):
        call(model(), random(500, 2), torch.arange(2000), torch.zeros(2000, 500))
