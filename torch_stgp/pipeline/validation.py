"""How a fill did on cells that it hid from itself, beside the best simple baseline."""

from typing import Any, NamedTuple

import numpy

from torch_stgp.data.panel import Panel
from torch_stgp.learning import baselines
from torch_stgp.learning.em import HeldOut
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


def validation_of(
    held_out: HeldOut,
    transform: Transform,
    geometry: Geometry,
    values: Array,
    panel: Panel,
    rows: Array,
) -> Validation | None:
    """`values` are in the data's units, at the columns of `geometry` and the `rows` of `panel`."""
    hidden, mean, variance, limit = held_out
    if not hidden.any():
        return None
    truth, visible = values[hidden], numpy.where(hidden, numpy.nan, values)
    (season, groups), times = seasons(panel), panel.calendar.numbers()[rows]
    usual = baselines.seasonal_mean(visible, groups[rows])[0]
    estimates = {
        f"the {season}": usual[hidden],
        "linear interpolation in time": baselines.linear_in_time(times, visible, hidden, usual),
        "interpolation in space": baselines.interpolated_anomalies(
            geometry.interpolate, visible, hidden, usual
        ),
    }

    def rmse(estimate: Array) -> float:
        return float(numpy.sqrt(((estimate - truth) ** 2).mean()))

    lower, upper = (transform.quantile(mean, variance, side * limit) for side in (-1, 1))
    readings = truth.clip(*transform.bounds)
    ours, best = (
        rmse(transform.summarise(mean, variance).mean),
        min(estimates, key=lambda name: rmse(estimates[name])),
    )
    return Validation(
        cells=len(truth),
        rmse=ours,
        coverage=float(((lower <= readings) & (readings <= upper)).mean()),
        baseline=best,
        baseline_rmse=rmse(estimates[best]),
        lost=bool(ours - rmse(estimates[best]) > _ROUND_OFF * (numpy.nanstd(values) or numpy.inf)),
    )
