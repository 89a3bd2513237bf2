"""Fit, fill and forecast, from whatever holds a panel."""

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy
import torch

from torch_stgp.data.graphs import Links, read_graph
from torch_stgp.data.maps import regular_grid
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.data.tables.station_lists import read_places
from torch_stgp.learning.geometry import Geometry
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.estimates import Estimates
from torch_stgp.pipeline.geometries import PlaceEncoding, encoding_for_panel
from torch_stgp.pipeline.geometries.graphs import has_graph
from torch_stgp.pipeline.geometries.stations import same_stations
from torch_stgp.pipeline.inputs import as_panel, is_xarray, with_other_nodes
from torch_stgp.pipeline.panel_model import PanelModel, checked_device
from torch_stgp.pipeline.plan import plan_for
from torch_stgp.pipeline.validation import Validation, ValidationWarning
from torch_stgp.support.progress import job

Model = PanelModel | str | os.PathLike[str] | None


class Learning(TypedDict, total=False):
    """The options of `PanelModel.fit`."""

    transform: str
    bounds: Sequence[float | None] | None
    period: float | None
    learn_last: int | None
    basis: str
    device: str
    seed: int
    progress: bool
    graph: Any


def fit(data: Any, *, stations: Any = None, **learning: Unpack[Learning]) -> PanelModel:
    """Learn the default model from a table or a file, as `stgp fit` does.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        stations: A table of the stations' ids and coordinates, or its file, if `data` has none.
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
    panel = as_panel(data, stations)
    planned(panel, None, learning)
    return PanelModel.fit(panel, **learning)


def fill(
    data: Any,
    *,
    model: Model = None,
    at: Any = None,
    grid: float | None = None,
    stations: Any = None,
    **learning: Unpack[Learning],
) -> Any:
    """Estimate the quantity at every time of the data, as `stgp fill` does.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        model: A `PanelModel` or its file. Without one, the default model is learnt from `data`.
        at: A table of ids and coordinates, or its file: the places to estimate at. By default they
            are the data's own.
        grid: Instead of `at`, the step of a regular map around the stations, in their coordinates.
        stations: A table of the stations' ids and coordinates, or its file, if `data` has none.
        **learning: The options of `PanelModel.fit`, such as `transform`, `bounds` and `device`.

    Returns:
        `Estimates` for a `Panel`, a `Dataset` for xarray data, and else a `DataFrame` with a row
        for each time and place. All hold the fields that `Estimates` describes.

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
    panel = as_panel(data, stations)
    return _like(data, _estimate(panel, 0, model, _wanted(panel, at, grid), learning))


def forecast(
    data: Any,
    steps: int,
    *,
    model: Model = None,
    at: Any = None,
    grid: float | None = None,
    stations: Any = None,
    **learning: Unpack[Learning],
) -> Any:
    """Forecast the times after the data, as `stgp forecast` does.

    The other arguments are those of `fill`.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        steps: How many times to forecast, at the data's own step.

    Returns:
        What `fill` returns, for the new times alone and without the field "filled".

    Raises:
        ValueError: As `fill` does, or if `steps` is no positive whole number, or the data have only
            one time.
    """
    if not isinstance(steps, int | numpy.integer) or steps < 1:
        raise ValueError(f"`steps` must be a whole number from 1 up, got {steps!r}.")
    panel = as_panel(data, stations)
    if len(panel.times) < 2:
        raise ValueError("A forecast needs at least two times, to know the step.")
    return _like(data, _estimate(panel, steps, model, _wanted(panel, at, grid), learning))


def _wanted(panel: Panel, at: Any, grid: float | None) -> Any:
    if at is not None and grid is not None:
        raise ValueError("`at` and `grid` both say where to estimate. Leave one out.")
    return at if grid is None else regular_grid(panel, grid)


def _like(data: Any, estimates: Estimates) -> Any:
    if isinstance(data, Panel):
        return estimates
    return estimates.to_xarray() if is_xarray(data) else estimates.to_pandas()


def planned(
    panel: Panel, model: Model, learning: Learning, cells: int = 0, places: int = 0
) -> Geometry:
    """Refuse at the start a job that cannot fit, and warn of one that takes hours."""
    device = checked_device(learning.get("device", "cpu"))
    if model is None:
        geometry = _unlearnt(panel, learning).geometry(panel)
    else:
        fitted = model_for(panel, model, learning)
        geometry, device = fitted.encoding.geometry(panel), fitted.gp.raw_noise.device
    (plan := plan_for(panel, geometry)).require_memory(device, cells, places)
    if device.type == "cpu":
        plan.warn_if_long(0 if model else learning.get("learn_last") or len(panel.times))
    return geometry


def _unlearnt(panel: Panel, learning: Learning) -> PlaceEncoding:
    """As much of the encoding as planning needs, which takes no time."""
    links = _links(panel, learning)
    kind = encoding_for_panel(panel, learning.get("basis", "auto"), links is not None)
    return kind.learnt_from(panel, links) if links or not panel.axes else kind()


def _links(panel: Panel, learning: Learning) -> Links | None:
    graph = learning.get("graph")
    return None if graph is None else read_graph(graph, panel.stations)


def model_for(panel: Panel, model: Model, learning: Learning) -> PanelModel:
    if model is None:
        return PanelModel.fit(panel, **learning)
    if not isinstance(model, PanelModel):
        model = PanelModel.load(model, learning.get("device", "cpu"))
    elif "device" in learning:
        device = torch.empty(0, device=checked_device(learning["device"])).device  # with its index
        if device != model.gp.raw_noise.device:
            model = replace(model, gp=copy.deepcopy(model.gp).to(device))
    for name, own in [("transform", model.transform), ("basis", model.basis)]:
        if learning.get(name, "auto") not in ("auto", own):
            raise ValueError(f"The model was fitted with `{name}={own!r}`. Leave the option out.")
    if learning.get("period") is not None or learning.get("learn_last") is not None:
        raise ValueError("`period` and `learn_last` are for learning, but a model was given.")
    if (links := _links(panel, learning)) and not has_graph(model.encoding.places, links):
        raise ValueError("The model was not learnt with this `graph`. Leave the option out.")
    bounds = learning.get("bounds")
    return model if bounds is None else replace(model, bounds=list(Bounds.checked(bounds)))


def _estimate(panel: Panel, steps: int, model: Model, at: Any, learning: Learning) -> Estimates:
    notes: list[str] = []
    if links := _links(panel, learning):
        learning = {**learning, "graph": links}  # a file is read once
        panel = with_other_nodes(panel, links, notes) if at is None else panel
    places: Places = panel if at is None else read_places(at, ReadOptions(), notes, not panel.axes)
    if places.axes != panel.axes:
        raise ValueError(f"`at` has the coordinates {places.axes}, but the data have {panel.axes}.")
    if model is None:  # before the time is spent
        _unlearnt(panel, learning).require_known(panel, places)
    model = model and model_for(panel, model, learning)  # a file is read once
    others = 0 if at is None else len(places.stations)
    planned(
        panel, model, learning, len(places.stations) * steps or others * len(panel.times), others
    )
    try:
        times = panel.calendar.following(steps) if steps else panel.times
    except (OverflowError, ValueError, NotImplementedError):
        raise ValueError(f"`steps={steps}` reaches beyond the end of the calendar.") from None
    fitted = model_for(panel, model, learning)
    mean, variance, report = fitted.predict(
        panel,
        None if at is None else places,
        steps,
        learning.get("seed", 0),
        learning.get("progress", True),
    )

    observed = numpy.full(mean.shape, numpy.nan) if steps or at is not None else panel.values
    if at is not None and not steps:  # a place that is a station has its values
        column = same_stations(panel, places)
        observed[:, column >= 0] = panel.values[:, column[column >= 0]]
    transform = fitted.transform_of(panel.values)
    fields = {"observed": observed, **transform.summarise(mean, variance)._asdict()}
    if not steps:
        fields["filled"] = numpy.where(numpy.isnan(observed), fields["mean"], observed)
    fields["median"] = transform.quantile(mean, variance, 0.0)
    notes += fitted.notes(panel, None if at is None else places)
    validation = None if steps else _validation(fitted, panel, model is None, learning)
    for complaint in validation.complaints() if validation else []:
        notes.append(complaint)
        warnings.warn(complaint, ValidationWarning, stacklevel=3)
    quantity = panel.quantity
    if at is not None:  # the bounds of cells are not those of other places
        kept = {n: each for n, each in panel.origin.companions.items() if not each.ndim}
        quantity = quantity._replace(origin=replace(panel.origin, companions=kept))
    return Estimates(
        places, times, fields, panel.units, fitted, report, tuple(notes), quantity, validation
    )


def _validation(
    model: PanelModel, panel: Panel, just_learnt: bool, learning: Learning
) -> Validation | None:
    """Learning has hidden cells of this panel already, unless its model is the simple one."""
    if just_learnt and model.validation is not None:
        return model.validation
    with job(learning.get("progress", True)):
        return model.validate(panel, learning.get("seed", 0))
