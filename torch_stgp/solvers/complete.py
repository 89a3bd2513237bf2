"""The complete panel: Σ = Kt ⊗ Ks + I ⊗ Kn, which the spectral transform splits into M filters.

"Rotated" tensors (B, N, M) live in the eigenbasis. Data rotate as z = Y W, and the solution
a = C⁻¹ z rotates back as Σ⁻¹ Y = a Wᵀ. With `ByScale`, Kt differs from mode to mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.kalman.interface import Backend, Diagonal, Filters
from torch_stgp.kernels.state_space import StateSpace, Weighting
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.temporal import normal
from torch_stgp.support.devices import batch_scale


def chunks(count: int, cells: int, device: torch.device) -> list[slice]:
    """Split `count` right-hand sides of so many `cells` into runs: of about 64 MB on the CPU."""
    size = max(1, 2**23 * batch_scale(device) // cells)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


@dataclass(frozen=True, eq=False)
class CompletePanel:
    backend: Backend
    basis: Basis  # of M stations
    system: StateSpace  # over N sorted times
    weighting: Weighting | None = None  # its values are the system's weights
    chunk_divisor: int = 1  # `chunks` are so many times as small as usual

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """What Σ depends on, in the order of `Gradient.finish`."""
        return *self.basis.inputs, *self.system.inputs

    def with_inputs(self, *inputs: Tensor) -> "CompletePanel":
        """The same numbers, as a function of other tensors."""
        split = len(self.basis.inputs)
        basis = self.basis.with_inputs(*inputs[:split])
        return replace(self, basis=basis, system=self.system.with_inputs(*inputs[split:]))

    @property
    def in_frame(self) -> "CompletePanel":
        """As it is seen from a frame that travels with the field."""
        return replace(self, basis=self.basis.in_frame) if self.basis.moves else self

    def first_window(self) -> "CompletePanel":
        """All of it, unless its system repeats one window."""
        return replace(self, system=self.system.first_window())

    @property
    def eigenvalues(self) -> Tensor:
        return self.basis.eigenvalues

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.system.uses), len(self.eigenvalues)

    @cached_property
    def filters(self) -> Filters:
        return Filters(self.system, self.eigenvalues, self.eigenvalues.new_ones(self.shape[0], 1))

    def chunks(self, count: int) -> list[slice]:
        cells = self.shape[0] * self.shape[1]
        return chunks(count, self.chunk_divisor * cells, self.eigenvalues.device)

    def rotate(self, values: Tensor) -> Tensor:
        """The result is in float64, as the filters need it."""
        return self.basis.rotate(values.detach(), out=empty(values.shape, self.eigenvalues))

    @torch.no_grad()
    def solve_rotated(self, z: Tensor, draw: bool = False) -> Tensor:
        return self.backend.smooth(self.filters, z, draw=draw).solution

    @torch.no_grad()
    def diagonal(self, kind: Diagonal, filters: Filters | None = None) -> Tensor:
        filters = filters or self.filters
        no_data = self.eigenvalues.new_empty(0, len(filters.observed), self.shape[1])
        return self.backend.smooth(filters, no_data, kind).diagonal

    @torch.no_grad()
    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, N, M) with the covariance Σ: C times draws with the covariance C⁻¹.

        That takes one random number for each cell, and not one for each of its states.
        """
        white = normal((count, *self.shape), self.eigenvalues, generator)
        z = self.solve_rotated(white, draw=True)
        z.addcmul_(self.backend.multiply(self.system, z), self.eigenvalues)
        return self.basis.rotate_back(z).mul_(self.basis.noise)

    def slope_system(self, weighting: Weighting) -> StateSpace:
        """That of the derivative of d Kt in d."""
        return self.system.weighted(weighting.values + self.eigenvalues[:, None] * weighting.slopes)

    def noise_log_determinant(self) -> Tensor:
        """What the rotation takes out of log det Σ."""
        return self.shape[0] * self.basis.noise.log().expand(self.shape[1]).sum()

    def solve(self, values: Tensor) -> Tensor:
        """Σ⁻¹ Y for (B, N, M), differentiable."""
        solution = self.solve_rotated(self.rotate(values))

        def rule(upstream: Tensor) -> Gradients:
            return self.solve_gradient(solution, self.solve_rotated(self.rotate(upstream)))

        return with_gradient(self.basis.rotate_back(solution), [values, *self.inputs], rule)

    def solve_gradient(self, solution: Tensor, adjoint: Tensor) -> Gradients:
        """Implicit differentiation of a solve, from its rotated solution and the adjoint one."""
        gradient = Gradient(self)
        gradient.add_form(-adjoint, solution)
        return self.basis.rotate_back(adjoint), *gradient.finish()


class Gradient:
    """Collects a gradient in `panel.inputs`."""

    def __init__(self, panel: CompletePanel) -> None:
        self.panel, self.space = panel, panel.basis.gradient()
        self.tables = [torch.zeros_like(table) for table in panel.system.inputs]
        self.temporal = any(table.requires_grad for table in panel.system.inputs)

    def _add_tables(self, tables: Sequence[Tensor]) -> None:
        for total, table in zip(self.tables, tables, strict=True):
            total += table

    def add_time_form(self, left: Tensor, right: Tensor, system: StateSpace) -> None:
        """The part of `add_form` in time, on any `system` with the panel's tables."""
        if self.temporal:
            scaled = left * self.panel.eigenvalues
            self._add_tables(self.panel.backend.multiply_gradient(system, scaled, right))

    def add_form(self, left: Tensor, right: Tensor) -> None:
        """Add the gradient of the sum of uᵀ Σ v, for constants u = left Wᵀ and v = right Wᵀ."""
        backend, system = self.panel.backend, self.panel.system
        self.add_time_form(left, right, system)
        if self.space.wants_velocity:
            for one, other in [(left, right), (right, left)]:
                signal = backend.multiply(system, other).mul_(self.panel.eigenvalues)
                self.space.add_velocity_form(one, signal)
        if (weighting := self.panel.weighting) is not None:
            for one, other in [(left, right), (right, left)]:
                self._add_by_scale(weighting, one / 2, other, backend.multiply(system, other))
            return
        if self.space.wants_kernel:
            self.space.add_kernel_form(left, backend.multiply(system, right))
        self.space.add_noise_form(left, right)

    def add_squares(self, vectors: Tensor, weights: Tensor) -> None:
        """As `add_form` of weights (B,) times `vectors` with `vectors`, in half the time."""
        panel = self.panel
        tables, smoothed = panel.backend.square_gradient(
            panel.system, vectors, weights[:, None] * panel.eigenvalues
        )
        self._add_tables(tables)
        if self.space.wants_velocity:
            signal = smoothed * (2 * weights[:, None, None] * panel.eigenvalues)
            self.space.add_velocity_form(vectors, signal)
        if panel.weighting is not None:
            self._add_by_scale(panel.weighting, vectors * weights[:, None, None], vectors, smoothed)
            return
        # One series needs no pass over the panel to be weighted.
        weight, scales = (weights[0], None) if len(vectors) == 1 else (1.0, weights[:, None, None])
        if self.space.wants_kernel:
            images = smoothed if scales is None else smoothed.mul_(scales)
            self.space.add_kernel_form(vectors, images, symmetric=True, weight=weight)
        left = vectors if scales is None else torch.mul(vectors, scales, out=smoothed)
        self.space.add_noise_form(left, vectors, weight)

    def _add_by_scale(
        self, weighting: Weighting, left: Tensor, right: Tensor, smoothed: Tensor
    ) -> None:
        """The part in space, where Σ is a matrix function of Ks between two roots of Kn."""
        panel = self.panel
        slopes = panel.backend.multiply(panel.slope_system(weighting), right)
        self.space.add_function_form(left, smoothed.mul_(panel.eigenvalues), slopes)
        self.space.add_noise_form(left, smoothed.add_(right))

    def add_mode_sum(self, tables: Sequence[Tensor], slopes: Tensor) -> None:
        """Add that of a sum of functions of each C, given in the system and, with it held, in d."""
        self._add_tables(tables)
        if (weighting := self.panel.weighting) is not None:
            slopes = slopes + (tables[2] * weighting.slopes).sum(1)
        self.space.add_mode_slopes(slopes)

    def add_log_determinant(self, weight: Tensor) -> None:
        """Add `weight` times the gradient of the sum over modes of log det C."""
        panel = self.panel
        tables, traces = panel.backend.log_determinant_gradient(
            panel.filters, weight.expand_as(panel.eigenvalues)
        )
        self.add_mode_sum(tables, weight * traces)

    def finish(self) -> Gradients:
        return *self.space.finish(), *self.tables
