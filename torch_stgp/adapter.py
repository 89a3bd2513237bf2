"""The same model as a dense GPyTorch GP, or a posterior as a BoTorch model."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from importlib.util import find_spec
from operator import add
from typing import Any

import gpytorch
import linear_operator
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torch_stgp.inference.inputs import check_data
from torch_stgp.inference.parts import evaluating
from torch_stgp.inference.posterior import Posterior, require_one_panel
from torch_stgp.kernels import TemporalKernel
from torch_stgp.kernels.by_scale import require_separable, terms_of
from torch_stgp.kernels.spatial import equal_rows
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.autograd import gradients
from torch_stgp.support.devices import free_memory
from torch_stgp.support.memory import gigabytes

__all__ = ["Comparison", "TimeKernel", "compare", "to_botorch", "to_gpytorch"]


def _by_cholesky() -> Any:
    """Beyond 800 points GPyTorch would otherwise turn to iterative approximations."""
    return gpytorch.settings.fast_computations(False, False, False)


class TimeKernel(gpytorch.kernels.Kernel):
    """A temporal kernel as a GPyTorch kernel.

    Args:
        kernel: Any temporal kernel that holds no `ByScale`.
        active_dims: The column of the inputs that holds time, as in `(0,)`. It is needed if there
            are several columns.

    Raises:
        ValueError: If `kernel` holds a `ByScale`.
    """

    def __init__(self, kernel: TemporalKernel, active_dims: tuple[int] | None = None) -> None:
        require_separable(kernel, "TimeKernel")
        super().__init__(active_dims=active_dims)
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if x1.shape[-1] != 1:
            raise ValueError(f"TimeKernel got {x1.shape[-1]} columns. Pick one with active_dims.")
        left, right = (x1[..., 0], x2[..., 0]) if diag else (x1, x2.mT)
        return self.kernel.covariance((left - right).abs(), torch.minimum(left, right))


class _CholeskyNormal(gpytorch.distributions.MultivariateNormal):
    def log_prob(self, value: Tensor) -> Tensor:
        with _by_cholesky():
            return super().log_prob(value)


class _Noise(gpytorch.Module):
    """Reads the model's noise without owning it, so that its parameter and prior count once."""

    def __init__(
        self, gp: SpatialTemporalGP, locations: Tensor, inputs: Tensor, stations: Tensor
    ) -> None:
        super().__init__()
        self._source = gp, locations, inputs, stations

    @property
    def noise(self) -> Tensor:
        return self._source[0].noise

    def forward(self, *params: Any, shape: torch.Size, **_: Any) -> DiagLinearOperator:
        gp, locations, training, stations = self._source
        if self.noise.ndim == 0:
            return DiagLinearOperator(self.noise.expand(shape))
        inputs = params[0] if params else training
        inputs = inputs if isinstance(inputs, Tensor) else inputs[0]
        if not torch.equal(inputs, training):
            found, stations = equal_rows(inputs[:, 1:], locations).max(1)
            stations = stations[found]
        if stations.shape != shape:
            raise ValueError(
                "The noise differs by location: pass the likelihood inputs at stations."
            )
        return DiagLinearOperator(prior_of(gp).space.noise_at(self.noise, locations)[stations])


class _DenseGP(gpytorch.models.ExactGP):
    def __init__(
        self,
        gp: SpatialTemporalGP,
        stations: Tensor,
        inputs: Tensor,
        targets: Tensor,
        noise: _Noise,
    ) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood()
        likelihood.noise_covar = noise
        super().__init__(inputs, targets, likelihood)
        self.gp, self._stations = gp, stations

    def forward(self, inputs: Tensor) -> _CholeskyNormal:
        prior = prior_of(self.gp)
        times, row = inputs[:, 0].unique(return_inverse=True)
        # A place sees another part of a moving field at each time.
        keys = inputs if prior.space.moves else inputs[:, 1:]
        _, column = keys.detach().unique(dim=0, return_inverse=True)
        example = column.new_empty(int(column.max()) + 1)
        example[column] = torch.arange(len(column), device=column.device)
        places = inputs[example, 1:]
        temporal = prior.time(lambda kernel, at: [t.kernel(at) for t in terms_of(kernel)], times)
        followed = prior.space.followed(places, inputs[example, 0] - times[0])
        spatial = prior.term_matrices(self._stations, times, followed)
        terms = zip(temporal, spatial, strict=True)
        covariance = reduce(add, (kt[row][:, row] * ks[column][:, column] for kt, ks in terms))
        mean = prior.uncentre(places, times, inputs.new_zeros(len(times), len(places)))
        return _CholeskyNormal(mean[row, column], linear_operator.to_linear_operator(covariance))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _by_cholesky(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The input matches")  # smoothing does just that
            return super().__call__(*args, **kwargs)


def _cells(locations: Tensor, times: Tensor) -> Tensor:
    """Rows (t, x...) of every cell, in row-major order."""
    return torch.cat(
        [
            times.double().repeat_interleave(len(locations))[:, None],
            locations.repeat(len(times), 1),
        ],
        1,
    )


def _require_memory(cells: int, device: torch.device) -> None:
    needed = 10 * 8 * cells**2  # the matrix, its factors, and their gradients
    if needed > (free := free_memory(device)):
        raise ValueError(
            f"A dense GP on {cells:,} cells needs about {gigabytes(needed)}, but {gigabytes(free)} "
            "is free. Take fewer times or locations."
        )


def to_gpytorch(
    gp: SpatialTemporalGP, locations: Any, times: Any, values: Any
) -> gpytorch.models.ExactGP:
    """Express a model and its data as a dense GPyTorch GP, which always solves by Cholesky.

    Args:
        gp: The model. The result shares its parameters, so training one trains the other.
        locations: (M, D).
        times: (N,).
        values: (N, M), with NaN where missing.

    Returns:
        An `ExactGP`. Each of its inputs is a row `(t, x...)` for an observed cell, time by time.

    Raises:
        ValueError: If `values` is a batch or has no observed cell, or if the dense matrix would not
            fit in memory.
    """
    data = prior_of(gp).admit(locations, times, values)
    if data.batch_shape:
        raise ValueError(
            f"values must be one panel (N, M), got a batch of {tuple(data.batch_shape)}."
        )
    seen = (~data.values.isnan()).flatten().nonzero()[:, 0]
    if not len(seen):
        raise ValueError("values has no observed cell: every one is NaN.")
    _require_memory(len(seen), seen.device)
    inputs = _cells(data.locations, data.times)[seen]
    noise = _Noise(gp, data.locations, inputs, seen % len(data.locations))
    return _DenseGP(gp, data.locations, inputs, data.values.flatten()[seen], noise)


def to_botorch(posterior: Posterior) -> Any:
    """Express a posterior as a BoTorch model, to choose where and when to measure next.

    Its inputs are rows `(t, x...)`, in BoTorch's batches (..., q, 1 + D). Its joint posterior has
    gradients in both the times and the locations, and it can condition on imagined readings. Each
    row costs one solve of the panel, and no dense matrix of the data is built.

    Args:
        posterior: That of one panel (N, M), with its history kept.

    Returns:
        A `botorch.models.model.Model` with one output, which is `mean + f`.

    Raises:
        ValueError: If `posterior` is of a batch, has dropped its history, or has no value.
        ImportError: If BoTorch is not installed. The extra `botorch` installs it.
    """
    require_one_panel(posterior, "to_botorch")
    if find_spec("botorch") is None:
        raise ImportError("to_botorch needs BoTorch. Install it with: pip install botorch")
    from torch_stgp.acquisition import PosteriorModel

    return PosteriorModel(posterior)


@dataclass(frozen=True)
class Comparison:
    """How far this package's results are from GPyTorch's, and how long each side took.

    Each difference is the largest absolute one, over the largest absolute value of GPyTorch's.

    Attributes:
        log_prob: The difference in the log marginal likelihood.
        gradient: The difference in its gradient.
        mean: The difference in the posterior means of all cells.
        variance: The difference in their variances.
        seconds: The time that this package took for all four, without compiling.
        dense_seconds: The time that GPyTorch took.
    """

    log_prob: float
    gradient: float
    mean: float
    variance: float
    seconds: float
    dense_seconds: float


def compare(gp: SpatialTemporalGP, locations: Any, times: Any, values: Any) -> Comparison:
    """Compute the likelihood, its gradient, and every cell's mean and variance, in both packages.

    The arguments are those of `to_gpytorch`.

    Returns:
        The relative differences, and both times.

    Raises:
        ValueError: As `to_gpytorch` does.

    Examples:
        >>> import torch
        >>> from torch_stgp import adapter, default_model
        >>> data = torch.rand(4, 2), torch.arange(10), torch.randn(10, 4, dtype=torch.float64)
        >>> adapter.compare(default_model(*data), *data).mean < 1e-8
        True
    """
    data = check_data(prior_of(gp).located(locations), times, values, gp.raw_noise.device)
    _require_memory(data.values[0].numel() + int((~data.values.isnan()).sum()), data.values.device)
    dense, parameters = to_gpytorch(gp, locations, times, values), list(gp.parameters())

    def run(
        log_prob: Callable[[], Tensor], predict: Callable[[], Any]
    ) -> tuple[list[Tensor], float]:
        started = time.perf_counter()
        with torch.enable_grad():
            value = log_prob().sum()
            slopes = gradients(value, parameters) if value.requires_grad else []
        slope = torch.cat([value.new_zeros(1), *(s.flatten() for s in slopes if s is not None)])
        value = value.detach()
        with torch.no_grad():
            prediction = predict()
            results = [
                each.flatten().cpu()
                for each in (value, slope, prediction.mean, prediction.variance)
            ]
        return results, time.perf_counter() - started

    with evaluating(gp):
        for _ in range(2):  # the first run may compile
            ours, seconds = run(lambda: gp.log_prob(*data[:3]), lambda: gp(*data[:3]).predict())
        theirs, dense_seconds = run(
            lambda: dense.likelihood(dense(*dense.train_inputs)).log_prob(dense.train_targets),
            lambda: dense.eval()(_cells(data.locations, data.times)),
        )
    errors = [
        ((a - b).abs().max() / b.abs().max().clamp(min=1e-300)).item()
        for a, b in zip(ours, theirs, strict=True)
    ]
    return Comparison(errors[0], errors[1], errors[2], errors[3], seconds, dense_seconds)
