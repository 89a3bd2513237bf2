"""The linear Gaussian systems that realise temporal kernels."""

from bisect import bisect_left
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor


class Component(NamedTuple):
    """An independent part of a kernel's state, with b entries, over T steps.

    The part adds `observation @ x(t)` to the process, and moves as
    `x(t) = transition @ x(t - step) + noise`. The noise is whatever brings the covariance of
    x(t) to `covariance`.

    Attributes:
        observation: (b,).
        transition: (T, b, b), or (b, b) if it never changes.
        covariance: (T, b, b), or (b, b) if it never changes.
    """

    observation: Tensor
    transition: Tensor
    covariance: Tensor


class StateSpace(NamedTuple):
    """A process f with r states over N sorted times.

        x[n] = transitions[uses[n]] @ x[n - 1] + w[n],    cov w[n] = process_noise[uses[n]]
        f[n] = observation @ x[n]

    The state before the first time is zero, so the first step's noise is the initial covariance.
    Both tables are block diagonal. With a leading axis (M, T, r, r) each filter has its own.
    """

    transitions: Tensor  # (T, r, r)
    process_noise: Tensor  # (T, r, r)
    uses: Tensor  # (N,) int64: the table entry of each step
    observation: Tensor  # (r,), constant
    blocks: tuple[int, ...]  # sizes of the diagonal blocks
    # A stationary kernel at even steps, with two table entries. Its tables can only change in ways
    # that keep it stationary, and a gradient in them need only be right for such changes.
    toeplitz: bool = False
    terms: tuple[int, ...] = ()  # with `ByScale`, the states of each of J terms, side by side
    weights: Tensor | None = None  # (M, J): filter i multiplies the noise of term j by this
    # The steps are so many copies of one window, whose first step forgets the past. Filters of such
    # a system must also observe the same steps in each copy.
    repeats: int = 1

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """What gradients are taken in."""
        return self[:2] if self.weights is None else (*self[:2], self.weights)

    def with_inputs(self, *inputs: Tensor) -> "StateSpace":
        return self.with_tables(*inputs[:2]).weighted(*inputs[2:])

    def with_tables(self, transitions: Tensor, process_noise: Tensor) -> "StateSpace":
        return self._replace(transitions=transitions, process_noise=process_noise)

    def weighted(self, weights: Tensor | None = None) -> "StateSpace":
        return self._replace(weights=weights)

    def first_window(self) -> "StateSpace":
        return self._replace(uses=self.uses[: len(self.uses) // self.repeats], repeats=1)

    def members(self) -> Tensor:
        """(J, r): ones at the states of each term."""
        ones = [self.observation.new_ones(1, size) for size in self.terms]
        return torch.block_diag(*ones)

    def owners(self) -> list[int]:
        """The term of each block."""
        stops = list(accumulate(self.terms))
        return [bisect_left(stops, stop) for stop in accumulate(self.blocks)]

    def noise_by_mode(self, entries: int | slice = slice(None)) -> Tensor:
        """Entries of the table of noise. Weights, if any, give it a leading axis (M,)."""
        noise = self.process_noise[entries]
        if self.weights is None:
            return noise
        return (noise[..., None] * (self.members().mT @ self.weights.mT)).movedim(-1, 0)

    def by_term(self) -> list["StateSpace"]:
        """A system without weights for each term."""
        if not self.terms:
            return [self]
        systems, first = [], 0
        for term, size in enumerate(self.terms):
            own = slice(first, first := first + size)
            blocks = (n for n, j in zip(self.blocks, self.owners(), strict=True) if j == term)
            tables = self.transitions[:, own, own], self.process_noise[:, own, own]
            systems.append(StateSpace(*tables, self.uses, self.observation[own], tuple(blocks)))
        return systems


class Weighting(NamedTuple):
    """The weights g of J terms in M modes with the eigenvalues d."""

    values: Tensor  # (M, J): g(d), with a gradient in all but d
    floor: Tensor  # (J,): g(0)
    slopes: Tensor  # (M, J): the derivative in d, for a constant sum of d
    onset: Tensor  # (): g is constant up to this d


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    """The Kronecker product of square matrices, over any leading axes."""
    size = left.shape[-1] * right.shape[-1]
    if 1 in (left.shape[-1], right.shape[-1]):
        return left * right
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], size, size)


def block_diagonal(blocks: list[Tensor]) -> Tensor:
    """Join blocks (T, b, b) or (b, b) into (T, r, r), or into (r, r) if none varies."""
    count = max(block.shape[:-2] for block in blocks)
    size, first, rows = sum(block.shape[-1] for block in blocks), 0, []
    for block in blocks:
        row = torch.nn.functional.pad(block, (first, size - first - block.shape[-1]))
        rows.append(row if row.shape[:-2] == count else row.expand(*count, *row.shape[-2:]))
        first += block.shape[-1]
    return torch.cat(rows, -2)


def with_constant_observation(part: Component) -> Component:
    """Append a learnt output as one more state, so that its gradient flows through the tables."""
    if not part.observation.requires_grad:
        return part
    size = len(part.observation)
    identity = torch.eye(size + 1, dtype=part.observation.dtype, device=part.observation.device)
    lift = torch.cat([identity[:size, :size], part.observation[None]])
    return Component(
        identity[size], lift @ part.transition @ identity[:size], lift @ part.covariance @ lift.mT
    )
