"""Stations at any positions, with a dense basis."""

from dataclasses import dataclass, replace

import numpy
from torch import Tensor

from torch_stgp.learning import climate, settings
from torch_stgp.learning.baselines import nearest_value
from torch_stgp.learning.geometry import Choices, Learnt, Neighbours, Sample, Task
from torch_stgp.learning.hiding import hide_runs
from torch_stgp.learning.marginals import Marginals, Question, marginals
from torch_stgp.learning.stations.blocks import split_blocks
from torch_stgp.learning.stations.learner import StationLearner
from torch_stgp.learning.stations.simple import fit_simple_model
from torch_stgp.learning.stations.spatial_kernel import Network, Shape, choose_kernel, learn_kernel
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.training.starts import spread_of

Array = numpy.ndarray


@dataclass(frozen=True, eq=False)
class Stations(Network):
    """A `Geometry`. `absent` counts a learnt model's stations that the panel lacks."""

    absent: int = 0
    affords_kriging = True

    @property
    def size(self) -> int:
        return len(self.locations) + self.absent

    def memory(self, rows: int, gaps: int, queries: int, places: int) -> tuple[float, float]:
        return 112 * self.size**2, 128 * ((rows + places) * self.size + queries) + 1200 * gaps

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
        return Sample(geometry, values[numpy.ix_(rows, columns)], rows, columns)

    def hide(self, missing: Array, random: numpy.random.Generator) -> Array:
        return hide_runs(missing, random)

    def interpolate(self, anomalies: Array, wanted: Array) -> Array:
        nothing = numpy.zeros_like(anomalies)
        return nearest_value(self.points.numpy(), anomalies, wanted, nothing)[wanted]

    def neighbours(self, task: Task) -> Neighbours | None:
        """Krige each station's anomalies from the others, with a kernel learnt from the task."""
        if (blocks := split_blocks(self.points, task.values, task.seed)) is None:
            return None
        (learning, hidden), times = blocks, task.times
        kernel = learn_kernel(self, Shape(), learning, task.values - task.values.nanmean())
        design = climate.regressors(times, climate.cycles_in(times, task.periods))
        cells = hidden.cells(len(self.locations))

        def estimate(values: Tensor) -> tuple[Array, Array]:
            anomalies = values - design @ climate.coefficients(design, values)
            # Each station gets a scale of its own, as it would in a learnt covariance.
            power = anomalies.square().nanmean(0)
            scales = (power + 0.1 * power.mean()).sqrt().clamp(min=1e-150)
            errors, variances, _ = hidden.kriged(kernel, self.locations, anomalies / scales)
            variances, own = variances * (errors**2 / variances).mean(), scales[cells % len(scales)]
            return (values.take(cells) - errors * own).numpy(), (variances * own**2).numpy()

        return Neighbours(cells.numpy(), estimate)

    def simple_model(self, task: Task) -> Learnt | None:
        blocks = split_blocks(self.points, task.values, task.seed)
        if not (obstacle := _obstacle(task.times, task.values) if blocks else "the panel is small"):
            return None
        kernel = self.kernel(Shape()) if self.elevated else None
        if blocks:
            kernel = choose_kernel(self, *blocks, task.values)
        return Learnt(fit_simple_model(self, task, kernel), [1.0, 1.0], {"separable": obstacle})

    def learner(self, whole: Task, sample: Task, hidden: Array) -> StationLearner:
        network = sample.geometry
        assert isinstance(network, Stations)
        blocks = split_blocks(network.points, sample.values, sample.seed)
        assert blocks is not None  # or the model would be the simple one
        return StationLearner(network, sample, hidden, blocks)

    def estimate(self, gp: SpatialTemporalGP, choices: Choices, question: Question) -> Marginals:
        usual = settings.estimating_settings((len(question.times), self.size), question.seed)
        prior = prior_of(gp, gp.gaps or question.settings or usual)
        stations, kept = self.locations.numpy(), numpy.arange(len(self.locations))
        empty = numpy.isnan(question.values).all(0)
        if prior.by_scale and not prior.raw_noise.ndim and empty.any():
            # A station without values is a new place, which costs less than a column of gaps.
            kept = kept[~empty]
            question = question._replace(
                values=question.values[:, kept],
                excess=None if question.excess is None else question.excess[:, kept],
                locations=stations if question.locations is None else question.locations,
            )
        own = numpy.s_[:, kept] if question.leave_out else None
        return marginals(prior, stations[kept], question, own)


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
