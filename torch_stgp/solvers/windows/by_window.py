"""Make only the entries of Q that the gaps need: for all windows at once, a row at a time.

This is less work than a whole table if the gaps are few, or the windows have steps of their own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.time_blocks import padded
from torch_stgp.solvers.windows.entries import Contracted, Entries, pairs_before
from torch_stgp.support.devices import batch_scale

_NUMBERS = 2**18  # in the rows of W that are multiplied at a time, on the CPU


class _Step(NamedTuple):
    """The entries between the j gaps in one row of G windows, and the first k gaps of each."""

    later: Tensor  # (G, j): slots
    earlier: Tensor  # (G, k): slots
    pairs: Tensor  # (G k,): for each of the latter, its row of the flattened `inverse`
    in_blocks: Tensor  # (G, j, k): positions in the stored blocks


class ByWindow(Entries):
    def _steps(self) -> Iterator[_Step]:
        blocks, rows, cpu = self.blocks, padded(self.row), self.vectors.is_cpu
        numbers = _NUMBERS if cpu else 2**26 * batch_scale(rows.device)
        counts = self.so_far.diff(prepend=0 * self.so_far[:, :1])
        size = max(1, numbers // (blocks.slots.shape[1] * self.modes))
        for windows in blocks.counts.argsort().split(size):
            slots, own, so_far = blocks.slots[windows], counts[windows], self.so_far[windows]
            first_pairs = windows[:, None] % self.patterns * pairs_before(self.rows)
            heights, widths = torch.stack([own.amax(0), so_far.amax(0)]).tolist()
            for row, (height, width) in enumerate(zip(heights, widths, strict=True)):
                if not height:
                    continue
                offsets, earlier = torch.arange(height, device=rows.device), slots[:, :width]
                later = slots[:, :1] + (so_far - own)[:, row, None] + offsets
                later = later.where(offsets < own[:, row, None], len(self.cells))
                pairs = first_pairs + pairs_before(row) + rows[earlier].clamp(max=row)
                yield _Step(later, earlier, pairs.flatten(), self._positions(later, width))

    def _positions(self, gaps: Tensor, width: int) -> Tensor:
        """(..., width): where the rows of these `gaps` are stored, up to the diagonal.

        All else, and all of a slot of padding, points one past the end.
        """
        blocks, ranks = self.blocks, torch.arange(width, device=gaps.device)
        last = torch.nn.functional.pad(blocks.rank, (0, 1), value=-1)[gaps, None]
        return (blocks.row_starts[gaps, None] + ranks).masked_fill_(ranks > last, blocks.numbers)

    def _rows_of(self, slots: Tensor) -> tuple[Tensor, Tensor]:
        """The stations (G k,) of these gaps, and their rows (G, k, M) of W."""
        stations = padded(self.cells.stations)[slots].flatten()
        return stations, self.vectors.index_select(0, stations).unflatten(0, slots.shape)

    def write(self, stored: Tensor) -> None:
        for step in self._steps():
            (_, later), (_, earlier) = self._rows_of(step.later), self._rows_of(step.earlier)
            earlier *= self.inverse.flatten(0, 1).index_select(0, step.pairs).view_as(earlier)
            stored.scatter_(0, step.in_blocks.view(-1), (later @ earlier.mT).view(-1))

    def contract(self, stored: Tensor, weights: Tensor, slope: Tensor) -> Contracted:
        images, slopes = self.vectors.new_zeros(2, self.modes, self.modes)
        in_inverse = torch.zeros_like(slope)
        for step in self._steps():
            entries = stored.gather(0, step.in_blocks.view(-1)).view_as(step.in_blocks)
            entries *= padded(weights)[step.later, None]
            at_later, later = self._rows_of(step.later)
            at_earlier, earlier = self._rows_of(step.earlier)
            pulled = (entries.mT @ later).flatten(0, 1)
            for total, table in [(images, self.inverse), (slopes, slope)]:
                factors = table.flatten(0, 1).index_select(0, step.pairs)
                pushed = entries @ (factors.view_as(earlier) * earlier)
                total.index_add_(0, at_later, pushed.flatten(0, 1))
                total.index_add_(0, at_earlier, factors.mul_(pulled))
            in_inverse.flatten(0, 1).index_add_(
                0, step.pairs, pulled.mul_(earlier.flatten(0, 1)), alpha=2
            )
        return Contracted(images, slopes, in_inverse)
