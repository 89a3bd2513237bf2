"""Allocate large results."""

import math
from collections.abc import Sequence

import numpy
import torch
from torch import Tensor


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """As `like.new_empty(shape)`, but a large CPU tensor comes from NumPy.

    NumPy asks Linux for huge pages. The filters walk down columns, one small page to a step, so
    with small pages they would spend much of their time on page faults and address translation.
    """
    if like.device.type == "cpu" and like.dtype == torch.float64 and math.prod(shape) >= 2**19:
        return torch.from_numpy(numpy.empty(shape))
    return like.new_empty(shape)


def aligned(shape: Sequence[int]) -> numpy.ndarray:
    """Uninitialised float64 that start at a cache line."""
    numbers = numpy.empty(math.prod(shape) + 8)
    first = -numbers.ctypes.data % 64 // 8
    return numbers[first : first + math.prod(shape)].reshape(shape)
