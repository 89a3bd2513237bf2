"""The CPU back end: SIMD lanes across modes, `torch.get_num_threads()` threads across blocks.

`steps.py` holds the recursions, and `filtering`, `adjoints` and `products` the sweeps over time.
`tracing.py` says how those become machine code.
"""

import math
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
from torch_stgp.kalman.numba_backend import adjoints, filtering, gains, products
from torch_stgp.kalman.numba_backend.chandrasekhar import Chandrasekhar, exact_below
from torch_stgp.kalman.numba_backend.compiling import Sweep, Table
from torch_stgp.kalman.numba_backend.lanes import WIDTH
from torch_stgp.kalman.numba_backend.launching import Launch, array
from torch_stgp.kalman.numba_backend.steps import Riccati
from torch_stgp.kernels.state_space import StateSpace

WEIGHS = True  # it takes `StateSpace.weights`, except for gradients
_CACHED, _MOSTLY = 2**23, 0.9  # bytes of gains; of the blocks of modes, on the fast recursion
_KINDS = {
    "precision": filtering.PRECISION,
    "variance": filtering.VARIANCE,
    "explained": filtering.EXPLAINED,
    "explained_slope": filtering.EXPLAINED,
}


def _fast_blocks(filters: Filters) -> numpy.ndarray:
    """For each block of modes, whether it may take Chandrasekhar's recursion."""
    small = abs(array(filters.eigenvalues)) <= exact_below(filters)
    return numpy.logical_and.reduceat(small, range(0, len(small), WIDTH))


def _modes(filters: Filters, recursion: Any) -> gains.Modes:
    d, observed = array(filters.eigenvalues), array(filters.observed)
    if observed.shape[1] == 1:
        return gains.Modes(d, recursion, Table(observed[:, 0]), observed[:0])
    return gains.Modes(d, recursion, Table(d[:0]), observed)


def _filtering(
    sweep: Sweep, filters: Filters, count: int, *arguments: Any, fast: bool = True
) -> Launch:
    """For `count` series, with each block of modes on the fastest recursion that it may take."""
    shape = count, len(filters.observed), len(filters.eigenvalues)
    launch, blocks = Launch(filters.system, shape), _fast_blocks(filters) & fast
    for recursion, own, cost in [(Chandrasekhar, blocks, 2), (Riccati, ~blocks, 6)]:
        if own.any():
            launch.add(sweep, _modes(filters, recursion), *arguments, costs=own * (count + cost))
    return launch


def filter(filters: Filters, z: Tensor) -> Filtered:
    sums = z.new_zeros(1 + len(z), z.shape[2])
    _filtering(filtering.filter, filters, len(z), z, sums).run()
    return Filtered(sums[0], sums[1:])


def resume(filters: Filters, z: Tensor, state: State) -> tuple[State, Tensor]:
    means, out = state.mean.mT.clone(memory_format=torch.contiguous_format), empty(z.shape, z)
    covariances = torch.stack([each.movedim(0, -1) for each in state[1:]]).contiguous()
    _filtering(filtering.resume, filters, len(z), z, means, covariances, out, fast=False).run()
    return State(means.mT, *covariances.movedim(-1, 1)), out


def filter_and_solve(filters: Filters, z: Tensor) -> tuple[Filtered, Tensor]:
    sums, out = z.new_zeros(1 + len(z), z.shape[2]), empty(z.shape, z)
    _filtering(filtering.solve, filters, len(z), 0, sums, z, out).run()
    return Filtered(sums[0], sums[1:]), out


def smooth(
    filters: Filters, z: Tensor, diagonal: Diagonal | None = None, draw: bool = False
) -> Smoothed:
    out = Smoothed(empty(z.shape, z), empty((z.shape[1] if diagonal else 0, z.shape[2]), z))
    if len(z):
        _filtering(filtering.solve, filters, len(z), int(draw), None, z, out.solution).run(
            by_series=2
        )
    if diagonal:
        # A variance can be far smaller than the round-off of the fast recursion allows for.
        kind, slope = _KINDS[diagonal], diagonal == "explained_slope"
        fast = diagonal == "precision"
        _filtering(filtering.diagonal, filters, 1, kind, slope, out.diagonal, fast=fast).run()
    return out


class _Solver:
    """Records the gains once, if they fit in `memory`, and if fetching beats finding them anew."""

    def __init__(self, filters: Filters, memory: float) -> None:
        (system, d, observed), self._filters = filters, filters
        shape, size = (-(-len(d) // WIDTH), len(observed)), len(system.observation)
        self._kept = None
        needed = 8 * WIDTH * math.prod(shape) * (size + 2)
        if needed <= memory and (needed <= _CACHED or _fast_blocks(filters).mean() < _MOSTLY):
            tables = (aligned((*shape, *axes, WIDTH)) for axes in ([size], [], []))
            self._kept = gains.Recorded(array(d), *(Table(each, blocked=True) for each in tables))
            _filtering(gains.record, filters, 1, self._kept).run()

    def _run(self, sweep: Sweep, z: Tensor, *options: Any) -> Tensor:
        out = empty(z.shape, z)
        if self._kept is None:
            launch = _filtering(sweep, self._filters, len(z), *options, z, out)
        else:
            launch = Launch(self._filters.system, z.shape).add(sweep, self._kept, *options, z, out)
        launch.run(by_series=2)
        return out

    def solve(self, z: Tensor, draw: bool = False) -> Tensor:
        return self._run(filtering.solve, z, int(draw), None)

    def spread(self, z: Tensor) -> Tensor:
        return self._run(filtering.spread, z)


def solver(filters: Filters, memory: float) -> Solver:
    return _Solver(filters, memory)


def log_determinant_gradient(
    filters: Filters, weights: Tensor, direction: Tensor | None = None
) -> tuple[TableGradient, Tensor]:
    system, d, observed = filters
    launch, trace = Launch(system, (1, len(observed), len(d)), gradient=True), d.new_empty(len(d))
    fast = _fast_blocks(filters) & (direction is None or len(direction) == 1)
    for sweep, costs, rows in [
        (adjoints.toeplitz_gradient, fast * 1, 1),
        (adjoints.log_determinant_gradient, ~fast * 4, len(observed)),
    ]:
        if costs.any():
            along = None if direction is None else direction.expand(rows, -1)
            launch.add(sweep, _modes(filters, None), weights, along, trace, costs=costs)
    return launch.run(), trace


def multiply(system: StateSpace, vectors: Tensor) -> Tensor:
    out = empty(vectors.shape, vectors)
    Launch(system, vectors.shape).add(products.multiply, vectors, out).run(by_series=2)
    return out


def multiply_gradient(system: StateSpace, left: Tensor, right: Tensor) -> TableGradient:
    launch = Launch(system, left.shape, gradient=True)
    return launch.add(products.multiply_gradient, left, right).run()


def square_gradient(
    system: StateSpace, vectors: Tensor, weights: Tensor
) -> tuple[TableGradient, Tensor]:
    launch, out = Launch(system, vectors.shape, gradient=True), empty(vectors.shape, vectors)
    return launch.add(products.multiply, vectors, out, weights).run(), out


def propagate(system: StateSpace, shocks: Tensor) -> Tensor:
    states = shocks.new_empty(shocks.shape).copy_(shocks)
    launch = Launch(system.weighted(None), (1, len(states), states.shape[2]))
    launch.add(products.propagate, states).run()
    return states
