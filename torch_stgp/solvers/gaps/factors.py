"""Cholesky factors L of the time blocks of one group, kept as L⁻¹. Vectors are (G, B, k)."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.cells import cholesky
from torch_stgp.solvers.gaps.groups import Batch, Run
from torch_stgp.support.products import times_right
from torch_stgp.support.tensors import lower_inverse


def _coloured(inverse: Tensor, white: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(inverse.double().mT, white, upper=True, left=False)


def _log_pivots(inverse: Tensor) -> Tensor:
    return -2 * inverse.diagonal(dim1=-2, dim2=-1).double().log()


class Apart(NamedTuple):
    """Each time has a factor of its own."""

    inverse: Tensor  # (G, k, k)

    @classmethod
    def of(cls, blocks: Tensor, padding: Tensor) -> Self:
        blocks.diagonal(dim1=1, dim2=2).add_(padding)
        return cls(lower_inverse(cholesky(blocks)))

    def compact(self) -> "Apart":
        return Apart(self.inverse.float().contiguous())

    def log_pivots(self) -> Tensor:
        """(G, k). Each row sums to the log determinant of its block."""
        return _log_pivots(self.inverse)

    def variances(self) -> Tensor:
        """(G, k): the diagonal of each block's inverse."""
        return self.inverse.square().sum(1)

    def forward(self, vectors: Tensor) -> Tensor:
        """L⁻¹ times each."""
        return vectors.bmm(self.inverse.mT)

    def backward(self, white: Tensor) -> Tensor:
        """L⁻ᵀ times each."""
        return white.bmm(self.inverse)

    def solve(self, vectors: Tensor) -> Tensor:
        return self.backward(self.forward(vectors))

    def colour(self, white: Tensor) -> Tensor:
        """L times each."""
        return _coloured(self.inverse, white)

    def whiten(self, effects: Tensor) -> list[Tensor]:
        """L⁻¹ times `effects`, a row for each of the group's stations. In parts (G or 1, k, K)."""
        return [self.inverse @ effects]


class Together(NamedTuple):
    """The core is eliminated once for all times. Each factorises only what that leaves."""

    # (c + f + 1, c): the core's L⁻¹; minus the regression of the fringe on the core; zeros.
    shared: Tensor
    others: Tensor  # (G, 1, e): the rows of `shared` for each time's other gaps
    rest: Apart

    @classmethod
    def of(cls, matrix: Tensor, run: Run) -> Self:
        """`matrix` is the block of all the run's stations."""
        size, others = run.slots.shape[1] - run.others.shape[1], run.others
        matrix = torch.nn.functional.pad(matrix, (0, 1, 0, 1))
        core = lower_inverse(cholesky(matrix[:size, :size]))
        whitened = matrix[size:, :size] @ core.mT
        left = matrix[size:, size:] - whitened @ whitened.mT
        rest = Apart.of(left[others[:, :, None], others[:, None]], others == len(left) - 1)
        return cls(torch.cat([core, -whitened @ core]), size + others[:, None], rest)

    @property
    def core(self) -> Tensor:
        return self.shared[: self.shared.shape[1]]

    def compact(self) -> "Together":
        return Together(self.shared.float(), self.others, self.rest.compact())

    def log_pivots(self) -> Tensor:
        core = _log_pivots(self.core).expand(len(self.others), -1)
        return torch.cat([core, self.rest.log_pivots()], 1)

    def variances(self) -> Tensor:
        by_rest = (self.rest.inverse @ self.shared[self.others[:, 0]]).square_().sum(1)
        return torch.cat([self.core.square().sum(0) + by_rest, self.rest.variances()], 1)

    def _parts(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The core's as (G B, c), the others', and their rows of `shared`."""
        core, rest = vectors.split_with_sizes([self.shared.shape[1], self.others.shape[2]], 2)
        return core.flatten(0, 1), rest, self.others.expand_as(rest)

    def forward(self, vectors: Tensor) -> Tensor:
        core, rest, others = self._parts(vectors)
        white = times_right(core, self.shared.mT).view(*rest.shape[:2], -1)
        rest = self.rest.forward(white.gather(2, others).add_(rest))
        return torch.cat([white[..., : core.shape[1]], rest], 2)

    def backward(self, white: Tensor) -> Tensor:
        core, rest, others = self._parts(white)
        rest = self.rest.backward(rest)
        flat = torch.nn.functional.pad(core, (0, len(self.shared) - core.shape[1]))
        flat.view(*rest.shape[:2], -1).scatter_(2, others, rest)
        return torch.cat([times_right(flat, self.shared).view(*rest.shape[:2], -1), rest], 2)

    def solve(self, vectors: Tensor) -> Tensor:
        return self.backward(self.forward(vectors))

    def colour(self, white: Tensor) -> Tensor:
        core, rest, others = self._parts(white)
        core = _coloured(self.core, core).reshape(*rest.shape[:2], -1)
        shift = (core @ self.shared.double().mT).gather(2, others)
        return torch.cat([core, self.rest.colour(rest) - shift], 2)

    def whiten(self, effects: Tensor) -> list[Tensor]:
        size = self.shared.shape[1]
        white = self.shared @ effects[:size]
        white[size:-1] += effects[size:]
        return [white[None, :size], *self.rest.whiten(white[self.others[:, 0]])]


def factorised(group: Batch | Run, blocks: Tensor, gaps: int) -> Apart | Together:
    """From the `blocks` of the group's stations. Slots from `gaps` on are padding."""
    if isinstance(group, Run):
        return Together.of(blocks, group)
    return Apart.of(blocks, group.slots == gaps)


def numbers_in(group: Batch | Run) -> int:
    """Of its factors."""
    if isinstance(group, Batch):
        return group.slots.numel() * group.slots.shape[1]
    (rows, rest), stations = group.others.shape, len(group.stations)
    return (group.slots.shape[1] - rest) * stations + rows * rest**2
