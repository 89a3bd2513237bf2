"""The work on one tile, as a worker does it: read, learn if need be, and estimate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy
import pandas

from torch_stgp.data.aligning import all_places, columns_in
from torch_stgp.data.panel import Panel
from torch_stgp.data.parts.source import Loaded
from torch_stgp.data.places import Places, changed
from torch_stgp.learning.geometry import InCommon
from torch_stgp.pipeline.estimates import Estimates, JointEstimates, quantile_names
from torch_stgp.pipeline.estimating import estimate
from torch_stgp.pipeline.geometries.grids import cells_to_model, in_common
from torch_stgp.pipeline.joint import Joint, sentences_on
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.preparing import Learning, Prepared, opened_model
from torch_stgp.pipeline.tiles.accounts import Account
from torch_stgp.pipeline.tiles.patches import Patch
from torch_stgp.pipeline.tiles.sizes import Budget
from torch_stgp.pipeline.tiles.spans import Span
from torch_stgp.pipeline.tiles.workers import own_device, quietly

_NO_READINGS = (
    "There is no reading of {} within reach. So the estimates there only say how all its readings "
    "are spread."
)

Array = numpy.ndarray
Load = Callable[[Any], Loaded]


class Tile(NamedTuple):
    """Other `places` are those of its patch's targets. Covariates are needed at `later` rows."""

    number: int
    span: Span
    patch: Patch
    places: Places | None = None
    later: int = 0


class Shared(NamedTuple):
    """What is settled before any tile, and the `account` of that. See `Solver`."""

    model: PanelModel | None
    common: Mapping[str, InCommon]
    account: Account


class Solved(NamedTuple):
    """`fields` are (quantities, fields, the span's targets, the patch's targets)."""

    fields: Array
    account: Account
    model: PanelModel | None


@dataclass(frozen=True, eq=False)
class Solver:
    """What all tiles share.

    Attributes:
        learning: The options of `PanelModel.fit`.
        samples: By quantity, values from all the data.
        angles: For each quantity that is a direction, where its range of 360 degrees starts.
        on_images: Whether the places are cells of a lattice. Those share one `model`.
        common: What they also share, for each member of that model.
        alone: Whether one tile has all the data. It then works just as a job without tiles does.
    """

    steps: int
    quantiles: Sequence[float]
    learning: Learning
    samples: Mapping[str, Array]
    angles: Mapping[str, float]
    on_images: bool
    budget: Budget
    model: PanelModel | None
    common: Mapping[str, InCommon]
    alone: bool

    @property
    def fields(self) -> list[str]:
        usual = ["observed", "mean", "sd", "lower", "upper", *["filled"] * (not self.steps)]
        return [*usual, "median", *quantile_names(self.quantiles)]

    def learn(self, load: Load, cells: dict[str, Array], data: Any) -> Shared:
        """The model of all tiles, from these `cells`. One that was given is only tested there."""
        with quietly() as caught:
            prepared = self._prepared(self._modelled(load(data), cells).panels)
            model, scores = prepared.fitted(), {}
            joint = Joint(model, prepared.panels, self.learning.get("seed", 0))
            for name in () if self.steps else prepared.panels:
                scores[name] = joint.validation(name, prepared.model is None)
            notes = list(sentences_on(model, prepared.panels)) * (len(self.samples) > 1)
            common = {key: in_common(each) for key, each in joint.given.items()}
        account = Account.of(notes, caught, scores)
        return Shared(opened_model(model, {"device": "cpu"}), common, account)

    def solve(self, load: Load, tile: Tile, data: Any) -> Solved:
        span, patch, names = tile.span, tile.patch, list(self.samples)
        shape = len(names), len(self.fields), len(span.targets), len(patch.targets)
        fields, notes = numpy.full(shape, numpy.nan), list[str]()
        first: dict[str, Estimates] = {}
        model = None
        with quietly() as caught:
            loaded = self._modelled(load(data), patch.cells, tile.later)
            for columns, found in self._estimates(tile, loaded) if loaded.panels else ():
                parts = _by_name(found, loaded.panels)
                for name, part in parts.items():
                    own = numpy.stack([part.fields[field][span.kept] for field in self.fields])
                    fields[names.index(name)][..., columns.targets] = own[..., columns.estimates]
                first, model, notes = first or parts, found.model, notes + list(found.notes)
        for name in (name for name in names if name not in loaded.panels):
            fields[names.index(name)] = self._spread_of(name)[:, None, None]
            notes += [_NO_READINGS.format(name)] * bool(len(patch.cells[name]))
        for k, name in enumerate(names if tile.places is None else ()):
            fields[k][..., ~numpy.isin(patch.targets, patch.cells[name])] = numpy.nan
        scores = {name: each.validation for name, each in first.items()}
        account = Account.of(notes, caught, scores, [each.report for each in first.values()])
        own_model = None if self.model or not model else opened_model(model, {"device": "cpu"})
        return Solved(fields, account, own_model)

    def _modelled(self, loaded: Loaded, wanted: dict[str, Array], later: int = 0) -> Loaded:
        """At the `wanted` cells, and without the `later` rows or quantities that have no value."""
        kept = Loaded({}, {})
        for name, whole in loaded.panels.items():
            inside, rows = numpy.isin(loaded.cells[name], wanted[name]), len(whole.times) - later
            if numpy.isnan(whole.values[:rows, inside]).all():
                continue
            if self.on_images:
                inside = cells_to_model(whole, inside)
            kept.panels[name] = whole.select(slice(rows), inside)
            kept.cells[name] = loaded.cells[name][inside]
        return kept

    def _prepared(self, panels: dict[str, Panel]) -> Prepared:
        learning: Learning = {"device": own_device(), **self.learning, "progress": False}
        model, places = self.model and opened_model(self.model, learning), all_places(panels)
        model = model and _with_common(model, self.common)
        samples = {} if self.alone else self.samples
        return Prepared(panels, places, model, learning, len(self.samples) > 1, samples)

    def _estimates(self, tile: Tile, loaded: Loaded) -> Iterator[tuple["_Columns", Any]]:
        """Other places take memory of their own, so they go a batch at a time."""
        prepared, tested = self._prepared(loaded.panels), not self.on_images
        if (places := tile.places) is None:
            found = estimate(prepared, self.steps, None, self.quantiles, tested)
            cells = _cells_of(prepared, loaded)
            estimates = pandas.Index(cells).get_indexer(pandas.Index(tile.patch.targets))
            yield _Columns(estimates >= 0, estimates[estimates >= 0]), found
            return
        stations = 0 if self.on_images else len(prepared.places.coordinates)
        size = self.budget.targets(stations, self.steps or len(tile.span.rows))
        for start in range(0, len(places.coordinates), size):
            batch = changed(places, **places.columns(targets := slice(start, start + size)))
            found = estimate(prepared, self.steps, batch, self.quantiles, tested and not start)
            yield _Columns(targets, slice(None)), found
            prepared = replace(prepared, model=found.model)

    def _spread_of(self, name: str) -> Array:
        """The `fields` of a place that nothing is known of."""
        values, centre = self.samples[name], 0.0
        if name in self.angles:
            centre = numpy.angle(numpy.exp(1j * numpy.radians(values)).sum(), deg=True)
            values = (values - centre + 180) % 360 - 180
        levels = {"lower": 0.025, "upper": 0.975, "median": 0.5, **quantile_names(self.quantiles)}
        found = {field: centre + numpy.quantile(values, level) for field, level in levels.items()}
        found |= dict.fromkeys(["mean", "filled"], centre + values.mean())
        found |= {"observed": numpy.nan, "sd": values.std()}
        return numpy.array([found[field] for field in self.fields])


class _Columns(NamedTuple):
    """Some of a patch's `targets`, and the columns of the `estimates` that belong to them."""

    targets: Any
    estimates: Any


def _with_common(model: PanelModel, common: Mapping[str, InCommon]) -> PanelModel:
    def told(member: PanelModel, own: InCommon | None) -> PanelModel:
        choices: Any = {**(member.choices or {}), "tiles": own}
        return member if own is None else replace(member, choices=choices)

    if not model.members:
        return told(model, next(iter(common.values()), None))
    return replace(
        model, members={k: told(each, common.get(k)) for k, each in model.members.items()}
    )


def _by_name(found: Any, panels: dict[str, Panel]) -> dict[str, Estimates]:
    return dict(found) if isinstance(found, JointEstimates) else dict.fromkeys(panels, found)


def _cells_of(prepared: Prepared, loaded: Loaded) -> Array:
    """Of the places that any quantity has."""
    cells = numpy.empty(len(prepared.places.coordinates), int)
    for name, panel in loaded.panels.items():
        columns = columns_in(panel, prepared.places)
        cells[columns >= 0] = loaded.cells[name][columns[columns >= 0]]
    return cells
