"""Plain methods to compare with. Each maps a training panel to estimates (N, M)."""

import itertools
from typing import Any

import numpy
import pandas
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torch_stgp.data.layout import Layout
from torch_stgp.data.panel import Panel
from torch_stgp.learning import climate
from torch_stgp.pipeline.terrain import locations_of
from torch_stgp.support.spacing import distance_range

_NEIGHBOURS = 12

Gaussian = tuple[numpy.ndarray, numpy.ndarray]  # means and variances


def seasons(panel: Panel) -> tuple[str, numpy.ndarray]:
    """The name of the climatological mean that suits the calendar, and the group of each row."""
    times: Any = panel.times
    if panel.calendar.unit in ("month", "day"):
        return "monthly mean", numpy.asarray(times.month)
    if panel.calendar.unit == "hour":
        return "hourly mean", numpy.asarray(times.hour)
    return "station mean", numpy.zeros(len(times))


def seasonal_mean(values: numpy.ndarray, groups: numpy.ndarray) -> Gaussian:
    """Each station's mean in each group. Without one: its overall mean, or else the group's."""
    seen, group = ~numpy.isnan(values), numpy.unique(groups, return_inverse=True)[1]
    members = [group == k for k in range(group.max() + 1)]
    sums = numpy.stack([values[rows].sum(0, where=seen[rows]) for rows in members])
    counts = numpy.stack([seen[rows].sum(0) for rows in members])
    with numpy.errstate(invalid="ignore", divide="ignore"):
        means, overall = sums / counts, sums.sum(0) / counts.sum(0)
        shared = means.sum(1, where=counts > 0) / (counts > 0).sum(1)
        for fallback in (overall, shared[:, None], sums.sum() / counts.sum()):
            means = numpy.where(numpy.isnan(means), fallback, means)
        mean, left = means[group], (counts - 1).clip(0).sum(0)
        variance = ((values - mean) ** 2).sum(0, where=seen) / left
    if not left.all():
        variance[left == 0] = numpy.nanvar(values)
    return mean, numpy.broadcast_to(variance, mean.shape)


def last_value(values: numpy.ndarray, fallback: numpy.ndarray) -> numpy.ndarray:
    carried = pandas.DataFrame(values).ffill().to_numpy()
    return numpy.where(numpy.isnan(carried), fallback, carried)


def damped_persistence(panel: Panel, origins: numpy.ndarray, steps: int) -> Gaussian:
    """(origins, steps, M): each station's two harmonics, plus its last anomaly, damped.

    The damping is the station's autocorrelation over one step, to the power of the steps since.
    All is learnt from the rows before the first origin.
    """
    times, values = torch.tensor(panel.calendar.numbers()), panel.values
    cycles = climate.cycles_in(times[: origins[0]], panel.calendar.periods())
    design = climate.regressors(times, cycles)
    fitted = climate.coefficients(design[: origins[0]], torch.tensor(values[: origins[0]]))
    usual = (design @ fitted).numpy()
    anomalies, rows = pandas.DataFrame(values - usual), numpy.arange(len(values))[:, None]
    early = anomalies[: origins[0]]
    variance = (early**2).mean().fillna(numpy.nanmean(early**2)).to_numpy()
    products = (early * early.shift()).mean().fillna(0.0).to_numpy()
    damping = (products / variance.clip(1e-300)).clip(0, 1)
    latest = numpy.maximum.accumulate(numpy.where(numpy.isnan(values), -numpy.inf, rows))
    targets = origins[:, None] + numpy.arange(steps)
    kept = damping ** (targets[..., None] - latest[origins - 1, None])
    last = anomalies.ffill().fillna(0.0).to_numpy()[origins - 1, None]
    return usual[targets] + kept * last, variance * (1 - kept**2)


def nearest_station(panel: Panel, wanted: numpy.ndarray, fallback: numpy.ndarray) -> numpy.ndarray:
    """In the `wanted` cells, the value at the nearest station that has one at that time."""
    points, estimate = locations_of(panel).numpy(), fallback.copy()
    seen = ~numpy.isnan(panel.values)
    rows, columns = (wanted & seen.any(1, keepdims=True)).nonzero()
    ranks = list(range(1, min(_NEIGHBOURS, len(points)) + 1))
    for neighbours in KDTree(points).query(points, ranks)[1].T:
        values = panel.values[rows, neighbours[columns]]
        estimate[rows, columns], left = values, numpy.isnan(values)
        rows, columns = rows[left], columns[left]
    for row in numpy.unique(rows):  # where all those neighbours are missing too
        own = columns[rows == row]
        nearest = KDTree(points[seen[row]]).query(points[own])[1]
        estimate[row, own] = panel.values[row, seen[row]][nearest]
    return estimate


def interpolated_anomalies(
    layout: Layout, values: numpy.ndarray, usual: numpy.ndarray
) -> numpy.ndarray:
    """`usual` plus each image's anomalies, carried into its gaps from ever coarser means."""

    def filled(sums: Tensor, counts: Tensor) -> Tensor:
        if max(sums.shape[2:]) == 1:
            return sums / counts.clamp(min=1)
        halves = (avg_pool2d(t, 2, ceil_mode=True, divisor_override=1) for t in (sums, counts))
        coarse = interpolate(filled(*halves), sums.shape[2:], mode="bilinear")
        return torch.where(counts > 0, sums / counts.clamp(min=1), coarse)

    if len(values) == 1:
        usual = numpy.full_like(values, numpy.nanmean(values))
    anomalies = torch.from_numpy(layout.images(values - usual))[:, None]
    smooth = filled(anomalies.nan_to_num(0.0), (~anomalies.isnan()).double())
    return usual + smooth.flatten(1).numpy()[:, layout.cells]


def kriged_anomalies(panel: Panel, values: numpy.ndarray, groups: numpy.ndarray) -> Gaussian:
    """Seasonal means, plus the anomalies of the same time kriged from other stations.

    The covariance is exponential with a nugget. Range and nugget are the best of a grid, by the
    error of leaving out one station at a time, at a dozen times.
    """
    mean, _ = seasonal_mean(values, groups)
    anomalies, points = torch.tensor(values - mean), locations_of(panel)
    distances, identity = torch.cdist(points, points), torch.eye(len(points), dtype=points.dtype)
    rows = anomalies[~anomalies.isnan().all(1)]
    rows = rows[:: max(1, len(rows) // 12)]
    reach = (distance_range(points) or (1.0, 1.0))[1]

    def precision(choice: tuple[float, float]) -> Tensor:
        covariance = torch.exp(-distances / (choice[0] * reach)) + choice[1] * identity
        return torch.cholesky_inverse(torch.linalg.cholesky(covariance))

    def left_out(choice: tuple[float, float]) -> tuple[float, float]:
        """The mean squared error, and its ratio to the variance that this covariance expects."""
        whole, errors, scaled = precision(choice), [], []
        for row in rows:
            gaps, pull = row.isnan(), whole @ row.nan_to_num(0.0)
            part = whole[gaps]
            regression = torch.linalg.solve(part[:, gaps], part)
            own = (whole.diagonal() - (part * regression).sum(0))[~gaps]
            errors.append(((pull - pull[gaps] @ regression)[~gaps] / own) ** 2)
            scaled.append(errors[-1] * own)
        return torch.cat(errors).mean().item(), torch.cat(scaled).mean().item()

    trials = {c: left_out(c) for c in itertools.product((0.3, 1.0, 3.0), (0.003, 0.02, 0.1, 0.3))}
    best = min(trials, key=trials.__getitem__)
    whole, variance = precision(best), torch.zeros_like(anomalies)
    pulls = anomalies.nan_to_num(0.0) @ whole
    for row, gaps in enumerate(anomalies.isnan()):
        if len(gaps := gaps.nonzero()[:, 0]):
            covariance = torch.cholesky_inverse(torch.linalg.cholesky(whole[gaps[:, None], gaps]))
            anomalies[row, gaps] = -covariance @ pulls[row, gaps]
            variance[row, gaps] = trials[best][1] * covariance.diagonal()
    return mean + anomalies.numpy(), variance.numpy()
