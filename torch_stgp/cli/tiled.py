"""Run `fill` or `forecast` in tiles, in a way that the same command can take up again."""

import hashlib
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_stgp import __version__
from torch_stgp.cli import cluster
from torch_stgp.cli.flags import flag_of
from torch_stgp.cli.given import Options, side_files
from torch_stgp.cli.reporting import Reporter
from torch_stgp.data import output
from torch_stgp.data.parts.inputs import files_in
from torch_stgp.pipeline.tiles import storing
from torch_stgp.pipeline.tiles.choice import Tiling
from torch_stgp.pipeline.tiles.folder import Folder
from torch_stgp.pipeline.tiles.job import Request
from torch_stgp.pipeline.tiles.results import Outcome, require_room_for
from torch_stgp.pipeline.tiles.workers import require_ready
from torch_stgp.support import progress
from torch_stgp.support.figures import counted
from torch_stgp.support.memory import gigabytes

# These may differ when a job goes on. The input counts by its files, and the memory as it is used.
_FREE = {"workers", "scheduler", "device", "quiet", "verbose", "config", "out", "plot"}
_FREE |= {"input", "memory"}


def tiling_of(options: Options) -> Tiling:
    """A job that has begun in tiles goes on in tiles."""
    if "workers" in options and "scheduler" in options:
        raise ValueError("--workers starts a cluster, and --scheduler joins one. Leave one out.")
    if options.get("workers", 1) < 1:
        raise ValueError(f"--workers must be at least 1, got {options['workers']}.")
    tile = options.get("tile", "auto")
    begun = tile != "none" and Folder(output.folder_of(options["out"])).is_ours()
    workers = begun or "workers" in options or "scheduler" in options
    return Tiling.checked(workers, options.get("memory"), tile)


def run(
    request: Request, tiling: Tiling, options: Options, report: Reporter
) -> tuple[Outcome, Any]:
    """Write the output. The estimates are returned too, if that or a plot needs them in memory."""
    out, path = Path(options["out"]), output.folder_of(options["out"])
    as_store, files = out.suffix.lower() == output.STORE, [*options["input"], *side_files(options)]
    if in_memory := not as_store or "plot" in options:
        require_room_for(request, "Write it to a store whose name ends in .zarr, without a plot.")
    earlier, stamp = Folder(path).identity() if path.exists() else {}, _stamp_of(files)
    identity = {flag_of(name): each for name, each in options.items() if name not in _FREE}
    identity |= {"the input": stamp, "the version of torch_stgp": __version__}
    with (
        _cluster(options, tiling.memory or earlier.get("--memory"), tiling) as (client, memory),
        Folder.opened(path, identity | {"--memory": memory}) as folder,
    ):
        require_ready(client, [str(path), *request.source.paths])
        workers = counted(len(client.nthreads()), "worker")
        report.say(f"Working in tiles of up to {gigabytes(memory)}, on {workers}.")
        if done := len(folder.tiles()):
            report.say(f"Going on with the job in {path}, which has {counted(done, 'tile')} done.")
        outcome = storing.run(replace(request, memory=memory), client, folder)
        if _stamp_of(files) != stamp:
            raise ValueError(f"The input has changed meanwhile. Remove {path}, and start again.")
        _report(outcome, report)
        with progress.stage("Writing"):
            estimates: Any = storing.estimates_in(outcome, folder) if in_memory else None
            storing.publish(outcome, folder, out) if as_store else estimates.write(out)
    return outcome, estimates


def _cluster(
    options: Options, memory: int | None, tiling: Tiling
) -> AbstractContextManager[tuple[Any, int]]:
    if "scheduler" in options:
        return cluster.joined(options["scheduler"], memory)
    return cluster.started(options.get("workers"), memory, tiling.memory)


def _stamp_of(paths: list[Any]) -> str:
    """It changes with the name, the size or the time of any file."""
    digest = hashlib.sha256(repr([each for each in paths if each.startswith("dataset:")]).encode())
    for path in files_in(paths):
        status = path.stat()
        digest.update(repr((str(path.resolve()), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def _report(outcome: Outcome, report: Reporter) -> None:
    job, request = outcome.job, outcome.job.request
    if job.model:
        report.model(job.model, loaded=request.model is not None)
    report.route([outcome.account.report], job.model)
    report.say(outcome.tiling)
    scores = {name: outcome.account.scores.get(name) for name in job.quantities}
    report.tests(scores, bool(request.steps), request.at is not None)
    report.notes(n for n in outcome.notes if n not in (outcome.tiling, *outcome.complaints))
