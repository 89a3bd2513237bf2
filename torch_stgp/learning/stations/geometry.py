"""Stations at any positions, with a dense basis."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy
import torch
from torch import Tensor

from torch_stgp.inference.mean import Mean
from torch_stgp.inference.parts import Part
from torch_stgp.inference.prior import Prior
from torch_stgp.learning import climate, settings
from torch_stgp.learning.baselines import mean_of_neighbours, nearest_value
from torch_stgp.learning.geometry import (
    Baseline,
    Choices,
    Learnt,
    Neighbours,
    Sample,
    Split,
    Task,
    without_constants,
)
from torch_stgp.learning.hiding import hide_runs
from torch_stgp.learning.marginals import Answer, Question, Smoothed, marginals, smoothed
from torch_stgp.learning.stations.adapting import Adapted, adapt
from torch_stgp.learning.stations.blocks import has_blocks, split_blocks
from torch_stgp.learning.stations.learner import StationLearner
from torch_stgp.learning.stations.levels import split_levels
from torch_stgp.learning.stations.nearby import errors_nearby
from torch_stgp.learning.stations.network import Network
from torch_stgp.learning.stations.simple import simple_model
from torch_stgp.learning.stations.spatial_kernel import learn_kernel
from torch_stgp.learning.stations.usual import own_scales
from torch_stgp.means.stations import StationMeans
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.training.starts import spread_of

Array = numpy.ndarray


@dataclass(frozen=True, eq=False)
class Stations(Network):
    """A `Geometry`. `absent` counts a learnt model's stations that the panel lacks."""

    absent: int = 0
    affords_kriging = has_profiles = True

    @property
    def size(self) -> int:
        return len(self.locations) + self.absent

    def memory(self, rows: int, gaps: int, queries: int, places: int) -> tuple[float, float]:
        nodes = len(self.graph.adjacency) if self.graph else 0
        return 112 * max(self.size, nodes) ** 2, 128 * (
            (rows + places) * self.size + queries
        ) + 1200 * gaps

    def seconds(self, rows: int, gaps: int, learnt_rows: int) -> tuple[float, float]:
        modes, passes = self.size, rows * (200 if gaps else 10) + 100 * min(rows, learnt_rows)
        per_cell = 4e-8 + 8e-11 * modes * min(1.0, 0.1 + 4 * gaps / (rows * modes or 1))
        return (5e-9 if learnt_rows else 6e-10) * modes**3, passes * modes * per_cell

    def sample(self, times: Tensor, values: Array, cells: int | None = None) -> Sample:
        """The rows and the stations that have a value. For fewer `cells`, the last rows."""
        rows = numpy.flatnonzero(~numpy.isnan(values).all(1))
        if cells is not None:
            rows = rows[-max(settings.LEAST_ROWS, cells // values.shape[1]) :]
        columns = numpy.flatnonzero(~numpy.isnan(values[rows]).all(0))
        geometry = replace(self, locations=self.locations[columns])
        return Sample(geometry, values[numpy.ix_(rows, columns)], rows, columns, columns)

    def hide(self, missing: Array, random: numpy.random.Generator) -> Array:
        return hide_runs(missing, random)

    def interpolate(self, anomalies: Array, wanted: Array) -> Array:
        nothing = numpy.zeros_like(anomalies)
        if self.placed:
            return nearest_value(self.points.numpy(), anomalies, wanted, nothing)[wanted]
        if self.graph is None:
            return nothing[wanted]
        return mean_of_neighbours(self.adjacency.numpy(), anomalies, nothing)[wanted]

    def neighbours(self, task: Task) -> Neighbours | None:
        """Krige each station's anomalies from the others, with a kernel learnt from the task."""
        if (blocks := split_blocks(self.layout, task.values, task.seed)) is None:
            return None
        (learning, hidden), times = blocks, task.times
        design = climate.regressors(times, climate.cycles_in(times, task.periods))
        cells = hidden.cells(len(self.locations))

        def units_of(values: Tensor) -> Tensor:
            sizes = (values - values.nanmean(0)).square().nanmean(0).sqrt()
            return own_scales(sizes, own_units=not self.placed).clamp(
                min=1.0 if self.placed else 0.0
            )

        def standardised(values: Tensor) -> tuple[Tensor, Tensor]:
            """Each station gets a scale of its own, as it would in a learnt covariance."""
            centred, units = values - values.nanmean(0), units_of(values)
            anomalies = centred / units - design @ climate.coefficients(design, centred / units)
            power = anomalies.square().nanmean(0)
            scales = (power + 0.1 * power.mean()).sqrt().clamp(min=1e-150)
            return anomalies / scales, scales * units

        kernel = learn_kernel(self, self.plainest, learning, standardised(task.values)[0])

        def estimate(values: Tensor) -> tuple[Array, Array]:
            anomalies, scales = standardised(values)
            errors, variances, _ = hidden.kriged(kernel, self.locations, anomalies)
            variances, own = variances * (errors**2 / variances).mean(), scales[cells % len(scales)]
            return (values.take(cells) - errors * own).numpy(), (variances * own**2).numpy()

        return Neighbours(cells.numpy(), estimate, units_of)

    def simple_model(self, task: Task) -> Learnt | None:
        small = self.related and not has_blocks(task.values, task.seed)  # to learn a formula on
        if not (obstacle := "the panel is small" if small else _obstacle(task.times, task.values)):
            return None
        blocks = split_blocks(self.layout, task.values, task.seed)
        gp, widths, choices = simple_model(self, task, blocks)
        return Learnt(gp, widths, {**choices, "separable": obstacle})

    def learner(self, whole: Task, sample: Task, hidden: Array) -> StationLearner:
        network = sample.geometry
        assert isinstance(network, Stations)
        blocks = split_blocks(network.layout, sample.values, sample.seed)
        return StationLearner(network, sample, hidden, blocks)

    @torch.no_grad()
    def adapted(
        self, gp: SpatialTemporalGP, choices: Choices, times: Array, values: Array
    ) -> Adapted | None:
        """The model's means for these readings. None if its stations have none of their own."""
        if not isinstance(gp.mean, StationMeans) or "anomaly_variance" not in choices:
            return None
        variances = prior_of(gp).space.variances(self.locations.to(gp.raw_noise.device)).cpu()
        deviations = (choices["anomaly_variance"] * variances).sqrt()
        data = self.locations, torch.tensor(times), torch.tensor(values)
        mean = _on(torch.device("cpu"), gp.mean)
        return adapt(mean, *data, deviations, own_scales=bool(gp.raw_noise.ndim))

    def _prior(self, gp: SpatialTemporalGP, question: Question, own_units: bool) -> Prior:
        """Fields that need not be in the model's `own_units` get a tolerance relative to them."""
        usual = settings.estimating_settings((len(question.times), self.size), question.seed)
        usual = settings.in_deviations(usual) if own_units else usual
        return prior_of(gp, gp.gaps or question.settings or usual)

    def challenger(self, task: Task, random: numpy.random.Generator) -> None:
        return None

    def estimate(self, gp: SpatialTemporalGP, choices: Choices, question: Question) -> Answer:
        prior = self._prior(gp, question, own_units=True)
        if (adapted := self.adapted(gp, choices, question.times, question.values)) is None:
            return self._marginals(prior, question)
        mean = _on(gp.raw_noise.device, adapted.mean)
        prior = replace(prior, mean=Mean(Part(mean)))
        found = self._marginals(prior, adapted.rescaled(self.locations, question, choices))
        return adapted.restored(self.locations, question, choices, found)

    def _solved(self, prior: Prior, question: Question) -> tuple[Array, Question]:
        """The columns to condition on, and the question for those.

        A station without values is a new place, which costs less than a column of gaps.
        """
        kept, empty = numpy.arange(len(self.locations)), numpy.isnan(question.values).all(0)
        own_noise = prior.raw_noise.ndim and not getattr(prior.space.part.module, "anchored", False)
        if not prior.by_scale or own_noise or not empty.any():
            return kept, question
        return kept[~empty], question._replace(
            values=question.values[:, ~empty],
            excess=None if question.excess is None else question.excess[:, ~empty],
            locations=self.locations.numpy() if question.locations is None else question.locations,
        )

    def _marginals(self, prior: Prior, question: Question) -> Answer:
        kept, solved = self._solved(prior, question)
        own = numpy.s_[:, kept] if question.leave_out else None
        found = marginals(prior, self.locations.numpy()[kept], solved, own)
        if found.scores is None:
            return found
        scores = numpy.full(question.values.shape, numpy.nan, found.scores.dtype)
        scores[:, kept] = found.scores
        return found._replace(scores=scores)

    @torch.no_grad()
    def usual(self, gp: SpatialTemporalGP, choices: Choices, question: Question) -> Baseline:
        prior, device = prior_of(gp), gp.raw_noise.device
        if adapted := self.adapted(gp, choices, question.times, question.values):
            prior = replace(prior, mean=Mean(Part(_on(device, adapted.mean))))
        wanted = self.locations if question.locations is None else torch.tensor(question.locations)
        places, times = wanted.to(device), torch.tensor(question.query, device=device)
        mean, noise = prior.mean_at(places, times), prior.noise
        own_scales = noise.ndim and getattr(gp.spatial_kernel, "anchored", False)
        ratios = (
            prior.space.noise_at(noise, places) / noise.median()
            if own_scales
            else noise.new_ones(())
        )
        return Baseline(
            numpy.zeros(()) if mean is None else mean.cpu().numpy(), ratios.sqrt().cpu().numpy()
        )

    def smooth(self, gp: SpatialTemporalGP, question: Question, fields: Array) -> Smoothed:
        prior = self._prior(gp, question, own_units=False)
        kept, solved = self._solved(prior, question)
        found = smoothed(prior, self.locations.numpy()[kept], solved, fields[..., kept])
        weights = numpy.zeros_like(fields)
        weights[..., kept] = found.weights
        return found._replace(weights=weights)

    def has_record(self, missing: Array) -> Array:
        return numpy.asarray(~missing.all(0))

    @torch.no_grad()
    def nearby(self, gp: SpatialTemporalGP, scores: Array) -> Iterator[tuple[str, Array]]:
        covariance = prior_of(gp).space.matrix(self.locations.to(gp.raw_noise.device))
        return errors_nearby(scores, covariance.cpu().numpy())

    def split_means(self, gp: SpatialTemporalGP, times: Array, fields: Array) -> Split:
        if not isinstance(gp.mean, StationMeans):
            return without_constants(fields)
        return split_levels(_on(torch.device("cpu"), gp.mean), self.locations, times, fields)


def _on(device: torch.device, mean: StationMeans) -> StationMeans:
    """The `mean`, or a copy if it is not on that `device` and in float64."""
    there = mean.table.device == device and mean.value.dtype == torch.float64
    return mean if there else copy.deepcopy(mean).to(device, torch.float64)


def _obstacle(times: Tensor, values: Tensor) -> str:
    """Why the loop cannot take these values, if so."""
    if (~values.isnan()).sum() < settings.LEAST_VALUES or len(times) < settings.LEAST_ROWS:
        return "the panel is small"
    steps = times.diff() / times.diff().min()
    if not ((steps - steps.round()).abs().max() <= 1e-6 and steps.sum() <= settings.MOST_STEPS):
        return "the times are uneven"
    if not (values.nanmean(0) - values).nan_to_num(0.0).abs().max() > 1e-9 * spread_of(values):
        return "the values do not change"
    return ""
