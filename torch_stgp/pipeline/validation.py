"""How a fill did on cells that it hid from itself, beside the best simple baseline."""

from typing import Any, NamedTuple

import numpy

from torch_stgp.data.panel import Panel
from torch_stgp.learning import baselines
from torch_stgp.learning.geometry import Geometry
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.support.figures import figure

_LOW_COVERAGE, _CELLS_TO_TELL = 0.85, 100  # below it, on so many cells, intervals are too narrow
_ROUND_OFF = 1e-4  # of the values' spread: a smaller difference in error is no loss

Array = numpy.ndarray


class ValidationWarning(UserWarning):
    """On hidden cells a fill lost to a simple baseline, or its intervals covered far too few."""


class Validation(NamedTuple):
    """How a fill did on readings that were hidden from it. `str` gives it in plain words.

    Attributes:
        cells: How many readings were hidden.
        rmse: The root mean square error of the model's mean, in the data's units.
        coverage: The share of those readings that lay within their 95% interval.
        baseline: The name of the simple method that did best.
        baseline_rmse: Its error on the same readings.
        lost: Whether that error is smaller than the model's.
    """

    cells: int
    rmse: float
    coverage: float
    baseline: str
    baseline_rmse: float
    lost: bool

    def __str__(self) -> str:
        return " ".join(self.sentences())

    def sentences(self) -> list[str]:
        """The scores in plain words."""
        return [
            f"On {self.cells:,} readings hidden as a test, the typical error (RMSE) was "
            f"{figure(self.rmse, 3)}, and 95% intervals covered {self.coverage:.1%}.",
            f"The best simple baseline, {self.baseline}, had an RMSE of "
            f"{figure(self.baseline_rmse, 3)}.",
        ]

    def complaints(self) -> list[str]:
        """What a user must be warned of."""
        lost = (
            f"The model lost to a simple baseline on {self.cells:,} hidden cells: its RMSE was "
            f"{figure(self.rmse)}, and that of {self.baseline} {figure(self.baseline_rmse)}."
        )
        narrow = (
            f"The error bars are too narrow: 95% intervals covered {self.coverage:.0%} of "
            f"{self.cells:,} hidden cells."
        )
        too_few = self.coverage < _LOW_COVERAGE and self.cells >= _CELLS_TO_TELL
        return [lost] * self.lost + [narrow] * too_few


def seasons(panel: Panel) -> tuple[str, Array]:
    """The name of the climatological mean that suits the calendar, and the group of each row."""
    times: Any = panel.times
    if panel.calendar.unit in ("month", "day"):
        return "monthly mean", numpy.asarray(times.month)
    if panel.calendar.unit == "hour":
        return "hourly mean", numpy.asarray(times.hour)
    return "station mean", numpy.zeros(len(times))


class Trial(NamedTuple):
    """Estimates of hidden cells, in some `rows` of a `panel`, at the columns of a `geometry`."""

    panel: Panel
    rows: Array
    geometry: Geometry
    values: Array  # of that part, in the data's units, with the hidden ones
    hidden: Array
    mean: Array  # on the model's scale, as the variance is
    variance: Array
    distribution: Transform
    widths: Any = 1.0

    @property
    def truth(self) -> Array:
        return self.values[self.hidden]

    def baselines(self) -> dict[str, Array]:
        """The estimates of simple methods, by name."""
        hidden, visible = self.hidden, numpy.where(self.hidden, numpy.nan, self.values)
        (season, groups), times = seasons(self.panel), self.panel.calendar.numbers()[self.rows]
        usual = baselines.seasonal_mean(visible, groups[self.rows])[0]
        return {
            f"the {season}": usual[hidden],
            "linear interpolation in time": baselines.linear_in_time(times, visible, hidden, usual),
            "interpolation in space": baselines.interpolated_anomalies(
                self.geometry.interpolate, visible, hidden, usual
            ),
        }

    def validation(self, others: dict[str, Array] | None = None) -> Validation | None:
        """Beside the `baselines`, or the estimates of `others`. None if nothing was hidden."""
        if not self.hidden.any():
            return None
        truth, scale, others = self.truth, self.distribution, others or self.baselines()

        def rmse(estimate: Array) -> float:
            return float(numpy.sqrt((scale.misses(truth, estimate) ** 2).mean()))

        summary = scale.summarise(self.mean, self.variance, self.widths)
        ours, best = rmse(summary.mean), min(others, key=lambda name: rmse(others[name]))
        covered = scale.covers(truth.clip(*scale.bounds), summary.lower, summary.upper)
        return Validation(
            cells=len(truth),
            rmse=ours,
            coverage=float(covered.mean()),
            baseline=best,
            baseline_rmse=rmse(others[best]),
            lost=bool(
                ours - rmse(others[best]) > _ROUND_OFF * (numpy.nanstd(self.values) or numpy.inf)
            ),
        )
