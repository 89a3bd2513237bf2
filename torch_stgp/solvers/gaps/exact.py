"""Few gaps: factorise Q_mm."""

from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells, cholesky
from torch_stgp.solvers.gaps.settings import Report
from torch_stgp.support.tensors import lower_inverse


class ExactGaps:
    error_of_sum = 0.0

    def __init__(self, cells: Cells) -> None:
        self.cells, self.report = cells, Report("exact", len(cells))
        self.factor = cholesky(cells.precision())

    def solve(self, vectors: Tensor, rough: bool = False) -> Tensor:
        """Q_mm⁻¹ times each of (B, m)."""
        return torch.cholesky_solve(vectors.mT, self.factor).mT

    fill = solve

    def polished(self, values: Tensor, z: Tensor) -> Tensor:
        return z

    def log_determinant(self) -> Tensor:
        return 2 * self.factor.diagonal().log().sum()

    @cached_property
    def covariance_root(self) -> Tensor:
        """X (m, m) with Xᵀ X = Q_mm⁻¹."""
        return lower_inverse(self.factor)

    def trace_pairs(self) -> tuple[Tensor, Tensor]:
        """U and V with Uᵀ V = Q_mm⁻¹."""
        return self.covariance_root, self.covariance_root
