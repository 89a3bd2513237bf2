"""Every entry of Q for a short window, from which all windows read their blocks of Q_mm.

Between the rows t and u, Q is the matrix W diag(C⁻¹[t, u]) Wᵀ. For N rows these N (N + 1) / 2
matrices take one large product, however many gaps and windows there are.
"""

from collections.abc import Callable, Iterable
from typing import Self

import torch
from torch import Tensor

from torch_stgp.solvers.complete import CompletePanel, Gradient
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.time_blocks import padded
from torch_stgp.solvers.variance import variance_bound
from torch_stgp.support.devices import batch_scale

_MOST_NUMBERS = 2**25  # 256 MB on the CPU


def fits(rows: int, modes: int, device: torch.device, patterns: int = 1) -> bool:
    """Whether there is room for the tables of so many `patterns` of time steps."""
    return patterns * (rows * modes) ** 2 / 2 <= _MOST_NUMBERS * batch_scale(device)


class PrecisionTable:
    """There is one table if all windows have the same steps, and else one for each."""

    def __init__(self, cells: Cells, windows: int) -> None:
        panel, device = cells.panel, cells.times.device
        self._panel = panel.first_window()
        rows, modes = len(cells.missing) // windows, panel.shape[1]
        self._shape = rows, windows // panel.system.repeats, rows, modes
        self._pairs = torch.tril_indices(rows, rows, device=device)
        self._vectors = panel.basis.rows(torch.arange(modes, device=device))  # W

        # An impulse in row u of every window and mode gives column u of every C⁻¹.
        impulses = torch.eye(rows, dtype=torch.float64, device=device)[:, None, :, None]
        self._columns = self._panel.solve_rotated(
            impulses.expand(self._shape).flatten(1, 2).contiguous()
        )

        # The entry of the gaps a >= b lies at as_later[a] + as_earlier[b] in the flattened table.
        row, pattern = cells.times % rows, cells.times // rows % self._shape[1]
        pair = pattern * self._pairs.shape[1] + row * (row + 1) // 2
        self._as_later = padded((pair * modes + cells.stations) * modes)
        self._as_earlier = padded(row * modes**2 + cells.stations)

    @classmethod
    def if_cheap(cls, cells: Cells, windows: int, most_gaps: int) -> Self | None:
        """None if a pass over the stack for each gap is less work, or there is no room."""
        (steps, modes), patterns = cells.panel.shape, windows // cells.panel.system.repeats
        rows = steps // windows
        cheaper = patterns * rows * modes <= 4 * most_gaps * windows
        return (
            cls(cells, windows)
            if cheaper and fits(rows, modes, cells.times.device, patterns)
            else None
        )

    def _by_pair(self, columns: Tensor) -> Tensor:
        """(patterns pairs, M): the lower triangles of matrices along time."""
        later, earlier = self._pairs
        return columns.view(self._shape)[earlier, :, later].transpose(0, 1).flatten(0, 1)

    def _positions(self, slots: Tensor) -> Tensor:
        """(G, k, k). Above the diagonal they lie within the table, but mean nothing."""
        return self._as_later[slots][:, :, None] + self._as_earlier[slots][:, None, :]

    def entries(self) -> Callable[[Tensor], Tensor]:
        """From the slots (G, k) of some windows' gaps, the lower triangles of their blocks."""
        scaled = self._by_pair(self._columns)[:, None, :] * self._vectors
        table = self._panel.basis.rotate_back(scaled)
        return lambda slots: table.take(self._positions(slots))

    def add_trace(self, gradient: Gradient, blocks: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Add the gradient of tr(Z Q_mm), for constant symmetric Z given as slots and `blocks`.

        The blocks are used up. Their rows for padding must be zero.
        """
        panel = gradient.panel.first_window()
        vectors, inverse = self._vectors, self._by_pair(self._columns)
        weights = vectors.new_zeros(len(inverse), *vectors.shape)
        for slots, block in blocks:
            block.tril_().diagonal(dim1=1, dim2=2).mul_(0.5)
            weights.view(-1).scatter_add_(0, self._positions(slots).flatten(), block.flatten())
        rotated = panel.basis.rotate(weights + weights.mT)
        del weights

        # In space, each pair of rows is a function of the matrix whose eigenvalues are d.
        images = torch.linalg.vecdot(rotated, inverse[:, None, :], dim=0)
        slopes = torch.linalg.vecdot(rotated, self._slopes(panel)[:, None, :], dim=0)
        onset = 1 / (self._shape[0] * variance_bound(panel.system))
        onset = onset if panel.weighting is None else torch.minimum(onset, panel.weighting.onset)
        gradient.space.add_function_form(vectors, images, slopes, onset)
        gradient.space.add_noise_form(images, vectors, -1.0)

        # In time, dC⁻¹ = -C⁻¹ dC C⁻¹.
        (later, earlier), in_columns = self._pairs, vectors.new_zeros(self._shape)
        in_inverse = torch.linalg.vecdot(rotated, vectors, dim=1).unflatten(0, (self._shape[1], -1))
        in_columns[earlier, :, later] = in_inverse.transpose(0, 1)
        adjoint = panel.solve_rotated(in_columns.flatten(1, 2))
        gradient.add_time_form(adjoint.neg_(), self._columns, panel.system)

    def _slopes(self, panel: CompletePanel) -> Tensor:
        """The derivative of C⁻¹ in d, by pair."""
        system = panel.system if panel.weighting is None else panel.slope_system(panel.weighting)
        return -self._by_pair(panel.solve_rotated(panel.backend.multiply(system, self._columns)))
