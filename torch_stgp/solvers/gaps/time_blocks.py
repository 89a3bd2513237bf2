"""The blocks of Q_mm within one time: W diag(C⁻¹[j, j]) Wᵀ at the stations missing at time j.

A block's inverse is the covariance of those cells given all other times. That makes the blocks a
good preconditioner, and lets most of a variance be computed without sampling.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells, cholesky

_NUMBERS = 2**21  # in the loadings of one batch of blocks


class Batch(NamedTuple):
    """G times with about equally many gaps, padded to k of them."""

    times: Tensor  # (G,)
    slots: Tensor  # (G, k): each cell's place in a vector, or m for padding


def padded(vectors: Tensor) -> Tensor:
    """(B, m) as columns (m + 1, B), with a zero for padding to point at."""
    return torch.nn.functional.pad(vectors.mT, (0, 0, 0, 1)).contiguous()


class TimeBlocks:
    def __init__(self, cells: Cells) -> None:
        self.cells, self.precisions = cells, cells.panel.diagonal("precision")
        counts = cells.missing.sum(1)
        firsts = counts.cumsum(0) - counts
        sizes, order = counts.sort(descending=True, stable=True)
        listed, done = sizes[sizes > 0].tolist(), 0
        self.batches = []
        while done < len(listed):
            size = listed[done]
            stop = min(done + max(1, _NUMBERS // (size * cells.panel.shape[1])), len(listed))
            while listed[stop - 1] < 0.8 * size - 2:  # little padding
                stop -= 1
            times, offsets = order[done:stop], torch.arange(size, device=order.device)
            slots = torch.where(
                offsets < counts[times, None], firsts[times, None] + offsets, len(cells)
            )
            self.batches.append(Batch(times, slots))
            done = stop

    def factors(self, wanted: Tensor | None = None) -> Iterator[tuple[Batch, Tensor, Tensor]]:
        """Each batch of `wanted` times, its rows of W (G, k, M) and Cholesky factors (G, k, k)."""
        cells = self.cells
        stations = torch.nn.functional.pad(cells.stations, (0, 1))
        for batch in self.batches:
            if wanted is not None:
                batch = Batch(*(part[wanted[batch.times]] for part in batch))
                if not len(batch.times):
                    continue
            padding, loadings = (
                batch.slots == len(cells),
                cells.panel.basis.rows(stations[batch.slots]),
            )
            loadings[padding] = 0.0
            blocks = (loadings * self.precisions[batch.times, None]) @ loadings.mT
            blocks.diagonal(dim1=1, dim2=2).add_(padding)
            yield batch, loadings, cholesky(blocks)

    @cached_property
    def diagonal(self) -> Tensor:
        cells = self.cells
        stations, column = cells.stations.unique(return_inverse=True)
        return (self.precisions @ (cells.panel.basis.rows(stations) ** 2).mT)[cells.times, column]


class Preconditioner:
    """P = L Lᵀ: the time blocks, or their diagonal if they need more than `memory` bytes.

    L⁻¹ is kept in float32. Applying it is bound by memory traffic, and the accuracy of a
    preconditioner does not limit that of the solution.
    """

    def __init__(self, blocks: TimeBlocks, memory: float) -> None:
        self._inverses: list[tuple[Tensor, Tensor]] = []
        self._scale = blocks.diagonal.rsqrt()  # keeps float32 in range, whatever the units
        self.log_determinant = blocks.diagonal.log().sum()
        if 4 * sum(b.slots.numel() * b.slots.shape[1] for b in blocks.batches) > memory:
            return
        scale = torch.nn.functional.pad(self._scale, (0, 1), value=1.0)
        for batch, _, factor in blocks.factors():
            roots = torch.diag_embed(1 / scale[batch.slots])
            inverse = torch.linalg.solve_triangular(factor, roots, upper=False).float().contiguous()
            self.log_determinant -= 2 * inverse.diagonal(dim1=1, dim2=2).double().log().sum()
            self._inverses.append((batch.slots, inverse))

    def solve(self, vectors: Tensor) -> Tensor:
        """P⁻¹ times each of (B, m)."""
        vectors = vectors * self._scale
        if self._inverses:
            size = vectors.abs().amax(1, keepdim=True).clamp(min=torch.finfo(vectors.dtype).tiny)
            rows = torch.nn.functional.pad((vectors / size).float(), (0, 1))
            with torch.autocast(vectors.device.type, enabled=False):
                for slots, inverse in self._inverses:
                    part = rows.index_select(1, slots.flatten()).unflatten(1, slots.shape)
                    part = part.transpose(0, 1).contiguous() @ inverse.mT @ inverse
                    rows.index_copy_(1, slots.flatten(), part.transpose(0, 1).flatten(1))
            vectors = rows[:, :-1] * size
        return vectors * self._scale

    def colour(self, vectors: Tensor) -> Tensor:
        """L times each of (B, m): white noise gets the covariance P."""
        columns = padded(vectors)
        for slots, inverse in self._inverses:
            columns[slots] = torch.linalg.solve_triangular(
                inverse.double(), columns[slots], upper=False
            )
        return columns[:-1].mT / self._scale
