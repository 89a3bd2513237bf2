"""Hand tensors to a sweep, and share its blocks of modes among threads."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp.kalman.interface import TableGradient
from torch_stgp.kalman.numba_backend.compiling import Sweep, Table, compiled, load, separate
from torch_stgp.kalman.numba_backend.lanes import WIDTH
from torch_stgp.kalman.numba_backend.system import Known, System
from torch_stgp.kalman.numba_backend.threads import parallel_map
from torch_stgp.kernels.state_space import StateSpace

# Unrolled loops over states run several times as fast, but are compiled for each layout of blocks.
_LEAST_STEPS = 4096  # of all blocks and series, to repay that
_MOST_PRODUCTS = 1500  # in A P: more would take long to compile
_STEPS_PER_THREAD = 2000  # less work than this does not repay waking a thread
_HELD = 64  # steps of a piece, at least


def array(tensor: Tensor) -> numpy.ndarray:
    return tensor.detach().contiguous().numpy()


def _table(table: Tensor, shareable: bool) -> Table:
    if table.ndim == 4 and shareable and not table.stride(0):
        table = table[0]
    if table.ndim == 3:
        return Table(array(table))
    padded = torch.nn.functional.pad(table.detach(), (0, 0) * 3 + (0, -len(table) % WIDTH))
    return Table(array(padded.unflatten(0, (-1, WIDTH)).movedim(1, -1)), blocked=True)


@lru_cache(maxsize=256)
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
        weights = None if self._unrolled and (h[h != 0] == 1).all() else Table(h)
        self._tables = [_table(table, not gradient) for table in system[:2]]
        held = max(_HELD, math.isqrt(steps))  # so that checkpoints take no more than a piece
        parts = *layout, weights, *self._tables, array(system.uses), held, -(-steps // held)
        self._system, self._gradient = System(*parts), gradient
        self._tasks: list[tuple[Sweep, tuple[Any, ...], numpy.ndarray]] = []

    def add(self, sweep: Sweep, *arguments: Any, costs: Any = 1) -> "Launch":
        """`costs` gives the relative cost of each block of modes. Those of no cost are skipped."""
        if (costs := numpy.broadcast_to(costs, -(-self._modes // WIDTH))).any():
            given = tuple(array(each) if isinstance(each, Tensor) else each for each in arguments)
            self._tasks.append((sweep, given, costs))
        return self

    def run(self, by_series: int = 0) -> Any:
        """Returns any `TableGradient`. Threads may also share the last `by_series` arguments."""
        costs = numpy.sum([task[2] for task in self._tasks], 0)
        threads = max(1, min(torch.get_num_threads(), self._steps // _STEPS_PER_THREAD))
        blocks, series = [numpy.arange(len(costs))], [slice(None)]
        if by_series and len(costs) < 4 * threads <= 2 * self._series:
            stops = self._series * numpy.arange(threads + 1) // threads
            series = list(map(slice, stops[:-1], stops[1:]))
        else:
            done = costs.cumsum() - costs / 2
            cuts = done.searchsorted(costs.sum() * numpy.arange(1, threads) / threads)
            blocks = [share for share in numpy.split(blocks[0], cuts) if len(share)]
        shares = [self._prepare(each, rows, by_series) for each in blocks for rows in series]
        parallel_map(lambda share: [call() for call in share[0]], shares)
        if not self._gradient:
            return None
        return TableGradient(*(self._joined([sums[k] for _, sums in shares]) for k in range(2)))

    def _prepare(
        self, blocks: numpy.ndarray, rows: slice, by_series: int
    ) -> tuple[list[Callable[[], None]], tuple[Table, ...]]:
        """One thread's calls, and the gradient that they will sum."""
        calls: list[Callable[[], None]] = []
        tables = self._tables if self._gradient else []
        sums = tuple(Table(numpy.zeros(each.numbers.shape), each.blocked) for each in tables)
        for sweep, arguments, costs in self._tasks:
            whole = len(arguments) - by_series
            own = *arguments[:whole], *(each[rows] for each in arguments[whole:])
            form, values = separate((self._system, *own, *[sums] * self._gradient))
            code, firsts = compiled(sweep, form, self._unrolled), WIDTH * blocks[costs[blocks] > 0]
            load(code, values)
            calls.append(partial(code, firsts, values))
        return calls, sums

    def _joined(self, parts: Sequence[Table]) -> Tensor:
        total = torch.as_tensor(sum(part.numbers for part in parts))
        return total.movedim(-1, 1).flatten(0, 1)[: self._modes] if parts[0].blocked else total
