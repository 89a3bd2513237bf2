"""A job in tiles: what is asked, what is settled before any tile, and the tiles themselves."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import ge
from typing import Any, NamedTuple

import numpy
import pandas
from scipy.spatial import KDTree

from torch_stgp.data.assembly.assemble import note_on_empty_cells
from torch_stgp.data.calendar import Calendar
from torch_stgp.data.parts.source import Source, Window, cells_in, cells_of, joined_axes, shape_of
from torch_stgp.data.places import Places, changed
from torch_stgp.data.readings import Quantity
from torch_stgp.learning.grids.stack import best_seen, learning_area
from torch_stgp.pipeline.directions import is_direction
from torch_stgp.pipeline.estimates import quantile_names
from torch_stgp.pipeline.estimating import elsewhere, wanted_times
from torch_stgp.pipeline.geometries import takes_images
from torch_stgp.pipeline.geometries.motion import cells_per_step
from torch_stgp.pipeline.geometries.stations import locations_of
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.preparing import Learning, opened_model, require_as_learnt
from torch_stgp.pipeline.tiles import patches, sizes, spans
from torch_stgp.pipeline.tiles.accounts import Account, kind_of
from torch_stgp.pipeline.tiles.blending import Blender, Chunk, Chunks, Piece
from torch_stgp.pipeline.tiles.solving import Load, Shared, Solver, Tile
from torch_stgp.pipeline.tiles.survey import Survey
from torch_stgp.pipeline.tiles.workers import Call, results_of
from torch_stgp.support import progress
from torch_stgp.support.figures import by_quantity

_CHUNK = 500_000  # cells of the output, where its chunks cannot be the cores of the tiles
_STEPS_OF_MOTION, _WIDEST_HALO = 4, 48  # a halo is as wide as a field travels in so many steps

Array = numpy.ndarray


@dataclass(frozen=True, eq=False)
class Request:
    """What is asked of a `source`. The fields are the arguments of `pipeline.forecast`.

    Attributes:
        steps: 0 for a fill.
        several: Whether results are wanted by quantity.
        memory: Of each worker, in bytes.
        tile: The most places in a core, if that was given.
    """

    source: Source
    steps: int
    at: Places | None
    quantiles: Sequence[float]
    model: PanelModel | None
    learning: Learning
    several: bool
    memory: int
    tile: int | None

    def __post_init__(self) -> None:
        """What would stop every tile is reported now."""
        if unknown := set(self.learning) - set(Learning.__annotations__):
            raise TypeError(f"There is no option {min(unknown)!r}.")
        quantile_names(self.quantiles)
        if self.model is not None:
            require_as_learnt(self.model, self.learning)


class Done(NamedTuple):
    """The work of a tile. It has a `model` if it has learnt its own."""

    number: int
    pieces: dict[Chunk, Piece]
    account: Account
    model: PanelModel | None


class Reach(NamedTuple):
    """The `chunks` that a tile has a part in, and its `cost`, in cells that it models."""

    chunks: list[Chunk]
    cost: int


@dataclass(frozen=True, eq=False)
class Job:
    """Nothing about it depends on the number of workers."""

    request: Request
    survey: Survey
    shared: Shared

    @property
    def model(self) -> PanelModel | None:
        """That of all tiles, unless each learns its own."""
        return self.shared.model

    @classmethod
    def surveyed(cls, request: Request, survey: Survey) -> "Job":
        """The values are checked now, as reading them whole would have."""
        source, notes = request.source, {}
        for name, sample, counts in zip(
            source.outline.quantities, survey.samples, survey.counts, strict=True
        ):
            if not len(sample):
                raise ValueError(f"There is no value of {name} to work with: every one is missing.")
            empty = 0 if source.fill_empty else int((counts == 0).sum())
            notes[name] = source.check(name, sample) + [note_on_empty_cells(empty)] * bool(empty)
        of_blocks = {kind_of(note): note for note in survey.notes}
        for note in source.outline.notes:
            of_blocks.pop(kind_of(note), None)
        said = [*by_quantity(notes), *(f"In one part of the data: {n}" for n in of_blocks.values())]
        model = request.model and opened_model(request.model, {"device": "cpu"})
        return cls(request, survey, Shared(model, {}, Account.of(said, [], {})))

    def with_model(self, client: Any) -> "Job":
        """Images share one, which is learnt where they are best seen. Stations learn their own."""
        with progress.task():
            if not self._on_images:
                return self
            progress.reached(0.0, "learning")
            rows, window = self._block_to_learn_from()
            cells = cells_in(window, self.request.source.outline.shape)
            own = {name: cells[mask[cells]] for name, mask in self._wanted.items()}
            load, data = self.request.source.part(rows, window)
            call = Call(partial(self.solver.learn, load, own), data)
            ((model, common, account),) = results_of(client, [call])
        account = account._replace(notes=self.shared.account.notes + account.notes)
        return replace(self, shared=Shared(model, common, account))

    def _block_to_learn_from(self) -> tuple[Array, Window]:
        """The last rows with values, in the window where every quantity is best seen."""
        counts, budget = self.survey.counts.clip(0), self._budget._replace(learning=True, steps=0)
        longest = max(2, budget.images(min(sizes.LEAST_AREA, len(counts[0]))))
        rows = self._rows_read[-min(longest, self.request.learning.get("learn_last") or longest) :]
        area = min(learning_area(len(rows)), budget.area(len(rows)))
        if rows[-1] - rows[0] < longest:  # empty ones show the step, and cost little
            rows = numpy.arange(rows[0], rows[-1] + 1)
        shape = self.request.source.outline.shape
        scores = (counts.min(0) * len(counts) + counts.max(0)).reshape(shape)
        box = [
            slice(each.min(), each.max() + 1) for each in self.own_cells.reshape(shape).nonzero()
        ]
        best = best_seen(scores[tuple(box)], area)
        return rows, tuple(each.start + numpy.r_[own] for each, own in zip(box, best, strict=True))

    @property
    def _rows_read(self) -> Array:
        return numpy.flatnonzero(self.survey.read)

    @cached_property
    def _seen(self) -> dict[str, Array]:
        return dict(
            zip(self.request.source.outline.quantities, self.survey.counts > 0, strict=True)
        )

    @cached_property
    def _wanted(self) -> dict[str, Array]:
        if not self.request.source.fill_empty:
            return self._seen
        return dict(zip(self._seen, self.survey.counts >= 0, strict=True))

    @cached_property
    def own_cells(self) -> Array:
        """Whether any quantity is estimated there, unless other places are wanted."""
        return numpy.any(list(self._wanted.values()), 0)

    @cached_property
    def _on_images(self) -> bool:
        request = self.request
        basis = request.model.basis if request.model else request.learning.get("basis", "auto")
        return len(request.source.outline.shape) == 2 and takes_images(self.own_cells.sum(), basis)

    @cached_property
    def _speed(self) -> float:
        """Of the fastest field, in cells for each step."""
        models = [] if self.model is None else (self.model.members.values() or [self.model])
        speeds = [cells_per_step(each.gp, each.encoding.time.time_step) for each in models]
        return max(speeds, default=0.0)

    @cached_property
    def _budget(self) -> sizes.Budget:
        request, fields = self.request, 8 + len(quantile_names(self.request.quantiles))
        members = len(self._seen) + len(self._angles)
        return sizes.Budget(request.memory, members, fields, request.steps, self._speed > 0)

    @cached_property
    def _samples(self) -> dict[str, Array]:
        return dict(zip(self._seen, self.survey.samples, strict=True))

    @cached_property
    def _angles(self) -> dict[str, float]:
        model, transform = self.request.model, self.request.learning.get("transform", "auto")
        quantities = self.request.source.outline.quantities
        if model is None:
            found = [
                n for n, s in self._samples.items() if is_direction(quantities[n], s, transform)
            ]
        else:  # a model of one quantity serves under any name
            alone = len(model.quantities) == 1 and bool(model.directions)
            found = [name for name in quantities if alone or name in model.directions]
        return {name: -180.0 * (self._samples[name][0] < 0) for name in found}

    @cached_property
    def solver(self) -> Solver:
        request, whole = self.request, (len(self._record), self.own_cells.sum())
        learning: Any = dict(request.learning)
        if self._on_images:
            learning["basis"] = "lattice"
        return Solver(
            steps=request.steps,
            quantiles=request.quantiles,
            learning=learning,
            samples={name: _thinned(each) for name, each in self._samples.items()},
            angles=self._angles,
            on_images=self._on_images,
            budget=self._budget,
            model=self.model,
            common=self.shared.common,
            alone=not self._on_images and all(map(ge, self._cores, whole)),
        )

    @cached_property
    def _record(self) -> Array:
        """(N,), as the survey's `read`. With covariates, a forecast follows the last reading."""
        trimmed = self.request.steps and self.request.source.has_covariates
        return self.survey.read[: self._rows_read[-1] + 1] if trimmed else self.survey.read

    @cached_property
    def times(self) -> pandas.Index:
        """Of the output."""
        own = self.request.source.outline.times[: len(self._record)]
        if self.request.steps and len(own) < 2:
            raise ValueError("A forecast needs at least two times, to know the step.")
        return wanted_times(Calendar.of(own), self.request.steps)

    @property
    def places(self) -> Places:
        """Of the output. Of the data's own grid, they need have no more than its `grid`."""
        return self.request.at or self.request.source.outline.places

    @property
    def quantities(self) -> dict[str, Quantity]:
        own = self.request.source.outline.quantities
        return {n: each if self.request.at is None else elsewhere(each) for n, each in own.items()}

    @property
    def _halo(self) -> int:
        return int(numpy.clip(_STEPS_OF_MOTION * self._speed, sizes.HALO, _WIDEST_HALO))

    @cached_property
    def _cores(self) -> tuple[int, ...]:
        """The times in a core; and its sides, or its stations."""
        rows, most, shape = len(self._record), self.request.tile, self.request.source.outline.shape
        if self._on_images:
            return self._budget.cores_of_grid(rows, shape, self._halo, most)
        return self._budget.cores_of_stations(rows, int(self.own_cells.sum()), most)

    @cached_property
    def spans(self) -> list[spans.Span]:
        distant = sizes.DISTANT_ROWS * (self._on_images and not self._speed)
        if steps := self.request.steps:
            return [spans.span_to_forecast(self._record, self._cores[0], distant, steps)]
        return spans.spans_to_fill(self._record, self._cores[0], distant)

    def _patches(self) -> Iterator[patches.Patch]:
        """They are made anew each time, since together they are larger than an image."""
        outline, at = self.request.source.outline, self.request.at
        if self._on_images:
            cuts = zip(outline.shape, self._cores[1:], joined_axes(outline.places), strict=True)
            axes = [spans.Axis(n, core, self._halo, sizes.BLEND, meet) for n, core, meet in cuts]
            return patches.rectangles(axes, self._wanted, None if at is None else self._nearest)
        others = None if at is None else locations_of(at).numpy()
        return patches.neighbourhoods(
            self._network, self._seen, self._wanted, self._cores[1], others
        )

    @cached_property
    def _network(self) -> patches.Network:
        places, cells = self.request.source.places()
        return patches.Network(
            locations_of(places).numpy(), cells, self.request.source.outline.shape
        )

    @cached_property
    def _nearest(self) -> Array:
        """To each of the other places, of the cells that are estimated."""
        assert self.request.at is not None
        points, cells, _ = self._network
        own = self.own_cells[cells]
        return cells[own][KDTree(points[own]).query(locations_of(self.request.at).numpy())[1]]

    @cached_property
    def _cells_of_others(self) -> Array | None:
        return None if self.request.at is None else cells_of(self.request.at)

    def _output_cells(self, patch: patches.Patch) -> Array:
        others = self._cells_of_others
        return patch.targets if others is None else others[patch.targets]

    @cached_property
    def blender(self) -> Blender:
        shape, rows = shape_of(self.places), self.request.steps or self._cores[0]
        sides: Any = self._cores[1:]
        if self.request.at is not None or not self._on_images:
            sides = [min(n, math.ceil((_CHUNK / rows) ** (1 / len(shape)))) for n in shape]
        chunks = Chunks((len(self.times), *shape), (rows, *sides))
        return Blender(chunks, self.solver.fields, [self._angles.get(name) for name in self._seen])

    @cached_property
    def reaches(self) -> list[Reach]:
        """Of each tile, by its number."""
        chunks, found = self.blender.chunks, []
        during = [chunks.in_time(span.targets) for span in self.spans]
        for patch in self._patches():
            around = chunks.in_space(self._output_cells(patch))
            cells = sum(map(len, patch.cells.values()))
            for span, times in zip(self.spans, during, strict=True):
                found.append(
                    Reach([(t, *each) for t in times for each in around], cells * len(span.rows))
                )
        return found

    def calls(self, then: Callable[[Done], Any], skipped: Any = ()) -> Iterator[Call]:
        """For the tiles whose numbers are not `skipped`. Each worker applies `then` to its work."""
        source, at, rows = self.request.source, self.request.at, len(self._record)
        later = numpy.arange(rows, min(rows + self.request.steps, len(self.survey.read)))
        for k, patch in enumerate(self._patches()):
            places = at and changed(at, **at.columns(patch.targets), grid=None)
            for number, span in enumerate(self.spans, k * len(self.spans)):
                if number not in skipped:
                    load, data = source.part(numpy.append(span.rows, later), patch.window)
                    tile, cells = (
                        Tile(number, span, patch, places, len(later)),
                        self._output_cells(patch),
                    )
                    yield Call(
                        partial(_work, self.solver, self.blender.chunks, tile, cells, load, then),
                        data,
                    )


def _work(
    solver: Solver,
    chunks: Chunks,
    tile: Tile,
    cells: Array,
    load: Load,
    then: Callable[[Done], Any],
    data: Any,
) -> Any:
    fields, account, model = solver.solve(load, tile, data)
    return then(Done(tile.number, chunks.pieces(tile, cells, fields), account, model))


def _thinned(sample: Array) -> Array:
    """It is in order. Every tile gets it, so it keeps only some thousand values, and its ends."""
    return sample[numpy.linspace(0, len(sample) - 1, min(len(sample), 5000)).round().astype(int)]
