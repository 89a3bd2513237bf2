"""What the learning loop and the pipeline ask of space. Stations and grids each answer it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy
import torch
from torch import Tensor

from torch_stgp.learning.calibration import Errors
from torch_stgp.learning.idle import Idle, idle_slots
from torch_stgp.learning.impute import Imputer
from torch_stgp.learning.marginals import Answer, Question, Smoothed
from torch_stgp.means.timetable import Clock
from torch_stgp.model import SpatialTemporalGP

Array = numpy.ndarray


class Heading(TypedDict):
    """A velocity in the data's own two coordinates, for each unit of time."""

    velocity: list[float]
    length: str  # their unit, if they are planar
    latitude: float | None  # at which it holds, if they are geographic


class InCommon(TypedDict):
    """What a fill finds from its images. Tiles share it, or their error bars would not meet."""

    level: float  # from which anomalies count
    contrast: float  # the model's own kind of it, over the steady kind that tiles use
    patterns: dict[str, Any] | None  # the free covariance between the images, if there is one


class Choices(TypedDict, total=False):
    """What learning chose. A key is absent where its question did not arise."""

    transform: bool  # whether it was chosen, and not given
    separable: str  # why the model is the simple one
    weight: float | None  # of the stations' own covariance, or None if that is not used
    window: list[int]  # the images, rows and columns that were learnt from
    patterns: bool  # whether a free covariance between images won
    contrast: float  # a further factor on deviations that follow the contrast of images
    steady_contrast: bool  # how that contrast is measured: see `error_bars.contrast`
    gain: float  # the share of the error in hidden cells that a challenger took off
    heading: Heading  # of a field that moves
    slant: int  # the cells by which each row of a grid is shifted against the last
    anomaly_variance: float  # about the stations' own means, as a multiple of the spatial kernel's
    widths_by_slot: list[float]  # the size of anomalies at each time of day
    unread_slots: list[int]  # the times of day that never had a reading
    idle_value: float  # what every reading is where that size is 0
    usual_error: float  # the known variance of a usual reading
    rows: int  # that were learnt from, if they were not all
    tiles: InCommon  # only while the model is applied to a tile. It is never saved


class Learnt(NamedTuple):
    gp: SpatialTemporalGP
    widths: list[float]  # factors on its deviations: within the record, and in forecasts
    choices: Choices


@dataclass(frozen=True, eq=False)
class Task:
    """`values` (N, M) on the CPU with NaN in their gaps, at sorted `times` (N,)."""

    geometry: "Geometry"
    times: Tensor
    values: Tensor
    periods: Sequence[float]
    device: torch.device  # for the solves, and for the result
    seed: int
    progress: bool
    clock: Clock | None = None  # for daily profiles
    bare: bool = False  # whether the model must serve by itself, without what `estimate` adds
    idle: Idle | None = None  # the times of day that a `sample` leaves out
    tiled: bool = False  # whether the model is for tiles, whose estimates are then blended

    def sample(self) -> tuple["Task", "Sample"]:
        """The part to learn from, and where it lies. No transform of the values changes it."""
        values, idle = self.values, None
        if self.clock and self.geometry.has_profiles and not self.bare:
            idle = self.idle or idle_slots(self.clock, self.times, values)
        if self.clock and idle:
            values = values.masked_fill(idle.slots[self.clock.read(self.times)[1], None], torch.nan)
        part = self.geometry.sample(self.times, values.numpy())
        times, values = self.times[part.rows], torch.from_numpy(part.values)
        return replace(self, geometry=part.geometry, times=times, values=values, idle=idle), part


class Sample(NamedTuple):
    """A part of a panel, without empty rows."""

    geometry: "Geometry"
    values: Array  # at the columns of that geometry
    rows: Array  # of the whole panel
    columns: Array  # those of the whole panel that lie within it
    sources: Array  # for each of its own columns that of the whole panel, or -1

    def of(self, field: Array) -> Array:
        """The same part of any `field` (N, M) of the whole panel."""
        return numpy.where(self.sources < 0, numpy.nan, field[numpy.ix_(self.rows, self.sources)])


class Baseline(NamedTuple):
    """A model's prior mean, and the units of the anomalies about it. Both broadcast."""

    mean: Array
    units: Array


class Split(NamedTuple):
    """K fields, as levels and as anomalies about those."""

    anomalies: Array  # (K, N, M), with NaN where the fields have it
    levels: Array  # (K, L), whitened so that those of the stations are uncorrelated. L may be 0


def without_constants(fields: Array) -> Split:
    """For a model whose places have no means of their own."""
    return Split(fields - numpy.nanmean(fields, (1, 2), keepdims=True), fields[:, 0, :0])


class Neighbours(NamedTuple):
    """A quick way to estimate some cells from others nearby, to compare transforms by."""

    cells: Array  # positions in the flattened panel
    estimate: Callable[[Tensor], tuple[Array, Array]]  # their means and variances, from a panel
    units: Callable[[Tensor], Tensor] | None = None  # (M,): in which its columns' errors count


class Trial(NamedTuple):
    """A model, and how it did in the hidden cells."""

    model: Any
    imputed: Any
    errors: Array


class Learner(Protocol):
    """The steps of `em.run`. What a model is, and what imputing gives, is its own affair."""

    values: Tensor  # standardised, with the hidden cells
    spread: Any  # by which the hidden cells were divided: one number, or one for each
    rounds: int
    least_gain: float  # of a rival, as a share of the squared error
    favours_rival: bool  # whether it is instead the plain model that must gain so much
    imputer: Imputer  # of the values without the hidden cells

    def start(self) -> Any:
        """The first model."""

    def impute(self, model: Any, imputer: Imputer) -> Any:
        """The E step: complete the panel."""

    def fit(self, model: Any, imputed: Any) -> Any:
        """The M step: the next model."""

    def gain(self, before: Any, after: Any) -> float:
        """How far the last round lowered the loss of each cell. With 0, no extra round follows."""

    def attempt(self, model: Any) -> Trial:
        """Estimate the hidden cells."""

    def rival(self, plain: Trial, imputed: Any) -> Trial | None:
        """The best model whose covariance is learnt more freely, if there can be one."""

    def calibrate(self, best: Trial) -> Errors:
        """Its errors, beside the variances that a fill would state."""

    def resume(self, plain: Trial, best: Trial) -> Any:
        """The model that goes on to learn from all cells."""

    def finish(self, model: Any, errors: Errors) -> Learnt:
        """In the units of the task, and for all its columns."""


class Challenger(NamedTuple):
    """The `learner` of another kind of model, beside the `usual` one on the same hidden cells."""

    part: Sample
    hidden: Array
    usual: Learner
    learner: Learner


class Geometry(Protocol):
    """Where the M columns of a panel lie."""

    affords_kriging: bool  # whether the baselines may take a matrix of all places
    has_profiles: bool  # whether each column may get a daily profile

    @property
    def related(self) -> bool:
        """Whether a place without values can be estimated."""

    @property
    def size(self) -> int:
        """The number of modes."""

    def memory(self, rows: int, gaps: int, queries: int, places: int) -> tuple[float, float]:
        """Bytes for M by M matrices, and for all else, with so many further cells and places."""

    def seconds(self, rows: int, gaps: int, learnt_rows: int) -> tuple[float, float]:
        """Likewise the time of a job on two cores of 2 GHz, to within a factor of three."""

    def sample(self, times: Tensor, values: Array, cells: int | None = None) -> Sample:
        """The part to learn from, or a smaller one of about so many `cells`."""

    def hide(self, missing: Array, random: numpy.random.Generator) -> Array:
        """Observed cells (N, M) to hide, in the shapes of the panel's own gaps."""

    def interpolate(self, anomalies: Array, wanted: Array) -> Array:
        """A baseline: the `wanted` cells, from other places at the same time."""

    def neighbours(self, task: Task) -> Neighbours | None:
        """None if the task has too few values to choose by."""

    def simple_model(self, task: Task) -> Learnt | None:
        """A model for a task that the loop cannot take, or None if it can."""

    def learner(self, whole: Task, sample: Task, hidden: Array) -> Learner:
        """For the `sample` of a task, with these cells hidden."""

    def challenger(self, task: Task, random: numpy.random.Generator) -> Challenger | None:
        """If the values hint at one. On a grid it is a field that moves."""

    def estimate(self, gp: SpatialTemporalGP, choices: Choices, question: Question) -> Answer:
        """Condition a learnt model."""

    def usual(self, gp: SpatialTemporalGP, choices: Choices, question: Question) -> "Baseline":
        """What the model expects at the question's times and places before it sees a reading."""

    def smooth(self, gp: SpatialTemporalGP, question: Question, fields: Array) -> Smoothed:
        """Estimate `fields` (K, N, M) from the cells in which the question has a reading."""

    def has_record(self, missing: Array) -> Array:
        """(M,): whether a column's gaps are like the cells that learning hid. If not, it is new."""

    def nearby(self, gp: SpatialTemporalGP, scores: Array) -> Iterator[tuple[str, Array]]:
        """Named measures (N, M) of how large the `scores` around each cell are, without its own."""

    def split_means(self, gp: SpatialTemporalGP, times: Array, fields: Array) -> "Split":
        """Take out of `fields` (K, N, M) what the stations' own means would absorb."""
