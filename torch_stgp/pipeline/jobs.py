"""Fit, fill and forecast, from whatever holds a panel."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy
from scipy.special import ndtri

from torch_stgp.data.aligning import columns_in, taken
from torch_stgp.data.maps import regular_grid
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.data.reading import is_xarray
from torch_stgp.data.tables.station_lists import read_places
from torch_stgp.pipeline.effects import Effects
from torch_stgp.pipeline.estimates import Estimates, JointEstimates, quantile_names
from torch_stgp.pipeline.geometries.stations import same_stations
from torch_stgp.pipeline.inputs import (
    holds_panels,
    until_last_reading,
    with_covariates_from,
    with_other_nodes,
)
from torch_stgp.pipeline.joint import Joint, Prediction, part_for, sentences_on
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.preparing import Learning, Model, Names, Prepared, prepare, unlearnt
from torch_stgp.pipeline.validation import ValidationWarning
from torch_stgp.support.progress import job

Array = numpy.ndarray


def fit(
    data: Any,
    *,
    stations: Any = None,
    quantities: Names = None,
    covariates: Names = None,
    **learning: Unpack[Learning],
) -> PanelModel:
    """Learn the default model from a table or a file, as `stgp fit` does.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        stations: A table of the stations' ids and coordinates, or its file, if `data` has none.
        quantities: As in `fill`.
        covariates: As in `fill`.
        **learning: The options of `PanelModel.fit`, such as `transform`, `bounds` and `device`.

    Returns:
        A model to pass as `model` to the other jobs, or to save.

    Raises:
        ValueError: If the data cannot be read as one panel, an option is wrong, or the job would
            not fit in memory.
        torch.OutOfMemoryError: If it would not fit on the GPU.

    Warns:
        LongJobWarning: If it may take an hour or more.
    """
    prepared = prepare(data, stations, quantities, covariates, None, learning)
    prepared.plan()
    return prepared.fitted()


def fill(
    data: Any,
    *,
    model: Model = None,
    at: Any = None,
    grid: float | None = None,
    stations: Any = None,
    quantities: Names = None,
    covariates: Names = None,
    quantiles: Sequence[float] = (),
    **learning: Unpack[Learning],
) -> Any:
    """Estimate the quantity at every time of the data, as `stgp fill` does.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes. For several
            quantities it may also be a dictionary of panels, by name.
        model: A `PanelModel` or its file. Without one, the default model is learnt from `data`.
        at: A table of ids and coordinates, or its file: the places to estimate at. By default they
            are the data's own.
        grid: Instead of `at`, the step of a regular map around the stations, in their coordinates.
        stations: A table of the stations' ids and coordinates, or its file, if `data` has none.
        quantities: Several things to estimate, each with the help of the others: the names of
            columns, of variables, or in a column of names. A `model` of several implies its own.
        covariates: What is known wherever an estimate is wanted, for the mean. Each is a column or
            a variable of `data`, a column of `stations`, or a file. `at` may have them too.
        quantiles: Probabilities. For 0.05, the result also has the field "q0.05".
        **learning: The options of `PanelModel.fit`, such as `transform`, `bounds` and `device`.

    Returns:
        `Estimates` for a `Panel`, a `Dataset` for xarray data, and else a `DataFrame` with a row
        for each time and place. All hold the fields that `Estimates` describes. Several quantities
        come as `JointEstimates` describes, and a dictionary of panels gives one of those.

    Raises:
        ValueError: As `fit` does, or if `model` cannot be applied to these data.

    Warns:
        ValidationWarning: If, on readings that it hid, the fill lost to a simple baseline or its
            intervals were far too narrow.

    Examples:
        >>> from torch_stgp import pipeline
        >>> table = pipeline.fill("dataset:rain", progress=False)
        >>> table[["observed", "filled"]].isna().sum().to_dict()
        {'observed': 634, 'filled': 0}
    """
    prepared = prepare(data, stations, quantities, covariates, model, learning)
    return _like(data, _estimate(prepared, 0, _wanted(prepared, at, grid), quantiles))


def forecast(
    data: Any,
    steps: int,
    *,
    model: Model = None,
    at: Any = None,
    grid: float | None = None,
    stations: Any = None,
    quantities: Names = None,
    covariates: Names = None,
    quantiles: Sequence[float] = (),
    **learning: Unpack[Learning],
) -> Any:
    """Forecast the times after the data, as `stgp forecast` does.

    The other arguments are those of `fill`.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        steps: How many times to forecast, at the data's own step. With covariates, they follow the
            last reading, since later rows may be there for the covariates alone.

    Returns:
        What `fill` returns, for the new times alone and without the field "filled".

    Raises:
        ValueError: As `fill` does, or if `steps` is no positive whole number, or the data have only
            one time.
    """
    if not isinstance(steps, int | numpy.integer) or steps < 1:
        raise ValueError(f"`steps` must be a whole number from 1 up, got {steps!r}.")
    prepared = prepare(data, stations, quantities, covariates, model, learning)
    if prepared.first.covariates:
        prepared = replace(prepared, panels=until_last_reading(prepared.panels))
    if len(prepared.first.times) < 2:
        raise ValueError("A forecast needs at least two times, to know the step.")
    return _like(data, _estimate(prepared, steps, _wanted(prepared, at, grid), quantiles))


def _wanted(prepared: Prepared, at: Any, grid: float | None) -> Any:
    if at is not None and grid is not None:
        raise ValueError("`at` and `grid` both say where to estimate. Leave one out.")
    return at if grid is None else regular_grid(prepared.places, grid)


def _like(data: Any, estimates: Estimates | JointEstimates) -> Any:
    if holds_panels(data):
        return estimates
    return estimates.to_xarray() if is_xarray(data) else estimates.to_pandas()


def _with_places(prepared: Prepared, at: Any, notes: list[str]) -> tuple[Prepared, Places | None]:
    """Also gives the places of `at`, if any."""
    if at is None and (links := prepared.learning.get("graph")):
        panels = {n: with_other_nodes(each, links, notes) for n, each in prepared.panels.items()}
        return replace(prepared, panels=panels, places=next(iter(panels.values()))), None
    if at is None:
        return prepared, None
    axes = prepared.places.axes
    if (places := read_places(at, ReadOptions(), notes, not axes)).axes != axes:
        raise ValueError(f"`at` has the coordinates {places.axes}, but the data have {axes}.")
    return replace(
        prepared, panels=with_covariates_from(prepared.panels, at, ReadOptions())
    ), places


def _checked_times(prepared: Prepared, steps: int, places: Places | None) -> Any:
    """Those of the result. What would stop the job is reported now, before the time is spent."""
    for panel in () if prepared.model else prepared.panels.values():
        unlearnt(panel, prepared.learning).require_known(panel, places or panel)
    first, others = prepared.first, len(places.coordinates) if places else 0
    prepared.plan(len((places or first).coordinates) * steps or others * len(first.times), others)
    try:
        times = first.calendar.following(steps) if steps else first.times
    except (OverflowError, ValueError, NotImplementedError):
        raise ValueError(f"`steps={steps}` reaches beyond the end of the calendar.") from None
    for panel in () if prepared.model else prepared.panels.values():
        for name in (effects := Effects.offered_by(panel)).kinds:
            effects.values(panel, name, times, places or panel)
    return times


def _estimate(
    prepared: Prepared, steps: int, at: Any, quantiles: Sequence[float]
) -> Estimates | JointEstimates:
    levels, shared = quantile_names(quantiles), list[str]()
    prepared, places = _with_places(prepared, at, shared)
    times, model = _checked_times(prepared, steps, places), prepared.fitted()
    joint, parts = Joint(model, prepared.panels, prepared.learning.get("seed", 0)), {}
    for name, panel in prepared.panels.items():
        with job(prepared.learning.get("progress", True)):
            found = joint.predict(name, places, steps)
            validation = None if steps else joint.validation(name, prepared.model is None)
        fields = _output_fields(found, _observed(panel, places, steps), levels, not steps)
        notes = [*dict.fromkeys(shared), *joint.notes(name, places)]
        if places is None and len(panel.coordinates) < len(prepared.places.coordinates):
            columns = columns_in(panel, prepared.places)
            fields = {field: taken(each, columns) for field, each in fields.items()}
            notes.append(f"Where {name} never has a value, it is left empty.")
        for complaint in validation.complaints() if validation else []:
            notes.append(complaint := f"For {name}: {complaint}" if prepared.several else complaint)
            warnings.warn(complaint, ValidationWarning, stacklevel=3)
        quantity = panel.quantity
        if places is not None:  # the bounds of cells are not those of other places
            kept = {n: each for n, each in panel.origin.companions.items() if not each.ndim}
            quantity = quantity._replace(origin=replace(panel.origin, companions=kept))
        parts[name] = Estimates(
            places=places or (prepared.places if prepared.several else panel),
            times=times,
            fields=fields,
            units=panel.units,
            model=part_for(model, name),
            report=found.report,
            notes=(*notes, *(() if prepared.several else sentences_on(model, [name]))),
            quantity=quantity,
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
