"""The Fourier modes of an even grid whose edges are joined, and how a shift turns their phases.

An image (R, C) has R C real amplitudes, which are its real FFT without the numbers that repeat.
Each row of them belongs to one wavenumber in y. Within it, the real and the imaginary part of each
wavenumber in x stand side by side. Where that is zero, or the greatest on an axis of even length,
one number holds both parts, as in Hartley's transform.

That greatest wave has no sine to turn into. So it alone stands still along its axis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_AT_NODE = 1e-9  # of a step: a point so near a node is that node


@dataclass(frozen=True, eq=False)
class Ring:
    """One axis: the grid's even `nodes` (n,), and then a margin, which make `size` cells in all.

    Attributes:
        unit: The length of one unit of the coordinate.
        turn: If positive, coordinates that differ by it are the same, as longitudes are.
    """

    nodes: Tensor
    size: int
    unit: float = 1.0
    turn: float = 0.0

    @cached_property
    def step(self) -> float:
        return (self.nodes[-1] - self.nodes[0]).item() / (len(self.nodes) - 1)

    @property
    def margin(self) -> int:
        return self.size - len(self.nodes)

    @cached_property
    def angles(self) -> Tensor:
        """(size,): the radians by which each wave advances in a cell, in the order of an FFT."""
        like = {"dtype": self.nodes.dtype, "device": self.nodes.device}
        return 2 * math.pi * torch.fft.fftfreq(self.size, **like)

    @cached_property
    def travelling(self) -> Tensor:
        """The `angles`, with zero for a wave that stands still."""
        return self.angles.where(self.angles > -math.pi * (1 - 0.5 / self.size), 0.0)

    def rates(self) -> Tensor:
        """The eigenvalue of the Laplacian for each wave."""
        return (2 * (self.angles / 2).sin() / (self.step * self.unit)) ** 2

    def cells(self, points: Tensor) -> Tensor:
        """How many cells after the first node each point lies."""
        if self.turn:
            middle = (self.nodes[0] + self.nodes[-1]) / 2
            points = points - self.turn * ((points.detach() - middle) / self.turn).round()
        return (points - self.nodes[0]) / self.step

    def covers(self, points: Tensor) -> Tensor:
        """Whether each lies before the middle of the margin, where the other edge takes over."""
        beyond = (self.cells(points) - (len(self.nodes) - 1) / 2).abs()
        return (beyond <= self.size / 2 + _AT_NODE) | (not self.margin)

    def node_at(self, points: Tensor) -> Tensor:
        """The index of each among the grid's own nodes, or -1."""
        cells = self.cells(points.detach())
        nearest = cells.round().clamp(0, len(self.nodes) - 1).long()
        there = (cells - self.cells(self.nodes)[nearest]).abs() <= _AT_NODE
        return torch.where(there, nearest, -1)

    def waves(self, points: Tensor) -> Tensor:
        """(P, size), complex: each wave at each point. Differentiable in the `points`."""
        cells, nodes = self.cells(points), self.node_at(points)
        # A node counts as evenly spaced, whatever rounding its coordinate has had.
        cells = cells + (nodes - cells.detach()).where(nodes >= 0, 0.0)
        return torch.complex(
            torch.outer(cells, self.angles).cos(), torch.outer(cells, self.travelling).sin()
        )


@dataclass(frozen=True, eq=False)
class Torus:
    """Orthonormal modes of all M = R C cells, the margins included, in row-major order."""

    x: Ring
    y: Ring

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.size, self.x.size

    @property
    def half(self) -> int:
        """The columns of a real FFT."""
        return self.x.size // 2 + 1

    @cached_property
    def _orders(self) -> Tensor:
        """(C,): the column of the FFT that each column of amplitudes comes from."""
        return torch.arange(1, self.x.size + 1, device=self.x.nodes.device) // 2

    @cached_property
    def copies(self) -> Tensor:
        """(half,): how many columns of the whole FFT each of the real one stands for."""
        return self._orders.bincount()

    @property
    def _unpaired(self) -> list[int]:
        """The columns that hold both parts in one number, among amplitudes and in an FFT alike."""
        return [0] if self.x.size % 2 else [0, -1]

    @cached_property
    def rates(self) -> Tensor:
        """(2, R, C): the Laplacian's eigenvalue of each mode, in its parts in x and in y."""
        parts = self.x.rates()[self._orders], self.y.rates()[:, None]
        return torch.stack(torch.broadcast_tensors(*parts))

    def by_wave(self, table: Tensor) -> Tensor:
        """(..., R, half), from a `table` (..., M) that is the same for a cosine and its sine."""
        images = table.unflatten(-1, self.shape)
        return torch.cat([images[..., :1], images[..., 1::2]], -1)

    def packed(self, spectrum: Tensor, out: Tensor | None = None) -> Tensor:
        """Amplitudes (..., M), from the unitary real FFT (..., R, half) of images."""
        parts = torch.view_as_real(spectrum).flatten(-2)[..., 1 : self.x.size + 1]
        images = torch.mul(parts, 2**0.5, out=None if out is None else out.view_as(parts))
        for column in self._unpaired:
            images[..., column] = spectrum[..., column].real - spectrum[..., column].imag
        return images.flatten(-2)

    def unpacked(self, amplitudes: Tensor) -> Tensor:
        """The inverse of `packed`."""
        images = amplitudes.unflatten(-1, self.shape)
        parts = torch.nn.functional.pad(images, (1, 1 - self.x.size % 2)).mul_(0.5**0.5)
        spectrum = torch.view_as_complex(parts.contiguous().unflatten(-1, (-1, 2)))
        for column in self._unpaired:
            own, opposite = images[..., column], images[..., column].flip(-1).roll(1, -1)
            spectrum[..., column] = torch.complex(opposite + own, opposite - own) / 2
        return spectrum

    def analyse(
        self, values: Tensor, out: Tensor | None = None, phases: Tensor | None = None
    ) -> Tensor:
        """The amplitudes (..., N, M) of images (..., N, M), each moved back by any `phases`."""
        if not values.numel():
            return values.clone()
        spectrum = torch.fft.rfft2(values.unflatten(-1, self.shape), norm="ortho")
        return self.packed(spectrum if phases is None else spectrum.mul_(phases), out)

    def synthesise(self, amplitudes: Tensor, phases: Tensor | None = None) -> Tensor:
        """The inverse of `analyse`."""
        if not amplitudes.numel():
            return amplitudes.clone()
        spectrum = self.unpacked(amplitudes)
        spectrum = spectrum if phases is None else spectrum.mul_(phases.conj())
        return torch.fft.irfft2(spectrum, self.shape, norm="ortho").flatten(-2)

    def _wavenumbers(self) -> tuple[Tensor, Tensor]:
        """(half,) and (R,): in radians for each unit of x and of y."""
        return self.x.travelling[: self.half] / self.x.step, self.y.travelling / self.y.step

    def phases(self, shifts: Tensor) -> Tensor:
        """(N, R, half): the factors on an FFT that undo `shifts` (N, 2). Differentiable."""
        pairs = zip(shifts.unbind(1), self._wavenumbers(), strict=True)
        angles = (torch.outer(shift, wavenumbers) for shift, wavenumbers in pairs)
        along, across = (torch.complex(each.cos(), each.sin()) for each in angles)
        return across[:, :, None] * along[:, None]

    def turned(self, amplitudes: Tensor, phases: Tensor) -> Tensor:
        """The amplitudes (..., N, M) of the same images, moved back by the `phases`."""
        return self.packed(self.unpacked(amplitudes) * phases)

    def moved(self, values: Tensor, phases: Tensor) -> Tensor:
        """Images (..., N, M), moved back by the `phases`."""
        spectrum = torch.fft.rfft2(values.unflatten(-1, self.shape))
        return torch.fft.irfft2(spectrum * phases, self.shape).flatten(-2)

    def shift_slopes(self, amplitudes: Tensor, weights: Tensor) -> Tensor:
        """(N, 2): the gradient in the shifts of the sum of `weights` times `turned` amplitudes."""
        products = (self.unpacked(amplitudes).conj() * self.unpacked(weights)).imag
        products = products.reshape(-1, *products.shape[-3:]).sum(0) * self.copies
        in_x, in_y = self._wavenumbers()
        return torch.stack([products.sum(1) @ in_x, products.sum(2) @ in_y], 1)

    def squares(self, table: Tensor) -> Tensor:
        """(..., M): at each cell, the sum of a `table` (..., M) times the squared modes.

        It must be the same for a cosine and its sine. The result is then equal in all cells.
        """
        return table.mean(-1, keepdim=True).expand_as(table).clone()

    gathered_squares = squares  # its transpose

    def nodes_at(self, locations: Tensor) -> Tensor:
        """The node at each of `locations` (P, 2), or -1."""
        column, row = self.x.node_at(locations[:, 0]), self.y.node_at(locations[:, 1])
        return torch.where((column >= 0) & (row >= 0), row * self.x.size + column, -1)

    def _times_for(self, cells: list[int], velocity: Sequence[float]) -> list[float]:
        """To travel so many `cells` in x, and in y. Nothing leaves an axis without a margin."""
        return [
            abs(count * ring.step / speed) if speed and ring.margin else math.inf
            for ring, count, speed in zip((self.x, self.y), cells, velocity, strict=True)
        ]

    def _exits(self, velocity: Sequence[float]) -> list[float]:
        return self._times_for([len(self.x.nodes), len(self.y.nodes)], velocity)

    def time_to_leave(self, velocity: Sequence[float]) -> float:
        """After which all that was on the grid has left it."""
        return min(self._exits(velocity))

    def time_to_return(self, velocity: Sequence[float]) -> float:
        """After which the first that has left the grid is on it again.

        Once all has left along one axis, it does no harm if it comes round along the other.
        """
        exits = self._exits(velocity)
        returns = self._times_for([self.x.margin + 1, self.y.margin + 1], velocity)
        first = exits.index(min(exits))
        return min(returns) if returns[1 - first] < exits[first] else returns[first]

    def travel(self, velocity: Sequence[float], time: float) -> list[float]:
        """The margins in cells, for x and for y, with which nothing returns within a `time`."""
        exits, by_cell = self._exits(velocity), self._times_for([1, 1], velocity)
        first = exits.index(min(exits))
        return [(time if k == first else min(time, exits[first])) / by_cell[k] for k in range(2)]
