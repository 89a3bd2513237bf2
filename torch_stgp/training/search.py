"""Screen starting values, refine the best few, keep the best."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from torch_stgp import objectives
from torch_stgp.inference.batches import condition, split
from torch_stgp.inference.inputs import Data
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import ConvergenceWarning, GapSettings, Report, worst
from torch_stgp.support import progress
from torch_stgp.training import starts as starting
from torch_stgp.training.descent import Descent, ExactDescent
from torch_stgp.training.estimated import EstimatedDescent, rough
from torch_stgp.training.loss import in_nats, log_prior

_OBJECTIVES = {"mlm": "maximum likelihood", "gcv": "GCV", "sure": "SURE"}


class Measured(NamedTuple):
    level: float  # what is minimised, priors included
    cost: float  # the objective alone
    report: Report  # with the standard error of `cost`


@torch.no_grad()
def measure(gp: SpatialTemporalGP, objective: str, data: Data, settings: GapSettings) -> Measured:
    if data.complete:
        cost, report = objectives.by_name(objective)(gp, *data[:3]), Report()
    else:
        # The series of one smoother share one error. Others get other probes, and so other errors.
        cost, reports, errors = data.values.new_zeros(()), [], []
        for k, group in enumerate(split(prior_of(gp, settings), data)):
            prior = prior_of(gp, replace(settings, seed=settings.seed + k))
            (smoother,) = condition(prior, data, [group])
            cost -= smoother.log_prob().sum()
            reports.append((observed := smoother.observed).report)
            errors.append(len(smoother.values) * observed.gaps.error_of_sum if observed.gaps else 0)
        report = replace(worst(reports), log_prob_error=math.hypot(*errors))
    level = in_nats(objective, cost, data.values.numel()) - log_prior(gp)
    return Measured(level.nan_to_num(math.inf).item(), cost.item(), report)


def is_estimated(gp: SpatialTemporalGP, data: Data) -> bool:
    """Whether the gaps are too many for the exact route."""
    prior = prior_of(gp)
    return prior.count_gaps(data, streamed=False) > prior.settings.exact_limit


@dataclass
class Search:
    """To be run within `learning`. The fields are the arguments of `fit`."""

    gp: SpatialTemporalGP
    data: Data
    starts: int = 1
    grid: Mapping[str, Sequence[Any]] | None = None
    tolerance: float | None = None
    max_steps: int = 100
    progress: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        self.estimated, self.evaluations = is_estimated(self.gp, self.data), 0

    def run(self, objective: str) -> Descent:
        """Leave the model at the end of the best run, and return that run."""
        starting.scale_mean(self.gp, self.data)
        grid = self.grid
        if objective != "mlm" and self.gp.raw_noise.requires_grad:
            self._stage("mlm", grid)
            self.gp.raw_noise.requires_grad = False
            grid = grid and {name: values for name, values in grid.items() if name != "noise"}
        best = self._stage(objective, grid)
        if best.shortfall:
            warnings.warn(f"fit {best.shortfall}.", ConvergenceWarning, stacklevel=4)
        return best

    def _stage(self, objective: str, grid: Mapping[str, Sequence[Any]] | None) -> Descent:
        gp, data, title = self.gp, self.data, f"Fitting by {_OBJECTIVES[objective]}"
        if grid is None:
            count = 2 * self.starts + (2 if self.estimated else 8)
            points = starting.from_data(gp, data, rough(gp.gaps), count, self.seed)
        else:
            points = starting.from_grid(gp, grid)
        kind, tolerance = (EstimatedDescent, 1e-4) if self.estimated else (ExactDescent, 1e-9)
        runs, ends = [], []
        shares = (0.1, 0.9) if len(points) > self.starts else (1.0,)  # to screen, and to refine
        with progress.job(self.progress), progress.stage(title, shares):
            chosen = self._best(objective, points, self.starts, rough(gp.gaps))
            for k in progress.each(chosen):
                starting.move_to(gp, points[k])
                runs.append(run := kind(gp, objective, data))
                run.run(tolerance if self.tolerance is None else self.tolerance, self.max_steps)
                ends.append(starting.current(gp))
                self.evaluations += run.evaluations
            # Other probes than those of the final loss, which the choice would otherwise flatter.
            settings = gp.gaps or GapSettings()
            (k,) = self._best(objective, ends, 1, replace(settings, seed=settings.seed + 999))
        starting.move_to(gp, ends[k])
        return runs[k]

    def _best(
        self,
        objective: str,
        points: list[starting.Point],
        count: int,
        settings: GapSettings,
    ) -> list[int]:
        """The indices of up to `count` of the best points."""
        if len(points) <= count:
            return list(range(len(points)))
        levels = []
        for point in progress.each(points):
            starting.move_to(self.gp, point)
            try:
                levels.append(measure(self.gp, objective, self.data, settings).level)
            except ValueError:  # if every point fails, the first run reports why
                levels.append(math.inf)
        order = sorted(range(len(points)), key=levels.__getitem__)
        return [k for k in order[:count] if k == order[0] or levels[k] < 1e300]
