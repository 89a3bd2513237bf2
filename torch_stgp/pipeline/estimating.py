"""From prepared panels to their `Estimates`, as one whole."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy
import pandas
from scipy.special import ndtri

from torch_stgp.data.aligning import columns_in, taken
from torch_stgp.data.calendar import Calendar
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Quantity
from torch_stgp.data.tables.station_lists import read_places
from torch_stgp.pipeline.effects import Effects
from torch_stgp.pipeline.estimates import Estimates, JointEstimates, quantile_names
from torch_stgp.pipeline.geometries.stations import same_stations
from torch_stgp.pipeline.inputs import (
    with_covariates_from,
    with_other_nodes,
)
from torch_stgp.pipeline.joint import Joint, Prediction, part_for, sentences_on
from torch_stgp.pipeline.preparing import Prepared, unlearnt
from torch_stgp.pipeline.validation import ValidationWarning
from torch_stgp.support.progress import job

Array = numpy.ndarray


def _with_places(prepared: Prepared, at: Any, notes: list[str]) -> tuple[Prepared, Places | None]:
    """Also gives the places of `at`, if any."""
    if at is None and (links := prepared.learning.get("graph")):
        panels = {n: with_other_nodes(each, links, notes) for n, each in prepared.panels.items()}
        return replace(prepared, panels=panels, places=next(iter(panels.values()))), None
    if at is None:
        return prepared, None
    places = places_at(at, prepared.places, notes)
    return replace(
        prepared, panels=with_covariates_from(prepared.panels, at, ReadOptions())
    ), places


def sizes_of(prepared: Prepared, steps: int, places: Places | None) -> tuple[int, int]:
    """The cells that are wanted beyond the data's own, and the other places."""
    first, others = prepared.first, len(places.coordinates) if places else 0
    return len((places or first).coordinates) * steps or others * len(first.times), others


def wanted_times(calendar: Calendar, steps: int) -> pandas.Index:
    try:
        return calendar.following(steps) if steps else calendar.times
    except (OverflowError, ValueError, NotImplementedError):
        raise ValueError(f"`steps={steps}` reaches beyond the end of the calendar.") from None


def places_at(at: Any, own: Places, notes: list[str]) -> Places:
    if (places := read_places(at, ReadOptions(), notes, not own.axes)).axes != own.axes:
        raise ValueError(f"`at` has the coordinates {places.axes}, but the data have {own.axes}.")
    return places


def elsewhere(quantity: Quantity) -> Quantity:
    """For other places, whose cells have other bounds."""
    kept = {name: each for name, each in quantity.origin.companions.items() if not each.ndim}
    return quantity._replace(origin=replace(quantity.origin, companions=kept))


def _checked_times(prepared: Prepared, steps: int, places: Places | None) -> Any:
    """Those of the result. What would stop the job is reported now, before the time is spent."""
    for panel in () if prepared.model else prepared.panels.values():
        unlearnt(panel, prepared.learning).require_known(panel, places or panel)
    prepared.plan(*sizes_of(prepared, steps, places))
    times = wanted_times(prepared.first.calendar, steps)
    for panel in () if prepared.model else prepared.panels.values():
        for name in (effects := Effects.offered_by(panel)).kinds:
            effects.values(panel, name, times, places or panel)
    return times


def estimate(
    prepared: Prepared, steps: int, at: Any, quantiles: Sequence[float], validated: bool = True
) -> Estimates | JointEstimates:
    """So many `steps` ahead, or with 0 at the data's own times. Only those can be `validated`."""
    levels, shared = quantile_names(quantiles), list[str]()
    prepared, places = _with_places(prepared, at, shared)
    times, model = _checked_times(prepared, steps, places), prepared.fitted()
    joint, parts = Joint(model, prepared.panels, prepared.learning.get("seed", 0)), {}
    for name, panel in prepared.panels.items():
        with job(prepared.learning.get("progress", True)):
            found = joint.predict(name, places, steps)
            tested = validated and not steps
            validation = joint.validation(name, prepared.model is None) if tested else None
        fields = _output_fields(found, _observed(panel, places, steps), levels, not steps)
        notes = [*dict.fromkeys(shared), *joint.notes(name, places)]
        if places is None and len(panel.coordinates) < len(prepared.places.coordinates):
            columns = columns_in(panel, prepared.places)
            fields = {field: taken(each, columns) for field, each in fields.items()}
            notes.append(f"Where {name} never has a value, it is left empty.")
        for complaint in validation.complaints() if validation else []:
            notes.append(complaint := f"For {name}: {complaint}" if prepared.several else complaint)
            warnings.warn(complaint, ValidationWarning, stacklevel=4)
        parts[name] = Estimates(
            places=places or (prepared.places if prepared.several else panel),
            times=times,
            fields=fields,
            units=panel.units,
            model=part_for(model, name),
            report=found.report,
            notes=(*notes, *(() if prepared.several else sentences_on(model, [name]))),
            quantity=panel.quantity if places is None else elsewhere(panel.quantity),
            validation=validation,
        )
    if not prepared.several:
        return parts.popitem()[1]
    return JointEstimates(parts, model, tuple(sentences_on(model, parts)))


def _observed(panel: Panel, places: Places | None, steps: int) -> Array:
    """A place that is a station has its values."""
    if steps:
        return numpy.full((steps, len((places or panel).coordinates)), numpy.nan)
    return panel.values if places is None else taken(panel.values, same_stations(panel, places))


def _output_fields(
    found: Prediction, observed: Array, levels: dict[str, float], filled: bool
) -> dict[str, Array]:
    mean, variance, widths, distribution, _ = found
    fields = {"observed": observed, **distribution.summarise(mean, variance, widths)._asdict()}
    if filled:
        fields["filled"] = numpy.where(numpy.isnan(observed), fields["mean"], observed)
    for name, level in {"median": 0.5, **levels}.items():
        fields[name] = distribution.quantile(mean, variance, ndtri(level), widths)
    return fields
