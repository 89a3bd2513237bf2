"""What every job does first: read its panels, open any model, and refuse what cannot work."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypedDict

from torch_stgp.data import aligning
from torch_stgp.data.graphs import Links, read_graph
from torch_stgp.data.options import ReadOptions, names_in
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.data.several import file_in
from torch_stgp.learning.geometry import Geometry
from torch_stgp.pipeline import joint
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.directions import ANGLE
from torch_stgp.pipeline.geometries import PlaceEncoding, encoding_for_panel
from torch_stgp.pipeline.geometries.graphs import has_graph
from torch_stgp.pipeline.inputs import as_panels, holds_panels
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.plan import LongJobWarning, checked_device, plan_for

Model = PanelModel | str | os.PathLike[str] | None
Names = Sequence[str] | str | None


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


@dataclass(frozen=True, eq=False)
class Prepared:
    """The `panels` have the same times. All their places are among the `places`."""

    panels: dict[str, Panel]
    places: Places
    model: PanelModel | None
    learning: Learning  # with any graph read
    several: bool  # whether results are wanted by quantity
    samples: Mapping[str, Any] = field(default_factory=dict)  # of larger data, if these are a part

    @property
    def first(self) -> Panel:
        return next(iter(self.panels.values()))

    def plan(self, cells: int = 0, places: int = 0) -> Geometry:
        """As `planned`. Quantities are solved one at a time."""
        return planned(self.first, self._member, self.learning, cells, places, len(self.panels))

    def warning(self, cells: int, places: int) -> str:
        """As `plan`, but it returns the warning of a long job, or else an empty text."""
        return _weighed(self.first, self._member, self.learning, cells, places, len(self.panels))[1]

    @property
    def _member(self) -> PanelModel | None:
        return self.model and next(iter(self.model.members.values()), self.model)

    def fitted(self) -> PanelModel:
        return self.model or joint.learn(self.panels, self.learning, self.samples)


def prepare(
    data: Any, stations: Any, quantities: Names, covariates: Names, model: Model, learning: Learning
) -> Prepared:
    opened = None if model is None else opened_model(model, learning)
    options = ReadOptions(stations=stations, covariates=names_in(covariates, "covariates"))
    if not holds_panels(data):
        options, quantities = to_read(opened, options, quantities)
    panels = as_panels(data, options, quantities)
    several = bool(quantities) or (holds_panels(data) and not isinstance(data, Panel))
    places = aligning.all_places(panels)
    if (graph := learning.get("graph")) is not None:
        learning = {**learning, "graph": read_graph(graph, places.stations)}  # a file is read once
    if opened is not None:
        require_as_learnt(opened, learning)
    linked = has_links(opened, learning)
    if places.grid is None and (places.axes or linked):  # each quantity is wanted at all stations
        panels = {name: aligning.at_places(each, places) for name, each in panels.items()}
    return Prepared(panels, places, opened, learning, several)


def has_links(model: PanelModel | None, learning: Learning) -> bool:
    """Whether the stations are on a graph."""
    edges = model and model.encoding.record().get("edges")
    return learning.get("graph") is not None or edges is not None


def to_read(
    model: PanelModel | None, options: ReadOptions, quantities: Names
) -> tuple[ReadOptions, Names]:
    """With the quantities and the covariates that a `model` has, unless others are named."""
    if model is None:
        return options, quantities
    if len(model.quantities) > 1 and not (quantities or options.value or options.element):
        quantities = model.quantities
    files = [source for name in options.covariates if (source := file_in(name))]
    if any(name is None and Path(path).stem not in model.covariates for path, name in files):
        return options, quantities  # only reading them can tell which covariates those hold
    given = {*options.covariates, *(name or Path(path).stem for path, name in files)}
    needed = [name for name in model.covariates if name not in given]
    return replace(options, covariates=[*options.covariates, *needed]), quantities


def opened_model(model: PanelModel | str | os.PathLike[str], learning: Learning) -> PanelModel:
    """On the device and with the bounds that are asked for. The given one stays as it is."""
    if not isinstance(model, PanelModel):
        model = PanelModel.load(model, learning.get("device", "cpu"))
    members = {
        name: opened_model(each, _for_member(model, name, learning))
        for name, each in model.members.items()
    }
    if members:
        return replace(next(iter(members.values())), members=members, directions=model.directions)
    if "device" in learning:
        device = model.gp.raw_noise.new_empty(0, device=checked_device(learning["device"])).device
        if device != model.gp.raw_noise.device:
            model = replace(model, gp=copy.deepcopy(model.gp).to(device))
    bounds = learning.get("bounds")
    return model if bounds is None else replace(model, bounds=list(Bounds.checked(bounds)))


def _for_member(model: PanelModel, name: str, learning: Learning) -> Learning:
    """A cosine or a sine takes no bounds."""
    return learning if name in model.quantities else {**learning, "bounds": None}


def require_as_learnt(model: PanelModel, learning: Learning) -> None:
    plain = [model.members[name] for name in model.quantities if name in model.members]
    transforms = {each.transform for each in plain} | (
        {ANGLE} if model.directions else {model.transform}
    )
    for name, own in [("transform", transforms), ("basis", {model.basis})]:
        if (given := learning.get(name, "auto")) != "auto" and (other := own - {given}):
            raise ValueError(
                f"The model was fitted with `{name}={min(other)!r}`. Leave the option out."
            )
    if learning.get("period") is not None or learning.get("learn_last") is not None:
        raise ValueError("`period` and `learn_last` are for learning, but a model was given.")
    if (links := learning.get("graph")) and not has_graph(model.encoding.places, links):
        raise ValueError("The model was not learnt with this `graph`. Leave the option out.")


def planned(
    panel: Panel,
    model: PanelModel | None,
    learning: Learning,
    cells: int = 0,
    places: int = 0,
    quantities: int = 1,
) -> Geometry:
    """Refuse at the start a job that cannot fit, and warn of one that takes hours."""
    geometry, warning = _weighed(panel, model, learning, cells, places, quantities)
    if warning:
        warnings.warn(warning, LongJobWarning, stacklevel=7)
    return geometry


def _weighed(
    panel: Panel,
    model: PanelModel | None,
    learning: Learning,
    cells: int,
    places: int,
    quantities: int,
) -> tuple[Geometry, str]:
    """As `planned`, but it returns its warning, which may be empty."""
    device = checked_device(learning.get("device", "cpu"))
    if model is None:
        geometry = unlearnt(panel, learning).geometry(panel)
    else:
        geometry, device = model.encoding.geometry(panel), model.gp.raw_noise.device
    results = quantities * (cells or panel.values.size) if quantities > 1 else cells
    (plan := plan_for(panel, geometry)).require_memory(device, results, places)
    learnt_rows = 0 if model else learning.get("learn_last") or len(panel.times)
    return geometry, plan.warning(learnt_rows, quantities) if device.type == "cpu" else ""


def unlearnt(panel: Panel, learning: Learning) -> PlaceEncoding:
    """As much of the encoding as planning needs, which takes no time."""
    graph = learning.get("graph")
    links: Links | None = None if graph is None else read_graph(graph, panel.stations)
    kind = encoding_for_panel(panel, learning.get("basis", "auto"), links is not None)
    return kind.learnt_from(panel, links) if links or not panel.axes else kind()
