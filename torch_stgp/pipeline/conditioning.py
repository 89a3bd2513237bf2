"""A `PanelModel` beside one panel's readings: from those to calibrated means and variances."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy
import pandas
import torch

from torch_stgp.data.aligning import taken
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.learning.geometry import Geometry
from torch_stgp.learning.idle import idle_times
from torch_stgp.learning.marginals import Answer, Question
from torch_stgp.learning.settings import checking_settings
from torch_stgp.pipeline import known_errors
from torch_stgp.pipeline.calibration import predictors_of_cells, predictors_of_record
from torch_stgp.pipeline.geometries.stations import same_stations
from torch_stgp.pipeline.helpers import Anomalies, Guide
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.pipeline.validation import Trial
from torch_stgp.solvers.gaps.settings import GapSettings, Report, worst
from torch_stgp.support.entry import entry_point
from torch_stgp.support.progress import stage

_CHECKED_SHARE, _LEAST_CHECKED = 1 / 16, 4000  # of a panel's cells, to validate a model on

Array = numpy.ndarray


class Marginals(NamedTuple):
    """Of observations, on the transformed scale. `widths` are further factors on the deviations."""

    mean: Array
    variance: Array
    report: Report
    widths: Any = 1.0


class Wanted(NamedTuple):
    """Where and when to estimate."""

    places: Places | None  # None for the panel's own
    times: pandas.Index
    numbers: Array  # those times, as the model counts them


@dataclass(frozen=True, eq=False)
class Conditioned:
    """The `panel` as the `model` takes it. `values` are transformed, less any covariates' part."""

    model: Any
    panel: Panel
    geometry: Geometry
    transform: Transform
    times: Array
    values: Array
    seed: int

    @classmethod
    def of(cls, model: Any, panel: Panel, seed: int, times: Array | None = None) -> Self:
        """`times` are the numbers of the panel's rows, if it is a part of another."""
        geometry, transform = model.encoding.geometry(panel), model.transform_of(panel.values)
        times = model.encoding.time.numbers(panel.calendar) if times is None else times
        given = cls(model, panel, geometry, transform, times, transform.forward(panel.values), seed)
        if not model.encoding.effects.terms:
            return given
        offsets = given._offsets(given.wanted(), ~numpy.isnan(panel.values))
        return replace(given, values=given.values - offsets)

    def wanted(self, places: Places | None = None, steps: int = 0) -> Wanted:
        """At the panel's own times, or at so many `steps` after them."""
        if not steps:
            return Wanted(places, self.panel.times, self.times)
        calendar = self.panel.calendar
        numbers = self.model.encoding.time.numbers(calendar, steps)[-steps:]
        return Wanted(places, calendar.following(steps), numbers)

    def require_known(self, places: Places | None) -> None:
        """Refuse places that nothing relates to the readings."""
        self.model.encoding.places.require_known(self.panel, places or self.panel)

    def distribution(self, ahead: bool = False) -> Transform:
        """What turns a mean and a variance into quantiles in the data's units."""
        if (calibration := self.model.calibration) is None:
            return self.transform
        return calibration.distribution(self.transform, self.panel.values, ahead)

    def _offsets(self, wanted: Wanted, needed: Any = True) -> Array:
        """What the covariates add."""
        model, places = self.model, wanted.places or self.panel
        offsets = model.encoding.effects.offsets(
            self.panel, self.transform, wanted.times, places, needed
        )
        offsets[idle_times(model.gp, self._choices.get("widths_by_slot", []), wanted.numbers)] = 0.0
        return offsets

    @property
    def _choices(self) -> Any:
        return self.model.choices or {}

    def _question(self, wanted: Wanted, settings: GapSettings | None) -> Question:
        encoding, panel, places = self.model.encoding, self.panel, wanted.places
        excess = encoding.values.excess_variances(panel)
        return Question(
            times=self.times,
            values=self.values,
            excess=None if excess is None else excess / self.model.widths[0] ** 2,
            locations=None if places is None else encoding.places.locate(panel, places),
            query=wanted.numbers,
            seed=self.seed,
            settings=settings,
        )

    @entry_point
    @torch.no_grad()
    def estimate(
        self,
        wanted: Wanted,
        settings: GapSettings | None = None,
        leave_out: bool = False,
        guide: Guide | None = None,
    ) -> Marginals:
        """Of observations, on the transformed scale. A `guide` brings other quantities' help."""
        model, ahead = self.model, bool(wanted.numbers[0] > self.times[-1])
        offsets = self._offsets(wanted) if model.encoding.effects.terms else 0.0
        own = slice(None) if wanted.places is None else same_stations(self.panel, wanted.places)
        follows = model.calibration and model.calibration.curves and not ahead
        scored = bool(follows) and (isinstance(own, slice) or bool((own >= 0).any()))
        question = self._question(wanted, settings)._replace(leave_out=leave_out, scored=scored)

        found = self.geometry.estimate(model.gp, self._choices, question)
        found.mean[...] += offsets
        found.variance[...] *= model.widths[ahead] ** 2
        widths = self._widths(question, found, own) if model.calibration and not ahead else 1.0
        alone = Marginals(found.mean, found.variance, found.report, widths)
        return alone if guide is None else self._guided(question, alone, guide, ahead)

    def _widths(self, question: Question, found: Answer, own: Any) -> Array:
        """`own` are the panel's columns at the wanted places, with -1 for a new place."""
        gp, calibration, missing = self.model.gp, self.model.calibration, numpy.isnan(self.values)
        known, logs = self.geometry.has_record(missing), calibration.constant
        known = known if isinstance(own, slice) else known[own] & (own >= 0)
        if calibration.curves and known.any():
            usual = self.geometry.usual(gp, self._choices, question)
            if shared := self._choices.get("tiles"):
                usual = usual._replace(mean=numpy.array(shared["level"]))
            of_cells = predictors_of_cells(
                question.query, calibration.periods, found.mean, usual, self.transform
            )
            of_record = calibration.log_widths(
                predictors_of_record(self.geometry, gp, missing, found.scores)
            )
            logs += (
                calibration.log_widths(of_cells)
                + numpy.broadcast_to(of_record, missing.shape)[:, own]
            )
        widths = numpy.where(known, numpy.exp(logs), calibration.width_elsewhere)
        return numpy.broadcast_to(widths, found.mean.shape)

    @stage("Adding the other quantities", timed_as="means")
    def _guided(self, question: Question, found: Marginals, guide: Guide, ahead: bool) -> Marginals:
        gp = self.model.gp
        here, there = (
            self.geometry.usual(gp, self._choices, each).units
            for each in (question._replace(locations=None), question)
        )
        fields = (guide.at_readings * here)[None]
        smoothed = self.geometry.smooth(gp, question, fields)
        if ahead:  # the helpers' forecast from all cells stands in for their readings
            complete = question._replace(values=fields[0], excess=None)
            helpers = self.geometry.smooth(gp, complete, fields).means[0]
        else:
            helpers = guide.wanted * there
        correction = helpers - smoothed.means[0]
        correction[idle_times(gp, self._choices.get("widths_by_slot", []), question.query)] = 0.0
        variance = found.variance * (1.0 if ahead else self.model.help.variance_factor(guide.read))
        solve = replace(smoothed.report, variance_error=0.0, largest_variance_error=0.0)
        return Marginals(
            found.mean + correction, variance, worst([found.report, solve]), found.widths
        )

    @entry_point
    @torch.no_grad()
    def anomalies(
        self, places: Places | None = None, settings: GapSettings | None = None
    ) -> Anomalies:
        """At the panel's times: the readings less what is usual, and else their estimates."""
        gp, question = self.model.gp, self._question(self.wanted(places), settings)
        usual = self.geometry.usual(gp, self._choices, question._replace(locations=None))
        own = self.values - usual.mean
        smoothed = self.geometry.smooth(gp, question, own[None]).means[0]
        if places is not None:
            own = taken(own, same_stations(self.panel, places))
            usual = self.geometry.usual(gp, self._choices, question)
        seen = ~numpy.isnan(own)
        return Anomalies(numpy.where(seen, own, smoothed) / usual.units, seen)

    @stage("Checking on hidden cells")
    def trial(self, guide: Guide | None = None) -> Trial | None:
        """Hide cells in a part of the panel, and estimate them. None if too few can be hidden."""
        panel, model = self.panel, self.model
        cells = max(_LEAST_CHECKED, int(_CHECKED_SHARE * panel.values.size))
        part = self.geometry.sample(torch.tensor(self.times), panel.values, cells)
        cut, within = panel.select(part.rows, part.columns), numpy.ix_(part.rows, part.columns)
        try:
            geometry = model.encoding.geometry(cut)
        except ValueError:  # the part is too thin for a lattice
            return None
        unscored = numpy.isnan(known_errors.for_learning(cut).values)
        if not (hidden := geometry.hide(unscored, numpy.random.default_rng([self.seed, 1]))).any():
            return None
        visible = numpy.where(hidden, numpy.nan, self.values[within])
        given = replace(
            self, panel=cut, geometry=geometry, times=self.times[part.rows], values=visible
        )
        guide = guide and Guide(*(each[within] for each in guide))
        mean, variance, _, widths = given.estimate(
            given.wanted(), checking_settings(self.seed), guide=guide
        )
        found = (
            mean[hidden],
            variance[hidden],
            self.distribution(),
            numpy.broadcast_to(widths, hidden.shape)[hidden],
        )
        return Trial(panel, part.rows, geometry, cut.values, hidden, *found)
