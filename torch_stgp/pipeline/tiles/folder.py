"""The folder of a job that has not finished, from which the same job can go on.

Beside the output, OUT.unfinished holds:

    job.json        what identifies the job. Only a folder with this file is ever removed
    survey.npz      the first pass
    model.pt        any model that the tiles share, and in shared.json what else they share
    pieces/C/T.npz  the estimates of tile T in chunk C, until that chunk is written
    tiles/T.json    that tile T is done, and what it said
    chunks/C.json   that chunk C is written, and how far its tiles disagreed
    store/          the Zarr arrays, which are no group until all chunks are written

Each file appears whole or not at all, and a mark of work done only after the work.
"""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy

from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.tiles.accounts import Account
from torch_stgp.pipeline.tiles.blending import Chunk, Piece
from torch_stgp.pipeline.tiles.job import Done, Job
from torch_stgp.pipeline.tiles.solving import Shared
from torch_stgp.pipeline.tiles.survey import Survey
from torch_stgp.support.atomic import remove_folder, replacing

_MARK = "torch_stgp job"


@dataclass(frozen=True)
class Folder:
    """Once it is `opened`, it has the identity of its `job`."""

    path: Path
    job: Mapping[str, Any] | None = None

    @property
    def store(self) -> Path:
        return self.path / "store"

    @classmethod
    @contextmanager
    def opened(cls, path: Path, identity: Mapping[str, Any]) -> Iterator["Folder"]:
        """For this job alone. Its `identity` has an entry for each thing that must not change."""
        from filelock import FileLock, Timeout

        folder = cls(path, identity := json.loads(json.dumps(identity)))
        if not path.exists():
            with replacing(path) as temporary:
                temporary.mkdir()
                _write(temporary / "job.json", {_MARK: identity})
        earlier = folder.identity()
        try:
            lock = FileLock(path / "lock").acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"Another run is at work in {path}. Wait for it, or stop it."
            ) from None
        with lock:
            if earlier != identity:
                folder._start_anew(earlier, identity)
            try:
                yield folder
            except ValueError:
                if not folder._has_tiles():  # so bad input leaves nothing behind
                    remove_folder(path)
                raise
        remove_folder(path)

    def identity(self) -> dict[str, Any]:
        try:
            return dict(_read(self.path / "job.json")[_MARK])
        except (OSError, ValueError, LookupError, TypeError):
            raise ValueError(
                f"The work would be kept in {self.path}, which exists and was not made by "
                "torch_stgp. Move it, or choose another `out`."
            ) from None

    def is_ours(self) -> bool:
        with suppress(ValueError):
            return bool(self.identity())
        return False

    def require_same_job(self) -> None:
        """A cluster's worker may outlive the command, and come back to the folder of a new job."""
        if self.identity() != self.job:
            raise ValueError(f"{self.path} now holds another job.")

    def _has_tiles(self) -> bool:
        return any(self.path.glob("tiles/[!.]*"))

    def _start_anew(self, earlier: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
        if self._has_tiles():
            changes = [
                name for name in {**identity, **earlier} if earlier.get(name) != identity.get(name)
            ]
            raise ValueError(
                f"{self.path} holds a job that has not finished, and since it began these have "
                f"changed: {', '.join(changes)}. Put them back to go on, or remove that folder to "
                "start again."
            )
        for each in self.path.iterdir():
            if each.name not in ("job.json", "lock"):
                shutil.rmtree(each) if each.is_dir() else each.unlink()
        _write(self.path / "job.json", {_MARK: identity})

    def survey(self) -> Survey | None:
        if not (path := self.path / "survey.npz").exists():
            return None
        with numpy.load(path) as file:
            samples = [file[f"arr_{k}"] for k in range(len(file["counts"]))]
            return Survey(file["counts"], file["read"], samples, file["notes"].tolist())

    def keep_survey(self, survey: Survey) -> Survey:
        counts, read, samples, notes = survey
        with replacing(self.path / "survey.npz") as temporary:
            numpy.savez(
                temporary, *samples, counts=counts, read=read, notes=numpy.array(notes, str)
            )
        return survey

    def with_kept_model(self, job: Job) -> Job | None:
        if not (path := self.path / "shared.json").exists():
            return None
        learnt = self.path / "model.pt"
        model = job.model or (PanelModel.load(learnt) if learnt.exists() else None)
        common, account = _read(path)
        return replace(job, shared=Shared(model, common, Account.from_record(account)))

    def keep_model(self, job: Job) -> None:
        if job.model and not job.request.model:
            job.model.save(self.path / "model.pt")
        _write(self.path / "shared.json", [job.shared.common, job.shared.account.record()])

    def tiles(self) -> dict[int, Account]:
        """Those that are done."""
        paths = self.path.glob("tiles/[!.]*.json")
        return {int(path.stem): Account.from_record(_read(path)) for path in paths}

    def keep_tile(self, done: Done) -> tuple[int, Account]:
        self.require_same_job()
        for chunk, piece in done.pieces.items():
            if not self._mark_of(chunk).exists():  # as it may, if a lost worker's tile is redone
                (folder := self._pieces_of(chunk)).mkdir(parents=True, exist_ok=True)
                with replacing(folder / f"{done.number}.npz") as temporary:
                    numpy.savez(temporary, *piece)
        _write(self.path / f"tiles/{done.number}.json", done.account.record())
        return done.number, done.account

    def pieces(self, chunk: Chunk, tiles: list[int]) -> Iterator[Piece]:
        for number in tiles:
            with numpy.load(self._pieces_of(chunk) / f"{number}.npz") as file:
                yield Piece(*file.values())

    def chunks(self) -> dict[Chunk, Any]:
        """Those that are written."""
        paths = self.path.glob("chunks/[!.]*.json")
        return {tuple(map(int, path.stem.split("-"))): _read(path) for path in paths}

    def chunk(self, chunk: Chunk) -> Any:
        """Its overlaps, if it is written."""
        return _read(path) if (path := self._mark_of(chunk)).exists() else None

    def keep_chunk(self, chunk: Chunk, overlaps: Any) -> None:
        _write(self._mark_of(chunk), overlaps)
        shutil.rmtree(self._pieces_of(chunk), ignore_errors=True)

    def forget_tiles(self) -> None:
        for name in ("tiles", "chunks", "pieces"):
            with suppress(FileNotFoundError):
                remove_folder(self.path / name)

    def _pieces_of(self, chunk: Chunk) -> Path:
        return self.path / "pieces" / "-".join(map(str, chunk))

    def _mark_of(self, chunk: Chunk) -> Path:
        return self.path / "chunks" / f"{'-'.join(map(str, chunk))}.json"


def _read(path: Path) -> Any:
    return json.loads(path.read_text())


def _write(path: Path, record: Any) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(record))
