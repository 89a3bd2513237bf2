"""Where the gaps of stacked windows lie. Q_mm has a block for each window, and is zero between."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.time_blocks import padded
from torch_stgp.support.devices import batch_scale

_NUMBERS = 2**19  # in the blocks that are factorised together, so that they stay in the cache


class Blocks:
    """Which of the m gaps lie in which of the B windows.

    Attributes:
        window: (m,) the window of each gap.
        rank: (m,) the position of each gap among those of its window.
        counts: (B,) the gaps in each window, which `sizes` holds as a list.
        slots: (B, k) each window's gaps, padded with m up to the most that any has.
    """

    def __init__(self, cells: Cells, windows: int) -> None:
        self.window = cells.times // (len(cells.missing) // windows)
        self.counts = cells.missing.reshape(windows, -1).sum(1)
        self.sizes: list[int] = self.counts.tolist()
        firsts, device = self.counts.cumsum(0) - self.counts, self.counts.device
        offsets = torch.arange(max(self.sizes), device=device)
        self.slots = (firsts[:, None] + offsets).where(offsets < self.counts[:, None], len(cells))
        self.rank = torch.arange(len(cells), device=device) - firsts[self.window]

    def apart(self, vectors: Tensor) -> Tensor:
        """(K, B, k) from (K, m), with zeros for padding."""
        return padded(vectors)[:, self.slots]

    def together(self, vectors: Tensor) -> Tensor:
        """Undo `apart`."""
        return vectors.reshape(-1, *self.slots.shape)[:, self.window, self.rank]

    def sums(self, vector: Tensor) -> Tensor:
        """(B,) from (m,)."""
        return padded(vector)[self.slots].sum(1)

    @cached_property
    def groups(self) -> list[Tensor]:
        """The slots (G, k) of windows to factorise together. A GPU prefers padding to launches."""
        order, sizes = self.counts.argsort(descending=True), sorted(self.sizes, reverse=True)
        numbers = _NUMBERS if order.is_cpu else 2**26 * batch_scale(order.device)
        groups, first, count = [], 0, len(sizes) - sizes.count(0)
        while first < count:
            stop = min(count, first + max(1, numbers // sizes[first] ** 2))
            while order.is_cpu and sizes[stop - 1] < 0.8 * sizes[first] - 16:
                stop -= 1
            groups.append(self.slots[order[first:stop], : sizes[first]])
            first = stop
        return groups

    @property
    def numbers(self) -> int:
        """The length of a vector that stores the padded blocks of all groups, one after another."""
        return sum(slots.numel() * slots.shape[1] for slots in self.groups)

    def views(self, stored: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each group's slots, with its blocks (G, k, k) in such a vector."""
        first = 0
        for slots in self.groups:
            count, size = slots.shape
            yield slots, stored[first : (first := first + count * size**2)].view(count, size, size)

    @cached_property
    def row_starts(self) -> Tensor:
        """(m + 1,): where each gap's row begins in such a vector. The last is for padding."""
        starts, first = padded(torch.zeros_like(self.rank)), 0
        for slots in self.groups:
            rows = torch.arange(slots.numel(), device=slots.device).view_as(slots)
            starts[slots] = first + slots.shape[1] * rows
            first += slots.numel() * slots.shape[1]
        return starts
