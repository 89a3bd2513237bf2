"""One axis of a lattice: its nodes, and the eigenvectors of its Laplacian."""

import math

import torch
from torch import Tensor

from torch_stgp.support.splines import hermite

_AT_NODE = 1e-9  # of the least step: a point so near a node is that node


class Axis:
    """Strictly rising or falling `nodes` (n,), whose ends are joined if there is a `period`.

    With a `turn`, coordinates that differ by it are the same, as longitudes are.
    """

    def __init__(self, nodes: Tensor, period: float = 0.0, turn: float = 0.0) -> None:
        self.nodes, self.period, self._turn = nodes, period, period or turn
        self._sign = 1.0 if nodes[-1] > nodes[0] else -1.0
        self._knots = self._sign * nodes  # rising
        self.steps = self._knots.diff()
        if period:
            self.steps = torch.cat([self.steps, period - self.steps.sum()[None]])
        self.even = not period and bool(self.steps.max() < (1 + _AT_NODE) * self.steps.min())

    def laplacian(self) -> Tensor:
        """(n, n): the sum of the squared slopes between neighbours, as a quadratic form."""
        identity = torch.diag(torch.ones_like(self.nodes))
        slopes = (identity.roll(-1, 0) - identity)[: len(self.steps)] / self.steps[:, None]
        return slopes.mT @ slopes

    def waves(self) -> tuple[Tensor, Tensor]:
        """The Laplacian's rising eigenvalues and its eigenvectors: cosines, if steps are even."""
        if not self.even:
            rates, vectors = torch.linalg.eigh(self.laplacian())
            return torch.cat([rates.new_zeros(1), rates[1:]]), vectors.contiguous()
        count = len(self.nodes)
        orders = torch.arange(count, dtype=self.nodes.dtype, device=self.nodes.device)
        vectors = (torch.outer(orders + 0.5, orders) * (math.pi / count)).cos() * (2 / count) ** 0.5
        vectors[:, 0] = count**-0.5
        return (2 * (orders * math.pi / (2 * count)).sin() / self.steps.mean()) ** 2, vectors

    def _along(self, points: Tensor) -> Tensor:
        """In the terms of the rising knots."""
        points = self._sign * points
        if not self._turn:
            return points
        middle = (self._knots[0] + self._knots[-1]) / 2
        return points - self._turn * ((points.detach() - middle) / self._turn).round()

    def covers(self, points: Tensor) -> Tensor:
        """Whether each lies within half a step of the span of the nodes."""
        along, margins = self._along(points), self.steps[[0, -1]] * (0.5 + _AT_NODE)
        return (along >= self._knots[0] - margins[0]) & (along <= self._knots[-1] + margins[1])

    def node_at(self, points: Tensor) -> Tensor:
        """The index of each, or -1."""
        along, middles = self._along(points.detach()), (self._knots[1:] + self._knots[:-1]) / 2
        nearest = torch.searchsorted(middles, along.contiguous())
        there = (along - self._knots[nearest]).abs() <= _AT_NODE * self.steps.min()
        return torch.where(there, nearest, -1)

    def between(self, table: Tensor, points: Tensor) -> Tensor:
        """(P, k): a cubic through the rows of `table` (n, k). Differentiable in the `points`."""
        knots = self._knots
        if self.period:
            knots = torch.cat([knots[-2:] - self.period, knots, knots[:2] + self.period])
            table = torch.cat([table[-2:], table, table[:2]])
        return hermite(knots, table, self._along(points))[0]
