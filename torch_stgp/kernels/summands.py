"""The summands of a temporal kernel, and the blocks of the state that each has."""

from collections.abc import Collection, Iterator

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


def singled_out(
    kernel: TemporalKernel, times: Tensor, chosen: Collection[TemporalKernel]
) -> tuple[list[bool], Tensor]:
    """Whether each block belongs to a `chosen` summand, and `variances_by_term` of those alone."""
    if kernel in chosen or not _parts(kernel):
        count = len(kernel.components(0 * (start := times[:1].double()), start))
        return [kernel in chosen] * count, (kernel in chosen) * variances_by_term(kernel, times)
    blocks, tables = zip(
        *(singled_out(each, times, chosen) for each in _parts(kernel)), strict=True
    )
    variances = torch.cat(tables, 1)
    flat = [kept for own in blocks for kept in own]
    return flat, variances if varies_by_scale(kernel) else variances.sum(1, keepdim=True)
