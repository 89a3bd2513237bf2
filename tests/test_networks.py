"""The model as a part of a network: gradients, means, devices and torch's modes."""

import copy

import gpytorch
import pytest
import torch

from tests.oracle import Dense, assert_close
from tests.problems import assert_equals_dense, learnable, model, problem, random, tensor
from torch_stgp import GapSettings, kernels, means, objectives


def outputs(gp, locations, times, values, places):
    posterior, moments = gp(locations, times, values), times[1:3] + 0.25
    prediction = posterior.predict(places, moments, noisy=True)
    generator = torch.Generator().manual_seed(0)
    results = {
        "mean": prediction.mean,
        "draws": posterior.sample(2, places, moments, generator),
        "own draws": posterior.sample(1, generator=generator),
        "prior draws": gp.sample(1, locations, times, generator),
        "log_prob": gp.log_prob(locations, times, values),
        "variance": prediction.variance,
        "covariance": posterior.covariance(moments[0], places),
        "forecast": posterior.update(times[-1:] + 1, values[:1])
        .predict(places, times[-1:] + 2)
        .variance,
    }
    if not values.isnan().any():
        results |= {
            f.__name__: f(gp, locations, times, values) for f in (objectives.gcv, objectives.sure)
        }
    return results


@pytest.mark.parametrize(
    ("backend", "missing", "limit"),
    [("numba", 0.0, 9), ("torch", 0.3, 9), ("numba", 0.3, 9), ("numba", 0.3, 0)],
)
@pytest.mark.slow
def test_gradcheck(backend, missing, limit):
    gp = model(backend=backend, gaps=GapSettings(exact_limit=limit, tolerance=1e-13))
    (locations, times, values), places = problem(4, 3, missing), random(2, 2, seed=5)
    gaps, values = values.isnan(), values.nan_to_num()
    # Estimates by Monte Carlo have unbiased gradients, which test_gaps.py checks.
    count = None if limit else 4

    def function(*_):
        results = outputs(gp, locations, times, values.masked_fill(gaps, torch.nan), places)
        return torch.cat([each.flatten() for each in list(results.values())[:count]])

    inputs = learnable(gp, locations, values, places)
    assert torch.autograd.gradcheck(function, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("kernel", ["cosine", "constant+matern"])
def test_gradients_of_samples_at_repeated_and_zero_eigenvalues(kernel):
    locations = torch.cartesian_prod(tensor([0.0, 1.0, 1.0]), tensor([0.0, 1.0]))
    gp, data = model(kernel, gpytorch.kernels.RBFKernel(ard_num_dims=2)), problem(3, 6)[1:]

    def draws(*_):
        return gp(locations, *data).sample(
            1, locations[:2], generator=torch.Generator().manual_seed(0)
        )

    assert torch.autograd.gradcheck(draws, learnable(gp), atol=1e-7, rtol=1e-5)


class NeuralMean(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
        )

    def forward(self, locations, times):
        return self.layers(locations)[:, 0] * times.cos()[:, None]


def test_deep_kernel_and_neural_mean():
    torch.manual_seed(0)
    spatial = kernels.Deep(torch.nn.Linear(2, 3), gpytorch.kernels.RBFKernel())
    assert_equals_dense(
        model(spatial=spatial, mean=NeuralMean()), *problem(missing=0.2), random(3, 2, seed=4)
    )


def test_linear_mean_at_training_and_new_points():
    locations, times, values = problem()
    places, moments, table = (
        torch.cat([locations, random(2, 2, seed=3)]),
        torch.cat([times, tensor([40.0])]),
        random(10, 7, 2),
    )
    mean = means.Linear(
        means.Covariates(table, locations=places, times=moments), columns=[1], trend=True
    )
    mean.value, mean.coefficients = 0.5, [2.0, -0.1, 0.3, 0.7]
    expected = 0.5 + 2 * places[:, 1] - 0.1 * moments[:, None] + table @ tensor([0.3, 0.7])
    assert_close(mean(places.flip(0), moments.flip(0)), expected.flip(0, 1))
    gp = model(mean=mean)
    assert_close(
        gp(locations, times, values).predict(places[4:], moments[8:]).mean,
        Dense(gp, locations, times, values).predict(places[4:], moments[8:])[0],
    )
    assert gp.float().log_prob(locations, times, values).isfinite()
    with pytest.raises(ValueError, match="no entry for the time 41"):
        gp(locations, times, values).predict(times=[41.0])
    with pytest.raises(ValueError, match="no entry for the location"):
        gp(locations, times, values).predict(locations + 1)


class Network(torch.nn.Module):
    def __init__(self, limit):
        super().__init__()
        self.warp, self.gp = torch.nn.Linear(2, 2), model(gaps=GapSettings(exact_limit=limit))

    def forward(self, locations, times, values):
        features = self.warp(locations).sin()
        prediction = self.gp(features, times, values).predict()
        return (
            self.gp.log_prob(features, times, values)
            + (prediction.mean * prediction.variance).sum()
        )


@pytest.mark.parametrize("limit", [0, 99])
def test_inside_a_float32_network_in_every_mode(limit):
    torch.manual_seed(0)
    network, data = Network(limit), [each.float() for each in problem(missing=0.2)]
    with torch.inference_mode():
        first = network(*data)
    expected = network(*data)
    slope = torch.autograd.grad(expected, network.warp.weight)[0]
    assert expected.dtype == slope.dtype == torch.float32
    with torch.no_grad():
        assert torch.allclose(network.eval()(*data), expected)
        assert torch.allclose(first, expected)
    assert torch.allclose(copy.deepcopy(network).float()(*data), expected, rtol=1e-5)
    with torch.autocast("cpu", torch.bfloat16):
        lowered = network(*data)
    assert torch.allclose(lowered, expected, rtol=0.02)
    assert torch.allclose(
        torch.autograd.grad(lowered, network.warp.weight)[0], slope, rtol=0.2, atol=0.1
    )
    compiled = torch.compile(network, backend="aot_eager")(*data)
    assert torch.allclose(compiled, expected)
    assert torch.allclose(torch.autograd.grad(compiled, network.warp.weight)[0], slope)


def everything_on(device, backend, missing, limit):
    gp = model(backend=backend, gaps=GapSettings(exact_limit=limit), noise=0.2).to(device)
    data = [each.to(device) for each in (*problem(6, 4, missing), random(2, 2, seed=5))]

    def run():
        results = list(outputs(gp, *data).values())
        return results + list(
            torch.autograd.grad(sum(each.sum() for each in results), learnable(gp))
        )

    return run


ROUTES = [(0.0, 99), (0.3, 99), (0.3, 0)]


@pytest.mark.parametrize(("missing", "limit"), ROUTES)
def test_no_tensor_is_made_on_the_default_device(missing, limit):
    run = everything_on("cpu", "torch", missing, limit)
    expected = run()
    with torch.device("meta"):  # a tensor made without a device now cannot mix with the data
        results = run()
    for got, wanted in zip(results, expected, strict=True):
        assert torch.equal(got, wanted)
