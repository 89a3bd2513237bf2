"""The result of a job in tiles: in memory, or as lazy arrays."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import numpy

from torch_stgp.data.parts.source import cells_of
from torch_stgp.data.places import Places, changed
from torch_stgp.data.readings import Layer
from torch_stgp.pipeline.estimates import Estimates, JointEstimates
from torch_stgp.pipeline.tiles.accounts import Account, summed
from torch_stgp.pipeline.tiles.blending import MISMATCH, Blender, Chunk, Overlap, Piece
from torch_stgp.pipeline.tiles.job import Done, Job, Request
from torch_stgp.pipeline.tiles.survey import survey
from torch_stgp.pipeline.tiles.workers import own_worker, results_of
from torch_stgp.pipeline.validation import ValidationWarning
from torch_stgp.support import progress
from torch_stgp.support.figures import by_quantity, counted
from torch_stgp.support.memory import available_memory, gigabytes

_LEARNING = 1_000_000  # cells, which take about as long to fill as a shared model to learn
_COPIES = 3  # of a result in memory, while it is put together and written

Array = numpy.ndarray


class Outcome(NamedTuple):
    """What there is to say of a finished `job`. Its `overlaps` are by quantity."""

    job: Job
    account: Account
    overlaps: Mapping[str, Overlap]

    @classmethod
    def of(
        cls, job: Job, tiles: Mapping[int, Account], chunks: Mapping[Chunk, Sequence[Any]]
    ) -> "Outcome":
        """From what each of them has said. It warns of what the tiles warned of."""
        account = summed([tiles[number] for number in sorted(tiles)], job.shared.account)
        in_order = [chunks[chunk] for chunk in sorted(chunks)]
        overlaps = {n: Overlap.total(c[k] for c in in_order) for k, n in enumerate(job.quantities)}
        outcome = cls(job, account, overlaps if chunks else {})
        for text in account.warned:
            warnings.warn(text, stacklevel=2)
        for text in outcome.complaints:
            warnings.warn(text, ValidationWarning, stacklevel=2)
        return outcome

    @property
    def complaints(self) -> list[str]:
        scores = self.account.scores
        return by_quantity(
            {n: scores[n].complaints() if n in scores else [] for n in self.job.quantities}
        )

    @property
    def tiling(self) -> str:
        """How the job was cut, and how far its tiles disagreed."""
        if (count := len(self.job.reaches)) == 1:
            return "Estimated in 1 tile."
        models = "one model" if self.job.model else "a model each"
        overlaps = by_quantity({name: [each.sentence()] for name, each in self.overlaps.items()})
        return " ".join(
            [
                f"Estimated in {counted(count, 'overlapping tile')} with {models}, which only "
                "approximates one solve of the whole.",
                *(overlaps or [f"The field {MISMATCH} says how far they disagree."]),
            ]
        )

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [self.tiling, *self.job.request.source.outline.notes, *self.account.notes]
        return tuple(dict.fromkeys([*notes, *self.complaints]))

    @property
    def attributes(self) -> dict[str, str]:
        """Of a data set."""
        several = self.job.request.several
        scores = [f"{n}: " * several + str(each) for n, each in self.account.scores.items()]
        return {"comment": " ".join(self.notes)} | (
            {"validation": " ".join(scores)} if scores else {}
        )


def one_bar(request: Request, begun: bool = False) -> AbstractContextManager[None]:
    """For the survey, any shared model and the tiles. One that has `begun` has only tiles left."""
    outline = request.source.outline
    cells = len(outline.times) * outline.size
    learning = min(0.5, _LEARNING / (_LEARNING + cells)) if len(outline.shape) > 1 else 0.0
    title = "Forecasting in tiles" if request.steps else "Filling in tiles"
    starting = 0.02 + 0.2 * learning  # the survey, for which workers must first load the package
    shares = (starting, (1 - starting) * learning, (1 - starting) * (1 - learning))
    return progress.stage(title, (1.0,) if begun else shares, timed_as="tiles")


def dataset_of(job: Job, fields: Any) -> Any:
    """`fields` (Q, F, times, *places) may be lazy."""
    from torch_stgp.data.netcdf import labels

    names = [*job.solver.fields, MISMATCH]
    parts = {
        name: Layer({field: fields[k, j] for j, field in enumerate(names)}, quantity)
        for k, (name, quantity) in enumerate(job.quantities.items())
    }
    if job.request.several:
        return labels.joint_dataset(job.places, job.times, parts)
    return labels.dataset(job.places, job.times, *parts.popitem()[1])


def shape_of_fields(job: Job) -> tuple[int, ...]:
    return len(job.quantities), len(job.solver.fields) + 1, *job.blender.chunks.shape


def require_room_for(request: Request, advice: str) -> None:
    """For the whole result."""
    outline, at = request.source.outline, request.at
    cells = (request.steps or len(outline.times)) * (len(at.coordinates) if at else outline.size)
    needed = _COPIES * 8 * cells * len(outline.quantities) * (8 + len(request.quantiles))
    if needed > (free := available_memory()):
        raise ValueError(
            f"The result needs about {gigabytes(needed)} in memory, but {gigabytes(free)} is free. "
            f"{advice}"
        )


def estimates_of(outcome: Outcome, fields: Array, model: Any) -> Estimates | JointEstimates:
    """From `fields` (Q, F, times, *places)."""
    job, parts = outcome.job, {}
    places, cells = _estimated_places(job)
    flat = fields.reshape(*fields.shape[:3], -1)
    for own, (name, quantity) in zip(flat, job.quantities.items(), strict=True):
        parts[name] = Estimates(
            places=places,
            times=job.times,
            fields=dict(zip([*job.solver.fields, MISMATCH], own[..., cells], strict=True)),
            units=quantity.units,
            model=model,
            report=outcome.account.report,
            notes=() if job.request.several else outcome.notes,
            quantity=quantity,
            validation=outcome.account.scores.get(name),
        )
    return JointEstimates(parts, model, outcome.notes) if job.request.several else parts[name]


def _estimated_places(job: Job) -> tuple[Places, Array]:
    """As a whole job would have them, and the cell of each in the output."""
    if (at := job.request.at) is not None:
        return at, cells_of(at)
    places, cells = job.request.source.places()
    if (kept := job.own_cells[cells]).all():
        return places, cells
    index = numpy.append(numpy.where(kept, kept.cumsum() - 1, -1), -1)
    grid = places.grid.copy(data=index[places.grid.values])
    return changed(places, **places.columns(numpy.flatnonzero(kept)), grid=grid), cells[kept]


def _settled(request: Request, client: Any) -> Job:
    return Job.surveyed(request, survey(request.source, client)).with_model(client)


def _as_it_is(done: Done) -> Done:
    return done


def in_memory(request: Request, client: Any) -> Estimates | JointEstimates:
    require_room_for(request, "Pass xarray data on Dask, whose result is lazy.")
    accounts, pieces, models = {}, defaultdict[Chunk, dict[int, Piece]](dict), dict[int, Any]()
    with one_bar(request):
        job = _settled(request, client)
        total, spent = sum(each.cost for each in job.reaches), 0
        with progress.task():
            for done in results_of(client, job.calls(_as_it_is)):
                accounts[done.number] = done.account
                for chunk, piece in done.pieces.items():
                    pieces[chunk][done.number] = piece
                if done.model and done.number < min(models, default=math.inf):
                    models = {done.number: done.model}
                spent += job.reaches[done.number].cost
                progress.reached(spent / total, f"{len(accounts):,} of {len(job.reaches):,} tiles")
    fields, overlaps = numpy.full(shape_of_fields(job), numpy.nan), {}
    while pieces:
        chunk, own = pieces.popitem()
        blended, overlaps[chunk] = job.blender.blend(chunk, [own[k] for k in sorted(own)])
        fields[:, :, *job.blender.chunks.region(chunk)] = blended
    return estimates_of(
        Outcome.of(job, accounts, overlaps), fields, job.model or models.popitem()[1]
    )


def lazily(request: Request, client: Any) -> Any:
    """A `Dataset`. The survey and any shared model are done now, and the tiles on demand."""
    import dask
    import dask.array

    with progress.stage("Preparing the tiles", (0.3, 0.7), timed_as="tiles"):
        job = _settled(request, client)
    pieces = defaultdict(list)
    for reach, call in zip(job.reaches, job.calls(_warned_pieces), strict=True):
        tile = call.delayed("tile")
        for chunk in reach.chunks:
            pieces[chunk].append(dask.delayed(getitem)(tile, chunk))
    chunks, leading = job.blender.chunks, shape_of_fields(job)[:2]
    blocks = numpy.empty(chunks.counts, object)
    for chunk in numpy.ndindex(chunks.counts):
        blended = dask.delayed(partial(_blended, job.blender, chunk))(*pieces[chunk])
        blocks[chunk] = dask.array.from_delayed(blended, (*leading, *chunks.shape_of(chunk)), float)
    data = dataset_of(job, dask.array.block(blocks.tolist()))
    return data.assign_attrs(Outcome.of(job, {}, {}).attributes)


def _warned_pieces(done: Done) -> dict[Chunk, Piece]:
    """A lazy result has its attributes already, so a tile can only warn of its troubles."""
    from distributed import warn

    scores = done.account.scores.values()
    for text in [*done.account.warned, *(text for each in scores for text in each.complaints())]:
        (warn if own_worker() else warnings.warn)(f"In one tile: {text}")
    return done.pieces


def _blended(blender: Blender, chunk: Chunk, *pieces: Piece) -> Array:
    return blender.blend(chunk, pieces)[0]
