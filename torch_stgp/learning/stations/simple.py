"""A separable model that suits station data without tuning."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel
from torch import Tensor

from torch_stgp import kernels, means
from torch_stgp.inference.inputs import check_data
from torch_stgp.kernels.parameters import positive
from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.learning import settings
from torch_stgp.learning.geometry import Learnt, Task
from torch_stgp.learning.settings import learning_settings
from torch_stgp.learning.stations.blocks import Blocks
from torch_stgp.learning.stations.network import Network, Shape
from torch_stgp.learning.stations.new_places import (
    fix,
    in_own_units,
    level_variance,
    level_widening,
    mean_module,
)
from torch_stgp.learning.stations.spatial_kernel import choose_kernel
from torch_stgp.learning.stations.usual import Usual
from torch_stgp.means.stations import StationMeans
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.support.spacing import distance_range
from torch_stgp.training.search import Search
from torch_stgp.training.starts import scale_mean, spread_of
from torch_stgp.training.state import learning

_ROUGH = 3e-3  # nats for each cell. In a quarter of the steps, a fit comes within a nat of its best


def default_model(
    locations: Any,
    times: Any,
    values: Any,
    *,
    periods: Sequence[float] = (),
    gaps: GapSettings | None = None,
) -> SpatialTemporalGP:
    """Build the simple model, with starting values from the data's scales, ready for `fit`.

    In space it is Matérn-½ plus a nugget. In time it is the sum of a climate that drifts slowly,
    anomalies that persist, and anomalies that do not. Its mean is a constant. `learn` usually gives
    a better model, and needs no `fit`.

    Args:
        locations: (M, D): planar coordinates, or `earth_centred` points.
        times: (N,), or (..., N) for each panel.
        values: (..., N, M), with NaN where missing.
        periods: The lengths of the climate's cycles, in the units of `times`.
        gaps: How the model solves gaps, if not by the defaults of `GapSettings`.

    Returns:
        A model that is not yet fitted, on the device of `values`.

    Raises:
        ValueError: If the shapes disagree, or every value is missing.
    """
    device = values.device if isinstance(values, Tensor) else torch.device("cpu")
    data = check_data(locations, times, values, device, own_times=True)
    if data.values.isnan().all():
        raise ValueError("values has no observed cell: every one is NaN.")
    variance, steps = spread_of(data.values.detach()) ** 2, data.times.unique().diff().double()
    step, span = (steps.median().item(), steps.sum().item()) if len(steps) else (1.0, 1.0)

    spatial = MaternKernel(nu=0.5, lengthscale_constraint=positive()).double()
    distances = distance_range(data.locations.detach()) or (1.0, 1.0)
    spatial.lengthscale = torch.tensor(2 * distances[1], dtype=torch.float64)

    def drift(period: float) -> kernels.TemporalKernel:
        return kernels.Exponential(lengthscale=10 * max(span, 10 * period), fixed=("variance",))

    climate = [
        kernels.Seasonal(
            variance=0.5 * variance / len(periods),
            period=period,
            harmonics=2 if period >= 4 * step else 1,
        )
        * drift(period)
        for period in periods
    ] or [kernels.Exponential(variance=0.5 * variance, lengthscale=10 * span)]
    anomalies = kernels.Exponential(variance=0.2 * variance, lengthscale=3 * step)
    gp = SpatialTemporalGP(
        spatial + kernels.Nugget(variance=0.1),
        kernels.Sum([*climate, anomalies, kernels.White(variance=0.2 * variance)]),
        noise=0.03 * variance,
        mean=means.Constant(),
        gaps=gaps,
        constraints={"noise": _at_least(1e-7 * variance)},
    ).to(device)
    scale_mean(gp, data)
    return gp


def simple_model(network: Network, task: Task, blocks: tuple[Blocks, Blocks] | None) -> Learnt:
    """Its own term for the levels serves, unless a profile wins, or the stations differ widely."""
    usual = Usual.of(task, task.values, own_units=not network.placed)
    anomalies = usual.anomalies(task.times, task.values)
    enough = (~anomalies.isnan()).sum(0).median() >= settings.LEAST_FOR_LEVEL
    dominant = usual.table.std(correction=0) > settings.DOMINANT_LEVELS * spread_of(anomalies)
    own_levels = (
        usual.scales is not None or usual.timetable is not None or bool(enough and dominant)
    )
    if not own_levels:
        anomalies = task.values - network.mean(task.values)(network.locations, task.times).detach()

    shape, kernel = network.plainest, None
    if blocks:
        learning, scoring = (each.without_levels() if own_levels else each for each in blocks)
        shape, kernel, _ = choose_kernel(network, learning, scoring, anomalies)
    elif network.elevated or network.numbered:
        kernel = network.kernel(shape)
    if not own_levels:
        trend = None if kernel is None else network.mean(task.values)
        return Learnt(_fitted(network, task, kernel, trend), [1.0, 1.0], {})

    if not network.related:
        kernel = _with_history(kernel, network, anomalies)
    gp = _fitted(network, replace(task, values=anomalies), kernel, None).cpu()
    return _with_levels(gp, network, shape, task, usual)


def _with_history(formula: Any, network: Network, anomalies: Tensor) -> Any:
    """The stations' own covariance, which weighs more the more rows there are for each station."""
    if not anomalies.nan_to_num(0.0).any():
        return formula
    count = len(network.locations)
    rows = (~anomalies.isnan()).sum().item() / count
    weight = rows / (rows + count + settings.LEAST_ROWS)
    fix(formula)
    return kernels.Empirical.from_history(
        formula, network.locations, anomalies.nan_to_num(0.0), weight
    )


def _with_levels(gp: Any, network: Network, shape: Shape, task: Task, usual: Usual) -> Learnt:
    """From a `gp` of the anomalies, a model of the values."""
    spatial_variance = matrix_of(gp.spatial_kernel, network.locations).diagonal().mean().item()
    variance = spread_of(usual.anomalies(task.times, task.values)) ** 2 / spatial_variance
    usual = replace(usual, table=usual.table + gp.mean.value * usual.scales_or_ones())
    mean = mean_module(network, shape, usual, task.seed)
    elsewhere = _level_weight(network, task, gp, mean, variance)
    level = kernels.ByScale(
        kernels.Constant(variance=variance, fixed=("variance",)),
        knots=[1e-13, 1e-12, 1e-11],  # below all modes, so the first counts at new places alone
        weights=[elsewhere, *[level_widening(task, elsewhere)] * 2],
    )
    spatial = in_own_units(gp.spatial_kernel, network, usual)
    gp = SpatialTemporalGP(spatial, gp.temporal_kernel + level, usual.noise(gp.noise), mean)
    return Learnt(gp.to(task.device), [1.0, 1.0], usual.choices(task.times, variance))


def _level_weight(
    network: Network,
    task: Task,
    gp: SpatialTemporalGP,
    mean: StationMeans,
    variance: float,
) -> float:
    """Of the level at a new place, next to anomalies of that `variance`."""
    if not network.related or len(network.locations) < 2:
        return 1.0
    everyone = numpy.ones((1, len(network.locations)), bool)
    blocks = Blocks.draw(network.layout, everyone, numpy.random.default_rng(task.seed))
    kriged = blocks.kriged(
        gp.spatial_kernel, network.locations, torch.zeros(everyone.shape).double()
    )
    return level_variance(mean, task.times[:1], blocks, kriged, variance**0.5)


def _fitted(network: Network, task: Task, kernel: Any, mean: Any) -> SpatialTemporalGP:
    """By the exact likelihood, starting from any spatial `kernel` and `mean` that are given."""
    data = [each.to(task.device) for each in (network.locations, task.times, task.values)]
    gaps = learning_settings(task.values.shape, task.seed)
    gp = default_model(*data, periods=task.periods, gaps=gaps)
    if kernel is not None:
        gp.spatial_kernel = kernel.to(task.device)
    if mean is not None:
        gp.mean = mean.to(task.device)
    checked = prior_of(gp).admit(*data)
    with torch.enable_grad(), learning(gp, checked):  # as `fit`, without its costly final loss
        search = Search(gp, checked, grid={}, progress=task.progress)
        search.tolerance = _ROUGH if task.tiled else 1e-3 if search.estimated else 1e-5
        search.run("mlm")
    gp.gaps = None
    return gp


def _at_least(floor: float) -> GreaterThan:
    constraint = GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log).double()
    constraint.lower_bound.fill_(floor)  # its constructor would round this to float32
    return constraint
