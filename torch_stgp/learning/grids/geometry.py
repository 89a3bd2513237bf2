"""The cells of a grid, with the basis of a lattice."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy
from torch import Tensor

from torch_stgp.learning import settings
from torch_stgp.learning.baselines import coarse_to_fine
from torch_stgp.learning.geometry import (
    Baseline,
    Challenger,
    Choices,
    Neighbours,
    Sample,
    Split,
    Task,
    without_constants,
)
from torch_stgp.learning.grids.applying import as_learnt, estimate, smooth
from torch_stgp.learning.grids.estimate import require_like_cells
from torch_stgp.learning.grids.learner import GridLearner
from torch_stgp.learning.grids.motion import can_move, find_motion, lively_part
from torch_stgp.learning.grids.stack import Stack
from torch_stgp.learning.hiding import hide_clouds
from torch_stgp.learning.marginals import Answer, Question, Smoothed
from torch_stgp.means.cells import CellMeans
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.support.arrays import mean_of
from torch_stgp.support.layout import Layout

_MOST_NEIGHBOURED = 20_000  # cells to compare transforms on

Array = numpy.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """A `Geometry` whose columns are the cells of a `layout`."""

    layout: Layout
    affords_kriging = has_profiles = False
    related = True

    @property
    def size(self) -> int:
        return self.layout.size

    def memory(self, rows: int, gaps: int, queries: int, places: int) -> tuple[float, float]:
        return 0.0, (1000 + 300 * rows) * self.size + 128 * queries

    def seconds(self, rows: int, gaps: int, learnt_rows: int) -> tuple[float, float]:
        return 0.0, 1.2e-7 * rows * (250 if gaps else 25) * self.size

    def _at_cells(self, images: Array) -> Array:
        return images.reshape(len(images), -1)[:, self.layout.cells]

    def sample(self, times: Tensor, values: Array, cells: int | None = None) -> Sample:
        """A window, with a column for each of its nodes."""
        return self._sample_of(Stack.of(self.layout, times.numpy(), values).window(cells), times)

    def _sample_of(self, window: Stack, times: Tensor) -> Sample:
        x, y = self.layout.nodes().T
        inside = numpy.isin(x, window.layout.x) & numpy.isin(y, window.layout.y)
        rows = numpy.flatnonzero(numpy.isin(times.numpy(), window.times.numpy()))
        columns, sources = numpy.flatnonzero(inside), numpy.full(window.layout.size, -1)
        row, column = window.layout.y.searchsorted(y), window.layout.x.searchsorted(x)
        sources[(row * len(window.layout.x) + column)[columns]] = columns
        return Sample(Grid(window.layout), window.values.numpy(), rows, columns, sources)

    def hide(self, missing: Array, random: numpy.random.Generator) -> Array:
        gaps = numpy.isnan(self.layout.images(numpy.where(missing, numpy.nan, 0.0)))
        return self._at_cells(hide_clouds(gaps, random)) & ~missing

    def interpolate(self, anomalies: Array, wanted: Array) -> Array:
        return self._at_cells(coarse_to_fine(self.layout.images(anomalies)))[wanted]

    def neighbours(self, task: Task) -> Neighbours | None:
        """The mean of the four cells two steps away, for a window."""

        def estimates(values: Tensor) -> Array:
            images = values.numpy().reshape(-1, *self.layout.shape)
            images = numpy.pad(images, [(0, 0), (2, 2), (2, 2)], constant_values=numpy.nan)
            across = images[:, 4:, 2:-2] + images[:, :-4, 2:-2]
            return (across + images[:, 2:-2, 4:] + images[:, 2:-2, :-4]).ravel() / 4

        cells = numpy.flatnonzero(
            ~numpy.isnan(estimates(task.values) + task.values.numpy().ravel())
        )
        if len(cells) < settings.LEAST_TO_CHOOSE:
            return None
        cells = cells[:: 1 + len(cells) // _MOST_NEIGHBOURED]

        def estimate(values: Tensor) -> tuple[Array, Array]:
            mean = estimates(values)[cells]
            return mean, numpy.full(len(cells), ((values.numpy().flat[cells] - mean) ** 2).mean())

        return Neighbours(cells, estimate)

    def simple_model(self, task: Task) -> None:
        return None

    def learner(self, whole: Task, sample: Task, hidden: Array) -> GridLearner:
        return GridLearner(_stack_of(whole), _stack_of(sample), whole, hidden)

    def challenger(self, task: Task, random: numpy.random.Generator) -> Challenger | None:
        if not can_move(whole := _stack_of(task)) or not can_move(window := lively_part(whole)):
            return None
        hidden = hide_clouds(window.missing, random, in_turn=True)
        if (motion := find_motion(window, hidden)) is None:
            return None
        hidden = hidden.reshape(len(hidden), -1)
        usual, moving = (GridLearner(whole, window, task, hidden, each) for each in (None, motion))
        usual.replicates = moving.replicates  # so that they differ in nothing but the motion
        return Challenger(self._sample_of(window, task.times), hidden, usual, moving)

    def _on_nodes(self, gp: SpatialTemporalGP, question: Question) -> tuple[Stack, Question]:
        """With a column for each node, and without empty images."""
        stack, excess = Stack.of(self.layout, question.times, question.values), question.excess
        if excess is not None:
            images = self.layout.images(excess[~numpy.isnan(question.values).all(1)])
            excess = numpy.nan_to_num(images).reshape(len(images), -1)
        return stack, question._replace(
            times=stack.times.numpy(),
            values=stack.values.numpy(),
            excess=excess,
            settings=gp.gaps or question.settings,
            scored=False,
        )

    def estimate(self, gp: SpatialTemporalGP, choices: Choices, question: Question) -> Answer:
        stack, on_nodes = self._on_nodes(gp, question)
        if "tiles" not in choices:  # on a curvilinear grid, each has cells of its own size
            require_like_cells(gp, stack)
        return estimate(gp, as_learnt(gp, choices, stack), choices, on_nodes)

    def usual(self, gp: SpatialTemporalGP, choices: Choices, question: Question) -> Baseline:
        return Baseline(numpy.array(numpy.nanmean(question.values)), numpy.ones(()))

    def smooth(self, gp: SpatialTemporalGP, question: Question, fields: Array) -> Smoothed:
        stack, on_nodes = self._on_nodes(gp, question)
        rows = ~numpy.isnan(question.values).all(1)
        images = numpy.stack([self.layout.images(each[rows]) for each in fields])
        means, at_nodes, report = smooth(gp, as_learnt(gp, Choices(), stack), on_nodes, images)
        weights = numpy.zeros_like(fields)
        weights[:, rows] = at_nodes[..., self.layout.cells]
        own_cells = question.locations is None
        return Smoothed(means[..., self.layout.cells] if own_cells else means, weights, report)

    def has_record(self, missing: Array) -> Array:
        return numpy.ones(missing.shape[1], bool)

    def nearby(self, gp: SpatialTemporalGP, scores: Array) -> Iterator[tuple[str, Array]]:
        """None are needed, since the variances of images follow their contrast."""
        return iter(())

    def split_means(self, gp: SpatialTemporalGP, times: Array, fields: Array) -> Split:
        if isinstance(gp.mean, CellMeans):
            return Split(fields - mean_of(fields, 1)[:, None], fields[:, 0, :0])
        return without_constants(fields)


def _stack_of(task: Task) -> Stack:
    assert isinstance(task.geometry, Grid)
    return Stack.of(task.geometry.layout, task.times.numpy(), task.values.numpy())
