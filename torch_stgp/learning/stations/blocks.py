"""Small complete blocks of a panel: some neighbouring stations, at times when all have a value.

They show a spatial kernel's likelihood and its kriging errors in milliseconds, whatever the size of
the panel, and hold no filled value that could confirm a choice.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import gpytorch
import numpy
import torch
from torch import Tensor

from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.learning import settings
from torch_stgp.solvers.autograd import with_gradient
from torch_stgp.support.tensors import lower_inverse

_STATIONS = 72  # of a block, at most
_ROWS, _ROWS_TO_CENTRE = 24, 6
_ENTRIES = 200_000  # of all blocks' kernel matrices


class Kriged(NamedTuple):
    """For each cell of the blocks, from the other stations of its block and time."""

    errors: Tensor  # the value less its estimate
    variances: Tensor  # of those errors, by the kernel
    gains: Tensor  # the sum of squares of the weights of the value and its neighbours


@dataclass(frozen=True, eq=False)
class Blocks:
    stations: Tensor  # (B, S), or -1 for padding
    rows: Tensor  # (B, L), or -1
    centred: bool = False  # whether each station's mean over a block's rows is taken out

    @classmethod
    def draw(
        cls, locations: Tensor, seen: numpy.ndarray, random: numpy.random.Generator, most: int = 200
    ) -> "Blocks":
        """Around cells drawn from those `seen` (N, M)."""
        counts, points, by_station = seen.sum(1), locations.numpy(), seen.T.copy()
        size = min(_STATIONS, int(counts.max()))
        blocks = min(_ENTRIES // size**2, most, -(-3 * int(counts.sum()) // size))
        stations, rows = numpy.full((blocks, size), -1), numpy.full((blocks, _ROWS), -1)
        for k, row in enumerate(random.choice(len(seen), blocks, p=counts / counts.sum())):
            present = numpy.flatnonzero(seen[row])
            distances = ((points[present] - points[random.choice(present)]) ** 2).sum(1)
            near = present[distances.argsort(kind="stable")[:size]]
            others = random.choice(len(seen), min(len(seen), 2000), replace=False)
            others = others[by_station[near].all(0)[others] & (others != row)][: _ROWS - 1]
            stations[k, : len(near)], rows[k, : 1 + len(others)] = near, [row, *others]
        return cls(torch.from_numpy(stations), torch.from_numpy(rows))

    @cached_property
    def mask(self) -> Tensor:
        """(B, S, L): what is no padding."""
        return (self.stations >= 0)[:, :, None] & (self.rows >= 0)[:, None]

    def cells(self, columns: int) -> Tensor:
        """Positions in a flattened panel with so many `columns`, in the order of `Kriged`."""
        return (self.rows[:, None] * columns + self.stations[:, :, None])[self.mask]

    def of(self, table: Tensor) -> Tensor:
        """(B, S, L) from a table (N, M), with zeros for padding."""
        blocks = table[self.rows[:, None], self.stations[:, :, None]].masked_fill(~self.mask, 0.0)
        if not self.centred:
            return blocks
        rows = (self.rows >= 0).sum(1)[:, None, None]
        return blocks - self.mask * (rows >= _ROWS_TO_CENTRE) * blocks.sum(2, keepdim=True) / rows

    def without_levels(self) -> "Blocks":
        """For anomalies from levels that were measured over other times at each station.

        The errors of such levels would pass for a nugget.
        """
        return replace(self, centred=True)

    @cached_property
    def _overlap(self) -> tuple[Tensor, Tensor]:
        """The stations of all blocks, and the positions (B, S, S) in a flat matrix of those."""
        stations, own = self.stations.unique(return_inverse=True)
        return stations, own[:, :, None] * len(stations) + own[:, None]

    def _matrices(self, kernel: gpytorch.kernels.Kernel, locations: Tensor) -> Tensor:
        """(B, S, S). Where the blocks overlap much, they are cut from one matrix of all."""
        stations, entries = self._overlap
        if len(stations) ** 2 < entries.numel():
            matrix = matrix_of(kernel, points := locations[stations], points)
            matrices = matrix.flatten().gather(0, entries.flatten()).view(entries.shape)
        else:
            matrices = matrix_of(kernel, points := locations[self.stations], points)
        if (real := self.stations >= 0).all():
            return matrices
        return torch.where(real[:, :, None] & real[:, None], matrices, torch.diag_embed(~real))

    def composite_nll(
        self, kernel: gpytorch.kernels.Kernel, locations: Tensor, blocks: Tensor
    ) -> Tensor:
        """Minus the log likelihood of `blocks` for each cell, at the best overall scale."""
        matrices, cells = self._matrices(kernel, locations), self.mask.sum()
        with torch.no_grad():
            factors, rows = torch.linalg.cholesky(matrices), (self.rows >= 0).sum(1).double()
            precisions = _inverse(factors)
            solved = precisions @ blocks
            energy = (solved * blocks).sum().clamp(min=1e-300)
            value = (
                factors.diagonal(0, 1, 2).log().sum(1) @ rows / cells + (energy / cells).log() / 2
            )
            slopes = precisions * (rows / cells)[:, None, None] - solved @ solved.mT / energy
        return with_gradient(value, [matrices], lambda upstream: [upstream * slopes / 2])

    @torch.no_grad()
    def kriged(self, kernel: gpytorch.kernels.Kernel, locations: Tensor, table: Tensor) -> Kriged:
        precisions = _inverse(torch.linalg.cholesky(self._matrices(kernel, locations)))
        variances, mask = 1 / precisions.diagonal(0, 1, 2)[..., None], self.mask
        weights = precisions * variances
        parts = weights @ self.of(table), variances, weights.square().sum(2, keepdim=True)
        return Kriged(*(part.expand(mask.shape)[mask] for part in parts))


def _halves(values: Tensor, random: numpy.random.Generator) -> list[numpy.ndarray] | None:
    """Two masks of cells that share no row, or None if either has too few."""
    seen = ~values.isnan().numpy()
    seen &= seen.sum(1, keepdims=True) >= settings.LEAST_NEIGHBOURS
    rows = random.permutation(numpy.flatnonzero(seen.any(1)))
    half = numpy.isin(numpy.arange(len(seen)), rows[::2])[:, None]
    halves = [seen & half, seen & ~half]
    return halves if min(each.sum() for each in halves) >= settings.LEAST_TO_CHOOSE else None


def has_blocks(values: Tensor, seed: int) -> bool:
    return _halves(values, numpy.random.default_rng(seed)) is not None


def split_blocks(points: Tensor, values: Tensor, seed: int) -> tuple[Blocks, Blocks] | None:
    """Some to learn from, and some to score on. They share no row. None if there are too few."""
    if (halves := _halves(values, random := numpy.random.default_rng(seed))) is None:
        return None
    return Blocks.draw(points, halves[0], random), Blocks.draw(points, halves[1], random)


def _inverse(factors: Tensor) -> Tensor:
    """As `torch.cholesky_inverse`, which is slower on a batch of small matrices."""
    whitening = lower_inverse(factors)
    return whitening.mT @ whitening
