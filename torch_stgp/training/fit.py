"""Learn the hyperparameters: screen starting values, refine the best few, keep the best."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from tqdm.auto import tqdm

from torch_stgp import objectives
from torch_stgp.inference.inputs import Data, check_data
from torch_stgp.inference.posterior import posterior_of
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import ConvergenceWarning, GapSettings, Report
from torch_stgp.training import starts as starting
from torch_stgp.training.descent import Descent, EstimatedDescent, rough
from torch_stgp.training.loss import log_prior


@dataclass(frozen=True)
class FitResult:
    """
    Attributes:
        loss: The objective at the parameters found, as in `torch_stgp.objectives`, without priors.
        converged: Whether the best run stopped by itself, before `max_steps`.
        evaluations: Of the objective and its gradient, over all runs.
        optimizer: "lbfgs", or "bounded_lbfgs" where many gaps make the objective an estimate.
        report: The route for the gaps, and the Monte Carlo error of `loss`.
    """

    loss: float
    converged: bool
    evaluations: int
    optimizer: str
    report: Report


def fit(
    gp: SpatialTemporalGP,
    locations: Any,
    times: Any,
    values: Any,
    objective: str = "mlm",
    starts: int = 1,
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    tolerance: float | None = None,
    max_steps: int = 100,
    progress: bool = True,
    seed: int = 0,
) -> FitResult:
    """Fit `gp` in place, on its device. If this fails, the model is left as it was.

    Args:
        objective: "mlm", "gcv" or "sure". For the last two a noise that is not fixed is first
            learnt by "mlm", and then held.
        starts: How many of the best starting points to refine.
        grid: Values to combine into starting points, by dotted name, such as
            `{"spatial_kernel.lengthscale": [1, 10], "noise": [0.1, 1]}`. `{}` starts from the model
            as it is. By default the points are the model, rescaled to the data, and others drawn
            from the data's distances, time steps and variance.
        tolerance: Stop when the loss for each cell gains no more than this: by default 1e-9, or
            1e-3 where the loss is an estimate.
        max_steps: Of each run. A step of L-BFGS is up to eight iterations.
        progress: Whether to show a progress bar.
        seed: Of the default starting points.
    """
    objectives.by_name(objective)
    for name, number in [("starts", starts), ("max_steps", max_steps)]:
        if not isinstance(number, int) or number < 1:
            raise ValueError(f"{name} must be a whole number from 1 up, got {number!r}.")
    data = check_data(locations, times, values, gp.raw_noise.device)
    data = data._replace(locations=data.locations.detach(), values=data.values.detach())
    prior_of(gp).check_noise(data.locations)
    if data.values.isnan().flatten(1).all(1).any():
        raise ValueError("values has no observed cell: every one is NaN.")
    if objective != "mlm":
        objectives.require_plain_panel(objective, gp, data.values)
    if not any(
        p.requires_grad and (objective == "mlm" or p is not gp.raw_noise) for p in gp.parameters()
    ):
        raise ValueError("gp has nothing to learn: every parameter is fixed.")

    estimated = _is_estimated(gp, data)
    tolerance = tolerance if tolerance is not None else 1e-3 if estimated else 1e-9
    stages = (
        ["mlm", objective] if objective != "mlm" and gp.raw_noise.requires_grad else [objective]
    )
    runs: list[Descent] = []
    with _for_learning(gp):
        starting.scale_mean(gp, data)
        for stage in stages:
            gp.raw_noise.requires_grad &= stage == "mlm"
            if grid is None:
                points = starting.from_data(
                    gp, data, rough(gp.gaps), 2 * starts + (2 if estimated else 8), seed
                )
            else:
                held = stage != stages[0]
                points = starting.from_grid(
                    gp, {k: v for k, v in grid.items() if not held or k != "noise"}
                )
            with tqdm(
                desc=f"Fitting by {stage.upper()}",
                unit=" evaluations",
                disable=not progress,
                leave=False,
            ) as bar:
                ends = []
                for point in _best_points(gp, stage, data, points, starts, bar):
                    starting.move_to(gp, point)
                    runs.append((EstimatedDescent if estimated else Descent)(gp, stage, data, bar))
                    runs[-1].run(tolerance, max_steps)
                    ends.append((*_measure(gp, stage, data), runs[-1], starting.current(gp)))
            _, loss, report, best, point = min(ends, key=lambda end: end[0])
            starting.move_to(gp, point)
    if not best.converged:
        message = f"fit was still improving after max_steps={max_steps}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    evaluations = sum(run.evaluations for run in runs)
    return FitResult(loss, best.converged, evaluations, best.method, report)


@torch.no_grad()
def _measure(gp: SpatialTemporalGP, objective: str, data: Data) -> tuple[float, float, Report]:
    """What is minimised, priors included; the objective alone; and how gaps were treated."""
    if not data.complete:
        posterior = posterior_of(prior_of(gp, rough(gp.gaps)), data)
        cost = level = -posterior.log_prob().sum()
        report = posterior.report
    else:
        cost, report = objectives.by_name(objective)(gp, *data[:3]), Report()
        level = cost if objective == "mlm" else data.values.numel() / 2 * cost.log()
    return (level - log_prior(gp)).nan_to_num(math.inf).item(), cost.item(), report


def _is_estimated(gp: SpatialTemporalGP, data: Data) -> bool:
    missing = data.values.isnan()
    scattered = missing & ~missing.all(1, keepdim=True) & ~missing.all(2, keepdim=True)
    return int(scattered.sum((1, 2)).max()) > (gp.gaps or GapSettings()).exact_limit


@contextmanager
def _for_learning(gp: SpatialTemporalGP) -> Iterator[None]:
    """Work in float64, on the log scale. Undo everything on failure."""
    learn_noise, dtype = gp.raw_noise.requires_grad, gp.raw_noise.dtype
    before = {name: value.clone() for name, value in gp.state_dict().items()}
    try:
        gp.double()
        with starting.on_log_scale(gp):
            yield
    except BaseException:
        gp.load_state_dict(before)
        raise
    finally:
        gp.raw_noise.requires_grad = learn_noise
        gp.to(dtype)


def _best_points(
    gp: SpatialTemporalGP,
    objective: str,
    data: Data,
    points: list[starting.Point],
    count: int,
    bar: Any,
) -> list[starting.Point]:
    if len(points) <= count:
        return points
    losses = []
    for point in points:
        starting.move_to(gp, point)
        try:
            losses.append(_measure(gp, objective, data)[0])
        except ValueError:  # if every point fails, the first run reports why
            losses.append(math.inf)
        bar.update()
    order = sorted(range(len(points)), key=losses.__getitem__)
    return [points[k] for k in order[:count] if k == order[0] or losses[k] < 1e300]
