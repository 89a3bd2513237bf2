"""Zarr stores as output. A store is a folder, so only one that was made here is ever replaced."""

import json
import os
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Final

from torch_stgp.support.atomic import replacing

_FORMAT: Final = 2  # which GDAL, netCDF-C and all versions of the zarr package read
# It lists what the store held when it was written. Within an array, no reader stumbles over it.
_CONTENTS = Path("time", ".torch_stgp")


def check(path: Path) -> None:
    """Fail now if no store could be written there, or if something else would be lost."""
    if not find_spec("zarr"):
        raise ValueError(f"{path} would be a Zarr store, which needs its package: pip install zarr")
    if not path.exists() or (path.is_dir() and not _entries(path)):
        return
    try:
        written = json.loads((path / _CONTENTS).read_text())
    except (OSError, ValueError):
        written = None
    if written is None or written != _entries(path):
        problem = "was not written by torch_stgp" if written is None else "has been added to"
        raise ValueError(
            f"Cannot write {path}: it exists, and {problem}. Choose another name, or remove it."
        )


def _entries(path: Path) -> list[str]:
    return sorted(set(os.listdir(path)) - {".DS_Store"})


def write(path: Path, data: Any) -> None:
    """A whole `Dataset`."""
    with replacing(path) as temporary:
        data.to_zarr(temporary, zarr_format=_FORMAT, consolidated=False)
        finish(temporary, data.attrs)


def begin(path: Path, data: Any) -> None:
    """Write the labels of a lazy `Dataset`, and none of its chunks.

    Until `finish`, the folder lacks what makes it a group, so nothing opens it as a data set.
    """
    with replacing(path) as temporary:
        data.to_zarr(temporary, zarr_format=_FORMAT, consolidated=False, compute=False)
        (temporary / ".zgroup").unlink()


def array_in(path: Path, name: str) -> Any:
    """To read, or to write whole chunks into, from any number of processes."""
    import zarr

    return zarr.open_array(path / name, mode="r+", zarr_format=_FORMAT)


def write_chunk(path: Path, name: str, region: tuple[slice, ...], values: Any) -> None:
    """It is on the disk afterwards. One of nothing but NaN has no file."""
    (array := array_in(path, name))[region] = values
    numbers = (each.start // size for each, size in zip(region, array.chunks, strict=True))
    if (file := path / name / ".".join(map(str, numbers))).exists():
        with open(file, "rb+") as written:
            os.fsync(written.fileno())


def finish(path: Path, attributes: Mapping[str, Any]) -> None:
    import zarr

    for unfinished in path.glob("*/*.partial"):  # of a process that was killed
        unfinished.unlink()
    (path / ".zgroup").write_text(json.dumps({"zarr_format": _FORMAT}))
    group = zarr.open_group(path, mode="r+", zarr_format=_FORMAT, use_consolidated=False)
    group.attrs.update(attributes)
    zarr.consolidate_metadata(path, zarr_format=_FORMAT)
    (path / _CONTENTS).write_text(json.dumps(_entries(path)))
