"""Make every entry of Q for one window, and let all windows read their gaps' entries from it.

Between the rows t and u, Q is the matrix W diag(C⁻¹[t, u]) Wᵀ. This table costs the same however
many gaps and windows there are. On the CPU it is made a slab of rows at a time, and used while it
is still in the cache.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.solvers.windows.entries import Contracted, Entries, pairs_before

_SLAB = 2**17  # numbers that are made at a time, at least


class _Slab(NamedTuple):
    """The entries between the n gaps in some rows, and the earlier gaps of their windows."""

    pairs: slice
    gaps: Tensor  # (n,)
    in_table: Tensor  # (n k,): positions in the slab's flattened matrices
    in_blocks: Tensor  # (n k,): positions in the stored blocks
    memory: Tensor  # (2, patterns, pairs, M, M): room for those matrices, twice


class ByTable(Entries):
    def _runs_of_rows(self) -> Iterator[tuple[int, int]]:
        first = 0
        for stop in range(1, self.rows + 1):
            numbers = self.patterns * (pairs_before(stop) - pairs_before(first)) * self.modes**2
            if stop == self.rows or (numbers >= _SLAB and self.vectors.is_cpu):
                yield first, stop
                first = stop

    def _slabs(self) -> Iterator[_Slab]:
        """They share their memory, since touching fresh memory would cost as much as the work."""
        blocks, stations, modes, runs = (
            self.blocks,
            self.cells.stations,
            self.modes,
            [*self._runs_of_rows()],
        )
        most = max(pairs_before(stop) - pairs_before(first) for first, stop in runs)
        memory = empty((2, self.patterns * most * modes**2), self.vectors)
        as_earlier = blocks.apart((self.row * modes**2 + stations)[None])[0]
        stops, widths = torch.stack([self.so_far.sum(0), self.so_far.amax(0)]).tolist()
        order, stops = self.row.argsort(stable=True), [0, *stops]
        for first, stop in runs:
            if not len(gaps := order[stops[first] : stops[stop]]):
                continue
            pairs, width = slice(pairs_before(first), pairs_before(stop)), widths[stop - 1]
            shape = torch.Size([self.patterns, pairs.stop - pairs.start, modes, modes])
            row, window = self.row[gaps], blocks.window[gaps]
            pair = window % self.patterns * shape[1] + row * (row + 1) // 2 - pairs.start
            in_table = as_earlier[:, :width].index_select(0, window)
            in_table += ((pair * modes + stations[gaps]) * modes)[:, None]
            in_table.clamp_(max=shape.numel() - 1)  # only entries that are not stored lie beyond
            room = memory[:, : shape.numel()].unflatten(1, shape)
            yield _Slab(pairs, gaps, in_table.view(-1), self.positions(gaps, width).view(-1), room)

    def write(self, stored: Tensor) -> None:
        for slab in self._slabs():
            scaled, table = slab.memory
            torch.mul(self.inverse[:, slab.pairs, None], self.vectors, out=scaled)
            torch.mm(scaled.flatten(0, 2), self.vectors.mT, out=table.flatten(0, 2))
            stored.scatter_(0, slab.in_blocks, table.view(-1).gather(0, slab.in_table))

    def contract(self, stored: Tensor, weights: Tensor, slope: Tensor) -> Contracted:
        images, slopes = self.vectors.new_zeros(2, self.modes, self.modes)
        in_inverse, by_columns = torch.zeros_like(slope), self.vectors.mT.contiguous().mT
        for slab in self._slabs():
            entries = stored.gather(0, slab.in_blocks)
            entries.view(len(slab.gaps), -1).mul_(weights[slab.gaps, None])
            lower, scratch = slab.memory
            lower.zero_().view(-1).scatter_add_(0, slab.in_table, entries)
            symmetric = torch.add(lower, lower.mT, out=scratch).flatten(0, 2)
            rotated = torch.mm(symmetric, by_columns, out=lower.flatten(0, 2)).view_as(lower)
            for total, factors in [(images, self.inverse), (slopes, slope)]:
                total += torch.mul(rotated, factors[:, slab.pairs, None], out=scratch).sum((0, 1))
            in_inverse[:, slab.pairs] = rotated.mul_(self.vectors).sum(2)
        return Contracted(images, slopes, in_inverse)
