"""Other ways to the same numbers, each with the best settings that we found for it."""

import math

import gpytorch
import numpy
import torch
from linear_operator import to_linear_operator
from linear_operator.operators import ConstantDiagLinearOperator, KroneckerProductLinearOperator
from torch import Tensor

from torch_stgp import SpatialTemporalGP, adapter


def gpytorch_dense(
    gp: SpatialTemporalGP, locations: Tensor, times: Tensor, values: Tensor
) -> Tensor:
    dense = adapter.to_gpytorch(gp, locations, times, values)
    return -dense.likelihood(dense(*dense.train_inputs)).log_prob(dense.train_targets)


def gpytorch_kronecker(
    gp: SpatialTemporalGP, locations: Tensor, times: Tensor, values: Tensor
) -> Tensor:
    """GPyTorch's exact path, by the eigendecompositions of Kt and Ks. `times` are 0, 1, 2, ..."""
    temporal = gp.temporal_kernel(times[:1], times)[0][(times[:, None] - times).abs()]
    factors = map(to_linear_operator, (temporal, gp.spatial_kernel(locations).to_dense()))
    noise = ConstantDiagLinearOperator(gp.noise[None], values.numel())
    normal = gpytorch.distributions.MultivariateNormal(
        torch.zeros_like(values).flatten(), KroneckerProductLinearOperator(*factors) + noise
    )
    # These are its defaults, which importing BoTorch changes.
    with gpytorch.settings.fast_computations(), gpytorch.settings.max_cholesky_size(800):
        return -normal.log_prob(values.flatten())


def celerite(gp: SpatialTemporalGP, locations: Tensor, times: Tensor, values: Tensor) -> Tensor:
    """The spectral transform, then celerite2's compiled core on each mode. Paper's kernel only."""
    from celerite2 import driver, terms

    (seasons, drift), matern = gp.temporal_kernel.kernels[0].kernels, gp.temporal_kernel.kernels[1]
    scale, c, rate = seasons.variance.item(), seasons.c.item(), 1 / drift.lengthscale.item()
    angle = 2 * math.pi / seasons.period.item()
    kernel = (
        terms.RealTerm(a=scale * (1 - c + 0.75 * c**2), c=rate)
        + terms.ComplexTerm(a=scale * (c - c**2), b=0.0, c=rate, d=angle)
        + terms.ComplexTerm(a=scale * c**2 / 4, b=0.0, c=rate, d=2 * angle)
        + terms.Matern32Term(
            sigma=matern.variance.item() ** 0.5, rho=matern.lengthscale.item(), eps=1e-5
        )
    )
    t, noise = times.double().numpy(), gp.noise.item()
    decays, variances, left, right = kernel.get_celerite_matrices(t, numpy.zeros(len(t)))
    eigenvalues, basis = torch.linalg.eigh(gp.spatial_kernel(locations).to_dense())
    total, scaled, work = values.numel() * math.log(2 * math.pi), left.copy(), right.copy()
    for d, z in zip(eigenvalues.tolist(), (basis.mT @ values.mT).numpy()[:, :, None], strict=True):
        pivots = d * variances + noise
        driver.factor(t, decays, pivots, numpy.multiply(left, d, out=scaled), right, pivots, work)
        driver.solve_lower(t, decays, scaled, work, z, z)
        total += (z[:, 0] ** 2 / pivots).sum() + numpy.log(pivots).sum()
    return values.new_tensor(total / 2)


def latent_kronecker_fill(
    gp: SpatialTemporalGP, locations: Tensor, times: Tensor, values: Tensor, tolerance: float
) -> Tensor:
    """The posterior mean (N, M) by BoTorch's conjugate gradients on the observed cells."""
    from botorch.models.latent_kronecker_gp import LatentKroneckerGP

    likelihood = gpytorch.likelihoods.GaussianLikelihood().to(values)
    likelihood.noise = gp.noise
    model = LatentKroneckerGP(
        locations,
        times.double()[:, None],
        values.mT,
        likelihood,
        covar_module_X=gp.spatial_kernel,
        covar_module_T=adapter.TimeKernel(gp.temporal_kernel),
        outcome_transform=None,
    )
    # Its posterior() would form the cross-covariance densely, so its operator is used directly.
    covariance = likelihood(model(locations)).lazy_covariance_matrix
    with (
        model.use_iterative_methods(tol=tolerance),
        gpytorch.settings.max_cholesky_size(0),
        gpytorch.settings.max_preconditioner_size(0),
    ):
        solution = covariance.solve(model.train_targets)
    weights = torch.zeros_like(values).flatten().masked_scatter(model.mask_valid, solution)
    spatial = gp.spatial_kernel(locations).to_dense()
    return gp.temporal_kernel(times) @ weights.view(values.mT.shape).mT @ spatial
