"""The Gaussian process in space and time."""

import warnings
from typing import Any, Unpack

import gpytorch
import torch
from torch import Tensor, nn

from torch_stgp.inference.batches import assemble, condition
from torch_stgp.inference.inputs import check_count, check_locations, check_times
from torch_stgp.inference.mean import Mean
from torch_stgp.inference.parts import Part
from torch_stgp.inference.posterior import Posterior, posterior_of
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.spaces import space_of
from torch_stgp.kalman import BACKENDS, backend_name
from torch_stgp.kernels.base import TemporalKernel
from torch_stgp.kernels.by_scale import varies_by_scale
from torch_stgp.kernels.links import read, warn_of_spent_links
from torch_stgp.kernels.parameters import Hyperparameter, Options, Parametrised
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings, MonteCarloWarning, worst
from torch_stgp.solvers.spectral import Decomposer
from torch_stgp.solvers.temporal import normal
from torch_stgp.support.entry import entry_point
from torch_stgp.support.tensors import as_tensor


class SpatialTemporalGP(Parametrised):
    """A Gaussian process in space and time, solved by one Kalman filter for each spatial mode.

    The value at time t and location x is `mean(t, x) + f(t, x) + e`. The signal f has the
    covariance `k_s(x, x') k_t(t, t')`, and e is independent Gaussian noise. A complete panel of N
    times and M locations costs O(M³ + NM²). Gaps cost more: see `GapSettings`.

    The model holds hyperparameters and no data. Call it on data to get a `Posterior`. It computes
    in float64, and converts the modules that it is given to float64.

    Args:
        spatial_kernel: Any GPyTorch kernel with one output.
        temporal_kernel: A kernel from `torch_stgp.kernels`, or a subclass of `TemporalKernel`.
        noise: The variance of e: one number, or one for each location, of shape (M,).
        mean: None for a mean of zero; a module whose `mean(locations, times)` broadcasts to
            (N, M); or a GPyTorch mean, which gets the locations alone.
        backend: What runs the filters: "numba" (CPU), "triton" (CUDA), "torch" (anywhere), or
            "auto" to choose by the device.
        gaps: How to solve gaps, if not by the defaults of `GapSettings`.
        **options: `fixed`, `priors` and `constraints` for "noise", as in `TemporalKernel.declare`.

    Raises:
        ValueError: If an argument is of the wrong kind, or `noise` is not positive.

    Examples:
        >>> import gpytorch, torch
        >>> from torch_stgp import SpatialTemporalGP, kernels
        >>> gp = SpatialTemporalGP(gpytorch.kernels.RBFKernel(), kernels.Matern(), noise=0.01)
        >>> locations, times = torch.tensor([[0.0], [0.5]]), torch.arange(3)
        >>> values = torch.tensor([[1.0, 0.9], [2.0, torch.nan], [1.0, 1.1]])
        >>> filled = gp(locations, times, values).predict().mean
        >>> round(filled[1, 1].item(), 2)
        1.73
    """

    noise = Hyperparameter()
    __call__ = nn.Module.__call__  # GPyTorch's skips hooks, and allows only its own outputs

    def __init__(
        self,
        spatial_kernel: gpytorch.kernels.Kernel,
        temporal_kernel: TemporalKernel,
        noise: Any = 0.1,
        mean: nn.Module | None = None,
        backend: str = "auto",
        *,
        gaps: GapSettings | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        for name, given, kind, wanted in [
            ("spatial_kernel", spatial_kernel, gpytorch.kernels.Kernel, "a GPyTorch kernel"),
            ("temporal_kernel", temporal_kernel, TemporalKernel, "from torch_stgp.kernels"),
            ("mean", mean, nn.Module | None, "an nn.Module or None"),
            ("gaps", gaps, GapSettings | None, "a GapSettings or None"),
        ]:
            if not isinstance(given, kind):
                raise ValueError(f"{name} must be {wanted}, got {type(given).__name__}.")
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}.")
        if len(shape := as_tensor(noise, "noise").shape) > 1:
            raise ValueError(f"noise must be a number or have shape (M,), got {tuple(shape)}.")
        self.spatial_kernel, self.temporal_kernel, self.mean = spatial_kernel, temporal_kernel, mean
        self.backend, self.gaps, self._decompose = backend, gaps, Decomposer()
        self.declare({"noise": noise}, **options)
        self.double()

    @entry_point
    def forward(
        self, locations: Any, times: Any, values: Any, *, extra_noise: Any = None, mask: Any = None
    ) -> Posterior:
        """Condition the model on data. This is what `gp(locations, times, values)` runs.

        Tensors, arrays, lists, and pandas and xarray objects are all accepted.

        Args:
            locations: (M, D): the coordinates of M places. None if `learn` was given None.
            times: (N,), in any spacing and order. Repeats are allowed. With (..., N), each panel
                of a batch has its own.
            values: (..., N, M), with NaN where a value is missing. Leading axes are independent
                panels that share the model. In a batch, or under a `mask`, a panel may have no
                value at all. It then keeps the prior.
            extra_noise: Known variances that broadcast to `values`. Each is added to the noise
                of its value. They may require a gradient.
            mask: True where a value counts, broadcast to `values`. All other cells are gaps,
                whatever they hold. With a mask, NaN in a cell that counts is an error.

        Returns:
            The posterior. Its results have the dtype of `values`.

        Raises:
            ValueError: If the shapes disagree, a location or a time is not finite, a value is
                infinite, or the panel would not fit in memory.
        """
        prior = prior_of(self)
        return posterior_of(prior, prior.admit(locations, times, values, extra_noise, mask))

    @entry_point
    def log_prob(
        self, locations: Any, times: Any, values: Any, *, extra_noise: Any = None, mask: Any = None
    ) -> Tensor:
        """The log marginal likelihood of the observed cells. The arguments are those of `forward`.

        With more gaps than `GapSettings.exact_limit` it is a seeded estimate. To see its error,
        call `Posterior.log_prob` instead, and then read `Posterior.report`.

        Returns:
            (...): one number for each panel, summed over its cells and not averaged. It is 0 for a
            panel without any value.

        Raises:
            ValueError: As `forward` does.

        Warns:
            MonteCarloWarning: If the result is an estimate, and the model was not given `gaps`.
        """
        prior = prior_of(self)
        data = prior.admit(locations, times, values, extra_noise, mask)
        groups = condition(prior, data)
        value = assemble([g.members for g in groups], [g.log_prob() for g in groups])
        if self.gaps is None and worst([g.observed.report for g in groups]).route == "iterative":
            warnings.warn(
                "With this many gaps, log_prob is a Monte Carlo estimate. Posterior.log_prob() and "
                "Posterior.report give its error. Pass gaps=GapSettings() to accept this quietly.",
                MonteCarloWarning,
                stacklevel=3,
            )
        return data.as_likelihood(value)

    @entry_point
    def sample(
        self,
        count: int,
        locations: Any,
        times: Any,
        generator: torch.Generator | None = None,
        noisy: bool = False,
    ) -> Tensor:
        """Draw panels from the prior.

        Args:
            count: How many panels to draw.
            locations: (M, D).
            times: (N,).
            generator: The source of random numbers, if not torch's global one.
            noisy: Whether to add the noise e to `mean + f`.

        Returns:
            (count, N, M), in the model's dtype.

        Raises:
            ValueError: If `count` is no positive whole number, or a location or a time is not
                finite.
        """
        prior, device = prior_of(self), self.raw_noise.device
        locations, times = (
            check_locations(prior.located(locations), device),
            check_times(times, device),
        )
        locations = prior.space.identified(locations)
        draws = prior.sample(check_count(count), locations, times, generator)
        if noisy:
            prior.check_noise(locations)
            noise = prior.space.noise_at(prior.noise, locations)
            draws = draws + noise.sqrt() * normal(draws.shape, draws, generator)
        return draws.to(self.raw_noise.dtype)


def prior_of(
    gp: SpatialTemporalGP,
    settings: GapSettings | None = None,
    warm_starts: dict[int, WarmStart] | None = None,
) -> Prior:
    """The one door from a model to inference: its parts as they are now.

    `settings` take the place of the model's. With `warm_starts`, solves serve the steps of a fit.
    """
    device = gp.raw_noise.device
    if device.type == "mps":
        raise ValueError("The model needs float64, which MPS lacks. Keep it on the CPU.")
    warn_of_spent_links(gp)
    backend_name(gp.backend, device)  # one that cannot run is reported now
    by_scale = varies_by_scale(gp.temporal_kernel)
    return Prior(
        space_of(Part(gp.spatial_kernel), by_scale, gp.raw_noise),
        Part(gp.temporal_kernel),
        by_scale,
        None if gp.mean is None else Mean(Part(gp.mean)),
        read(gp.raw_noise).to(torch.float64, copy=True),
        gp.raw_noise_constraint,
        gp.backend,
        settings or gp.gaps or GapSettings(),
        gp._decompose,
        warm_starts,
    )
