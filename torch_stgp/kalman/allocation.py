"""Allocate large results."""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy
import torch
from torch import Tensor

_LARGE = 2**19  # numbers
_spare: ContextVar[dict[int, list[numpy.ndarray]] | None] = ContextVar("spare", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Within a loop, `empty` hands out again what earlier turns have let go.

    The system takes large blocks back at once, and touching fresh ones can cost more than a sweep.
    """
    spare: dict[int, list[numpy.ndarray]] = defaultdict(list)
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)
        for blocks in spare.values():
            blocks.clear()


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """As `like.new_empty(shape)`, but a large CPU tensor comes from NumPy.

    NumPy asks Linux for huge pages. The filters walk down columns, one small page to a step, so
    with small pages they would spend much of their time on page faults and address translation.
    """
    size, spare = math.prod(shape), _spare.get()
    if like.device.type != "cpu" or like.dtype != torch.float64 or size < _LARGE:
        return like.new_empty(shape)
    if spare is None:
        return torch.from_numpy(numpy.empty(shape))
    block = spare[size].pop() if spare[size] else numpy.empty(size)
    weakref.finalize(view := block.reshape(shape), spare[size].append, block)
    return torch.from_numpy(view)


def aligned(shape: Sequence[int]) -> numpy.ndarray:
    """Uninitialised float64 that start at a cache line."""
    numbers = numpy.empty(math.prod(shape) + 8)
    first = -numbers.ctypes.data % 64 // 8
    return numbers[first : first + math.prod(shape)].reshape(shape)
