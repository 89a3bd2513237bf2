"""The blocks of Q_mm within one time: W diag(C⁻¹[j, j]) Wᵀ at the stations missing at time j.

A block's inverse is the covariance of those cells given all other times. That makes the blocks a
good preconditioner, and lets most of a variance be computed without sampling.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.factors import Apart, Together, factorised, numbers_in
from torch_stgp.solvers.gaps.groups import Batch, Run, groups_of
from torch_stgp.support.tensors import columns_of
from torch_stgp.support.threads import side_by_side

_CHEAP = 1e10  # multiplications, to make all blocks
_LOOSE = 1 / 16  # the noise over the extra noise, below which a soft gap is nearly a hard one


def padded(vectors: Tensor) -> Tensor:
    """(B, m + 1), with a zero for padding to point at."""
    return torch.nn.functional.pad(vectors, (0, 1))


def apply_at(slots: Tensor, operation: Callable[[Tensor], Tensor], vectors: Tensor) -> None:
    """Replace the cells `slots` (G, k) of `padded` vectors by an operation on (G, B, k).

    The padding stays zero throughout, so that threads can work on different slots.
    """
    part = columns_of(vectors, slots.flatten()).unflatten(1, slots.shape)
    part = operation(part.transpose(0, 1)).transpose(0, 1).flatten(1)
    vectors.index_copy_(
        1, slots.flatten(), part.masked_fill(slots.flatten() == vectors.shape[1] - 1, 0.0)
    )


class TimeBlocks:
    """Cells with little extra noise stay out of the blocks, where those would grow dear."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.precisions = cells, cells.panel.diagonal("precision")
        extra = cells.extra_precision
        self._extra_precision = None if extra is None else padded(extra)

    def diagonal(self) -> Tensor:
        """(m,), of all cells."""
        cells = self.cells
        own = cells.panel.basis.squares(self.precisions)[cells.times, cells.stations]
        return own if cells.extra_precision is None else own + cells.extra_precision

    @cached_property
    def members(self) -> Tensor | None:
        """The indices of the cells in the blocks, or None if those are all."""
        cells, (rows, modes) = self.cells, self.cells.missing.shape
        if cells.extra_precision is None:
            return None
        if modes * cells.times.bincount(minlength=rows).square().sum() <= _CHEAP:
            return torch.arange(len(cells), device=cells.times.device)
        noise = cells.panel.basis.noise.detach().expand(modes)[cells.stations]
        return (cells.extra_precision * noise < _LOOSE).nonzero()[:, 0]

    def groups(self, *steady: Tensor, wanted: Tensor | None = None) -> list[Batch | Run]:
        """Of the `wanted` times (N,), or of all."""
        cells, members, tables = self.cells, self.members, [self.precisions, *steady]
        if members is None or cells.extra_precision is None:
            return groups_of(cells, tables, wanted)
        soft = cells.times[members][cells.extra_precision[members] > 0].bincount(
            minlength=len(tables[0])
        )
        slots = torch.nn.functional.pad(members, (0, 1), value=len(cells))
        groups = groups_of(cells.part(members), tables, wanted, soft > 0)
        return [group._replace(slots=slots[group.slots]) for group in groups]

    def factor(
        self, group: Batch | Run, scale: Tensor | None = None
    ) -> tuple[Tensor, Apart | Together]:
        """The rows of W at the group's stations, times any `scale` (M,), and its factor."""
        loadings = self.cells.panel.basis.rows(group.stations)
        if scale is not None:
            loadings *= scale[group.stations, None]
        if isinstance(group, Batch):
            loadings[group.slots == len(self.cells)] = 0.0
        blocks = (loadings * group.rows(self.precisions)) @ loadings.mT
        if self._extra_precision is not None and isinstance(group, Batch):
            squares = 1.0 if scale is None else scale[group.stations] ** 2
            blocks.diagonal(dim1=1, dim2=2).add_(self._extra_precision[group.slots] * squares)
        return loadings, factorised(group, blocks, len(self.cells))


class TimeFactor:
    """P = L Lᵀ: the time blocks, or their diagonal if they need more than `memory` bytes.

    L⁻¹ is kept in float32. Applying it is bound by memory traffic, and the accuracy of a
    preconditioner does not limit that of the solution.
    """

    def __init__(self, blocks: TimeBlocks, memory: float) -> None:
        cells, basis = blocks.cells, blocks.cells.panel.basis
        self._factors: list[tuple[Tensor, Apart | Together]] = []
        if not memory or 4 * sum(map(numbers_in, groups := blocks.groups())) > memory:
            self._scale = blocks.diagonal().rsqrt()
        else:
            scale = basis.squares(blocks.precisions.mean(0)).rsqrt()  # keeps float32 in range
            self._scale = scale[cells.stations]
            if (members := blocks.members) is not None:
                self._scale = (
                    blocks.diagonal().rsqrt().index_copy_(0, members, self._scale[members])
                )
            self._factors = side_by_side(
                lambda group: (group.slots, blocks.factor(group, scale)[1].compact()),
                groups,
                scale.is_cpu,
            )

    @cached_property
    def log_pivots(self) -> Tensor:
        """(m,). They sum to log det P, and over any times to that of their blocks."""
        logs = padded(torch.zeros_like(self._scale))
        for slots, factor in self._factors:
            logs[slots] = factor.log_pivots()
        return logs[:-1] - 2 * self._scale.log()

    def variances(self) -> Tensor:
        """(m,): the diagonal of P⁻¹."""
        own = padded(torch.ones_like(self._scale))
        for slots, factor in self._factors:
            own[slots] = factor.variances().double()
        return own[:-1] * self._scale**2

    @cached_property
    def _order(self) -> tuple[Tensor, Tensor]:
        """The cells of all groups in a row, then those of none. And each cell's place there."""
        count, slots = len(self._scale), [slots.flatten() for slots, _ in self._factors]
        alone = torch.ones(count + 1, dtype=torch.bool, device=self._scale.device)
        for each in slots:
            alone[each] = False
        order = torch.cat([*slots, alone.nonzero()[:, 0]])
        places = torch.arange(len(order), device=order.device)
        return order, order.new_empty(count + 1).index_copy_(0, order, places)[:-1]

    def _by_groups(self, vectors: Tensor, backward: bool) -> Tensor:
        """L⁻¹ or L⁻ᵀ times each of (B, m), without the scale. The result is in float32."""
        order, places = self._order
        rows = vectors.new_empty(len(vectors), len(places) + 1, dtype=torch.float32)
        rows[:, :-1], rows[:, -1] = vectors, 0.0
        rows, sizes = columns_of(rows, order), [slots.numel() for slots, _ in self._factors]
        parts = rows[:, : sum(sizes)].split(sizes, 1) if sizes else []
        with torch.autocast(vectors.device.type, enabled=False):
            for (slots, factor), part in zip(self._factors, parts, strict=True):
                table = part.unflatten(1, slots.shape).transpose(0, 1)
                table.copy_(factor.backward(table) if backward else factor.forward(table))
        return columns_of(rows, places)

    def solve(self, vectors: Tensor, between: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """L⁻ᵀ L⁻¹ times each of (B, m), with any linear map `between` the two."""
        vectors = vectors * self._scale
        if not self._factors:
            return (between(vectors) if between else vectors).mul_(self._scale)
        size = torch.linalg.vector_norm(vectors, dim=1, keepdim=True)
        size.clamp_(min=torch.finfo(vectors.dtype).tiny)
        white = self._by_groups(vectors.div_(size), backward=False)
        white = between(vectors.copy_(white)) if between else white
        return vectors.copy_(self._by_groups(white, backward=True)).mul_(size).mul_(self._scale)

    def colour(self, vectors: Tensor) -> Tensor:
        """L times each of (B, m): white noise gets the covariance P."""
        rows = padded(vectors)
        for slots, factor in self._factors:
            apply_at(slots, factor.colour, rows)
        return rows[:, :-1] / self._scale
