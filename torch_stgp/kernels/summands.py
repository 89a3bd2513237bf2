"""The summands of a temporal kernel, and the blocks of the state that each has."""

from collections.abc import Collection, Iterator
from itertools import accumulate

import torch
from torch import Tensor

from torch_stgp.kernels.base import Sum, TemporalKernel
from torch_stgp.kernels.by_scale import ByScale, variances_by_term, varies_by_scale


def _parts(kernel: TemporalKernel) -> list[TemporalKernel]:
    if isinstance(kernel, ByScale):
        return [kernel.kernel]
    return list(kernel.kernels) if type(kernel) is Sum else []


def summands_of(kernel: TemporalKernel) -> Iterator[TemporalKernel]:
    """Itself, and all that sums and `ByScale` hold at any depth."""
    yield kernel
    for part in _parts(kernel):
        yield from summands_of(part)


def positions_of_parts(kernel: TemporalKernel, position: int = 0) -> list[int]:
    """In `summands_of`, those of the parts that a kernel at `position` holds directly."""
    sizes = [len(list(summands_of(part))) for part in _parts(kernel)]
    return list(accumulate(sizes, initial=position + 1))[:-1]


def singled_out(
    kernel: TemporalKernel, times: Tensor, chosen: Collection[int], position: int = 0
) -> tuple[list[bool], Tensor]:
    """Whether each block belongs to a `chosen` summand, and `variances_by_term` of those alone.

    Summands go by their `position` in `summands_of`, since one kernel may stand in several.
    """
    if (kept := position in chosen) or not _parts(kernel):
        count = len(kernel.components(0 * (start := times[:1].double()), start))
        return [kept] * count, kept * variances_by_term(kernel, times)
    parts = zip(_parts(kernel), positions_of_parts(kernel, position), strict=True)
    blocks, tables = zip(*(singled_out(part, times, chosen, at) for part, at in parts), strict=True)
    variances = torch.cat(tables, 1)
    flat = [each for own in blocks for each in own]
    return flat, variances if varies_by_scale(kernel) else variances.sum(1, keepdim=True)
