"""Move entries between a table of Q (patterns, matrices, M, M) and the stored blocks of Q_mm."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.time_blocks import padded
from torch_stgp.solvers.windows.entries import Entries


class Lookup:
    """In plain tensor operations, for a whole table at once.

    `matrices` (pairs,) says which matrix of the table serves each pair of rows.
    """

    def __init__(self, entries: Entries, matrices: Tensor) -> None:
        self.entries, self.matrices = entries, matrices

    def _positions(self, table: Tensor, stored: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Each group's slots, its blocks, and where their entries lie in the flattened table."""
        entries, (patterns, count, modes, _) = self.entries, table.shape
        between = self.matrices.new_zeros(entries.rows, entries.rows)
        between[*entries.pairs] = self.matrices
        of_gaps = padded(torch.stack([entries.blocks.window, entries.row, entries.cells.stations]))
        for slots, blocks in entries.blocks.views(stored):
            window, row, station = of_gaps[:, slots, None]
            matrix = window % patterns * count + between[row, row.mT]
            yield slots, blocks, (matrix * modes + station) * modes + station.mT

    def read(self, table: Tensor, first: int, stored: Tensor) -> None:
        """Fill in the lower triangles, from a `table` that starts with the matrix `first`."""
        for slots, blocks, positions in self._positions(table, stored):
            blocks.copy_(table.take(positions) * (slots < len(self.entries.cells))[:, :, None])

    def add(self, table: Tensor, first: int, stored: Tensor, weights: Tensor) -> None:
        """The transpose of `read`, times each row's `weights` (m,), on a `table` of zeros.

        Each matrix then gets its own transpose added.
        """
        for slots, blocks, positions in self._positions(table, stored):
            lower = blocks.tril() * padded(weights)[slots, None]
            table.view(-1).scatter_add_(0, positions.flatten(), lower.flatten())
        table += table.mT.clone()


def _loop(
    pairs: Any, bounds: Any, stations: Any, starts: Any, table: Any, stored: Any, weights: Any
) -> None:
    """`Lookup.read` if there are no `weights`, and else `Lookup.add`.

    `pairs` (n, 3) has two rows and their matrix, and `bounds` (B, N + 1) each row's first gap.
    """
    for later, earlier, index in pairs:
        for window in range(len(bounds)):
            matrix, own = table[window % len(table), index], bounds[window]
            for a in range(own[later], own[later + 1]):
                start, station = starts[a] - own[0], stations[a]
                columns = range(own[earlier], min(own[earlier + 1], a + 1))
                if not len(weights):
                    for b in columns:
                        stored[start + b] = matrix[station, stations[b]]
                    continue
                for b in columns:
                    entry = weights[a] * stored[start + b]
                    matrix[station, stations[b]] += entry
                    matrix[stations[b], station] += entry


@cache
def _compiled_loop() -> Callable[..., None]:
    import numba  # which is slow to load

    try:
        return numba.njit(nogil=True, cache=True)(_loop)
    except RuntimeError:  # no folder is writable, so compile in every process
        return numba.njit(nogil=True)(_loop)


class CompiledLookup(Lookup):
    """For the CPU, where arrays of positions would cost more than the table. It takes any slab."""

    def __init__(self, entries: Entries, matrices: Tensor) -> None:
        super().__init__(entries, matrices)
        self._pairs = torch.cat([entries.pairs, matrices[None]]).mT.contiguous().numpy()
        counts = entries.blocks.counts
        bounds = (
            torch.nn.functional.pad(entries.so_far, (1, 0)) + (counts.cumsum(0) - counts)[:, None]
        )
        arrays = bounds, entries.cells.stations, entries.blocks.row_starts
        self._layout = [each.contiguous().numpy() for each in arrays]

    def read(self, table: Tensor, first: int, stored: Tensor) -> None:
        self.add(table, first, stored, stored.new_empty(0))

    def add(self, table: Tensor, first: int, stored: Tensor, weights: Tensor) -> None:
        pairs = self._pairs - [0, 0, first]
        pairs = pairs[(pairs[:, 2] >= 0) & (pairs[:, 2] < table.shape[1])]
        _compiled_loop()(pairs, *self._layout, table.numpy(), stored.numpy(), weights.numpy())
