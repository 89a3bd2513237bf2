"""What conjugate gradients ask of an approximate inverse of Q_mm. Each basis makes its own."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.time_blocks import TimeBlocks, TimeFactor


class Preconditioner(ABC):
    """One part acts within each time. Another mends the slow components of wide or long gaps."""

    exact_blocks = False  # whether the blocks within each time are small enough to factorise

    def __init__(self, cells: Cells) -> None:
        self.cells, extra = cells, cells.extra_precision
        # The indices of the cells without any value, or None if those are all.
        self.hard = None if extra is None else (extra == 0).nonzero()[:, 0]

    @cached_property
    def blocks(self) -> TimeBlocks:
        return TimeBlocks(self.cells)

    @cached_property
    def factor(self) -> TimeFactor:
        """The part within each time, whose determinant is known. By default it is the diagonal."""
        return TimeFactor(self.blocks, memory=0.0)

    def renew(self) -> Any:
        """Make it anew. Return what is worth keeping for a similar model, or None."""
        return None

    def reuse(self, kept: Any) -> None:
        """Take what `renew` gave for a similar model, on the same gaps."""
        raise NotImplementedError("This preconditioner keeps nothing.")

    def slow_share(self) -> float:
        """About how much of the variance of a gap is due to the gaps at other times."""
        return 1.0

    def hard_cells(self) -> Cells:
        """Only cells without any value have slow components."""
        return self.cells if self.hard is None else self.cells.part(self.hard)

    @abstractmethod
    def solve(self, vectors: Tensor) -> Tensor:
        """The approximate inverse times each of (B, m)."""
