"""A posterior as a BoTorch model. `adapter.to_botorch` is the way in, since BoTorch is optional."""

from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from torch_stgp.inference.posterior import Posterior, joint_at, noise_at


class _Fantasy(NamedTuple):
    """Observations beyond the posterior's own, as acquisition functions imagine them."""

    points: Tensor  # (..., F, 1 + D)
    values: Tensor  # (..., F)
    noise: Tensor  # (..., F)


def _side_by_side(one: Tensor, other: Tensor, axis: int) -> Tensor:
    """Join along a negative `axis`, and broadcast the axes before it."""
    batch = torch.broadcast_shapes(one.shape[:axis], other.shape[:axis])
    return torch.cat([each.expand(*batch, *each.shape[axis:]) for each in (one, other)], axis)


class PosteriorModel(Model):
    """Its inputs are rows (t, x...). It has one output."""

    def __init__(self, posterior: Posterior, fantasy: _Fantasy | None = None) -> None:
        super().__init__()
        self._posterior, self._fantasy = posterior, fantasy

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size() if self._fantasy is None else self._fantasy.values.shape[:-1]

    def _joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if self._fantasy is None:
            return joint_at(self._posterior, points)
        known, values, noise = self._fantasy
        count = known.shape[-2]
        mean, covariance = joint_at(self._posterior, _side_by_side(known, points.double(), -2))
        factor = psd_safe_cholesky(covariance[..., :count, :count] + noise.diag_embed())
        cross, misfit = (
            torch.linalg.solve_triangular(factor, each, upper=False)
            for each in (covariance[..., :count, count:], (values - mean[..., :count])[..., None])
        )
        mean = mean[..., count:] + (cross.mT @ misfit)[..., 0]
        covariance = covariance[..., count:, count:] - cross.mT @ cross
        return mean, covariance.expand(*mean.shape, -1)

    def _noise(self, points: Tensor, given: Tensor | None) -> Tensor:
        """(..., P): the `given` variances (..., P, 1), or else the model's."""
        if given is not None:
            return given[..., 0].double() * torch.ones_like(points[..., 0])
        return noise_at(self._posterior, points[..., 1:])

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        if output_indices not in (None, [0]):
            raise ValueError(f"The model has one output, but output_indices is {output_indices}.")
        mean, covariance = self._joint(X)
        if observation_noise is not False:
            given = None if observation_noise is True else observation_noise
            covariance = covariance + self._noise(X, given).diag_embed()
        normal = MultivariateNormal(mean.to(X), to_linear_operator(covariance.to(X)))
        posterior = GPyTorchPosterior(normal)
        return posterior if posterior_transform is None else posterior_transform(posterior, X)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> "PosteriorModel":
        """With the values Y (..., F, 1) at X (..., F, 1 + D), and any `noise` shaped like Y."""
        new = _Fantasy(X.double(), Y[..., 0].double(), self._noise(X, noise))
        if self._fantasy is not None:
            new = _Fantasy(*map(_side_by_side, self._fantasy, new, (-2, -1, -1)))
        return PosteriorModel(self._posterior, new)

    def fantasize(
        self,
        X: Tensor,
        sampler: Any,
        observation_noise: Tensor | None = None,
        evaluation_mask: None = None,
    ) -> "PosteriorModel":
        """Condition on readings at X that the `sampler` draws."""
        if evaluation_mask is not None:
            raise ValueError("The model has one output, and so takes no evaluation_mask.")
        noise = True if observation_noise is None else observation_noise
        readings = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, readings, observation_noise)
