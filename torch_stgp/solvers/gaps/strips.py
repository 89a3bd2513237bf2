"""The missing cells of a panel with a dense basis.

Gaps come in runs, so a strip of consecutive rows involves few stations. Products with W use only
those stations' rows of it, and stay dense. A GPU loses more by many small products than by one
large one, so there all rows are one strip.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import starmap
from operator import add
from typing import NamedTuple

import numpy
import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.solvers.complete import CompletePanel, chunks
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.support import progress
from torch_stgp.support.products import times_right
from torch_stgp.support.tensors import columns_of
from torch_stgp.support.threads import side_by_side

_ROWS, _CELLS = 48, 2**15  # of a strip, at least
_MODES = 256  # of a block, on a large panel
_WORTHWHILE = 0.6  # of the panel, in all strips. With more, one product with all of W is quicker


class _Strip(NamedTuple):
    rows: slice
    cells: slice
    stations: Tensor  # those with a gap in these rows
    position: Tensor  # of each cell in the flattened (rows, stations) table


class Strips(Cells):
    def __init__(self, panel: CompletePanel, missing: Tensor, extra: Tensor | None = None) -> None:
        super().__init__(panel, missing, extra)
        height = max(_ROWS, _CELLS // missing.shape[1]) if missing.is_cpu else len(missing)
        self._strips, done = [], 0
        for first in range(0, len(missing), height):
            rows = slice(first, min(first + height, len(missing)))
            stations = missing[rows].any(0).nonzero()[:, 0]
            position = missing[rows, stations].flatten().nonzero()[:, 0]
            self._strips.append(_Strip(rows, slice(done, done + len(position)), stations, position))
            done += len(position)
        self._numbers = sum((s.rows.stop - s.rows.start) * len(s.stations) for s in self._strips)
        self._saves = self._numbers < _WORTHWHILE * missing.numel()

    def _tables(self, vectors: Tensor) -> Iterator[Tensor]:
        """(B rows, stations) for each strip."""
        for rows, cells, stations, position in self._strips:
            height = rows.stop - rows.start
            table = vectors.new_zeros(len(vectors), height * len(stations))
            table.index_copy_(1, position, vectors[:, cells])
            yield table.view(len(vectors) * height, len(stations))

    def _rotated(self, tables: Iterable[Tensor], count: int, modes: slice) -> Tensor:
        d = self.panel.eigenvalues[modes]
        rotated = empty((count, len(self.missing), len(d)), d)
        for strip, table in zip(self._strips, tables, strict=True):
            loadings = self.panel.basis.rows(strip.stations, modes, table.dtype)
            part = rotated[:, strip.rows]
            if count == 1 and table.dtype == part.dtype:
                torch.mm(table, loadings, out=part[0])
            else:
                part.copy_(times_right(table, loadings).view_as(part))
        return rotated

    def _factors(
        self, rotated: Tensor, modes: slice, dtype: torch.dtype
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each strip, two matrices whose product is its table of rotated @ Wᵀ."""
        for rows, _, stations, _ in self._strips:
            loadings = self.panel.basis.rows(stations, modes, dtype)
            yield rotated[:, rows].to(dtype).flatten(0, 1), loadings.mT

    def _vectors(self, tables: Iterable[Tensor], count: int) -> Tensor:
        pairs = zip(self._strips, tables, strict=True)
        flat = ((table.view(count, table.numel() // count), strip) for strip, table in pairs)
        return torch.cat([columns_of(table, strip.position) for table, strip in flat], 1)

    def rotate(self, vectors: Tensor) -> Tensor:
        if not self._saves:
            return super().rotate(vectors)
        return self._rotated(self._tables(vectors), len(vectors), slice(None))

    def pick(self, rotated: Tensor) -> Tensor:
        if not self._saves:
            return super().pick(rotated)
        factors = self._factors(rotated, slice(None), rotated.dtype)
        return self._vectors(starmap(times_right, factors), len(rotated))

    def panel_times(self, vectors: Tensor) -> Tensor:
        (rows, modes), states = self.panel.shape, len(self.panel.system.observation)
        if 8 * rows * modes * (states + 2) <= self.room or modes <= _MODES:
            return super().panel_times(vectors)
        parts = chunks(len(vectors), max(self._numbers, rows * _MODES) // 2, vectors.device)
        return torch.cat([self._by_blocks_of_modes(vectors[part]) for part in parts])

    @torch.no_grad()
    def _by_blocks_of_modes(self, vectors: Tensor) -> Tensor:
        """Gains that cannot be kept are shared by many series. Few modes leave room for those."""
        panel, count, tables = self.panel, len(vectors), list(self._tables(vectors))
        weights, firsts = panel.system.weights, range(0, panel.shape[1], _MODES)

        def summed(own: range) -> Tensor:
            sums = [torch.zeros_like(table) for table in tables]
            for modes in (slice(first, first + _MODES) for first in own):
                system = panel.system.weighted(None if weights is None else weights[modes])
                rotated = self._rotated(tables, count, modes)
                solution = panel.backend.smooth(panel.filters.part(modes, system), rotated).solution
                factors = self._factors(solution, modes, vectors.dtype)
                for total, (rows, loadings) in zip(sums, factors, strict=True):
                    total += times_right(rows, loadings)
            return self._vectors(sums, count)

        # For one series the products are too small for threads to share. So they share the modes.
        jobs = min(torch.get_num_threads(), len(firsts)) if count == 1 and vectors.is_cpu else 1
        return reduce(add, side_by_side(summed, [firsts[k::jobs] for k in range(jobs)]))

    def precision(self) -> Tensor:
        """In one pass of the filters for each time that has a gap, and O(m²M)."""
        panel = self.panel
        times, counts = self.times.unique_consecutive(return_counts=True)
        firsts, stops = counts.cumsum(0) - counts, [0, *counts.cumsum(0).tolist()]
        loadings = torch.nn.functional.pad(panel.basis.rows(self.stations), (0, 0, 0, 1))
        precision = loadings.new_zeros(len(self) + 1, len(self))  # the last row is for padding
        numbers = max(len(self), panel.shape[0]) * panel.shape[1]
        for chunk in progress.each(chunks(len(times), numbers, times.device)):
            # An impulse at time j in every mode gives column j of every C⁻¹.
            impulses = loadings.new_zeros(chunk.stop - chunk.start, *panel.shape)
            impulses[torch.arange(len(impulses), device=times.device), times[chunk]] = 1.0
            start, most = stops[chunk.start], max(numpy.diff(stops[chunk.start : chunk.stop + 1]))
            offsets = torch.arange(most, device=times.device)
            slots = (firsts[chunk, None] + offsets).where(offsets < counts[chunk, None], len(self))
            columns = self.solve_rotated(impulses).index_select(1, self.times[start:])
            precision[slots, start:] = loadings[slots] @ columns.mul_(loadings[start:-1]).mT
        precision = precision[:-1].mT
        if self.extra_precision is not None:
            precision.diagonal().add_(self.extra_precision)
        return precision.tril() + precision.tril(-1).mT
