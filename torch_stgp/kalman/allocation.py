"""Allocate large results.

The system takes large blocks back as soon as they are freed, and touching fresh ones can cost more
than a sweep. So some are kept to be handed out again.
"""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy
import torch
from torch import Tensor

_LARGE = 2**16  # numbers
_KINDS: dict[torch.dtype, numpy.dtype] = {
    torch.float64: numpy.dtype("float64"),
    torch.float32: numpy.dtype("float32"),
}
_limit: ContextVar[float] = ContextVar("limit", default=2**25)  # bytes of all spare blocks
_spare: dict[int, numpy.ndarray] = {}  # by id, oldest first. Threads share it by atomic steps.


def _release(block: numpy.ndarray | None = None) -> None:
    if block is not None:
        _spare[id(block)] = block
    excess = sum(each.nbytes for each in _spare.copy().values()) - _limit.get()
    for key, each in _spare.copy().items():
        if excess > 0:
            excess -= each.nbytes
            _spare.pop(key, None)


@contextmanager
def recycling(most: float = math.inf) -> Iterator[None]:
    """Keep up to so many bytes of blocks, for a loop whose turns all need the same."""
    token = _limit.set(most)
    try:
        yield
    finally:
        _limit.reset(token)
        _release()


def empty(shape: Sequence[int], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """As `like.new_empty(shape, dtype=dtype)`, but a large CPU tensor comes from NumPy.

    NumPy asks Linux for huge pages. The filters walk down columns, one small page to a step, so
    with small pages they would spend much of their time on page faults and address translation.
    """
    size, kind = math.prod(shape), _KINDS.get(dtype or like.dtype)
    if like.device.type != "cpu" or kind is None or size < _LARGE:
        return like.new_empty(shape, dtype=dtype)
    fitting = (
        key for key, each in _spare.copy().items() if (each.size, each.dtype) == (size, kind)
    )
    block = _spare.pop(next(fitting, 0), None)
    block = numpy.empty(size, kind) if block is None else block
    weakref.finalize(view := block.reshape(shape), _release, block).atexit = False
    return torch.from_numpy(view)


def converted(table: Tensor, dtype: torch.dtype) -> Tensor:
    """As `table.to(dtype)`, into a block from `empty`."""
    return table if table.dtype == dtype else empty(table.shape, table, dtype).copy_(table)


def aligned(shape: Sequence[int]) -> numpy.ndarray:
    """Uninitialised float64 that start at a cache line."""
    numbers = empty(
        [math.prod(shape) + 8], torch.empty(0, dtype=torch.float64, device="cpu")
    ).numpy()
    first = -numbers.ctypes.data % 64 // 8
    return numbers[first : first + math.prod(shape)].reshape(shape)
