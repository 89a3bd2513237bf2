import gpytorch
import numpy
import pytest
import scipy.linalg
import torch

from tests.oracle import assert_close, assert_same
from tests.problems import assert_equals_dense, learnable, random
from torch_stgp import SpatialTemporalGP, kernels, sysid
from torch_stgp.paper import systems_study
from torch_stgp.sysid.damped_sine import DampedSineResponse
from torch_stgp.sysid.measured import MeasuredInputGP

SINE, LOCATIONS, OUTPUTS = sysid.DampedSine(0.05, 0.6), random(4, 2), random(12, 4, seed=1)


def parts(correlation=-0.4):
    response = kernels.DiagonalCorrelated(variance=1.5, decay=0.8, correlation=correlation)
    return gpytorch.kernels.RBFKernel().double(), response


def dense(signal, order, spatial, response, noise, places):
    """The likelihood, and the responses' means and variances, from the convolution matrix."""
    convolve = torch.tensor(scipy.linalg.toeplitz(numpy.append(0, signal[:-1]), numpy.zeros(order)))
    prior = response(torch.arange(1, order + 1))
    covariance = (
        torch.kron(convolve @ prior @ convolve.T, spatial(LOCATIONS).to_dense())
        + noise * torch.eye(48).double()
    )
    cross = torch.kron(convolve @ prior, spatial(LOCATIONS, places).to_dense())
    weights = torch.linalg.solve(covariance, cross)
    log_prob = torch.distributions.MultivariateNormal(
        torch.zeros(48).double(), covariance
    ).log_prob(OUTPUTS.flatten())
    variance = prior.diagonal()[:, None] - (cross * weights).sum(0).view(order, -1)
    return log_prob, (OUTPUTS.flatten() @ weights).view(order, -1), variance


@pytest.mark.parametrize("correlation", [-0.4, 0.9])
def test_three_states_equal_dense(correlation):
    spatial, response = parts(correlation)
    gp = SpatialTemporalGP(spatial, DampedSineResponse(response, SINE), 0.3)
    expected = dense(SINE.samples(12), 12, spatial, response, gp.noise, LOCATIONS)[0]
    assert gp.temporal_kernel.state_space(torch.arange(12)).blocks == (3,)
    assert_same(gp.log_prob(LOCATIONS, torch.arange(12), OUTPUTS), expected, learnable(gp))
    assert_equals_dense(
        gp,
        LOCATIONS.clone(),
        torch.tensor([1, 2, 5, 9]),
        OUTPUTS[:4].clone(),
        None,
        torch.tensor([0, 3, 12]),
    )


@pytest.mark.parametrize("order", [5, 20])
def test_a_measured_input_equals_dense(order):
    gp = MeasuredInputGP(random(12, seed=3), order, *parts(), 0.3)
    expected = dense(
        random(12, seed=3), order, gp.spatial_kernel, gp.temporal_kernel, gp.noise, LOCATIONS
    )
    assert_same(gp.log_prob(LOCATIONS, torch.arange(12), OUTPUTS), expected[0], learnable(gp))


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("places", [None, random(2, 2, seed=8)])
def test_impulse_responses_equal_dense(measured, places):
    signal, (spatial, response) = random(12, seed=3) if measured else SINE, parts()
    found = sysid.identify(
        LOCATIONS,
        signal,
        OUTPUTS,
        6,
        spatial_kernel=spatial,
        response_kernel=response,
        noise=0.3,
        starts=0,
    )
    samples, order = (signal, 6) if measured else (SINE.samples(12), 12)
    log_prob, mean, variance = dense(
        samples, order, spatial, response, 0.3, LOCATIONS if places is None else places
    )
    assert found.loss == pytest.approx(-log_prob.item(), rel=1e-8)
    assert_close(found.impulse_responses(places).mean, mean[:6])
    assert_close(found.impulse_responses(places).variance, variance[:6])


def test_learning_from_a_measured_input_predicts_a_new_system():
    poles, signal = torch.linspace(0.5, 0.8, 11).double(), random(150, seed=2)
    responses = poles ** torch.arange(25.0)[:, None]
    outputs = (
        torch.tensor(scipy.linalg.toeplitz(numpy.append(0, signal[:-1]), numpy.zeros(25)))
        @ responses
    )
    kept = torch.arange(11) != 5
    found = sysid.identify(
        poles[kept],
        signal,
        (outputs + 0.1 * random(150, 11))[:, kept],
        25,
        starts=1,
        progress=False,
    )
    assert_close(found.impulse_responses(poles[5:6]).mean, responses[:, 5:6], 0.02)
    assert found.noise == pytest.approx(0.01, rel=0.2)


def test_bad_input():
    with pytest.raises(ValueError, match="signal must be 12 finite samples"):
        sysid.identify(LOCATIONS, random(11), OUTPUTS)
    with pytest.raises(ValueError, match="without gaps"):
        sysid.identify(LOCATIONS, SINE, OUTPUTS * torch.nan)


@pytest.mark.filterwarnings("ignore::torch_stgp.ConvergenceWarning")
@pytest.mark.slow
def test_a_small_study():
    fits = systems_study(0, systems=30, samples=100, order=40, starts=1, progress=False)
    assert fits["together"] > fits["separately"]
