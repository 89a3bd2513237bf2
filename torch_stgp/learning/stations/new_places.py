"""From a model of anomalies to one of the values, which also holds where there is no station."""

import math
from typing import Any

import numpy
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.kernels.fixed import set_learnt
from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.kernels.stations import Anchored
from torch_stgp.learning import settings
from torch_stgp.learning.calibration import Errors, is_clear_gain
from torch_stgp.learning.geometry import Task
from torch_stgp.learning.stations.blocks import Blocks, Kriged
from torch_stgp.learning.stations.network import Network, Shape
from torch_stgp.learning.stations.spatial_kernel import learn_kernel
from torch_stgp.learning.stations.usual import Usual
from torch_stgp.means.stations import StationMeans, shared_profile

# Of a level's variance at a new place, next to that of anomalies. Beyond it, round-off in the sum
# of the two would reach the variances at the stations.
_MOST_LEVEL_VARIANCE = 1e10
_MOST_WIDENING = 1e4  # since the filters lose as many digits


def mean_module(network: Network, shape: Shape, usual: Usual, seed: int) -> StationMeans:
    """The stations' means have a pattern of their own in space, and so get their own kernel."""
    levels, locations, kernel = usual.table.mean((0, 1))[None], network.locations, None

    def departures(trend: Any) -> Tensor:
        return usual.table - trend(locations, levels.new_zeros(1)).detach()

    if network.related:
        rows = departures(network.mean(levels)).flatten(0, 1)
        kernel = _kernel_of_means(network, shape, rows - shared_profile(rows), seed)
        fix(kernel)
    trend = network.mean(levels, kernel)
    return StationMeans(trend, locations, departures(trend), kernel, usual.timetable)


def _kernel_of_means(network: Network, shape: Shape, rows: Tensor, seed: int) -> Any:
    """Rough and round, unless the anomalies' `shape` clearly suits the `rows` (R, M) better."""
    rough = Shape(shape.nu and 0.5, False, shape.graph_nu)
    if rows.shape[1] < settings.LEAST_NEIGHBOURS or not rows.any():
        return network.kernel(rough)
    seen, random = numpy.ones(rows.shape, bool), numpy.random.default_rng(seed)
    blocks = Blocks.draw(network.layout, seen, random, most=2 + rows.shape[1] // 36)
    plain = learn_kernel(network, rough, blocks, rows)
    if shape == rough:
        return plain
    other = learn_kernel(network, shape, blocks, rows)
    losses = [blocks.kriged(k, network.locations, rows).errors.numpy() ** 2 for k in (other, plain)]
    return (
        other if is_clear_gain(losses[0], losses[1], blocks.cells(rows.shape[1]).numpy()) else plain
    )


def fix(kernel: Any) -> None:
    """Keep a later `fit` from learning what has no effect at the stations."""
    for parameter in kernel.parameters():
        set_learnt(parameter, False)


def in_own_units(spatial: Any, network: Network, usual: Usual) -> Anchored:
    """The `spatial` kernel of the anomalies, tied to its stations and with their scales."""
    locations, scales = network.locations, usual.scales
    if scales is not None:
        formula = spatial.base_kernel if isinstance(spatial, Anchored) else spatial
        covariance = scales[:, None] * matrix_of(spatial, locations) * scales
        spatial = kernels.Empirical(formula, locations, covariance)
    elif not isinstance(spatial, Anchored):
        spatial = Anchored(spatial, locations)
    spatial.anchored = True
    return spatial


def needed_variance(kriged: Kriged, more_errors: Tensor | float = 0.0) -> float:
    """The factor on the variances of kriging with which its 95% intervals are honest."""
    errors = Errors((kriged.errors + more_errors).numpy(), kriged.variances.numpy())
    return errors.needed_width() ** 2


def level_variance(
    mean: StationMeans, times: Tensor, blocks: Blocks, kriged: Kriged, unit: float
) -> float:
    """What the unknown mean of a new place adds to the `needed_variance` of its anomalies.

    Those were `kriged` on the `blocks`, in that `unit`.
    """
    rows = mean.table.flatten(0, 1)
    table = (rows - shared_profile(rows)).view_as(mean.table) / unit
    by_time = table[mean.cells(times)].expand(len(times), -1)
    errors = blocks.kriged(mean.kernel, mean.locations, by_time).errors
    added = needed_variance(kriged, errors) - (anomalies := needed_variance(kriged))
    return min(max(added, 0.01 * anomalies, math.ulp(1.0)), _MOST_LEVEL_VARIANCE)


def level_widening(task: Task, at_new_places: float) -> float:
    """The factor on the variance of the level in all modes, given that `at_new_places`.

    New stations in the data join the modes. Estimating measures their levels first, but a bare
    model has to find them by itself.
    """
    return min(max(at_new_places, 1.0), _MOST_WIDENING) if task.bare else 1.0
