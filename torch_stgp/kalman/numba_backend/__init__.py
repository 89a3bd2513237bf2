"""The CPU back end: SIMD lanes across modes, `torch.get_num_threads()` threads across blocks."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp.kalman.allocation import aligned, empty
from torch_stgp.kalman.interface import (
    Diagonal,
    Filtered,
    Filters,
    Smoothed,
    Solver,
    State,
    TableGradient,
)
from torch_stgp.kalman.numba_backend import adjoints, chandrasekhar, filtering, products, replays
from torch_stgp.kalman.numba_backend.lanes import WIDTH
from torch_stgp.kalman.numba_backend.steps import Layout
from torch_stgp.kalman.numba_backend.threads import parallel_map
from torch_stgp.kalman.repeated import Repeated
from torch_stgp.kernels.state_space import StateSpace

_KINDS = {
    None: filtering.NO_DIAGONAL,
    "precision": filtering.PRECISION,
    "variance": filtering.VARIANCE,
    "explained": filtering.EXPLAINED,
    "explained_slope": filtering.EXPLAINED,
}
_CELLS_PER_THREAD = 20_000  # less work than this does not repay waking a thread
# The steps of a forward and backward pass that are held at once, some megabytes. Longer series go
# piece by piece, since a second forward pass is cheaper than touching gigabytes of fresh memory.
_SPAN = 8192


def _array(tensor: Tensor) -> numpy.ndarray:
    return tensor.detach().contiguous().numpy()


def _modes_last(table: Tensor) -> numpy.ndarray:
    return _array(table.movedim(0, -1) if table.ndim == 4 else table)


def _fast_modes(filters: Filters) -> numpy.ndarray:
    """For each mode, whether its whole block may take Chandrasekhar's recursion."""
    small = abs(_array(filters.eigenvalues)) <= chandrasekhar.exact_below(filters)
    return numpy.logical_and.reduceat(small, range(0, len(small), WIDTH)).repeat(WIDTH)[
        : len(small)
    ]


def _layout(system: StateSpace) -> Layout:
    stops, h = numpy.cumsum(system.blocks), _array(system.observation)
    starts = stops - system.blocks
    indices = starts.repeat(system.blocks), stops.repeat(system.blocks), h.nonzero()[0]
    start, stop, taps = (each.astype(numpy.uint32) for each in indices)
    return Layout(start, stop, taps, h)


def _run(
    sweep: Callable[..., None],
    system: StateSpace,
    shape: torch.Size,
    *arguments: Any,
    gradient: bool = False,
    costs: numpy.ndarray | None = None,
) -> Any:
    """Share the columns of data of `shape` among threads. Returns a `TableGradient` if asked.

    `costs` gives the relative cost of each column, if they differ; those of no cost are skipped.
    """
    layout = _layout(system)
    tables = _modes_last(system.transitions), _modes_last(system.process_noise), _array(system.uses)
    arrays = [_array(each) if isinstance(each, Tensor) else each for each in arguments]

    def work(firsts: numpy.ndarray) -> list[numpy.ndarray]:
        sums = [numpy.zeros_like(table) for table in tables[:2] if gradient]
        sweep(firsts, layout, tables, *arrays, *sums)
        return sums

    loads = (numpy.ones(shape[-1]) if costs is None else costs)[::WIDTH]
    firsts, done = WIDTH * loads.nonzero()[0], loads[loads > 0].cumsum()
    cells = max(shape.numel(), shape[-2:].numel())
    threads = max(1, min(torch.get_num_threads(), len(firsts), cells // _CELLS_PER_THREAD))
    cuts = done.searchsorted(done[-1] * numpy.arange(1, threads) / threads, side="right")
    results = parallel_map(work, numpy.split(firsts, cuts))
    if not gradient:
        return None
    totals = [torch.as_tensor(sum(parts)) for parts in zip(*results, strict=True)]
    return TableGradient(*(each.movedim(-1, 0) if each.ndim == 4 else each for each in totals))


def filter(filters: Filters, z: Tensor, keep_state: bool = False) -> Filtered:
    (system, d, observed), count = filters, len(z)
    size, fast = len(system.observation), _fast_modes(filters) & (not keep_state)
    sums, state = z.new_empty(1 + count, len(d)), z.new_empty(count + 2 * size, size, len(d))
    arguments = d[None], observed, fast, z, keep_state, sums, state
    _run(filtering.filter, system, z.shape, *arguments, costs=numpy.where(fast, 1, 3))
    mean, covariance, explained = state.split([count, size, size])
    final = State(mean.mT, covariance.movedim(-1, 0), explained.movedim(-1, 0))
    return Filtered(sums[0], sums[1:], final if keep_state else None)


def smooth(
    filters: Filters, z: Tensor, diagonal: Diagonal | None = None, draw: bool = False
) -> Smoothed:
    (system, d, observed), kind = filters, _KINDS[diagonal]
    # A variance can be far smaller than the round-off of the fast recursion allows for.
    fast = _fast_modes(filters) & (diagonal in (None, "precision"))
    slope = 1.0 if diagonal == "explained_slope" else None
    out = Smoothed(empty(z.shape, z), empty((len(observed) if diagonal else 0, len(d)), z))
    arguments = d[None], observed, fast, z, kind, slope, draw, _SPAN, *out
    _run(filtering.smooth, system, z.shape, *arguments, costs=len(z) + numpy.where(fast, 1, 3))
    return out


class _Recorded:
    """A `Solver` for modes that share their transitions. Threads share series as well as modes."""

    def __init__(self, filters: Filters, transitions: Tensor) -> None:
        system, d, observed = filters
        shape = -(-len(d) // WIDTH), len(observed)
        self._kept = tuple(
            aligned((*shape, *axes, WIDTH)) for axes in ([], [len(system.observation)], [])
        )
        arguments = d[None], observed, (fast := _fast_modes(filters)), self._kept
        cells = torch.Size([len(observed), len(d)])
        _run(replays.record, system, cells, *arguments, costs=numpy.where(fast, 1, 3))
        self._shared = _layout(system), _array(transitions), _array(system.uses), _array(d[None])

    def _replay(self, z: Tensor, spread: bool) -> Tensor:
        out, turns = empty(z.shape, z), numpy.arange(len(self._kept[0]) * len(z))
        arguments = *self._shared, self._kept, _array(z), spread, out.numpy()
        threads = max(1, min(torch.get_num_threads(), len(turns), z.numel() // _CELLS_PER_THREAD))
        parallel_map(
            lambda share: replays.replay(share, *arguments), numpy.array_split(turns, threads)
        )
        return out

    def solve(self, z: Tensor) -> Tensor:
        return self._replay(z, False)

    def spread(self, z: Tensor) -> Tensor:
        return self._replay(z, True)


def solver(filters: Filters, memory: float) -> Solver:
    system, d, observed = filters
    size = 8 * len(observed) * (len(d) + WIDTH) * (len(system.observation) + 2)
    own = system.transitions.ndim == 4
    if size > memory or (own and system.transitions.stride(0)):
        return Repeated(filters, smooth, multiply)
    return _Recorded(filters, system.transitions[0] if own else system.transitions)


def log_determinant_gradient(
    filters: Filters, weights: Tensor, direction: Tensor | None = None
) -> tuple[TableGradient, Tensor]:
    system, d, observed = filters
    shape, trace = torch.Size([len(observed), len(d)]), d.new_empty(1, len(d))
    fast = _fast_modes(filters) & (direction is None or len(direction) == 1)
    parts = []
    for sweep, modes, rows in [
        (adjoints.toeplitz_gradient, fast, 1),
        (adjoints.log_determinant_gradient, ~fast, len(observed)),
    ]:
        if modes.any():
            along = None if direction is None else direction.expand(rows, -1)
            arguments = d[None], observed, weights[None], along, trace
            parts.append(_run(sweep, system, shape, *arguments, gradient=True, costs=modes))
    return TableGradient(*(reduce(add, tables) for tables in zip(*parts, strict=True))), trace[0]


def multiply(system: StateSpace, vectors: Tensor) -> Tensor:
    out = empty(vectors.shape, vectors)
    _run(products.multiply, system, vectors.shape, vectors, _SPAN, out, None, None, None)
    return out


def multiply_gradient(system: StateSpace, left: Tensor, right: Tensor) -> TableGradient:
    sides = _array(left), _array(right)
    return _run(products.multiply_gradient, system, left.shape, sides, _SPAN, gradient=True)


def square_gradient(
    system: StateSpace, vectors: Tensor, weights: Tensor
) -> tuple[TableGradient, Tensor]:
    out = empty(vectors.shape, vectors)
    arguments = vectors, _SPAN, out, weights
    return _run(products.multiply, system, vectors.shape, *arguments, gradient=True), out


def propagate(system: StateSpace, shocks: Tensor) -> Tensor:
    states = shocks.clone(memory_format=torch.contiguous_format)
    _run(products.propagate, system, states.shape, states)
    return states
