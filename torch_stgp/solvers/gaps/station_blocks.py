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
from torch_stgp.solvers.complete import chunks
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.preconditioner import Preconditioner
from torch_stgp.solvers.gaps.time_blocks import TimeFactor
from torch_stgp.solvers.temporal import coarse_normal
from torch_stgp.support.tensors import columns_of

_WIDTH = 128  # stations of a group, if there are several
_MARGIN = 24  # rows on each side of a gap, which screen it from those beyond
# Their share, beside the identity. Where the gaps of neighbouring times differ much, so does what
# each cell stands for once its time is whitened.
_TRUST = 0.8


class _Group(NamedTuple):
    """Stations that are filtered together."""

    solver: Solver
    shape: torch.Size  # of their series
    cells: Tensor | slice  # their part of a vector
    positions: Tensor  # of those cells in the flattened series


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
    """They are divided on both sides by the root of the `diagonal` (m,) of Q_mm."""

    @torch.no_grad()
    def __init__(self, cells: Cells, diagonal: Tensor, shorten: bool = True) -> None:
        """To `shorten` overstates slow components, which a loose solve does not fully mend."""
        panel = cells.panel
        stations, column = cells.stations.unique(return_inverse=True)
        # δ is matched where the spectrum of Kt is ten times its mean: at slow components.
        system = panel.system.with_inputs(*(each.detach() for each in panel.system.inputs))
        d = panel.eigenvalues.clamp(min=0)
        h, loadings = system.observation, panel.basis.rows(stations) ** 2
        damping = 1 / (1 + d * 10 * (system.noise_by_mode(0) @ h @ h))
        effective, weights = loadings @ (d * damping) / (loadings @ damping), None
        if system.weights is not None:
            shares = loadings * (d * damping).clamp(min=torch.finfo(d.dtype).tiny ** 0.5)
            weights = shares @ system.weights / shares.sum(1)[:, None]
        scales = _TRUST * diagonal / loadings.sum(1)[column]
        self._own, self._roots = scales + (1 - _TRUST), (scales * effective[column]).sqrt()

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
            solver = panel.backend.solver(
                Filters(part, effective[own], observed), cells.room * kept
            )
            self._groups.append(_Group(solver, observed.shape, mine, positions))

    @torch.no_grad()
    def solve(self, vectors: Tensor) -> Tensor:
        """The approximate inverse times each of (B, m)."""
        scaled = vectors * self._roots
        spread = torch.empty_like(scaled)
        for solver, shape, cells, positions in self._groups:
            for chunk in chunks(len(vectors), shape.numel(), vectors.device):
                part = scaled[chunk, cells]
                series = empty((len(part), shape.numel()), part).zero_()
                series = series.index_copy_(1, positions, part).view(-1, *shape)
                spread[chunk, cells] = columns_of(solver.spread(series).flatten(1), positions)
        return spread.mul_(self._roots).addcmul_(vectors, self._own)


class BlockPreconditioner(Preconditioner):
    """L⁻ᵀ S L⁻¹, for the time blocks L Lᵀ, and station blocks S⁻¹ with about ones on the diagonal.

    Each kind mends what the other misses. For a separable Q and a rectangle of gaps it is exact.
    """

    exact_blocks = True

    def __init__(self, cells: Cells, memory: float, loose: bool) -> None:
        super().__init__(cells)
        self._memory, self._loose = memory, loose
        self._kept = list[StationBlocks]()  # made when they are first needed

    def renew(self) -> tuple[TimeFactor, list[StationBlocks]]:
        self.reuse(parts := (TimeFactor(self.blocks, self._memory), list[StationBlocks]()))
        return parts

    def reuse(self, kept: tuple[TimeFactor, list[StationBlocks]]) -> None:
        self.factor, self._kept = kept

    def _along_time(self, white: Tensor) -> Tensor:
        hard = slice(None) if self.hard is None else self.hard
        if not self._kept:
            diagonal = self.blocks.diagonal()[hard]
            self._kept.append(StationBlocks(self.hard_cells(), diagonal, shorten=not self._loose))
        if self.hard is None:
            return self._kept[0].solve(white)
        white[:, hard] = self._kept[0].solve(white[:, hard])
        return white

    def slow_share(self) -> float:
        """From the mean diagonal of the inverse station blocks, which one random vector shows."""
        if self.hard is not None:
            return 1.0
        like = self.cells.panel.eigenvalues
        generator = torch.Generator(like.device).manual_seed(0)
        signs = coarse_normal((1, len(self.cells)), like, generator).sign_()
        excess = max((signs * self._along_time(signs)).mean().item() - 1, 0.0) / _TRUST
        return excess / (1 + excess)

    def solve(self, vectors: Tensor) -> Tensor:
        any_hard = self.hard is None or len(self.hard)
        return self.factor.solve(vectors, self._along_time if any_hard else None)
