"""Hand tensors to a sweep, and share its blocks of modes among threads."""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp.kalman.interface import TableGradient
from torch_stgp.kalman.numba_backend.compiling import Sweep, Table, compiled, separate
from torch_stgp.kalman.numba_backend.lanes import WIDTH
from torch_stgp.kalman.numba_backend.system import Known, System
from torch_stgp.kernels.state_space import StateSpace
from torch_stgp.support.threads import parallel_map

# Unrolled loops over states run several times as fast, but are compiled for each layout of blocks.
_LEAST_STEPS = 8192  # of all blocks and series, to repay that
_MOST_PRODUCTS = 800  # in A P: more would take long to compile
_STEPS_PER_THREAD = 3000  # less work than this does not repay waking a thread
_CACHED = 10_000  # steps times states whose gains stay in the cache


def array(tensor: Tensor) -> numpy.ndarray:
    return tensor.contiguous().numpy(force=True)


def _table(table: Tensor, shareable: bool) -> Table:
    if table.ndim == 4 and shareable and not table.stride(0):
        table = table[0]
    if table.ndim == 3:
        return Table(array(table))
    padded = torch.nn.functional.pad(table.detach(), (0, 0) * 3 + (0, -len(table) % WIDTH))
    return Table(array(padded.unflatten(0, (-1, WIDTH)).movedim(1, -1)), blocked=True)


@cache
def _layout(blocks: tuple[int, ...], tapped: tuple[int, ...], unrolled: bool) -> list[Any]:
    stops = numpy.cumsum(blocks)
    leaders = stops - blocks
    parts = leaders.repeat(blocks), stops.repeat(blocks), leaders, tapped
    arrays = [numpy.array(part, numpy.int64) for part in parts]
    return [Known(tuple(each.tolist())) for each in arrays] if unrolled else arrays


class Launch:
    """Of sweeps over data of `shape` (B, N, M). With `gradient`, they sum one in the tables."""

    def __init__(self, system: StateSpace, shape: Sequence[int], gradient: bool = False) -> None:
        (self._series, steps, self._modes), h = shape, array(system.observation)
        self._steps = max(1, self._series) * steps * -(-self._modes // WIDTH)
        products = len(h) * sum(size**2 for size in system.blocks)
        self._unrolled = self._steps >= _LEAST_STEPS and products <= _MOST_PRODUCTS
        layout = _layout(system.blocks, tuple(h.nonzero()[0].tolist()), self._unrolled)
        taps = None if self._unrolled and (h[h != 0] == 1).all() else Table(h)
        terms: tuple[Any, Any] = None, None
        if system.weights is not None:
            terms = array(system.weights.mT), numpy.arange(len(system.terms)).repeat(system.terms)
        self._tables = [_table(table, not gradient) for table in system[:2]]
        # A longer series goes in pieces, each of about the size of all checkpoints.
        held = steps if steps * len(h) <= _CACHED else math.isqrt(steps)
        parts = *layout, taps, *self._tables, *terms, array(system.uses), held, -(-steps // held)
        self._system, self._summed = System(*parts), self._tables if gradient else []
        self._tasks: list[tuple[Any, tuple[Any, ...], numpy.ndarray]] = []

    def add(self, sweep: Sweep, *arguments: Any, costs: numpy.ndarray | None = None) -> "Launch":
        """`costs` gives the relative cost of each block of modes. Those of no cost are skipped."""
        given = [array(each) if isinstance(each, Tensor) else each for each in arguments]
        sums = [tuple(self._summed)] if self._summed else []
        form, values = separate((self._system, *given, *sums))
        costs = numpy.ones(-(-self._modes // WIDTH)) if costs is None else costs
        self._tasks.append((compiled(sweep, form, self._unrolled), values, costs))
        return self

    def run(self, by_series: int = 0) -> Any:
        """Returns any `TableGradient`. Threads may also share the last `by_series` arguments."""
        costs = reduce(add, (task[2] for task in self._tasks))
        threads = max(1, min(torch.get_num_threads(), self._steps // _STEPS_PER_THREAD))
        shares = [(0, len(costs), slice(None))]
        if by_series and len(costs) < 4 * threads <= 2 * self._series:
            cuts = [self._series * k // threads for k in range(threads + 1)]
            shares = [(0, len(costs), slice(*ends)) for ends in pairwise(cuts)]
        elif threads > 1:
            middles = costs.cumsum() - costs / 2
            cuts = middles.searchsorted(costs.sum() * numpy.arange(threads + 1) / threads).tolist()
            shares = [(*ends, slice(None)) for ends in pairwise(cuts) if ends[0] < ends[1]]
        sums = [[numpy.zeros(each.numbers.shape) for each in self._summed] for _ in shares]
        calls = [
            self._calls(*share, by_series, own) for share, own in zip(shares, sums, strict=True)
        ]
        parallel_map(lambda own: [call() for call in own], calls)
        if self._summed:
            return TableGradient(*map(self._joined, self._summed, zip(*sums, strict=True)))

    def _calls(
        self, start: int, stop: int, rows: slice, by_series: int, sums: list[numpy.ndarray]
    ) -> list[Callable[[], None]]:
        """One thread's, for the blocks from `start` to `stop`."""
        calls: list[Callable[[], None]] = []
        for code, values, costs in self._tasks:
            own = sums or [each[rows] for each in values[len(values) - by_series :]]
            firsts = WIDTH * (start + costs[start:stop].nonzero()[0])
            calls.append(code(firsts, *values[: len(values) - len(own)], *own))
        return calls

    def _joined(self, table: Table, parts: Sequence[numpy.ndarray]) -> Tensor:
        total = torch.as_tensor(reduce(add, parts))
        return total.movedim(-1, 1).flatten(0, 1)[: self._modes] if table.blocked else total
