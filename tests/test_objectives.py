import gpytorch
import pytest
import torch

from tests.oracle import Dense, assert_close, assert_same
from tests.problems import KERNELS, WHOLE_STEPS, learnable, model, problem, random, tensor
from torch_stgp import objectives


@pytest.mark.parametrize(("backend", "even"), [("torch", False), ("numba", False), ("numba", True)])
@pytest.mark.parametrize("kernel", KERNELS)
def test_objectives_equal_dense(kernel, backend, even):
    gp, data = model(kernel, backend=backend), problem(whole=kernel in WHOLE_STEPS)
    data = (data[0], torch.arange(9), data[2]) if even else data
    inputs = learnable(gp, data[0], data[2])
    dense = Dense(gp, *data)
    assert_same(objectives.mlm(gp, *data), -dense.log_prob(), inputs)
    assert_same(objectives.gcv(gp, *data), dense.gcv(), inputs)
    assert_same(objectives.sure(gp, *data), dense.sure(), inputs)


@pytest.mark.parametrize("noise", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("kernel", ["paper", "matern32", "exponential"])
def test_risk_on_a_longer_even_series(kernel, noise):
    gp, (locations, _, values) = model(kernel, noise=noise), problem(150, 3)
    data = locations, torch.arange(150), values
    dense = Dense(gp, *data)
    assert_close(objectives.gcv(gp, *data), dense.gcv())
    assert_close(objectives.sure(gp, *data), dense.sure())


def test_repeated_and_zero_eigenvalues():
    locations = torch.cartesian_prod(*[tensor([0.0, 1.0, 1.0, 2.0])] * 2)
    gp = model(spatial=gpytorch.kernels.RBFKernel(ard_num_dims=2))
    data = locations, *problem(5, 16)[1:]
    assert_same(objectives.gcv(gp, *data), Dense(gp, *data).gcv(), learnable(gp))


def test_a_batch_is_one_data_set():
    gp, (locations, times, _), values = model(), problem(), random(3, 9, 5)
    expected = sum(Dense(gp, locations, times, member).sure() for member in values)
    assert_same(objectives.sure(gp, locations, times, values), expected, learnable(gp))
    twice = objectives.gcv(gp, locations, times, values[[0, 0]])
    assert_close(twice, Dense(gp, locations, times, values[0]).gcv())


@pytest.mark.parametrize("objective", [objectives.gcv, objectives.sure])
def test_risk_needs_a_complete_grid_and_one_noise(objective):
    with pytest.raises(ValueError, match=r"complete grid.*fill them first"):
        objective(model(), *problem(missing=0.2))
    with pytest.raises(ValueError, match="one noise variance"):
        objective(model(noise=[0.1] * 5), *problem())
