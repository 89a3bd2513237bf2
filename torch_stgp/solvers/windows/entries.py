"""The entries of Q_mm for short windows, and their gradient, without a pass for each gap.

For gaps at the rows t and u and the stations s and r, the entry is Σ W[s, i] C[i]⁻¹[t, u] W[r, i]
over the modes i. In a short window each C⁻¹ is a small matrix, which N passes of the filters give.
`by_table.py` and `by_window.py` are two orders in which to sum.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_stgp.solvers.complete import Gradient
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.variance import onset_of
from torch_stgp.solvers.windows.blocks import Blocks

Row = TypeVar("Row", int, Tensor)


def pairs_before(row: Row) -> Row:
    """Pairs of rows (t, u <= t) are numbered as in a lower triangle."""
    return row * (row + 1) // 2


class Contracted(NamedTuple):
    """tr(Z Q_mm) with one factor left out, or replaced.

    Attributes:
        images: (M, M): the sum over all but W[s, i].
        slopes: (M, M): the same with the derivative of C⁻¹ in d.
        in_inverse: (patterns, pairs, M): the sum over all but C⁻¹.
    """

    images: Tensor
    slopes: Tensor
    in_inverse: Tensor


class Entries(ABC):
    """There is one pattern of time steps if all windows share it, and else one for each.

    Attributes:
        vectors: (M, M): W.
        pairs: (2, pairs): the later and the earlier row of each pair.
        inverse: (patterns, pairs, M): the lower triangle of each C⁻¹.
        row: (m,): that of each gap within its window.
        so_far: (B, N): each window's gaps up to and including each row.
    """

    def __init__(self, cells: Cells, blocks: Blocks) -> None:
        panel, device = cells.panel.first_window(), cells.times.device
        self.cells, self.blocks = cells, blocks
        self.rows, self.modes = len(cells.missing) // len(blocks.sizes), panel.shape[1]
        self.patterns, self.row = panel.shape[0] // self.rows, cells.times % self.rows
        self.so_far = cells.missing.reshape(-1, self.rows, self.modes).sum(2).cumsum(1)
        self.vectors = panel.basis.rows(torch.arange(self.modes, device=device))
        self.pairs = torch.tril_indices(self.rows, self.rows, device=device)
        self._shape = self.rows, self.patterns, self.rows, self.modes
        # An impulse in row u of every window and mode gives column u of every C⁻¹.
        impulses = torch.eye(self.rows, dtype=torch.float64, device=device)[:, None, :, None]
        self._columns = panel.solve_rotated(impulses.expand(self._shape).contiguous().flatten(1, 2))
        self.inverse = self._by_pair(self._columns)

    def _by_pair(self, columns: Tensor) -> Tensor:
        later, earlier = self.pairs
        return columns.view(self._shape)[earlier, :, later].transpose(0, 1).contiguous()

    @abstractmethod
    def write(self, stored: Tensor) -> None:
        """Put in the lower triangle of each block, where `Blocks.views` will read it."""

    @abstractmethod
    def contract(self, stored: Tensor, weights: Tensor, slope: Tensor) -> Contracted:
        """For the arguments of `add_trace`, and the `slope` of the `inverse` in d."""

    def add_trace(self, gradient: Gradient, stored: Tensor, weights: Tensor) -> None:
        """Add the gradient of the sum of tr(Z Q_mm) over the windows, times their `weights` (m,).

        The constant symmetric blocks Z are `stored` with their diagonals halved, and then a zero.
        """
        panel = gradient.panel.first_window()
        system = panel.system if panel.weighting is None else panel.slope_system(panel.weighting)
        slope = -self._by_pair(panel.solve_rotated(panel.backend.multiply(system, self._columns)))
        images, slopes, in_inverse = self.contract(stored, weights, slope)

        # In space, each pair of rows is a function of the matrix whose eigenvalues are d.
        gradient.space.add_function_form(self.vectors, images, slopes, onset_of(panel, self.rows))
        gradient.space.add_noise_form(images, self.vectors, -1.0)

        # In time, dC⁻¹ = -C⁻¹ dC C⁻¹.
        (later, earlier), in_columns = self.pairs, slope.new_zeros(self._shape)
        in_columns[earlier, :, later] = in_inverse.transpose(0, 1)
        adjoint = panel.solve_rotated(in_columns.flatten(1, 2))
        gradient.add_time_form(adjoint.neg_(), self._columns, panel.system)
