"""Any back end, for a system that is one short window many times over.

Such a system is valid as it stands. But its windows share their gains, so it is faster to filter
one window, and to take the others as further series.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torch_stgp.kalman.interface import Backend, Diagonal, Filters, Smoothed, Solver
from torch_stgp.kernels.state_space import StateSpace


def _first(filters: Filters) -> Filters:
    system = filters.system.first_window()
    return Filters(system, filters.eigenvalues, filters.observed[: len(system.uses)])


def _as_series(stacked: Tensor, windows: int) -> Tensor:
    """(K windows, N, M) from (K, windows N, M)."""
    count, steps, modes = stacked.shape
    return stacked.reshape(count * windows, steps // windows, modes)


class _Solver(NamedTuple):
    plain: Solver
    windows: int

    def solve(self, z: Tensor, draw: bool = False) -> Tensor:
        return self.plain.solve(_as_series(z, self.windows), draw).reshape(z.shape)

    def spread(self, z: Tensor) -> Tensor:
        return self.plain.spread(_as_series(z, self.windows)).reshape(z.shape)


@dataclass(frozen=True)
class Folded:
    """A `Backend` that makes use of `StateSpace.repeats`."""

    plain: Backend

    def __getattr__(self, name: str) -> Any:
        """The other operations run through the windows one after another."""
        return getattr(object.__getattribute__(self, "plain"), name)

    def smooth(
        self, filters: Filters, z: Tensor, diagonal: Diagonal | None = None, draw: bool = False
    ) -> Smoothed:
        windows = filters.system.repeats
        found = self.plain.smooth(_first(filters), _as_series(z, windows), diagonal, draw)
        return Smoothed(found.solution.reshape(z.shape), found.diagonal.repeat(windows, 1))

    def solver(self, filters: Filters, memory: float) -> Solver:
        return _Solver(self.plain.solver(_first(filters), memory), filters.system.repeats)

    def log_determinant_gradient(
        self, filters: Filters, weights: Tensor, direction: Tensor | None = None
    ) -> tuple[Sequence[Tensor], Tensor]:
        windows, first = filters.system.repeats, _first(filters)
        if direction is None:
            tables, traces = self.plain.log_determinant_gradient(first, windows * weights)
            return tables, windows * traces
        along = _as_series(direction.expand(len(filters.observed), -1)[None], windows).sum(0)
        return self.plain.log_determinant_gradient(first, weights, along)

    def multiply(self, system: StateSpace, vectors: Tensor) -> Tensor:
        series = _as_series(vectors, system.repeats)
        return self.plain.multiply(system.first_window(), series).reshape(vectors.shape)

    def multiply_gradient(
        self, system: StateSpace, left: Tensor, right: Tensor
    ) -> Sequence[Tensor]:
        left, right = (_as_series(each, system.repeats) for each in (left, right))
        return self.plain.multiply_gradient(system.first_window(), left, right)

    def square_gradient(
        self, system: StateSpace, vectors: Tensor, weights: Tensor
    ) -> tuple[Sequence[Tensor], Tensor]:
        windows = system.repeats
        tables, product = self.plain.square_gradient(
            system.first_window(),
            _as_series(vectors, windows),
            weights.repeat_interleave(windows, 0),
        )
        return tables, product.reshape(vectors.shape)
