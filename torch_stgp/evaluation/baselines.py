"""Plain methods to compare with. Each maps a training panel to estimates (N, M)."""

import itertools

import numpy
import pandas
import torch
from torch import Tensor

from torch_stgp.data.panel import Panel
from torch_stgp.learning import climate
from torch_stgp.learning.baselines import Gaussian, nearest_value, seasonal_mean
from torch_stgp.pipeline.geometries.stations import locations_of
from torch_stgp.support.spacing import distance_range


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
    return nearest_value(locations_of(panel).numpy(), panel.values, wanted, fallback)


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
