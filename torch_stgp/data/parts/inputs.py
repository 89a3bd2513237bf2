"""Data before they are read: whether they may be large, and whether they come in parts."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from torch_stgp.data.files import sources
from torch_stgp.data.options import ReadOptions, WholeOnlyError
from torch_stgp.data.parts.source import Source
from torch_stgp.data.reading import is_xarray
from torch_stgp.support.memory import available_memory

LEAST_BYTES = 128  # that any job takes for each cell
_PACKED = 10  # cells for each byte of a file. Reading meets any that is packed better


class Input(NamedTuple):
    """`data` as `panels_in` takes them. They may have to be read `whole`, even for tiles."""

    data: Any
    options: ReadOptions
    quantities: Sequence[str]
    more_places: bool = False
    whole: bool = False

    def in_parts(self) -> Source | None:
        """If they can be read so."""
        if self.whole or not (is_xarray(self.data) or _are_paths(self.data)):
            return None
        if self.options.covariates and (self.more_places or self.options.end is not None):
            return None  # covariates are then needed beyond the places or the times of any part
        from torch_stgp.data.parts.arrays import Arrays

        with suppress(WholeOnlyError):
            return Arrays(self.data, self.options, self.quantities, self.more_places)
        return None

    def may_be_large(self) -> bool:
        most = available_memory() / LEAST_BYTES
        if is_xarray(self.data):
            return bool(self.data.nbytes > most)
        files = files_in(self.data) if _are_paths(self.data) else ()
        return _PACKED * sum(each.stat().st_size for each in files) > most


def _are_paths(data: Any) -> bool:
    each = data if isinstance(data, list | tuple) else [data]
    return all(isinstance(path, str | os.PathLike) for path in each)


def files_in(paths: sources.Paths) -> Iterator[Path]:
    """That reading may meet, with all those of a Zarr store."""
    for text in sources.as_list(paths):
        for path, _ in () if text.startswith("dataset:") else sources.listed([text]):
            if sources.is_zarr(path):
                yield from sorted(each for each in path.rglob("*") if each.is_file())
            elif path.is_file():
                yield path
