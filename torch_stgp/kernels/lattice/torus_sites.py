"""The modes of a torus at any locations. Between the nodes they are the waves themselves."""

import math
from functools import reduce
from operator import add

import torch
from torch import Tensor

from torch_stgp.kernels.lattice.sites import Sites
from torch_stgp.kernels.lattice.torus import Torus

_NUMBERS = 2**22  # of a table for scattered locations


class TorusSites(Sites):
    """For squares, the amplitudes must be the same for a cosine and its sine."""

    modes: Torus

    def _waves(self, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """(P, half) and (P, R), at a `part` of the locations."""
        assert self.locations is not None
        modes, (x, y) = self.modes, self.locations[part, :2].unbind(1)
        return modes.x.waves(x)[:, : modes.half], modes.y.waves(y) / math.prod(modes.shape) ** 0.5

    def _parts(self, tables: Tensor) -> list[slice]:
        size = max(1, _NUMBERS // (max(math.prod(tables.shape[:-1]), 1) * max(self.modes.shape)))
        return [slice(first, first + size) for first in range(0, self.count, size)]

    def evaluate_between(self, amplitudes: Tensor, power: int) -> Tensor:
        modes = self.modes
        table = modes.unpacked(amplitudes) if power == 1 else modes.by_wave(amplitudes)
        table, sums = table * modes.copies, []
        for part in self._parts(amplitudes):
            along, across = self._waves(part)
            if power == 2:
                along, across = (each.real**2 + each.imag**2 for each in (along, across))
            sums.append(torch.real((across @ table * along).sum(-1)))
        return torch.cat(sums, -1)

    def analyse_between(self, weights: Tensor) -> Tensor:
        def spectrum(part: slice) -> Tensor:
            along, across = self._waves(part)
            return across.mH * weights[..., None, part] @ along.conj()

        return self.modes.packed(reduce(add, map(spectrum, self._parts(weights))))

    def whole_matrix(self) -> Tensor:
        if self.locations is None:
            return self.modes.analyse(torch.diag(self.modes.rates.new_ones(self.count)))
        along, across = self._waves()
        return self.modes.packed(across.conj()[:, :, None] * along.conj()[:, None])
