"""An approximate inverse of the blocks of Q_mm within one station.

Time blocks know nothing of a long gap, whose slow components make Q_mm ill-conditioned. Station x
has the block sum_i W[x, i]² C[i]⁻¹, which is close to a multiple of (δ Kt + I)⁻¹ for one effective
eigenvalue δ. Its inverse on the gaps is then the posterior covariance of a single series given its
own observed cells: one filter with a mask.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.kalman.interface import Filters, Solver
from torch_stgp.solvers.complete import chunks
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.preconditioner import Preconditioner
from torch_stgp.solvers.gaps.time_blocks import TimeFactor

_WIDTH = 128  # stations of a group, if there are several
_MARGIN = 24  # rows on each side of a gap, which screen it from those beyond


class _Group(NamedTuple):
    """Stations that are filtered together."""

    filters: Filters
    cells: Tensor | slice  # their part of a vector
    positions: Tensor  # of those cells in the flattened mask of the filters


def _shortened(missing: Tensor, even: bool) -> tuple[Tensor, Tensor]:
    """The new row of each cell (N, S), and each station's length.

    On `even` steps the rows far from a station's gaps are left out, if they are most of all.
    """
    wider = torch.nn.functional.pad(missing, (0, 0, _MARGIN + 1, _MARGIN))
    counts = wider.cumsum(0, dtype=torch.int32)
    near = counts[2 * _MARGIN + 1 :] > counts[: len(missing)]
    if not even or 2 * near.sum() > near.numel():
        near.fill_(True)
    rows = near.cumsum(0, dtype=torch.int32).sub_(1)
    return rows, rows[-1] + 1


def _alike(lengths: Tensor, most: int) -> list[Tensor]:
    """Groups of at `most` so many stations. A new one starts where the length has halved."""
    ordered, order = lengths.sort(descending=True, stable=True)
    listed, firsts = ordered.tolist(), [0]
    for k in range(_WIDTH, len(listed), _WIDTH):
        if k - firsts[-1] >= most or 2 * listed[k] < listed[firsts[-1]]:
            firsts.append(k)
    return [each.sort().values for each in order.tensor_split(firsts[1:])]


class StationBlocks:
    def __init__(self, cells: Cells, shorten: bool = True) -> None:
        """To `shorten` overstates slow components, which a loose solve does not fully mend."""
        self._panel = panel = cells.panel
        stations, column = cells.stations.unique(return_inverse=True)
        # δ is matched where the spectrum of Kt is ten times its mean: at slow components.
        system, d = panel.system, panel.eigenvalues.clamp(min=0)
        h, loadings = system.observation, panel.basis.rows(stations) ** 2
        damping = 1 / (1 + d * 10 * (system.noise_by_mode(0).detach() @ h @ h))
        effective, weights = loadings @ (d * damping) / (loadings @ damping), None
        if system.weights is not None:
            shares = loadings * (d * damping).clamp(min=torch.finfo(d.dtype).tiny ** 0.5)
            weights = shares @ system.weights.detach() / shares.sum(1)[:, None]
        self._scale, self._effective = 1 / loadings.sum(1)[column], effective[column]

        rows, lengths = _shortened(cells.missing[:, stations], shorten and system.toeplitz)
        rows, self._groups = rows[cells.times, column].long(), list[_Group]()
        # Gains that cannot all be kept are found anew, so then all series should pass together.
        kept = 8 * (len(h) + 2) * lengths.sum().item() <= cells.room / 2
        for own in _alike(lengths, len(stations) if kept else _WIDTH):
            lane = torch.full_like(stations, -1)
            lane[own] = torch.arange(len(own), device=own.device)
            mine = slice(None) if len(own) == len(stations) else (lane[column] >= 0).nonzero()[:, 0]
            positions = rows[mine] * len(own) + lane[column[mine]]
            observed = effective.new_ones(int(lengths[own].max()), len(own))
            observed.view(-1)[positions] = 0.0
            part = system._replace(uses=system.uses[: len(observed)], repeats=1)
            part = part if weights is None else part.weighted(weights[own])
            self._groups.append(_Group(Filters(part, effective[own], observed), mine, positions))
        self._memory = cells.room * kept

    @cached_property
    def _solvers(self) -> list[Solver]:
        return [self._panel.backend.solver(each.filters, self._memory) for each in self._groups]

    @torch.no_grad()
    def add_solution(self, vectors: Tensor, out: Tensor, weight: float) -> Tensor:
        """Add `weight` times the approximate inverse of each of (B, m) to `out`."""
        spread = torch.empty_like(vectors)
        for (filters, cells, positions), solver in zip(self._groups, self._solvers, strict=True):
            for chunk in chunks(len(vectors), filters.observed.numel(), out.device):
                part = vectors[chunk, cells]
                series = empty((len(part), filters.observed.numel()), part).zero_()
                series = series.index_copy_(1, positions, part).view(-1, *filters.observed.shape)
                spread[chunk, cells] = solver.spread(series).flatten(1).index_select(1, positions)
        return out.addcmul_(spread.mul_(self._effective).add_(vectors), self._scale, value=weight)


class BlockPreconditioner(Preconditioner):
    """Time blocks plus station blocks. Each kind mends what the other misses."""

    exact_blocks = True

    def __init__(self, cells: Cells, memory: float, loose: bool) -> None:
        super().__init__(cells)
        self._memory, self._loose = memory, loose

    def renew(self) -> TimeFactor:
        self.factor = TimeFactor(self.blocks, self._memory)
        return self.factor

    @cached_property
    def _stations(self) -> StationBlocks:
        return StationBlocks(self.hard_cells(), shorten=not self._loose)

    def with_slow_part(self, vectors: Tensor, within_time: Tensor | None) -> Tensor:
        total = self.factor.solve(vectors) if within_time is None else within_time
        return self._stations.add_solution(vectors, total, 0.5)
