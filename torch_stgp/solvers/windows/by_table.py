"""Make every entry of Q for one window, and let all windows read their gaps' entries from it.

Between the rows t and u, Q is the matrix W diag(C⁻¹[t, u]) Wᵀ. This table costs the same however
many gaps and windows there are. On the CPU it is made a slab of matrices at a time, and used while
it is still in the cache.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.solvers.windows.entries import Contracted, Entries, pairs_before
from torch_stgp.solvers.windows.lookup import CompiledLookup, Lookup

_SLAB = 2**17  # numbers


class ByTable(Entries):
    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        """The pair of rows that each distinct matrix is made for, and the matrix of each pair.

        A stationary kernel at even steps looks the same backwards. A pair then has the same matrix
        as its mirror image, which halves the work.
        """
        later, earlier = self.pairs
        pairs = torch.arange(len(later), device=later.device)
        if self.rows > 2 and len(self.cells.panel.system.transitions) == 2:  # two kinds of step
            last = self.rows - 1
            pairs = pairs.minimum(pairs_before(last - earlier) + last - later)
        return pairs.unique(return_inverse=True)

    @cached_property
    def _lookup(self) -> Lookup:
        kind = CompiledLookup if self.vectors.is_cpu else Lookup
        return kind(self, self._matrices[1])

    def _slabs(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The first matrix of each, its pairs (n,), and room (2, patterns, n, M, M) to work in."""
        distinct, numbers = self._matrices[0], self.patterns * self.modes**2
        size = max(1, _SLAB // numbers) if distinct.is_cpu else len(distinct)
        memory = empty((2, size * numbers), self.vectors)
        for first in range(0, len(distinct), size):
            pairs = distinct[first : first + size]
            shape = self.patterns, len(pairs), self.modes, self.modes
            yield first, pairs, memory[:, : len(pairs) * numbers].unflatten(1, shape)

    def write(self, stored: Tensor) -> None:
        for first, pairs, (scaled, table) in self._slabs():
            torch.mul(self.inverse[:, pairs, None], self.vectors, out=scaled)
            torch.mm(scaled.flatten(0, 2), self.vectors.mT, out=table.flatten(0, 2))
            self._lookup.read(table, first, stored)

    def contract(self, stored: Tensor, weights: Tensor, slope: Tensor) -> Contracted:
        images, slopes = self.vectors.new_zeros(2, self.modes, self.modes)
        in_inverse, by_columns = torch.zeros_like(slope), self.vectors.mT.contiguous().mT
        for first, pairs, (in_table, rotated) in self._slabs():
            self._lookup.add(in_table.zero_(), first, stored, weights)
            torch.mm(in_table.flatten(0, 2), by_columns, out=rotated.flatten(0, 2))
            for total, factors in [(images, self.inverse), (slopes, slope)]:
                total += torch.mul(rotated, factors[:, pairs, None], out=in_table).sum((0, 1))
            in_inverse[:, pairs] = rotated.mul_(self.vectors).sum(2)
        return Contracted(images, slopes, in_inverse)
