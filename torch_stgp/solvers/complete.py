"""The complete panel: Σ = Kt ⊗ Ks + I ⊗ Kn, which the spectral transform splits into M filters.

"Rotated" tensors (B, N, M) live in the eigenbasis. Data rotate as z = Y W, and the solution
a = C⁻¹ z rotates back as Σ⁻¹ Y = a Wᵀ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.kalman.interface import Backend, Diagonal, Filters, TableGradient
from torch_stgp.kernels.state_space import StateSpace
from torch_stgp.solvers import progress
from torch_stgp.solvers.autograd import Gradients, with_gradient


@dataclass(frozen=True, eq=False)
class CompletePanel:
    backend: Backend
    spatial: Tensor  # (M, M): Ks
    noise: Tensor  # () or (M,): the diagonal of Kn
    system: StateSpace  # over N sorted times
    eigenvalues: Tensor  # (M,): d
    basis: Tensor  # (M, M): W

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """What Σ depends on, in the order of `Gradient.finish`."""
        return self.spatial, self.noise, self.system.transitions, self.system.process_noise

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.system.uses), len(self.eigenvalues)

    @cached_property
    def filters(self) -> Filters:
        return Filters(self.system, self.eigenvalues, self.basis.new_ones(self.shape[0], 1))

    def chunks(self, count: int) -> Iterator[slice]:
        """Split `count` right-hand sides into runs of about 64 MB."""
        size = max(1, 2**23 // (self.shape[0] * self.shape[1]))
        for first in range(0, count, size):
            yield slice(first, min(first + size, count))
            progress.passed()

    def rotate(self, values: Tensor) -> Tensor:
        return torch.matmul(values.detach(), self.basis, out=empty(values.shape, values))

    @torch.no_grad()
    def solve_rotated(self, z: Tensor, draw: bool = False) -> Tensor:
        return self.backend.smooth(self.filters, z, draw=draw).solution

    @torch.no_grad()
    def diagonal(self, kind: Diagonal, filters: Filters | None = None) -> Tensor:
        filters = filters or self.filters
        no_data = self.basis.new_empty(0, len(filters.observed), self.shape[1])
        return self.backend.smooth(filters, no_data, kind).diagonal

    def noise_log_determinant(self) -> Tensor:
        """What the rotation takes out of log det Σ."""
        return self.shape[0] * self.noise.log().expand(self.shape[1]).sum()

    def solve(self, values: Tensor) -> Tensor:
        """Σ⁻¹ Y for (B, N, M), differentiable."""
        solution = self.solve_rotated(self.rotate(values))

        def rule(upstream: Tensor) -> Gradients:
            return self.solve_gradient(solution, self.solve_rotated(upstream @ self.basis))

        return with_gradient(solution @ self.basis.mT, [values, *self.inputs], rule)

    def solve_gradient(self, solution: Tensor, adjoint: Tensor) -> Gradients:
        """Implicit differentiation of a solve, from its rotated solution and the adjoint one."""
        gradient = Gradient(self)
        gradient.add_form(-adjoint, solution)
        return adjoint @ self.basis.mT, *gradient.finish()


def _add_symmetric_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """total += leftᵀ right, which is known to be symmetric: only its upper blocks are computed."""
    size = len(total)
    width = max(512, -(-size // 6))  # thinner strips multiply too slowly to gain
    for first in range(0, size, width):
        rows = slice(first, first + width)
        strip = left[:, rows].mT @ right[:, first:]
        total[rows, first:] += strip
        total[first + width :, rows] += strip[:, width:].mT


class Gradient:
    """Collects a gradient in `panel.inputs`. The part in Ks is summed in the eigenbasis."""

    def __init__(self, panel: CompletePanel) -> None:
        self.panel = panel
        self.rotated = torch.zeros_like(panel.basis) if panel.spatial.requires_grad else None
        self.noise = torch.zeros_like(panel.noise)
        self.tables = [torch.zeros_like(table) for table in panel.system[:2]]
        self.temporal = any(table.requires_grad for table in panel.system[:2])

    def add_tables(self, tables: TableGradient) -> None:
        for total, table in zip(self.tables, tables, strict=True):
            total += table

    def add_form(self, left: Tensor, right: Tensor) -> None:
        """Add the gradient of the sum of uᵀ Σ v, for constants u = left Wᵀ and v = right Wᵀ."""
        panel = self.panel
        if self.rotated is not None:
            smoothed = panel.backend.multiply(panel.system, right)
            self.rotated.addmm_(left.flatten(0, 1).mT, smoothed.flatten(0, 1))
            del smoothed
        if self.temporal:
            self.add_tables(
                panel.backend.multiply_gradient(panel.system, left * panel.eigenvalues, right)
            )
        self._add_noise_form(left, right)

    def add_squares(self, vectors: Tensor, weights: Tensor) -> None:
        """As `add_form` of weights (B,) times `vectors` with `vectors`, in half the time."""
        panel = self.panel
        tables, smoothed = panel.backend.square_gradient(
            panel.system, vectors, weights[:, None] * panel.eigenvalues
        )
        self.add_tables(tables)
        if self.rotated is not None:
            smoothed.mul_(weights[:, None, None])
            _add_symmetric_product(self.rotated, vectors.flatten(0, 1), smoothed.flatten(0, 1))
        self._add_noise_form(torch.mul(vectors, weights[:, None, None], out=smoothed), vectors)

    def _add_noise_form(self, left: Tensor, right: Tensor) -> None:
        panel = self.panel
        if panel.noise.ndim == 0:  # then Wᵀ W = I / noise
            self.noise += left.flatten() @ right.flatten() / panel.noise
        elif panel.noise.requires_grad:
            self.noise += ((left @ panel.basis.mT) * (right @ panel.basis.mT)).sum((0, 1))

    def add_mode_slopes(self, slopes: Tensor) -> None:
        """Add the gradient in Ks and Kn of a sum over modes of g(d), given each g'(d)."""
        panel = self.panel
        if self.rotated is not None:
            self.rotated.diagonal().add_(slopes)
        stretch = slopes * panel.eigenvalues
        self.noise -= panel.basis**2 @ stretch if panel.noise.ndim else stretch.sum() / panel.noise

    def add_log_determinant(self, weight: Tensor) -> None:
        """Add `weight` times the gradient of the sum over modes of log det C."""
        panel = self.panel
        tables, traces = panel.backend.log_determinant_gradient(
            panel.filters, weight.expand_as(panel.eigenvalues)
        )
        self.add_tables(tables)
        self.add_mode_slopes(weight * traces)

    def finish(self) -> Gradients:
        basis, spatial = self.panel.basis, None
        if self.rotated is not None:
            spatial = torch.mm(basis @ self.rotated, basis.mT, out=self.rotated)
        return spatial, self.noise, *self.tables
