"""The gaps of stacked windows. Q_mm has a block for each window, and is zero between them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells, cholesky
from torch_stgp.solvers.gaps.conjugate_gradients import (
    Operator,
    Solution,
    conjugate_gradients,
    log_moments,
)
from torch_stgp.solvers.gaps.exact import ExactGaps
from torch_stgp.solvers.gaps.iterative import IterativeGaps, WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.solvers.gaps.time_blocks import padded
from torch_stgp.solvers.windows.table import PrecisionTable
from torch_stgp.support.devices import batch_scale
from torch_stgp.support.tensors import lower_inverse

_NUMBERS = 2**20  # in the blocks that are factorised together, so that they stay in the cache


class Blocks:
    """Which of the m gaps lie in which of the B windows.

    Attributes:
        window: (m,) the window of each gap.
        counts: (B,) the gaps in each window.
        slots: (B, k) each window's gaps, padded with m up to the most that any has.
        rank: (m,) the position of each gap among those of its window.
    """

    def __init__(self, cells: Cells, windows: int) -> None:
        self.window = cells.times // (len(cells.missing) // windows)
        self.counts = cells.missing.reshape(windows, -1).sum(1)
        self.sizes: list[int] = self.counts.tolist()
        firsts, device = self.counts.cumsum(0) - self.counts, self.counts.device
        offsets = torch.arange(max(self.sizes), device=device)
        self.slots = (firsts[:, None] + offsets).where(offsets < self.counts[:, None], len(cells))
        self.rank = torch.arange(len(cells), device=device) - firsts[self.window]

    def apart(self, vectors: Tensor) -> Tensor:
        """(K, B, k) from (K, m), with zeros for padding."""
        return padded(vectors)[:, self.slots]

    def together(self, vectors: Tensor) -> Tensor:
        """Undo `apart`."""
        return vectors.reshape(-1, *self.slots.shape)[:, self.window, self.rank]

    def sums(self, vector: Tensor) -> Tensor:
        """(B,) from (m,)."""
        return padded(vector)[self.slots].sum(1)

    def groups(self) -> Iterator[Tensor]:
        """The `slots` of windows to factorise together. A GPU prefers padding to more launches."""
        order, sizes = self.counts.argsort(descending=True), sorted(self.sizes, reverse=True)
        numbers = _NUMBERS if order.is_cpu else 2**26 * batch_scale(order.device)
        first, count = 0, len(sizes) - sizes.count(0)
        while first < count:
            stop = min(count, first + max(1, numbers // sizes[first] ** 2))
            while order.is_cpu and sizes[stop - 1] < 0.8 * sizes[first] - 16:
                stop -= 1
            yield self.slots[order[first:stop], : sizes[first]]
            first = stop


class ExactWindows(ExactGaps):
    """A Cholesky factor for each window.

    The windows do not interact, so one vector can hold a unit vector or a row of a root for each of
    them. The passes over the stack are then as many as one window has gaps.
    """

    def __init__(self, cells: Cells, blocks: Blocks) -> None:
        self.cells, self.blocks = cells, blocks
        self.report = Report("exact", max(blocks.sizes))
        self.table = PrecisionTable.if_cheap(cells, *blocks.slots.shape)
        entries = self.table.entries() if self.table else self._by_passes
        extra = cells.extra_precision
        extra = cells.panel.eigenvalues.new_zeros(len(cells)) if extra is None else extra
        self.factors = []
        for slots in blocks.groups():
            matrices, padding = entries(slots), slots == len(cells)
            matrices.masked_fill_(padding[:, :, None], 0.0)  # only the lower triangle is read
            matrices.diagonal(dim1=1, dim2=2).add_(padded(extra)[slots] + padding)
            self.factors.append((slots, cholesky(matrices)))
        vars(self).pop("_columns", None)

    @cached_property
    def _columns(self) -> Tensor:
        """(m + 1, k): for each gap, its row of its window's block."""
        ranks = torch.arange(self.blocks.slots.shape[1], device=self.blocks.rank.device)
        units = (ranks[:, None] == self.blocks.rank).double()
        return padded(self.cells.panel_times(units)).mT

    def _by_passes(self, slots: Tensor) -> Tensor:
        return self._columns[slots, : slots.shape[1]]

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

    def inverses(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Slots (G, k), and their blocks of Q_mm⁻¹."""
        for slots, factor in self.factors:
            yield slots, torch.cholesky_inverse(factor)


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
