"""The orthonormal modes of a lattice: each is a wave across its R rows times one along them.

Nodes and modes are both counted in row-major order, and there are M = R C of each.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kernels.lattice.axes import Axis
from torch_stgp.kernels.lattice.waves import Waves
from torch_stgp.kernels.spatial import EARTH_RADIUS

_NARROWEST = 0.25  # of a cell at the equator. Narrower ones would slow the solves for gaps.
_ALIKE = 1.2  # rows whose widths differ by less than this factor count as equally wide
_BAND = 1.5  # the ratio of the wavenumbers along the rows that share their waves across
_CACHED = 2**20  # numbers that are transformed at a time


class Band(NamedTuple):
    """Some waves along the rows, and the waves across that go with them."""

    columns: slice
    across: Waves


@dataclass(frozen=True, eq=False)
class Modes:
    """
    Attributes:
        bands: One, unless the cells narrow toward a pole.
        rates: (2, R, C): the Laplacian's eigenvalue of each mode, in its parts in x and in y.
    """

    x: Axis
    y: Axis
    along: Waves
    bands: list[Band]
    rates: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y.nodes), len(self.x.nodes)

    def analyse(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        """The amplitudes (..., modes) of `values` (..., M) at the nodes."""
        return _by_parts(self._analysed, values, self.shape, math.prod(self.rates.shape[1:]), out)

    def synthesise(self, amplitudes: Tensor, out: Tensor | None = None) -> Tensor:
        shape, width = self.rates.shape[1:], math.prod(self.shape)
        return _by_parts(self._synthesised, amplitudes, shape, width, out)

    @property
    def _across_first(self) -> bool:
        """If waves are left out, the second transform has less to do. So the dearer goes last."""
        return len(self.bands) == 1 and self.bands[0].across.cost < self.along.cost

    def _analysed(self, images: Tensor) -> Tensor:
        if self._across_first:
            return self.along.analyse(self.bands[0].across.analyse(images, -2), -1)
        images = self.along.analyse(images, -1)
        return _joined([across.analyse(images[..., own], -2) for own, across in self.bands])

    def _synthesised(self, images: Tensor) -> Tensor:
        if self._across_first:
            return self.bands[0].across.synthesise(self.along.synthesise(images, -1), -2)
        parts = [across.synthesise(images[..., own], -2) for own, across in self.bands]
        return self.along.synthesise(_joined(parts), -1)

    def mapped(self, rows: int, columns: int, dtype: torch.dtype, power: int = 1) -> "Modes":
        """The first so many waves of each axis, to a `power` of each entry."""

        def cut(waves: Waves, count: int) -> Waves:
            vectors = (waves.vectors[:, :count] ** power).to(dtype).contiguous()
            return Waves(vectors, waves.cosines and power == 1)

        bands = [Band(own, cut(across, rows)) for own, across in self.bands if own.start < columns]
        return Modes(
            self.x, self.y, cut(self.along, columns), bands, self.rates[:, :rows, :columns]
        )

    def squares(self, table: Tensor) -> Tensor:
        """(..., M): at each node, the sum of a `table` (..., M) times the squared modes."""
        return self.mapped(*self.shape, self.rates.dtype, power=2).synthesise(table)

    def gathered_squares(self, weights: Tensor) -> Tensor:
        """The transpose of `squares`."""
        return self.mapped(*self.shape, self.rates.dtype, power=2).analyse(weights)

    def nodes_at(self, locations: Tensor) -> Tensor:
        """The node at each of `locations` (P, 2), or -1."""
        column, row = self.x.node_at(locations[:, 0]), self.y.node_at(locations[:, 1])
        return torch.where((column >= 0) & (row >= 0), row * self.shape[1] + column, -1)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _by_parts(
    transform: Callable[[Tensor], Tensor],
    table: Tensor,
    shape: Sequence[int],
    width: int,
    out: Tensor | None = None,
) -> Tensor:
    """Make (..., width) of the rows of `table`, as images of a `shape`, while they are cached."""
    images = table.reshape(-1, *shape)
    size = max(1, _CACHED // max(width, table.shape[-1]))
    if out is None and (len(images) <= size or (table.requires_grad and torch.is_grad_enabled())):
        return transform(images).reshape(*table.shape[:-1], width)
    out = table.new_empty(*table.shape[:-1], width) if out is None else out
    for part, rows in zip(images.split(size), out.view(-1, width).split(size), strict=True):
        rows.view_as(result := transform(part)).copy_(result)
    return out


def modes_of(x: Tensor, y: Tensor, period: float, geographic: bool) -> Modes:
    """They do not move with any hyperparameter, so those of the last few lattices are kept."""
    return _modes(tuple(x.tolist()), tuple(y.tolist()), period, geographic, x.device)


@lru_cache(maxsize=4)
@torch.inference_mode(False)
@torch.no_grad()
def _modes(
    columns: tuple[float, ...],
    rows: tuple[float, ...],
    period: float,
    geographic: bool,
    device: torch.device,
) -> Modes:
    x = Axis(torch.tensor(columns, dtype=torch.float64, device=device), period, 360.0 * geographic)
    y = Axis(x.nodes.new_tensor(rows))
    (rates, along), widths = x.waves(), widths_of(y.nodes, geographic)
    unit = math.radians(EARTH_RADIUS) if geographic else 1.0
    if widths.max() < _ALIKE * widths.min():
        own, across = y.waves()
        parts = torch.stack(torch.broadcast_tensors(rates / widths.mean() ** 2, own[:, None]))
        bands = [Band(slice(0, len(rates)), Waves(across, y.even))]
    else:
        parts, bands = _narrowing(y.laplacian(), rates, widths**-2)
    return Modes(x, y, Waves(along, x.even), bands, parts / unit**2)


def widths_of(latitudes: Tensor, geographic: bool) -> Tensor:
    """Of the cells in each row, next to those at the equator."""
    return latitudes.deg2rad().cos().clamp(min=_NARROWEST) if geographic else 0 * latitudes + 1


def _narrowing(laplacian: Tensor, rates: Tensor, steepness: Tensor) -> tuple[Tensor, list[Band]]:
    """A wave along the rows is steeper where they are short, which shapes the waves across them.

    Those of one wavenumber serve its band. A band never parts a cosine from its sine.
    """
    edges, bands, parts = [0, 1], [], []
    while edges[-1] < len(rates):
        edges.append(min(len(rates), int(_BAND * edges[-1] + 1) | 1))
    for first, stop in pairwise(edges):
        own = rates[first:stop]
        _, across = torch.linalg.eigh(laplacian + torch.diag(own.mean() * steepness))
        in_x = torch.outer(steepness @ across**2, own)
        in_y = (laplacian @ across * across).sum(0).clamp(min=0)[:, None].expand_as(in_x)
        bands.append(Band(slice(first, stop), Waves(across.contiguous())))
        parts.append(torch.stack([in_x, in_y]))
    return torch.cat(parts, 2), bands
