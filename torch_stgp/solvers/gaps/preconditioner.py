"""What conjugate gradients ask of an approximate inverse of Q_mm. Each basis makes its own."""

from abc import ABC, abstractmethod
from functools import cached_property

from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.time_blocks import TimeBlocks, TimeFactor


class Preconditioner(ABC):
    """One part acts within each time. Another mends the slow components of wide or long gaps."""

    exact_blocks = False  # whether the blocks within each time are small enough to factorise

    def __init__(self, cells: Cells) -> None:
        self.cells, extra = cells, cells.extra_precision
        self._hard = None if extra is None else (extra == 0).nonzero()[:, 0]

    @cached_property
    def blocks(self) -> TimeBlocks:
        return TimeBlocks(self.cells)

    @cached_property
    def factor(self) -> TimeFactor:
        """The part within each time, whose determinant is known. By default it is the diagonal."""
        return TimeFactor(self.blocks, memory=0.0)

    def renew(self) -> TimeFactor | None:
        """Make the `factor` anew. Return it if it is worth keeping for a similar model."""
        return None

    def hard_cells(self) -> Cells:
        """Only cells without any value have slow components."""
        return self.cells if self._hard is None else self.cells.part(self._hard)

    @abstractmethod
    def with_slow_part(self, vectors: Tensor, within_time: Tensor | None) -> Tensor:
        """The whole result in the `hard_cells`, given that of the `factor` if it is at hand."""

    def solve(self, vectors: Tensor) -> Tensor:
        """The approximate inverse times each of (B, m)."""
        if (hard := self._hard) is None:
            return self.with_slow_part(vectors, None)
        result = self.factor.solve(vectors)
        if len(hard):
            result[:, hard] = self.with_slow_part(vectors[:, hard], result[:, hard])
        return result
