"""Several quantities, and directions: a model for each series of numbers, and help between them.

One plain quantity takes the same way, with nothing to help it.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy

from torch_stgp.data.aligning import columns_in, taken
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.learning.settings import checking_settings, regression_settings
from torch_stgp.pipeline import directions
from torch_stgp.pipeline.conditioning import Conditioned, Marginals
from torch_stgp.pipeline.directions import Direction
from torch_stgp.pipeline.fitting import fit_panel
from torch_stgp.pipeline.helpers import Anomalies, Guide, choose_help
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.pipeline.validation import Validation
from torch_stgp.solvers.gaps.settings import Report, worst
from torch_stgp.support import progress
from torch_stgp.support.entry import entry_point

Array = numpy.ndarray
Panels = Mapping[str, Panel]  # by the name of each quantity, and all with the same times


class Prediction(NamedTuple):
    """Of one quantity. The `distribution` gives quantiles from the three arrays."""

    mean: Array
    variance: Array
    widths: Any
    distribution: Transform
    report: Report


@contextmanager
def about(name: str, among: int) -> Iterator[None]:
    """Where there are several, errors and progress say which is meant."""
    try:
        with progress.subject(name if among > 1 else ""):
            yield
    except ValueError as error:
        error.args = (f"For {name}: {error}",) if among > 1 else error.args
        raise


def _members(name: str, panel: Panel, is_direction: bool) -> dict[str, Panel]:
    if not is_direction:
        return {name: panel}
    return dict(zip(directions.component_names(name), directions.components_of(panel), strict=True))


def _moved(anomalies: Anomalies, own: Places, wanted: Places) -> Anomalies:
    """Where a quantity cannot be estimated, it has nothing to say."""
    if own.coordinates is wanted.coordinates:
        return anomalies
    columns = columns_in(own, wanted)
    return Anomalies(*(taken(each, columns, 0.0) for each in anomalies))


@entry_point
def learn(
    panels: Panels, learning: Mapping[str, Any], samples: Mapping[str, Array] | None = None
) -> PanelModel:
    """Each member is learnt alone. The hidden cells then show which others help it.

    If the panels are parts of larger data, `samples` show what values each quantity takes there.
    """
    transform, seed = learning.get("transform", "auto"), learning.get("seed", 0)
    samples = samples or {}
    angles = [
        name
        for name, panel in panels.items()
        if directions.is_direction(panel.quantity, samples.get(name, panel.values), transform)
    ]
    if angles and len(panels) == 1 and learning.get("bounds") is not None:
        raise ValueError("Directions have no `bounds`. Leave them out, or pass `transform='none'`.")
    fitted, parts = {}, dict[str, Panel]()
    with progress.job(learning.get("progress", True)):
        for name, panel in panels.items():
            own = (
                {**learning, "transform": "none", "bounds": (None, None)}
                if name in angles
                else learning
            )
            parts |= (members := _members(name, panel, name in angles))
            for key, part in members.items():
                with about(key, len(panels) + len(angles)):
                    fitted[key] = fit_panel(part, samples.get(key), **own)
        models = {key: PanelModel.of(each) for key, each in fitted.items()}
        if len(models) == 1:
            return models.popitem()[1]

        with progress.stage("Finding which quantities help each other", shares=(0.3, 0.7)):
            anomalies = {
                key: models[key].given(parts[key], seed).anomalies(None, regression_settings(seed))
                for key in progress.each(list(parts))
            }
            for key in progress.each(list(parts)):
                others = {
                    k: _moved(each, parts[k], parts[key])
                    for k, each in anomalies.items()
                    if k != key
                }
                help, trial = choose_help(fitted[key].hidden, fitted[key].trial, others)
                fitted[key] = fitted[key]._replace(trial=trial)
                models[key] = replace(models[key], help=help, validation=trial.validation())
    turned = {
        name: Direction.learnt_from(
            panels[name], [fitted[k].trial for k in directions.component_names(name)]
        )
        for name in angles
    }
    return replace(next(iter(models.values())), members=models, directions=turned)


class Joint:
    """A `model` beside the `panels` of any of its quantities. Helpers that they lack stay out."""

    def __init__(
        self, model: PanelModel, panels: Panels, seed: int = 0, times: Array | None = None
    ) -> None:
        """`times` are the numbers of the panels' rows, if they are parts of others."""
        self.model, self._panels = model, panels
        self._given: dict[str, Conditioned] = {}
        self._keys: dict[str, list[str]] = {}
        self._directions: dict[str, Direction] = {}
        for name, own in _matched(model, list(panels)).items():
            with about(name, len(panels)):
                members = _members(own, panels[name], own in model.directions)
                for key, part in members.items():
                    self._given[key] = Conditioned.of(
                        model.members.get(key, model), part, seed, times
                    )
            self._keys[name] = list(members)
            if own in model.directions:
                self._directions[name] = model.directions[own]
        given = self._given  # with `self` in the cache, only the garbage collector could free it
        self._anomalies = cache(
            lambda key, places: given[key].anomalies(places, checking_settings(seed))
        )

    def members(self, name: str) -> list[Conditioned]:
        return [self._given[key] for key in self._keys[name]]

    @property
    def given(self) -> Mapping[str, Conditioned]:
        """By the name of each member. A model without members has that of its quantity."""
        return self._given

    def _guide(self, given: Conditioned, places: Places | None) -> Guide | None:
        help = given.model.help
        if not (helpers := [key for key in (help.weights if help else ()) if key in self._given]):
            return None
        with progress.stage("Estimating the quantities that help", timed_as="means"):
            own = {
                k: _moved(self._anomalies(k, None), self._given[k].panel, given.panel)
                for k in helpers
            }
            wanted = own if places is None else {key: self._at(key, places) for key in helpers}
        return Guide(help.summed(own)[0], *help.summed(wanted))

    def _at(self, key: str, places: Places) -> Anomalies:
        """A helper's anomalies at other `places`. Without coordinates, those are among its own."""
        if places.axes:
            return self._anomalies(key, places)
        return _moved(self._anomalies(key, None), self._given[key].panel, places)

    def combined(self, name: str, parts: list[Marginals], ahead: bool) -> Prediction:
        """From the estimates of a quantity's `members`."""
        report = worst([part.report for part in parts])
        if direction := self._directions.get(name):
            return Prediction(*direction.combined(parts), 1.0, direction.distribution(), report)
        ((mean, variance, _, widths),) = parts
        return Prediction(mean, variance, widths, self.members(name)[0].distribution(ahead), report)

    def predict(
        self, name: str, places: Places | None = None, steps: int = 0, leave_out: bool = False
    ) -> Prediction:
        """Other quantities never judge a reading. In a forecast they make up for recent gaps."""
        parts = []
        for key, given in zip(self._keys[name], self.members(name), strict=True):
            with about(key, len(self._given)):
                if not leave_out:
                    given.require_known(places)
                guide = None if leave_out else self._guide(given, None if steps else places)
                parts.append(given.estimate(given.wanted(places, steps), None, leave_out, guide))
        return self.combined(name, parts, bool(steps))

    def validation(self, name: str, as_learnt: bool) -> Validation | None:
        """If the model was just learnt from these panels, that has hidden cells of them already."""
        members, direction = self.members(name), self._directions.get(name)
        if as_learnt:
            return (direction or members[0].model).validation
        trials = [given.trial(self._guide(given, None)) for given in members]
        if not (found := [trial for trial in trials if trial is not None]):
            return None
        return direction.validated(found) if direction else found[0].validation()

    def notes(self, name: str, places: Places | None = None) -> list[str]:
        """What applying the model assumes."""
        members = self.members(name)
        notes = [note for each in members for note in each.model.notes(each.panel, places)]
        if name in self._directions:
            notes.append(
                f"{name} is taken for a direction in degrees. An interval runs clockwise from "
                "its lower end to its upper one. If it is none, pass `transform='none'`."
            )
        helpers = [key for each in members if each.model.help for key in each.model.help.weights]
        if lacking := [key for key in dict.fromkeys(helpers) if key not in self._given]:
            notes.append(
                f"{name} was learnt with the help of {', '.join(lacking)}, which these data lack."
            )
        return list(dict.fromkeys(notes))


def _matched(model: PanelModel, names: list[str]) -> dict[str, str]:
    """For each of the panels' `names`, the model's. A model of one serves under any name."""
    own = model.quantities
    if len(names) == 1 and len(own) < 2:
        return {names[0]: (own or names)[0]}
    if unknown := [name for name in names if name not in own]:
        learnt = f"has the quantities {', '.join(own)}" if len(own) > 1 else "is of one quantity"
        raise ValueError(
            f"The model {learnt}, and knows nothing of {unknown[-1]}. "
            "Learn it with these `quantities`."
        )
    return dict(zip(names, names, strict=True))


def part_for(model: PanelModel, name: str) -> PanelModel:
    """The whole `model`, unless that has other quantities too. The part is without their help."""
    if len(model.quantities) < 2:
        return model
    if _matched(model, [name])[name] not in model.directions:
        return replace(model.members[name], help=None)
    members = {k: replace(model.members[k], help=None) for k in directions.component_names(name)}
    first = next(iter(members.values()))
    return replace(first, members=members, directions={name: model.directions[name]})


def sentences_on(model: PanelModel, names: Iterable[str]) -> Iterator[str]:
    """What other quantities and covariates were worth to the quantities with these `names`."""
    own = _matched(model, list(names)).values()
    keys = [
        k for n in own for k in (directions.component_names(n) if n in model.directions else [n])
    ]
    members = {key: model.members[key] for key in keys} if model.members else {"": model}
    several, helped = len(own) > 1, []
    for key, member in members.items():
        for sentence in member.encoding.effects.sentences(member.transform):
            yield f"For {key}: {sentence}" if key else sentence
        if several and member.help:
            helped.append(key)
            helpers = sorted(member.help.shares, key=member.help.shares.__getitem__, reverse=True)
            yield (
                f"With the help of {', '.join(helpers)}, the error of {key} in hidden gaps is "
                f"lower by {member.help.gain:.0%}."
            )
    if several and (alone := [key for key in members if key not in helped]):
        yield f"No other quantity clearly helps with {', '.join(alone)}."
