"""Learn the hyperparameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch_stgp import objectives
from torch_stgp.inference.inputs import require_shared_times
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.support.entry import entry_point
from torch_stgp.training.search import Search, measure
from torch_stgp.training.state import learning


@dataclass(frozen=True)
class FitResult:
    """How a call of `fit` ended.

    Attributes:
        loss: The objective at the parameters found, as in `torch_stgp.objectives`, without priors.
        converged: Whether the best run reached a local optimum, to within `tolerance`.
        evaluations: How often the objective and its gradient were computed, over all runs.
        optimizer: "lbfgs", or "bounded_lbfgs" where many gaps make the objective an estimate.
        report: How the gaps were solved, and the Monte Carlo error of `loss`.
    """

    loss: float
    converged: bool
    evaluations: int
    optimizer: str
    report: Report


@entry_point
def fit(
    gp: SpatialTemporalGP,
    locations: Any,
    times: Any,
    values: Any,
    objective: str = "mlm",
    starts: int = 1,
    *,
    extra_noise: Any = None,
    mask: Any = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    tolerance: float | None = None,
    max_steps: int = 100,
    progress: bool = True,
    seed: int = 0,
) -> FitResult:
    """Fit the hyperparameters of a model to data, in place and on the model's device.

    It compares several starting points, refines the best by L-BFGS, and stops by itself. An error
    or Ctrl-C leaves the model as it was.

    Args:
        gp: The model to fit.
        locations: (M, D).
        times: (N,), or (..., N) for each panel.
        values: (..., N, M), with NaN where missing.
        objective: "mlm", "gcv" or "sure": see `torch_stgp.objectives`. For the last two, a noise
            that is not fixed is first learnt by "mlm", and then held.
        starts: How many of the best starting points to refine.
        extra_noise: A known variance for each value, beside the noise that is learnt.
        mask: As in `SpatialTemporalGP.forward`.
        grid: Values to combine into starting points, by dotted name, such as
            `{"spatial_kernel.lengthscale": [1, 10], "noise": [0.1, 1]}`. `{}` starts from the model
            as it is. By default the points are the model, rescaled to the data, and others drawn
            from the data's distances, time steps and variance.
        tolerance: Stop when the loss for each cell gains no more than this: by default 1e-9, or
            1e-4 where the loss is an estimate.
        max_steps: The most steps of each run. A step of L-BFGS is up to eight iterations. Where the
            loss is an estimate a step is one iteration, and each of up to three rounds may take
            so many.
        progress: Whether to show progress on standard error.
        seed: The seed of the default starting points.

    Returns:
        The final loss, and whether the search converged.

    Raises:
        ValueError: If every value is missing, every parameter is fixed, or the objective cannot
            take these data.

    Warns:
        ConvergenceWarning: If the best run stopped short of an optimum.

    Examples:
        >>> import torch, torch_stgp
        >>> locations, times = torch.linspace(0, 1, 6)[:, None], torch.arange(40.0)
        >>> noise = torch.randn(40, 6, generator=torch.Generator().manual_seed(0))
        >>> values = torch.sin(times[:, None] / 3 + locations.T) + 0.1 * noise
        >>> gp = torch_stgp.default_model(locations, times, values)
        >>> torch_stgp.fit(gp, locations, times, values, progress=False).converged
        True
    """
    objectives.by_name(objective, extra_noise)
    for name, number in [("starts", starts), ("max_steps", max_steps)]:
        if not isinstance(number, int) or number < 1:
            raise ValueError(f"{name} must be a whole number from 1 up, got {number!r}.")
    data = prior_of(gp).admit(locations, times, values, extra_noise, mask).detached()
    if data.values.isnan().all():
        raise ValueError("values has no observed cell: every one is NaN.")
    if objective != "mlm":
        objectives.require_plain_panel(objective, gp, data.values)
        require_shared_times(data, objective)
    if not any(
        p.requires_grad and (objective == "mlm" or p is not gp.raw_noise) for p in gp.parameters()
    ):
        raise ValueError("gp has nothing to learn: every parameter is fixed.")

    with learning(gp, data):
        search = Search(gp, data, starts, grid, tolerance, max_steps, progress, seed)
        best = search.run(objective)
        _, loss, report = measure(gp, objective, data, gp.gaps or GapSettings())
    return FitResult(loss, not best.shortfall, search.evaluations, best.method, report)
