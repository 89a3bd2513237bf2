"""An approximate inverse of the blocks of Q_mm within one station.

Time blocks know nothing of a long gap, whose slow components make Q_mm ill-conditioned. Station x
has the block sum_i W[x, i]² C[i]⁻¹, which is close to a multiple of (δ Kt + I)⁻¹ for one effective
eigenvalue δ. Its inverse on the gaps is then the posterior covariance of a single series given its
own observed cells: one filter with a mask.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.kalman.interface import Filters, Solver
from torch_stgp.solvers.gaps.cells import KEPT_GAINS, Cells


class _Group(NamedTuple):
    """Stations whose gains fit in memory together."""

    filters: Filters
    cells: Tensor | slice  # their part of a vector
    positions: Tensor  # of those cells in the flattened (N, stations) table


class StationBlocks:
    def __init__(self, cells: Cells) -> None:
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

        width, self._groups = 32 * max(1, KEPT_GAINS // (300 * (len(h) + 2) * panel.shape[0])), []
        for first in range(0, len(stations), width):
            own = slice(first, first + width)
            observed = (~cells.missing[:, stations[own]]).to(effective)
            part = system if weights is None else system.weighted(weights[own])
            mine = (
                slice(None)
                if width >= len(stations)
                else (column // width == first // width).nonzero()[:, 0]
            )
            positions = cells.times[mine] * observed.shape[1] + column[mine] - first
            self._groups.append(_Group(Filters(part, effective[own], observed), mine, positions))
        self._kept: Solver | None = None

    @torch.no_grad()
    def add_solution(self, vectors: Tensor, out: Tensor, weight: float) -> Tensor:
        """Add `weight` times the approximate inverse of each of (B, m) to `out`."""
        spread = torch.empty_like(vectors)
        for filters, cells, positions in self._groups:
            solver = self._kept or self._panel.backend.solver(filters, KEPT_GAINS)
            self._kept = solver if len(self._groups) == 1 else None
            for chunk in self._panel.chunks(len(vectors)):
                part = vectors[chunk, cells]
                series = empty((len(part), filters.observed.numel()), part).zero_()
                series = series.index_copy_(1, positions, part).view(-1, *filters.observed.shape)
                spread[chunk, cells] = solver.spread(series).flatten(1).index_select(1, positions)
        return out.addcmul_(spread.mul_(self._effective).add_(vectors), self._scale, value=weight)
