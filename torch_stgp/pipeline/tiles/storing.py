"""Run a job into the Zarr store of its `Folder`, from wherever an earlier run has stopped."""

from collections import defaultdict, deque
from functools import partial
from pathlib import Path
from typing import Any

import numpy

from torch_stgp.data import stores
from torch_stgp.pipeline.tiles.accounts import Account
from torch_stgp.pipeline.tiles.blending import Blender, Chunk
from torch_stgp.pipeline.tiles.folder import Folder
from torch_stgp.pipeline.tiles.job import Job, Request
from torch_stgp.pipeline.tiles.results import (
    Outcome,
    dataset_of,
    estimates_of,
    one_bar,
    shape_of_fields,
)
from torch_stgp.pipeline.tiles.survey import survey
from torch_stgp.pipeline.tiles.workers import Call, results_of
from torch_stgp.support import progress
from torch_stgp.support.atomic import replace_folder


def run(request: Request, client: Any, folder: Folder) -> Outcome:
    """The store is whole afterwards, but is left in the folder."""
    if not folder.store.exists():  # it may have been moved, just before a run was killed
        folder.forget_tiles()
    with one_bar(request, begun=folder.store.exists()):
        found = folder.survey() or folder.keep_survey(survey(request.source, client))
        surveyed = Job.surveyed(request, found)
        if (job := folder.with_kept_model(surveyed)) is None:
            folder.keep_model(surveyed.with_model(client))
            job = folder.with_kept_model(surveyed)  # as a later run would have it
        assert job is not None
        labels, names = _labels(job)
        if not folder.store.exists():
            stores.begin(folder.store, labels)
        with progress.task():
            accounts, overlaps = _remaining_tiles(job, client, folder, names)
    return Outcome.of(job, accounts, overlaps)


def publish(outcome: Outcome, folder: Folder, out: Path) -> None:
    """Move the store to its place."""
    stores.check(out)  # again, since the job may have taken days
    stores.finish(folder.store, _labels(outcome.job)[0].attrs | outcome.attributes)
    replace_folder(folder.store, out.resolve())


def estimates_in(outcome: Outcome, folder: Folder) -> Any:
    """All of the store, in memory. If each tile had its own model, they have none."""
    fields = numpy.empty(shape := shape_of_fields(job := outcome.job))
    for index, name in zip(numpy.ndindex(shape[:2]), _labels(job)[1], strict=True):
        fields[index] = stores.array_in(folder.store, name)[...]
    return estimates_of(outcome, fields, job.model)


def _labels(job: Job) -> tuple[Any, list[str]]:
    """The output as a lazy `Dataset` without values, and the names of its fields in order."""
    import dask.array

    from torch_stgp.data.netcdf.writer import encoded

    # In one piece for Dask, which would otherwise plan a task for each chunk of the store.
    data = dataset_of(job, dask.array.empty(shape_of_fields(job), chunks=-1))
    names = [str(name) for name, each in data.data_vars.items() if each.ndim]
    data = encoded(data, job.places, next(iter(job.quantities.values())).origin)
    for name in names:
        data[name].encoding["chunks"] = job.blender.chunks.sizes
    return data, names


def _remaining_tiles(
    job: Job, client: Any, folder: Folder, names: list[str]
) -> tuple[dict[int, Account], dict[Chunk, Any]]:
    """Each chunk is written as soon as its tiles are done. Gives what all of them have said."""
    accounts, overlaps, tiles = folder.tiles(), folder.chunks(), defaultdict(list)
    for number, reach in enumerate(job.reaches):
        for chunk in reach.chunks:
            tiles[chunk].append(number)
    blends = deque[Call]()

    def blend_those_ready(chunks: Any) -> None:
        for chunk in chunks:
            if chunk not in overlaps and all(number in accounts for number in tiles[chunk]):
                blends.append(
                    Call(partial(_write, job.blender, folder, names, chunk, tiles[chunk]))
                )

    blend_those_ready(tiles)
    total, spent = sum(r.cost for number, r in enumerate(job.reaches) if number not in accounts), 0
    for key, said in results_of(client, job.calls(folder.keep_tile, set(accounts)), blends):
        if not isinstance(said, Account):
            overlaps[key] = said
            continue
        accounts[key], spent = said, spent + job.reaches[key].cost
        blend_those_ready(job.reaches[key].chunks)
        progress.reached(spent / total, f"{len(accounts):,} of {len(job.reaches):,} tiles")
    return accounts, overlaps


def _write(
    blender: Blender, folder: Folder, names: list[str], chunk: Chunk, tiles: list[int], _: None
) -> tuple[Chunk, Any]:
    if (overlaps := folder.chunk(chunk)) is None:  # else a worker was lost just after writing it
        fields, overlaps = blender.blend(chunk, folder.pieces(chunk, tiles))
        folder.require_same_job()
        for name, field in zip(names, fields.reshape(-1, *fields.shape[2:]), strict=True):
            stores.write_chunk(folder.store, name, blender.chunks.region(chunk), field)
        folder.keep_chunk(chunk, overlaps)
    return chunk, overlaps
