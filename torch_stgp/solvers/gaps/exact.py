"""Few gaps: factorise Q_mm."""

from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells, cholesky
from torch_stgp.solvers.gaps.settings import Report
from torch_stgp.support import progress
from torch_stgp.support.tensors import lower_inverse


class ExactGaps:
    """Costs one pass of the filters for each time that has a gap, and O(m²M + m³)."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.report = cells, Report("exact", len(cells))
        panel = cells.panel
        times, counts = cells.times.unique_consecutive(return_counts=True)
        loadings, stops = panel.basis.rows(cells.stations), counts.cumsum(0).tolist()
        precision = loadings.new_zeros(len(cells), len(cells))
        for chunk in progress.each(panel.chunks(len(times))):
            # An impulse at time j in every mode gives column j of every C⁻¹.
            impulses = loadings.new_zeros(chunk.stop - chunk.start, *panel.shape)
            impulses[torch.arange(len(impulses), device=times.device), times[chunk]] = 1.0
            for j, column in enumerate(cells.solve_rotated(impulses), chunk.start):
                start, stop = stops[j - 1] if j else 0, stops[j]
                weighted = loadings[start:] * column[cells.times[start:]]
                precision[start:, start:stop] = weighted @ loadings[start:stop].mT
        self.factor = cholesky(precision.tril() + precision.tril(-1).mT)

    def solve(self, vectors: Tensor, rough: bool = False) -> Tensor:
        """Q_mm⁻¹ times each of (B, m)."""
        return torch.cholesky_solve(vectors.mT, self.factor).mT

    fill = solve

    def polished(self, z: Tensor) -> Tensor:
        return z

    def log_determinant(self) -> Tensor:
        return 2 * self.factor.diagonal().log().sum()

    @cached_property
    def directions(self) -> Tensor:
        """X (m, m) with Xᵀ X = Q_mm⁻¹."""
        return lower_inverse(self.factor)

    def trace_pairs(self) -> tuple[Tensor, Tensor]:
        """U and V with Uᵀ V = Q_mm⁻¹."""
        return self.directions, self.directions
