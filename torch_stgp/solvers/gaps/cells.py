"""The missing cells of a panel, and the cheap maps between them and the eigenbasis."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.kalman.interface import Solver
from torch_stgp.solvers.complete import CompletePanel

_ROWS, _CELLS = 96, 2**15  # of a strip, at least
KEPT_GAINS = 2**29  # bytes, at most, for one set of filters


class _Strip(NamedTuple):
    rows: slice
    cells: slice
    stations: Tensor  # those with a gap in these rows
    position: Tensor  # of each cell in the flattened (rows, stations) table


class Cells:
    """Missing cells in row-major order. A vector (B, m) holds one number for each.

    Gaps come in runs, so a strip of consecutive rows involves few stations. Products with W use
    only those stations' rows of it, and stay dense.
    """

    def __init__(self, panel: CompletePanel, missing: Tensor) -> None:
        self.panel, self.missing = panel, missing
        self.times, self.stations = missing.nonzero().unbind(1)
        self._strips, done, height = [], 0, max(_ROWS, _CELLS // missing.shape[1])
        for first in range(0, len(missing), height):
            rows = slice(first, min(first + height, len(missing)))
            stations = missing[rows].any(0).nonzero()[:, 0]
            position = missing[rows, stations].flatten().nonzero()[:, 0]
            self._strips.append(_Strip(rows, slice(done, done + len(position)), stations, position))
            done += len(position)

    def __len__(self) -> int:
        return len(self.times)

    def embed(self, vectors: Tensor) -> Tensor:
        """Panels (B, N, M) that are zero at the observed cells."""
        panels = vectors.new_zeros(len(vectors), *self.missing.shape)
        panels[:, self.times, self.stations] = vectors
        return panels

    def rotate(self, vectors: Tensor) -> Tensor:
        """embed(vectors) @ W."""
        count = len(vectors)
        rotated = empty((count, *self.missing.shape), vectors)
        for rows, cells, stations, position in self._strips:
            height = rows.stop - rows.start
            table = vectors.new_zeros(count, height * len(stations))
            table = table.index_copy_(1, position, vectors[:, cells]).view(
                count, height, len(stations)
            )
            if count == 1:
                torch.mm(table[0], self.panel.basis.rows(stations), out=rotated[0, rows])
            else:
                rotated[:, rows] = table @ self.panel.basis.rows(stations)
        return rotated

    def pick(self, rotated: Tensor) -> Tensor:
        """The missing cells of rotated @ Wᵀ."""
        vectors = rotated.new_empty(len(rotated), len(self))
        for rows, cells, stations, position in self._strips:
            table = rotated[:, rows].contiguous() @ self.panel.basis.rows(stations).mT
            vectors[:, cells] = table.flatten(1).index_select(1, position)
        return vectors

    @cached_property
    def _solver(self) -> Solver:
        return self.panel.backend.solver(self.panel.filters, KEPT_GAINS)

    @torch.no_grad()
    def solve_rotated(self, z: Tensor, draw: bool = False) -> Tensor:
        """As the panel's, with the gains found once for all calls."""
        return self._solver.solve(z, draw)

    def respond(self, vectors: Tensor) -> Tensor:
        """Q embed(vectors), rotated."""
        return self.solve_rotated(self.rotate(vectors))

    def precision_times(self, vectors: Tensor) -> Tensor:
        """Q_mm times each vector."""
        chunks = self.panel.chunks(len(vectors))
        return torch.cat([self.pick(self.respond(vectors[chunk])) for chunk in chunks])


def cholesky(precision: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(precision)
    if failed.any():
        raise ValueError(
            "noise is too small next to the signal to treat these gaps in float64: the precision "
            "of the missing cells is not positive definite. Raise the noise."
        )
    return factor
