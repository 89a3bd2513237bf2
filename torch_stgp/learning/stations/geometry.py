"""The steps from a panel's values to its model, and the choices that were made on the way."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor

from torch_stgp import means
from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.learning import climate
from torch_stgp.learning.settings import learning_settings
from torch_stgp.learning.stations.blocks import Kriged, Snapshots
from torch_stgp.learning.stations.learner import Candidate, Learner
from torch_stgp.learning.stations.simple import default_model
from torch_stgp.learning.stations.spatial_kernel import Shape, Sites, choose_kernel
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.pipeline.transform_choice import choose_transform
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.support import progress
from torch_stgp.support.gaussian import Z95
from torch_stgp.training.search import Search
from torch_stgp.training.starts import spread_of
from torch_stgp.training.state import learning

_LEAST_CELLS = 1500  # for the model by scale
_LEAST_ROWS = 36
_MOST_STEPS = 200_000  # of the shortest length, from the first time to the last
_LEAST_STATIONS = 4  # for kriging one from the others
_LEAST_KRIGED = 200  # cells, to choose by


class Job(NamedTuple):
    sites: Sites
    times: Tensor
    values: numpy.ndarray  # in the data's units, with no empty row or column
    periods: Sequence[float]
    device: torch.device
    seed: int
    progress: bool


class Learnt(NamedTuple):
    gp: SpatialTemporalGP
    transform: Transform
    widths: list[float]  # of intervals within the record, and beyond it
    choices: dict[str, Any]


def learn(job: Job, options: list[Transform]) -> Learnt:
    """With one of the transforms among `options`."""
    design = climate.regressors(job.times, cycles := climate.cycles_in(job.times, job.periods))
    snapshots, transform = _snapshots(job), options[0]
    if snapshots is not None:
        with progress.stage("Choosing the transform"):
            transform = choose_transform(options, job.sites, snapshots, design, job.values)
    values = torch.from_numpy(transform.forward(job.values))
    choices: dict[str, Any] = {"transform": snapshots is not None and len(options) > 1}
    if snapshots is None:
        kernel = job.sites.kernel(Shape()) if job.sites.elevated else None
        obstacle = "the panel is small"
    else:
        level = _level(job.sites, values)(job.sites.locations, job.times).detach()
        with progress.stage("Choosing the spatial kernel"):
            kernel = choose_kernel(job.sites, *snapshots, values - level)
        if not (obstacle := _obstacle(job.times, values)):
            gp, width, weight = _by_scale(job, values, cycles, kernel, snapshots[1])
            widths = [width, max(width, 1.0) * _prediction_error(gp, len(job.times))]
            return Learnt(gp, transform, widths, choices | {"weight": weight})
    return Learnt(
        _separable(job, values, kernel), transform, [1.0, 1.0], choices | {"separable": obstacle}
    )


def _snapshots(job: Job) -> tuple[Snapshots, Snapshots] | None:
    """To learn from, and to score on. They share no cell."""
    seen, random = ~numpy.isnan(job.values), numpy.random.default_rng(job.seed)
    seen &= seen.sum(1, keepdims=True) >= _LEAST_STATIONS
    rows = random.permutation(numpy.flatnonzero(seen.any(1)))
    half = numpy.isin(numpy.arange(len(seen)), rows[::2])[:, None]
    if min((seen & half).sum(), (seen & ~half).sum()) < _LEAST_KRIGED:
        return None
    learning, hidden = (Snapshots.draw(job.sites.points, seen & h, random) for h in (half, ~half))
    return learning, hidden


def _obstacle(times: Tensor, values: Tensor) -> str:
    """Why there can be no model by scale, if so."""
    if (~values.isnan()).sum() < _LEAST_CELLS or len(times) < _LEAST_ROWS:
        return "the panel is small"
    steps = times.diff() / times.diff().min()
    if (steps - steps.round()).abs().max() > 1e-6 or steps.sum() > _MOST_STEPS:
        return "the times are uneven"
    if not (values.nanmean(0) - values).nan_to_num(0.0).abs().max() > 1e-9 * spread_of(values):
        return "the values do not change"
    return ""


@torch.no_grad()
def _level(sites: Sites, values: Tensor, kernel: Any = None) -> means.Constant:
    """A constant, and any slope in elevation, from the stations' means. By GLS with a `kernel`."""
    mean = means.Linear(columns=[-1]) if sites.elevated else means.Constant()
    mean.scale.fill_(spread_of(values))
    mean.value = values.nanmean()
    if isinstance(mean, means.Linear):
        heights = sites.locations[:, -1]
        mean.centre[0], mean.spread[0] = heights.mean(), heights.std()
        design = torch.stack([torch.ones_like(heights), heights - heights.mean()], 1)
        weighted = design
        if kernel is not None:
            matrix = matrix_of(kernel, sites.locations)
            weighted = torch.linalg.solve(matrix + 1e-6 * torch.eye(len(matrix)), design)
        levels = (values - values.nanmean(1, keepdim=True)).nanmean(0)
        mean.coefficients = torch.linalg.solve(weighted.mT @ design, weighted.mT @ levels)[1:]
    return mean


def _separable(job: Job, values: Tensor, kernel: Any) -> SpatialTemporalGP:
    data = [each.to(job.device) for each in (job.sites.locations, job.times, values)]
    gp = default_model(*data, periods=job.periods, gaps=learning_settings(values.shape, job.seed))
    if kernel is not None:
        gp.spatial_kernel, gp.mean = kernel.to(job.device), _level(job.sites, values).to(job.device)
    checked = prior_of(gp).admit(*data)
    with learning(gp, checked):  # as `fit`, without its costly estimate of the final loss
        search = Search(gp, checked, grid={}, progress=job.progress)
        search.tolerance = 1e-3 if search.estimated else 1e-5
        search.run("mlm")
    gp.gaps = None
    return gp


@torch.no_grad()
def _by_scale(
    job: Job, values: Tensor, cycles: list[float], kernel: Any, hidden: Snapshots
) -> tuple[SpatialTemporalGP, float, float | None]:
    locations, mean = job.sites.locations, _level(job.sites, values, kernel)
    centred = values - mean(locations, job.times)
    spread = spread_of(centred)
    learner = Learner(locations, job.times, centred / spread, cycles, job.device, job.seed)
    best, width = learner.learn(kernel)
    floor = _floor(best, hidden.kriged(kernel, locations, centred / spread / width))
    temporal, noise = best.dynamics.kernel(spread**2, floor), spread**2 * best.dynamics.noise.exp()
    return SpatialTemporalGP(best.spatial, temporal, noise, mean).to(job.device), width, best.weight


def _prediction_error(gp: Any, rows: int) -> float:
    """Akaike's factor on a forecast's deviation, for the weights that one series had to settle.

    A forecast rests on the leading mode, whose errors are smallest where it was fitted.
    """
    terms = len(gp.temporal_kernel.kernels)
    return ((rows + terms) / (rows - terms)) ** 0.5


def _floor(model: Candidate, kriged: Kriged) -> float:
    """The factor on the weights below all modes at which new places get honest intervals.

    Those weights scale the error of kriging, and nothing at the stations.
    """
    needed = (kriged.errors**2 / kriged.variances).quantile(0.95) / Z95**2
    noise = model.dynamics.noise.exp() * (kriged.gains / kriged.variances).median()
    left = torch.maximum(needed - noise, 0.05 * needed).clamp(min=1e-12)
    return float(left / model.dynamics.logs[0].exp().sum())
