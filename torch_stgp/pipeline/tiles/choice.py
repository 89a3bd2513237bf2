"""Whether a job goes to tiles, and where those get their data."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy

from torch_stgp.data.parts.held import Held
from torch_stgp.data.parts.inputs import LEAST_BYTES, Input
from torch_stgp.data.parts.source import Source
from torch_stgp.data.places import Places
from torch_stgp.pipeline.estimating import sizes_of
from torch_stgp.pipeline.plan import LongJobWarning
from torch_stgp.pipeline.preparing import Prepared
from torch_stgp.pipeline.tiles.sizes import LEAST_MEMORY
from torch_stgp.support.memory import TooLargeError, available_memory, gigabytes

_INSTALL = "pip install 'torch_stgp[dask]'"
_TO_GET_TILES = f"To work in tiles instead, run: {_INSTALL}"
_SMALL = 2_000_000  # cells, or pairs of places. Tiles would be no smaller than such a job


class Tiling(NamedTuple):
    """Whether tiles are `allowed`, or even `asked` for; with so many bytes and places each."""

    allowed: bool = True
    asked: bool = False
    memory: int | None = None
    tile: int | None = None

    @classmethod
    def checked(cls, workers: bool, memory: int | str | None, tile: int | str) -> "Tiling":
        """`workers` says whether any were given."""
        number = isinstance(tile, int | numpy.integer) and not isinstance(tile, bool)
        if not (int(tile) > 0 if number else tile in ("auto", "none")):
            raise ValueError(f"`tile` must be a number of places, auto or none, got {tile!r}.")
        if not (workers or number or memory is not None):
            return cls(allowed=tile != "none")
        if tile == "none":
            raise ValueError("`tile='none'` leaves nothing for workers or `memory` to do.")
        require_packages()
        return cls(True, True, _bytes_in(memory), int(tile) if number else None)


def has_packages() -> bool:
    return all(map(find_spec, ("dask", "distributed", "filelock", "zarr")))


def require_packages() -> None:
    if not has_packages():
        raise ValueError(f"Tiles need Dask and Zarr. Run: {_INSTALL}")


def _bytes_in(memory: int | str | None) -> int | None:
    from dask.utils import parse_bytes

    if memory is None:
        return None
    with suppress(ValueError, AttributeError, OverflowError):
        if (count := parse_bytes(memory)) >= LEAST_MEMORY:
            return count
    raise ValueError(
        f"`memory` must be a size such as 2GB, of at least {gigabytes(LEAST_MEMORY)}, "
        f"got {memory!r}."
    )


class Choice(NamedTuple):
    """Any `source` for tiles, with a `reason` if nobody asked; and the `whole`, if it was read."""

    source: Source | None = None
    reason: str = ""
    whole: Any = None


def choose(
    tiling: Tiling,
    given: Input,
    steps: int,
    read: Callable[[], tuple[Prepared, Places | None]],
    linked: bool,
) -> Choice:
    """`read` gives the whole data, and any other places to estimate at. It may not be called.

    Stations that are `linked` by a graph cannot be cut apart.
    """
    if tiling.asked and linked:
        raise ValueError("Stations on a `graph` cannot be cut into tiles. Cut the span instead.")
    if not tiling.allowed or linked:
        return Choice()
    if (tiling.asked or given.may_be_large()) and (source := given.in_parts()):
        cells = len(source.outline.times) * source.outline.size * len(source.outline.quantities)
        if tiling.asked:
            return Choice(source)
        if (needed := LEAST_BYTES * cells) > (free := available_memory()):
            problem = f"These data need over {gigabytes(needed)}, but {gigabytes(free)} is free."
            return _for_lack_of_memory(TooLargeError(problem), source)
    try:
        prepared, places = whole = read()
    except TooLargeError as error:
        return _for_lack_of_memory(error, given.in_parts())
    if not prepared.places.axes:
        if tiling.asked:
            raise ValueError("Stations without coordinates cannot be cut into tiles.")
        return Choice(whole=whole)
    if tiling.asked:
        return Choice(Held(prepared.panels), whole=whole)
    try:
        warning = _warning(prepared, steps, places)
    except TooLargeError as error:
        return _for_lack_of_memory(error, given.in_parts() or Held(prepared.panels), whole)
    if warning and has_packages():
        reason = f"{_first_sentence(warning)} So it is cut into tiles."
        return Choice(given.in_parts() or Held(prepared.panels), reason, whole)
    if warning:
        warnings.warn(_TO_GET_TILES, LongJobWarning, stacklevel=4)
    return Choice(whole=whole)


def _warning(prepared: Prepared, steps: int, places: Places | None) -> str:
    """Of a long job that tiles would help with. A model of stations has all of them in each."""
    (cells, others), own = sizes_of(prepared, steps, places), len(prepared.places.coordinates)
    if max(cells, prepared.first.values.size, own * (own + others)) < _SMALL:
        return ""
    warning = prepared.warning(cells, others)
    return warning if prepared.model is None or prepared.places.grid is not None else ""


def _for_lack_of_memory(error: TooLargeError, source: Source | None, whole: Any = None) -> Choice:
    if source is None or available_memory() < LEAST_MEMORY:
        raise error
    if not has_packages():
        raise TooLargeError(f"{error} {_TO_GET_TILES}") from None
    return Choice(source, f"{_first_sentence(str(error))} So the job is cut into tiles.", whole)


def _first_sentence(text: str) -> str:
    return text.partition(". ")[0].rstrip(".") + "."
