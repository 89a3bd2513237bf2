"""Small seeded problems, and the kernels that every contract runs over."""

import os
from pathlib import Path

import gpytorch
import pytest
import torch

from tests.oracle import Dense, assert_same
from torch_stgp import SpatialTemporalGP, kernels, means


class Skewed(kernels.TemporalKernel):
    """A user's kernel (case 5): a damped spiral in a skewed basis, with a learnt output."""

    rate = kernels.Hyperparameter()
    mix = kernels.Hyperparameter()

    def __init__(self):
        super().__init__()
        self.declare({"rate": 0.3, "mix": 0.6})

    def covariance(self, lag, earlier):
        return (1 + self.mix**2) * torch.exp(-self.rate * lag) * torch.cos(lag)

    def components(self, steps, times):
        skew = steps.new_tensor([[1.0, 2.0], [0.0, 0.5]])
        turn = torch.stack([steps.cos(), -steps.sin(), steps.sin(), steps.cos()], -1).view(-1, 2, 2)
        transition = torch.exp(-self.rate * steps)[:, None, None] * skew @ turn @ skew.inverse()
        output = torch.stack([torch.ones_like(self.mix), self.mix]) @ skew.inverse()
        return [kernels.Component(output, transition, skew @ skew.T)]


def paper_kernel():
    seasons = kernels.TaylorPeriodic(variance=2.0, c=0.4, period=5.0)
    return seasons * kernels.Exponential(lengthscale=50.0) + kernels.Matern(nu=1.5, variance=0.3)


def scaled(kernel, seed, **options):
    """With weights far from the separable model's."""
    wrapped = kernels.ByScale(kernel, **options)
    wrapped.weights = random(len(wrapped.knots), seed=seed).exp()
    return wrapped


def by_scale():
    rough = scaled(kernels.Exponential(lengthscale=2.0), 1)
    smooth = scaled(kernels.Matern(nu=1.5, lengthscale=3.0), 2, knots=[0.05, 0.2, 0.4])
    return rough + smooth + kernels.White(variance=0.3)


def by_scale_nested():
    inner = scaled(Skewed(), 3) + kernels.DiagonalCorrelated()
    return scaled(inner, 4) * (kernels.Cosine(period=3.0) + scaled(kernels.Constant(), 5))


BY_SCALE = {"by-scale": by_scale, "by-scale-nested": by_scale_nested}
KERNELS = {
    "constant": lambda: kernels.Constant(variance=0.7),
    "white": lambda: kernels.White(variance=0.7),
    "exponential": lambda: kernels.Exponential(variance=1.3, lengthscale=2.0),
    "matern32": lambda: kernels.Matern(nu=1.5, variance=0.8, lengthscale=1.7),
    "matern52": lambda: kernels.Matern(nu=2.5, variance=0.8, lengthscale=3.0),
    "cosine": lambda: kernels.Cosine(variance=0.9, period=4.3, learn_period=True),
    "seasonal": lambda: kernels.Seasonal(period=6.0, harmonics=2, shares=[0.2, 0.5, 0.3]),
    "paper": paper_kernel,
    "constant+matern": lambda: kernels.Constant() + kernels.Matern(nu=1.5),
    "product": lambda: (
        2.0 * kernels.Matern(nu=1.5) * (kernels.Cosine(period=3.0) + kernels.White())
    ),
    "user": Skewed,
    "dc": lambda: kernels.DiagonalCorrelated(decay=0.9, correlation=0.6),
    "dc*matern": lambda: kernels.DiagonalCorrelated() * kernels.Matern(nu=1.5, lengthscale=3.0),
    "dc-negative": lambda: kernels.DiagonalCorrelated(decay=0.9, correlation=-0.6),
    "dc-zero": lambda: kernels.DiagonalCorrelated(decay=0.9, correlation=0.0),
    "rational": lambda: kernels.Rational(numerator=[1.3, 0.4], denominator=[2.0, -0.9, 0.3]),
    "moving-average": lambda: kernels.Rational(numerator=[2.0, 0.3, 0.5], denominator=[1.5]),
}
WHOLE_STEPS = {"dc-negative", "dc-zero", "rational", "moving-average"}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def problem(steps=9, places=5, missing=0.0, whole=False, seed=0):
    """Locations, irregular times and values."""
    gaps = random(steps, seed=seed + 1).abs() + 0.1
    values = random(steps, places, seed=seed + 2) + 0.5
    hidden = torch.special.ndtr(random(steps, places, seed=seed + 3)) < missing
    times = (gaps.ceil() if whole else gaps).cumsum(0)
    return random(places, 2, seed=seed), times, values.masked_fill(hidden, torch.nan)


def model(kernel="paper", spatial=None, noise=0.2, **options):
    spatial = spatial or gpytorch.kernels.MaternKernel(nu=1.5, ard_num_dims=2)
    options.setdefault("mean", means.Constant(0.3))
    return SpatialTemporalGP(spatial, (KERNELS | BY_SCALE)[kernel](), noise, **options)


@torch.no_grad()
def long_gaps(steps, places, length, noise, seed=0):
    """A smooth model, and a draw from it in which every station lacks one long run."""
    generator = torch.Generator().manual_seed(seed)
    space = gpytorch.kernels.MaternKernel(nu=1.5).double().initialize(lengthscale=0.5)
    gp = SpatialTemporalGP(space, kernels.Matern(nu=2.5, lengthscale=steps / 5), noise)
    locations, times = torch.rand(places, 2, generator=generator).double(), torch.arange(steps)
    values = gp.sample(1, locations, times, generator, noisy=True)[0]
    for place, first in enumerate(torch.randint(steps - length, (places,), generator=generator)):
        values[first : first + length, place] = torch.nan
    return gp, (locations, times, values)


def learnable(gp, *tensors):
    return [p for p in gp.parameters() if p.requires_grad] + [t.requires_grad_() for t in tensors]


def assert_equals_dense(gp, locations, times, values, places=None, moments=None):
    """Likelihood, means, variances and one covariance, each with all its gradients."""
    inputs = learnable(gp, locations, values, *([] if places is None else [places]))
    dense, posterior = Dense(gp, locations, times, values), gp(locations, times, values)
    assert_same(gp.log_prob(locations, times, values), dense.log_prob(), inputs)
    prediction, (mean, variance) = (
        posterior.predict(places, moments),
        dense.predict(places, moments),
    )
    assert_same(prediction.mean, mean, inputs)
    assert_same(prediction.variance, variance, inputs)
    moment = (times if moments is None else moments)[-1:]
    assert_same(posterior.covariance(moment, places), dense.joint(places, moment)[1], inputs)


def public_data(name):
    """A file in the data cache. The test is skipped where it is absent."""
    path = Path(os.environ.get("STGP_DATA", ""), name)
    if "STGP_DATA" not in os.environ or not path.exists():
        pytest.skip(f"{name} is not in the folder named by STGP_DATA")
    return path
