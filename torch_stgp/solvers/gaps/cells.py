"""The missing cells of a panel, and the maps between them and the eigenbasis."""

from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import converted, empty
from torch_stgp.kalman.interface import Solver, joined
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.support import progress
from torch_stgp.support.devices import allowance
from torch_stgp.support.tensors import columns_of

_KEPT_GAINS = 2**29  # bytes, on the CPU
_DOUBTED = 1e-2  # the noise over the extra noise


class Cells:
    """Missing cells in row-major order. A vector (B, m) holds one number for each.

    A cell with `extra` noise (N, M) is a soft gap: its value is uncertain by that variance, which
    is infinite in a hard one. What holds for Q_mm then holds for Q_mm + diag(`extra_precision`).
    """

    def __init__(self, panel: CompletePanel, missing: Tensor, extra: Tensor | None = None) -> None:
        self.panel, self.missing = panel, missing
        self.times, self.stations = missing.nonzero().unbind(1)
        self.extra_precision = None if extra is None else 1 / extra[self.times, self.stations]

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def positions(self) -> Tensor:
        """In the flattened panel."""
        return self.times * self.missing.shape[1] + self.stations

    @cached_property
    def doubted(self) -> Tensor | None:
        """The indices of soft gaps whose extra noise is far above the panel's, if there are any.

        Their values may be huge and their weights tiny, so both are kept out of rotations.
        """
        if (precision := self.extra_precision) is None:
            return None
        noise = self.panel.basis.noise.detach().expand(self.missing.shape[1])[self.stations]
        found = ((precision > 0) & (precision * noise < _DOUBTED)).nonzero()[:, 0]
        return found if len(found) else None

    def part(self, kept: Tensor) -> "Cells":
        """The cells at the indices `kept`, as hard gaps."""
        missing = torch.zeros(self.missing.numel(), dtype=torch.bool, device=kept.device)
        return Cells(
            self.panel, missing.index_fill_(0, self.positions[kept], True).view_as(self.missing)
        )

    def corrections(self, values: Tensor, z: Tensor) -> Tensor:
        """(B, m): what completing `values` to the rotated `z` has taken from each cell."""
        noise = self.panel.basis.noise.detach().expand(self.missing.shape[1])
        return values.detach()[:, self.times, self.stations] - self.pick(z) * noise[self.stations]

    def embed(self, vectors: Tensor) -> Tensor:
        """Panels (B, N, M) that are zero at the observed cells."""
        panels = empty((len(vectors), self.missing.numel()), vectors).zero_()
        return panels.index_copy_(1, self.positions, vectors).unflatten(1, self.missing.shape)

    def rotate(self, vectors: Tensor) -> Tensor:
        """embed(vectors) @ W."""
        return self.panel.rotate(self.embed(vectors))

    def pick(self, rotated: Tensor) -> Tensor:
        """The missing cells of rotated @ Wᵀ."""
        return columns_of(self.panel.basis.rotate_back(rotated).flatten(1), self.positions)

    @cached_property
    def room(self) -> float:
        """The bytes that one set of filters may keep."""
        return allowance(self.missing.device, 0.25, _KEPT_GAINS)

    @cached_property
    def _solver(self) -> Solver:
        return self.panel.backend.solver(self.panel.filters, self.room)

    @torch.no_grad()
    def solve_rotated(self, z: Tensor, draw: bool = False) -> Tensor:
        """As the panel's, with the gains found once for all calls."""
        return self._solver.solve(z, draw)

    def respond(self, vectors: Tensor) -> Tensor:
        """Q embed(vectors), rotated."""
        return self.solve_rotated(self.rotate(vectors))

    def precision_times(self, vectors: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Q_mm times each vector, with the extra precision. Only the rotations are in `dtype`."""
        product = converted(self.panel_times(converted(vectors, dtype)), torch.float64)
        return (
            product
            if self.extra_precision is None
            else product.addcmul_(vectors, self.extra_precision)
        )

    def panel_times(self, vectors: Tensor) -> Tensor:
        """The same without the extra precision, and in the dtype of the `vectors`."""
        parts = (vectors[chunk] for chunk in self.panel.chunks(len(vectors)))
        return joined([self.pick(converted(self.respond(part), part.dtype)) for part in parts], 0)

    def precision(self) -> Tensor:
        """Q_mm, in a pass over the panel for each gap."""
        units = torch.diag(self.panel.eigenvalues.new_ones(len(self)))
        chunks = progress.each(self.panel.chunks(len(self)))
        return torch.cat([self.precision_times(units[chunk]) for chunk in chunks])


def soft(extra: Tensor, noise: Tensor) -> Tensor:
    """Extra noise with a floor. Less would change only the round-off that it divides."""
    return extra.clamp(min=1e-12 * noise.detach())


def cholesky(precision: Tensor, overwrite: bool = False) -> Tensor:
    """From the lower triangles of (..., n, n). To `overwrite` them saves the CPU a slow copy."""
    if overwrite and precision.is_cpu and precision.is_contiguous():
        factor, failed = precision, precision.new_empty(precision.shape[:-2], dtype=torch.int32)
        torch.linalg.cholesky_ex(factor.mT, upper=True, out=(factor.mT, failed))
    else:
        factor, failed = torch.linalg.cholesky_ex(precision)
    if failed.any():
        raise ValueError(
            "noise is too small next to the signal to treat these gaps in float64: the precision "
            "of the missing cells is not positive definite. Raise the noise."
        )
    return factor
