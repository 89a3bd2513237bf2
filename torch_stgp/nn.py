"""The Gaussian process as the loss of a network that predicts windows of a panel."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stgp.inference.inputs import broadcast, check_locations, check_mask, require_everywhere
from torch_stgp.inference.posterior import Posterior, Prediction
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.solvers.temporal import normal
from torch_stgp.support.entry import entry_point
from torch_stgp.support.tensors import as_tensor

__all__ = ["GPLoss"]


class _Windows(NamedTuple):
    """Checked arguments in float64. All but the `times` have the shape (..., N, M)."""

    mean: Tensor
    scale: Tensor
    target: Tensor  # zero in the gaps
    seen: Tensor
    times: Any
    dtype: torch.dtype  # of results

    def residuals(self) -> Tensor:
        """In units of the scale, and zero in the gaps. No gradient reaches a gap."""
        return (self.target - self.mean.where(self.seen, 0.0)) / self.scale.where(self.seen, 1.0)


class GPLoss(torch.nn.Module):
    """A loss in the place of `torch.nn.GaussianNLLLoss`, for errors correlated in space and time.

    It takes `target = mean + scale * y`, where y follows the model `gp`. The network gives `mean`
    and perhaps `scale`. Pass this module's parameters to the optimiser, to learn the model too.

    All windows of a batch are solved together, whatever their gaps and times.

    Args:
        gp: The model of the scaled errors, kept as `.gp`.
        locations: (M, D): the places of the last axis, kept as `.locations`.

    Raises:
        ValueError: If `gp` is no `SpatialTemporalGP`, or a location is not finite.

    Examples:
        >>> import gpytorch, torch
        >>> from torch_stgp import SpatialTemporalGP, kernels, nn
        >>> gp = SpatialTemporalGP(gpytorch.kernels.RBFKernel(), kernels.Exponential())
        >>> loss = nn.GPLoss(gp, locations=torch.rand(5, 2))
        >>> mean, target = torch.zeros(32, 24, 5, requires_grad=True), torch.randn(32, 24, 5)
        >>> loss(mean, target, mask=torch.rand(32, 24, 5) > 0.1).backward()
        >>> loss.sample(100, mean).shape
        torch.Size([100, 32, 24, 5])
    """

    location_bits: Tensor

    def __init__(self, gp: SpatialTemporalGP, locations: Any) -> None:
        super().__init__()
        if not isinstance(gp, SpatialTemporalGP):
            raise ValueError(f"gp must be a SpatialTemporalGP, got {type(gp).__name__}.")
        checked = check_locations(locations, gp.raw_noise.device)
        self.gp, self.learnt_locations = gp, None
        if checked.requires_grad:
            self.learnt_locations = locations
        else:  # bit patterns, which `.float()` and `.half()` leave alone
            self.register_buffer("location_bits", checked.contiguous().view(torch.int64).clone())

    @property
    def locations(self) -> Tensor:
        if self.learnt_locations is not None:
            return self.learnt_locations
        return self.location_bits.view(torch.float64)

    @entry_point
    def forward(
        self,
        mean: Any,
        target: Any,
        scale: Any = None,
        times: Any = None,
        mask: Any = None,
        *,
        extra_noise: Any = None,
    ) -> Tensor:
        """The negative log likelihood of the targets, divided by the number that are observed.

        Args:
            mean: (..., N, M): the network's prediction for each window, row and location.
            target: (..., N, M). NaN is a gap, and no gradient reaches the prediction there.
            scale: Positive factors on the errors, which broadcast to `mean`. By default 1.
            times: (N,), or (..., N) for each window. By default 0 to N - 1.
            mask: True where a target counts, broadcast to `target`. All other cells are gaps.
            extra_noise: Further variances of y, which broadcast to `mean`. A network may give
                them, at the cost of a gap for every cell.

        Returns:
            A scalar in at least float32. It is 0 if no target is observed.

        Raises:
            ValueError: If the shapes disagree, or if in an observed cell `mean` is not finite or
                `scale` is not positive. So a network that diverges cannot lower its loss.

        Warns:
            MonteCarloWarning: As `SpatialTemporalGP.log_prob` does.
        """
        given = self._checked(mean, target, scale, times, mask, everywhere=False)
        options = {"mask": given.seen, "extra_noise": extra_noise}
        log_prob = self.gp.log_prob(self.locations, given.times, given.residuals(), **options)
        log_scales = given.scale.where(given.seen, 1.0).log()
        return ((log_scales.sum() - log_prob.sum()) / given.seen.sum().clamp(min=1)).to(given.dtype)

    @entry_point
    def fill(
        self,
        mean: Any,
        target: Any,
        scale: Any = None,
        times: Any = None,
        mask: Any = None,
        *,
        extra_noise: Any = None,
    ) -> Prediction:
        """Fill each window's gaps from its observed cells. The arguments are those of `forward`.

        Returns:
            Means and variances of the targets, each (..., N, M). An observed cell keeps its value,
            with a variance of 0.

        Raises:
            ValueError: As `forward` does, but `mean` and `scale` must be valid in the gaps too.
        """
        given = self._checked(mean, target, scale, times, mask, everywhere=True)
        posterior, extra = self._conditioned(given, extra_noise)
        errors = posterior.predict(noisy=True)

        def variance() -> Tensor:
            scaled = given.scale**2 * (errors.variance + extra)
            return scaled.masked_fill(given.seen, 0.0).to(given.dtype)

        filled = given.target.where(given.seen, given.mean + given.scale * errors.mean)
        return Prediction(filled.to(given.dtype), variance)

    @entry_point
    def sample(
        self,
        count: int,
        mean: Any,
        target: Any = None,
        scale: Any = None,
        times: Any = None,
        mask: Any = None,
        *,
        extra_noise: Any = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw whole windows of targets about a prediction, with their errors correlated.

        The other arguments are those of `forward`.

        Args:
            count: How many draws to make of each window.
            mean: (..., N, M): the network's prediction.
            target: Any cells that are already known. The draws then agree with those.
            generator: The source of random numbers, if not torch's global one.

        Returns:
            (count, ..., N, M), with the noise of an observation.

        Raises:
            ValueError: As `fill` does.
        """
        given = self._checked(mean, target, scale, times, mask, everywhere=True)
        posterior, extra = self._conditioned(given, extra_noise)
        errors = posterior.sample(count, generator=generator, noisy=True)
        if extra_noise is not None:
            errors = errors + extra.sqrt() * normal(errors.shape, errors, generator)
        return given.target.where(given.seen, given.mean + given.scale * errors).to(given.dtype)

    def _conditioned(self, given: _Windows, extra_noise: Any) -> tuple[Posterior, Tensor]:
        """Also the extra noise of the gaps. Where that is NaN, a gap has none."""
        data = self.locations, given.times, given.residuals()
        posterior = self.gp(*data, extra_noise=extra_noise, mask=given.seen)
        extra = as_tensor(
            0.0 if extra_noise is None else extra_noise, "extra_noise", given.mean.device
        )
        extra = extra.double().expand_as(given.mean).where(~extra.isnan(), 0.0)
        require_everywhere(
            (extra >= 0) & extra.isfinite(), extra, "extra_noise must be a variance from 0 up"
        )
        return posterior, extra

    def _checked(
        self, mean: Any, target: Any, scale: Any, times: Any, mask: Any, everywhere: bool
    ) -> _Windows:
        """The prediction must be valid `everywhere`, or only where there is a target."""
        device = self.gp.raw_noise.device
        mean = as_tensor(mean, "mean", device)
        dtype = torch.promote_types(mean.dtype, torch.float32)
        mean = mean.double()
        target = torch.full_like(mean, torch.nan) if target is None else target
        target = as_tensor(target, "target", device).double()
        if mean.shape != target.shape or mean.ndim < 2 or mean.shape[-1] != len(self.locations):
            raise ValueError(
                f"mean has shape {tuple(mean.shape)} and target {tuple(target.shape)}, but both "
                f"must be (..., times, locations) = (..., N, {len(self.locations)})."
            )
        scale = as_tensor(1.0 if scale is None else scale, "scale", device).double()
        scale, seen = broadcast(scale, "scale", mean, "mean"), ~target.isnan()
        seen = seen if mask is None else seen & check_mask(mask, target)
        ignored, diverged = ~(seen | everywhere), "Has the network diverged?"
        require_everywhere(
            ~seen | target.isfinite(), target, "target must be finite, or NaN in a gap"
        )
        require_everywhere(ignored | mean.isfinite(), mean, "mean must be finite", diverged)
        valid = ignored | (scale.isfinite() & (scale > 0))
        require_everywhere(valid, scale, "scale must be positive and finite", diverged)
        times = torch.arange(mean.shape[-2], device=device) if times is None else times
        return _Windows(mean, scale, target.where(seen, 0.0), seen, times, dtype)
