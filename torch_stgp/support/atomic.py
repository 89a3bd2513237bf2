"""Write files whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_UNFINISHED: set[Path] = set()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path, with the same suffix, that replaces `path` if the block succeeds.

    The block may make a file or a folder of it.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    temporary = _hidden_beside(target)
    try:
        _UNFINISHED.add(temporary)
        yield temporary
        if temporary.is_dir():
            replace_folder(temporary, target)
            return
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        _remove(temporary)
        _UNFINISHED.discard(temporary)


def replace_folder(new: Path, target: Path) -> None:
    """Any old `target` is moved aside first, since no folder can take the place of a full one."""
    old = _hidden_beside(target)
    if target.exists():
        target.rename(old)
    try:
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
    _remove(old)


def remove_folder(folder: Path) -> None:
    """No half of it is ever left under its name."""
    _remove(folder.rename(_hidden_beside(folder)))


def _hidden_beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex[:12]}.{target.name[-100:]}")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def discard_unfinished() -> None:
    """Remove what is being written, before the process ends without unwinding."""
    for temporary in list(_UNFINISHED):
        with suppress(OSError):
            _remove(temporary)
