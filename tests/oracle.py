"""The dense oracle: one Cholesky factorisation of all observed cells, differentiated by autograd.

It shares no code with the solvers. It takes Ks from the model's GPyTorch kernel and Kt from the
temporal kernel's closed form, which `test_kernels.py` checks against formulas of its own.
With `ByScale` it is a sum of separable terms, whose spline is SciPy's.
"""

import math

import numpy
import torch
from scipy.interpolate import CubicHermiteSpline

from torch_stgp import kernels


def log_weight(scaling, shares):
    """Value and slope at the `shares` are constants, which is enough for one derivative."""
    knots, logs = scaling.knots.log().numpy(), shares.clamp(min=1e-300).log()
    identity = numpy.eye(len(knots))
    tangents = 0 * identity
    tangents[1:-1] = (identity[2:] - identity[:-2]) / (knots[2:] - knots[:-2])[:, None]
    spline, at = CubicHermiteSpline(knots, identity, tangents), logs.detach().numpy()
    value, slope = (torch.tensor(spline(at.clip(knots[0], knots[-1]), k)) for k in (0, 1))
    return (value + slope * (logs - logs.detach())[:, None]) @ scaling.weights.log()


def by_mode(kernel, t1, t2, shares):
    """The temporal covariance (modes, len(t1), len(t2))."""
    if isinstance(kernel, kernels.ByScale):
        return log_weight(kernel, shares).exp()[:, None, None] * by_mode(
            kernel.kernel, t1, t2, shares
        )
    if isinstance(kernel, kernels.Sum | kernels.Product):
        parts = [by_mode(part, t1, t2, shares) for part in kernel.kernels]
        return sum(parts) if isinstance(kernel, kernels.Sum) else math.prod(parts)
    return kernel(t1, t2).expand(len(shares), -1, -1)


class Dense:
    """`ByScale` takes a mode's share of the `total` of the locations' variances over the noise."""

    def __init__(self, gp, locations, times, values, extra_noise=0.0, total=torch.sum):
        self.gp, self.locations, self.times, self._total = gp, locations, times, total
        self.seen = ~values.isnan().flatten()
        noise = (gp.noise.expand(values.shape) + extra_noise).flatten()
        whole = self.kernel(locations, times, locations, times) + torch.diag(noise)
        self.factor = torch.linalg.cholesky(whole[self.seen][:, self.seen])
        self.centred = (values - self.prior_mean(locations, times)).flatten()[self.seen]
        self.weights = torch.cholesky_solve(self.centred[:, None], self.factor)[:, 0]

    def kernel(self, x1, t1, x2, t2, term=None):
        time = term or self.gp.temporal_kernel
        spatial = self.gp.spatial_kernel(x1, x2).to_dense()
        if not any(isinstance(each, kernels.ByScale) for each in self.gp.modules()):
            return torch.kron(time(t1, t2).contiguous(), spatial.contiguous())
        # Autograd through `eigh` is right where the eigenvalues are distinct.
        scale, space = self.gp.noise.expand(len(self.locations)).rsqrt(), self.gp.spatial_kernel
        scaled = scale[:, None] * space(self.locations).to_dense() * scale
        (d, vectors), total = torch.linalg.eigh(scaled), self._total(scaled.diagonal())
        c1, c2 = ((vectors.mT * scale) @ space(self.locations, x).to_dense() for x in (x1, x2))
        temporal = by_mode(time, t1, t2, torch.cat([d.new_zeros(1), d]) / total)
        excess = (temporal[1:] - temporal[0]) / d.clamp(min=1e-300)[:, None, None]
        added = torch.einsum("ist,ix,iy->sxty", excess, c1, c2).flatten(2).flatten(0, 1)
        return torch.kron(temporal[0].contiguous(), spatial.contiguous()) + added

    def prior_mean(self, locations, times):
        return 0.0 if self.gp.mean is None else self.gp.mean(locations, times.double())

    def log_prob(self):
        constant = len(self.centred) * math.log(2 * math.pi)
        return -(self.centred @ self.weights + constant) / 2 - self.factor.diagonal().log().sum()

    def joint(self, locations=None, times=None, term=None):
        """The mean (N*, M*) and the covariance (N* M*, N* M*)."""
        x = self.locations if locations is None else locations
        t = self.times if times is None else times
        cross = self.kernel(self.locations, self.times, x, t, term)[self.seen]
        mean = (self.weights @ cross).view(len(t), len(x)) + (0 if term else self.prior_mean(x, t))
        whitened = torch.linalg.solve_triangular(self.factor, cross, upper=False)
        return mean, self.kernel(x, t, x, t, term) - whitened.mT @ whitened

    def total(self, weights, locations=None, times=None):
        (mean, covariance), flat = self.joint(locations, times), weights.flatten(1)
        return flat @ mean.flatten(), (flat @ covariance * flat).sum(1)

    def left_out(self):
        """Errors and variances of the observed cells, by conditioning on the others one by one."""
        whole, results = self.factor @ self.factor.mT, []
        for k in range(len(whole)):
            others = torch.arange(len(whole)) != k
            weights = torch.linalg.solve(whole[others][:, others], whole[others, k])
            error = self.centred[k] - weights @ self.centred[others]
            results.append(torch.stack([error, whole[k, k] - weights @ whole[others, k]]))
        return torch.stack(results, 1)

    def predict(self, locations=None, times=None, term=None):
        mean, covariance = self.joint(locations, times, term)
        return mean, covariance.diagonal().view(mean.shape)

    def _residual_and_freedom(self):
        signal = self.kernel(self.locations, self.times, self.locations, self.times)
        hat = torch.cholesky_solve(signal, self.factor)
        return (self.centred - hat @ self.centred).square().sum(), hat.trace()

    def gcv(self):
        (residual, freedom), cells = self._residual_and_freedom(), len(self.centred)
        return residual / (cells * (1 - freedom / cells) ** 2)

    def sure(self):
        residual, freedom = self._residual_and_freedom()
        return residual + 2 * self.gp.noise * freedom


def assert_close(actual, expected, tolerance=1e-8):
    """Relative to the largest expected entry."""
    assert actual.shape == expected.shape
    assert torch.isfinite(actual).all()
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max() + 1e-14


def gradient(output, inputs):
    """The gradient in each input of a fixed random weighting of `output`."""
    weights = torch.rand(output.shape, generator=torch.Generator().manual_seed(9)).to(output)
    loss = (output * (weights + 0.5)).sum()
    return torch.autograd.grad(loss, inputs, retain_graph=True, materialize_grads=True)


def assert_same(actual, expected, inputs, tolerance=1e-8):
    """Values to 1e-8 and gradients to 1e-6. A gradient that is zero may hold round-off."""
    assert_close(actual, expected, tolerance)
    ours, theirs = gradient(actual, inputs), gradient(expected, inputs)
    floor = 1e-4 * max(each.abs().max() for each in theirs) + 1e-7
    for got, wanted in zip(ours, theirs, strict=True):
        assert (got - wanted).abs().max() <= 1e-6 * max(wanted.abs().max(), floor)
