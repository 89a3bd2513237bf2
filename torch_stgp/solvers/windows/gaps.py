"""Solve for the gaps of stacked windows, exactly or by iteration, window by window."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.solvers.complete import Gradient
from torch_stgp.solvers.gaps.cells import Cells, cholesky
from torch_stgp.solvers.gaps.conjugate_gradients import (
    Operator,
    Solution,
    conjugate_gradients,
    log_moments,
)
from torch_stgp.solvers.gaps.exact import ExactGaps
from torch_stgp.solvers.gaps.iterative import IterativeGaps, Purpose, WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.solvers.gaps.time_blocks import padded
from torch_stgp.solvers.windows.blocks import Blocks
from torch_stgp.solvers.windows.by_table import ByTable
from torch_stgp.solvers.windows.by_window import ByWindow
from torch_stgp.solvers.windows.entries import Entries
from torch_stgp.support.devices import batch_scale
from torch_stgp.support.tensors import lower_inverse

_MOST_NUMBERS = 2**25  # in all the matrices C⁻¹, or in a table of Q, on the CPU
_STRIP = 48  # columns of an inverse that are found at a time


def cheapest_entries(cells: Cells, blocks: Blocks) -> type[Entries] | None:
    """None if it is best to make a pass over the stack for each gap of a window.

    The costs are in passes over one window. Their factors were measured on the CPU.
    """
    if cells.panel.basis.moves:  # `Entries` take the same W for every row
        return None
    (steps, modes), (windows, most_gaps) = cells.panel.shape, blocks.slots.shape
    rows, patterns = steps // windows, windows // cells.panel.system.repeats
    room = _MOST_NUMBERS * batch_scale(cells.times.device) / (patterns * rows**2 * modes)
    costs: dict[type[Entries] | None, float] = {None: windows * most_gaps}
    if room >= 1:
        costs[ByWindow] = patterns * rows + windows * most_gaps / 6 + 2**13 / modes
    if room >= modes / 2:
        costs[ByTable] = patterns * rows * (1 + modes / 6)
    return min(costs, key=costs.__getitem__)


def _invert(factor: Tensor, out: Tensor) -> None:
    """(L Lᵀ)⁻¹ for factors (G, k, k), by Takahashi's recursion over strips of columns.

    On the CPU its matrix products are faster than `cholesky_inverse`. A GPU takes one strip.
    """
    size = factor.shape[-1]
    width = _STRIP if factor.is_cpu else size
    for first in reversed(range(0, size, width)):
        own, later = slice(first, first + width), slice(first + width, None)
        corner = lower_inverse(factor[:, own, own])
        regression = factor[:, later, own] @ corner
        cross = (out[:, later, later] @ regression).neg_()
        out[:, later, own], out[:, own, later] = cross, cross.mT
        out[:, own, own] = (corner.mT @ corner).baddbmm_(regression.mT, cross, alpha=-1)


class ExactWindows(ExactGaps):
    """A Cholesky factor for each window.

    The windows do not interact, so one vector can hold a unit vector or a row of a root for each of
    them. The passes over the stack are then as many as one window has gaps.
    """

    def __init__(self, cells: Cells, blocks: Blocks) -> None:
        self.cells, self.blocks = cells, blocks
        self.report = Report("exact", max(blocks.sizes))
        kind, lower = cheapest_entries(cells, blocks), self._by_passes()
        self.entries = kind(cells, blocks) if kind else None
        if self.entries:
            self.entries.write(stored := empty((blocks.numbers + 1,), self.entries.vectors).zero_())
            lower = blocks.views(stored)
        extra = cells.extra_precision
        extra = cells.panel.eigenvalues.new_zeros(len(cells)) if extra is None else extra
        self.factors = []
        for slots, matrices in lower:
            matrices.diagonal(dim1=1, dim2=2).add_(padded(extra)[slots] + (slots == len(cells)))
            self.factors.append((slots, cholesky(matrices, overwrite=True)))

    def _by_passes(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each group's slots and blocks, from a pass over the stack for each gap of a window."""
        ranks = torch.arange(self.blocks.slots.shape[1], device=self.blocks.rank.device)
        rows = padded(self.cells.panel_times((ranks[:, None] == self.blocks.rank).double())).mT
        for slots in self.blocks.groups:
            yield slots, rows[slots, : slots.shape[1]]

    def solve(self, vectors: Tensor, rough: bool = False) -> Tensor:
        columns = padded(vectors).mT
        for slots, factor in self.factors:
            white = torch.linalg.solve_triangular(factor, columns[slots], upper=False)
            columns[slots] = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        return columns[:-1].mT

    fill = solve

    def log_determinant(self) -> Tensor:
        """(B,)."""
        logs = self.cells.panel.eigenvalues.new_zeros(len(self.cells) + 1)
        for slots, factor in self.factors:
            logs[slots] = factor.diagonal(dim1=1, dim2=2).log()
        return 2 * self.blocks.sums(logs[:-1])

    @cached_property
    def covariance_root(self) -> Tensor:
        """X (k, m), where Xᵀ X is Q_mm⁻¹ within each window."""
        root = self.factors[0][1].new_zeros(len(self.cells) + 1, self.blocks.slots.shape[1])
        for slots, factor in self.factors:
            root[slots, : slots.shape[1]] = lower_inverse(factor).mT
        return root[:-1].mT.contiguous()

    def add_by_entries(self, entries: Entries, gradient: Gradient, weights: Tensor) -> Tensor:
        """Add that of each log det Q_mm times its `weights` (m,). Returns diag Q_mm⁻¹."""
        stored, variances = empty((self.blocks.numbers + 1,), weights), padded(0 * weights)
        stored[-1] = 0.0
        for (slots, factor), (_, block) in zip(
            self.factors, self.blocks.views(stored), strict=True
        ):
            _invert(factor, out=block)
            variances[slots] = diagonal = block.diagonal(dim1=1, dim2=2)
            diagonal *= 0.5
        entries.add_trace(gradient, stored, weights)
        return variances[:-1]


class IterativeWindows(IterativeGaps):
    """Conjugate gradients with steps of its own for each window, in shared passes."""

    def __init__(
        self, cells: Cells, blocks: Blocks, settings: GapSettings, warm: WarmStart | None
    ) -> None:
        super().__init__(cells, settings, warm)
        self.blocks, self.report = blocks, replace(self.report, gaps=max(blocks.sizes))

    def run(
        self,
        preconditioner: Operator,
        vectors: Tensor,
        tolerance: float,
        limit: int,
        guess: Tensor | None,
        absolute: bool,
        purpose: Purpose,
    ) -> Solution:
        blocks = self.blocks

        def rows(vectors: Tensor) -> Tensor:
            return blocks.apart(vectors).flatten(0, 1)

        solution = conjugate_gradients(
            lambda each: rows(self.cells.precision_times(blocks.together(each))),
            lambda each: rows(preconditioner(blocks.together(each))),
            rows(vectors),
            tolerance,
            limit,
            None if guess is None else rows(guess),
            blocks.counts.repeat(len(vectors)) if absolute else None,
            keep_rows=True,
        )
        return solution._replace(vectors=blocks.together(solution.vectors))

    def log_determinant(self) -> Tensor:
        """(B,), as `IterativeGaps` finds it for one panel."""
        counts = self.blocks.counts
        if self.learning:
            return torch.zeros_like(counts, dtype=torch.float64)
        firsts, seconds = log_moments(self.probes[1]).unflatten(1, (-1, len(counts))).mean(1)
        variances = counts * (seconds - firsts**2).clamp(min=0) / (2 * self.settings.probes)
        largest, total = torch.stack([variances.max(), variances.sum()]).tolist()
        self.report = replace(self.report, log_prob_error=math.sqrt(largest))
        self.error_of_sum = math.sqrt(total)
        return self.blocks.sums(self.preconditioner.factor.log_pivots) + counts * firsts
