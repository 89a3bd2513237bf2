"""An approximate inverse of the blocks of Q_mm within one station.

Time blocks know nothing of a long gap, whose slow components make Q_mm ill-conditioned. Station x
has the block sum_i W[x, i]² C[i]⁻¹, which is close to a multiple of (δ Kt + I)⁻¹ for one effective
eigenvalue δ. Its inverse on the gaps is then the posterior covariance of a single series given its
own observed cells: one filter with a mask.
"""

from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.kalman.interface import Filters, Solver
from torch_stgp.solvers.gaps.cells import KEPT_GAINS, Cells


class StationBlocks:
    def __init__(self, cells: Cells) -> None:
        panel = cells.panel
        stations, column = cells.stations.unique(return_inverse=True)
        self._cells = cells.times * len(stations) + column
        # δ is matched where the spectrum of Kt is ten times its mean: at slow components.
        system, d = panel.system, panel.eigenvalues.clamp(min=0)
        h, loadings = system.observation, panel.basis.rows(stations) ** 2
        damping = 1 / (1 + d * 10 * (system.noise_by_mode(0).detach() @ h @ h))
        effective = loadings @ (d * damping) / (loadings @ damping)
        if system.weights is not None:
            shares = loadings * (d * damping).clamp(min=torch.finfo(d.dtype).tiny ** 0.5)
            system = system.weighted(shares @ system.weights.detach() / shares.sum(1)[:, None])
        self._filters = Filters(system, effective, (~cells.missing[:, stations]).to(effective))
        self._scale, self._effective, self._panel = (
            1 / loadings.sum(1)[column],
            effective[column],
            panel,
        )

    @cached_property
    def _solver(self) -> Solver:
        return self._panel.backend.solver(self._filters, KEPT_GAINS)

    @torch.no_grad()
    def add_solution(self, vectors: Tensor, out: Tensor, weight: float) -> Tensor:
        """Add `weight` times the approximate inverse of each of (B, m) to `out`."""
        observed = self._filters.observed
        for chunk in self._panel.chunks(len(vectors)):
            part = vectors[chunk]
            series = empty((len(part), observed.numel()), part).zero_()
            series = series.index_copy_(1, self._cells, part).view(-1, *observed.shape)
            spread = self._solver.spread(series).flatten(1).index_select(1, self._cells)
            out[chunk].addcmul_(spread.mul_(self._effective).add_(part), self._scale, value=weight)
        return out
