"""The basis of any spatial kernel, from `torch.linalg.eigh` of its matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import torch
from torch import Tensor

from torch_stgp.kernels.state_space import Weighting
from torch_stgp.solvers.autograd import Gradients
from torch_stgp.solvers.bases.interface import AtRest, SpatialKernel
from torch_stgp.solvers.by_scale import dense_root, term_matrices
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.station_blocks import BlockPreconditioner
from torch_stgp.solvers.gaps.strips import Strips
from torch_stgp.solvers.spectral import without_tails
from torch_stgp.solvers.temporal import Root
from torch_stgp.support.products import times_right

# Closer eigenvalues than this, relatively, take the derivative in place of a divided difference.
# Either is then right to about 1e-10.
_MEETING = 1e-5


@dataclass(frozen=True, eq=False)
class DenseBasis(AtRest):
    """A `Basis` that holds Ks and W. A rotation costs O(M²) for each row."""

    kernel: SpatialKernel
    stations: Tensor  # (M, D)
    spatial: Tensor  # (M, M): Ks
    noise: Tensor
    eigenvalues: Tensor
    vectors: Tensor  # (M, M): W
    takes_float32: ClassVar[bool] = True

    @property
    def total(self) -> Tensor:
        return self.kernel.total(self.stations, self.spatial, self.noise)

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self.spatial, self.noise

    def with_inputs(self, *inputs: Tensor) -> Self:
        spatial, noise = inputs
        return replace(self, spatial=spatial, noise=noise)

    def renewed(self, stations: Tensor, noise: Tensor) -> Self:
        stations = self.kernel.columns(stations)
        noise = self.kernel.noise_at(noise, stations)
        return replace(self, stations=stations, spatial=self.kernel.matrix(stations), noise=noise)

    def rotate(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        if values.dtype == torch.float64:
            return torch.matmul(values, self.vectors, out=out)
        rotated = times_right(values, self._in_float32)
        return rotated if out is None else out.copy_(rotated)

    def rotate_back(self, rotated: Tensor) -> Tensor:
        vectors = self.vectors if rotated.dtype == torch.float64 else self._in_float32
        return times_right(rotated, vectors.mT)

    @cached_property
    def _by_rows(self) -> Tensor:
        return self.vectors.contiguous()  # eigh gives it by columns

    @cached_property
    def _in_float32(self) -> Tensor:
        return self._by_rows.float()

    def rows(
        self, stations: Tensor, modes: slice = slice(None), dtype: torch.dtype = torch.float64
    ) -> Tensor:
        vectors = self._by_rows if dtype == torch.float64 else self._in_float32
        return vectors[:, modes].index_select(0, stations.flatten()).unflatten(0, stations.shape)

    def squares(self, table: Tensor) -> Tensor:
        return table @ (self.vectors**2).mT

    def loadings(self, locations: Tensor | None) -> "DenseLoadings":
        if locations is None or locations is self.stations:
            return DenseLoadings(self, None, self.spatial)
        cross = self.kernel.cross(self.stations, locations, self.spatial)
        return DenseLoadings(self, locations, cross)

    def gradient(self) -> "DenseGradient":
        return DenseGradient(self)

    def term_roots(self, weighting: Weighting | None, loadings: "DenseLoadings") -> list[Root]:
        return [dense_root(each) for each in term_matrices(self, weighting, loadings)]

    def term_products(
        self, weighting: Weighting | None, loadings: "DenseLoadings"
    ) -> list[Callable[[Tensor], Tensor]]:
        matrices = term_matrices(self, weighting, loadings)
        return [partial(torch.matmul, other=each) for each in matrices]

    def cells(self, panel: CompletePanel, missing: Tensor, extra: Tensor | None = None) -> Cells:
        return Strips(panel, missing, extra)

    def preconditioner(self, cells: Cells, memory: float, loose: bool) -> BlockPreconditioner:
        return BlockPreconditioner(cells, memory, loose)


@dataclass(frozen=True, eq=False)
class DenseLoadings(AtRest):
    basis: DenseBasis
    locations: Tensor | None
    cross: Tensor  # (M, M*): k_s(stations, locations)

    @cached_property
    def _trimmed(self) -> Tensor:
        return without_tails(self.cross)

    @cached_property
    def matrix(self) -> Tensor:
        basis = self.basis
        if self.locations is None:  # Wᵀ Ks = diag(d) Wᵀ Kn, without an O(M³) product
            return basis.eigenvalues[:, None] * basis.vectors.mT * basis.noise.detach()
        return basis.vectors.mT @ without_tails(self.cross.detach())

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return (self.cross,)

    def with_inputs(self, *inputs: Tensor) -> Self:
        return replace(self, cross=inputs[0])

    def prior(self, joint: bool) -> Tensor:
        if self.locations is None:
            return self.cross if joint else self.cross.diagonal()
        kernel = self.basis.kernel
        return kernel.matrix(self.locations) if joint else kernel.variances(self.locations)

    def with_stations(self) -> Self:
        if self.locations is None:
            return self
        both = torch.cat([self.basis.stations, self.locations])
        return replace(self, locations=both, cross=torch.cat([self.basis.spatial, self.cross], 1))

    def interpolate(self, weights: Tensor) -> Tensor:
        return weights @ self._trimmed

    def gather(self, weights: Tensor) -> Tensor:
        return weights @ self._trimmed.mT

    @cached_property
    def _in_float32(self) -> Tensor:
        return self.matrix.float()

    def combine(self, rotated: Tensor) -> Tensor:
        matrix = self.matrix if rotated.dtype == torch.float64 else self._in_float32
        return times_right(rotated, matrix)

    def combine_squares(self, table: Tensor, joint: bool) -> Tensor:
        c = self.matrix
        return c.mT @ (table.mT * c) if joint else table @ c**2

    def squares_gradient(
        self, table: Tensor, slopes: Tensor, onset: Tensor, joint: bool, upstream: Tensor
    ) -> tuple[Tensor, Gradients]:
        """That of a matrix function: divided differences, entry by entry in the eigenbasis."""
        basis, vectors, c = self.basis, self.basis.vectors, self.matrix
        if joint:
            pushed = c @ (upstream + upstream.mT) / 2
            in_table = (pushed * c).sum(1)[None]
        else:
            in_table = upstream @ (c**2).mT

        def pull(rows: Tensor) -> Tensor:
            return rows.mT * pushed if joint else c * (rows.mT @ upstream)

        pulled = pull(table)
        inner = divided_differences(basis.eigenvalues, onset, pulled @ c.mT, pull(slopes) @ c.mT)
        in_cross, in_spatial = 2 * vectors @ pulled, vectors @ inner @ vectors.mT
        # Changing the units of one station changes nothing, which gives the gradient in its noise.
        stretch = (in_spatial * basis.spatial).sum(1) + (in_cross * self.cross).sum(1) / 2
        in_noise = -(stretch / basis.noise).sum_to_size(basis.noise.shape)
        return in_table, (in_cross, in_spatial, in_noise)


def divided_differences(d: Tensor, onset: Tensor | float, values: Tensor, slopes: Tensor) -> Tensor:
    """(values[i, j] - values[j, i]) / (d[i] - d[j]), and its limit where eigenvalues meet."""
    gaps = d[:, None] - d
    meeting = gaps.abs() <= _MEETING * (d[:, None].abs() + d.abs() + onset)
    return torch.where(meeting, (slopes + slopes.mT) / 2, (values - values.mT) / gaps)


class DenseGradient(AtRest):
    """The part in Ks is summed in the eigenbasis, and rotated back once."""

    def __init__(self, basis: DenseBasis) -> None:
        self.basis, self.wants_kernel = basis, basis.spatial.requires_grad
        modes = len(basis.eigenvalues) * self.wants_kernel
        self._rotated = basis.vectors.new_zeros(modes, modes)
        self._noise = torch.zeros_like(basis.noise)
        self._function: Tensor | None = None  # the values and slopes of `divided_differences`

    def add_kernel_form(
        self, left: Tensor, right: Tensor, symmetric: bool = False, weight: Tensor | float = 1.0
    ) -> None:
        if self.wants_kernel:
            add = _add_symmetric_product if symmetric else _add_product
            add(self._rotated, left.flatten(0, -2), right.flatten(0, -2), float(weight))

    def add_function_form(
        self, vectors: Tensor, images: Tensor, slopes: Tensor, onset: Tensor | None = None
    ) -> None:
        if not (self.wants_kernel or self.basis.noise.requires_grad):
            return
        if onset is not None:
            forms = (each.flatten(0, -2).mT @ vectors.flatten(0, -2) for each in (images, slopes))
            self._add_matrix_function(divided_differences(self.basis.eigenvalues, onset, *forms))
            return
        if self._function is None:
            self._function = vectors.new_zeros(2, *self.basis.vectors.shape)
        for total, left in zip(self._function, (images, slopes), strict=True):
            _add_product(total, left.flatten(0, -2), vectors.flatten(0, -2))

    def add_noise_form(self, left: Tensor, right: Tensor, weight: Tensor | float = 1.0) -> None:
        basis = self.basis
        if basis.noise.ndim == 0:  # then Wᵀ W = I / noise
            self._noise += left.flatten() @ right.flatten() * weight / basis.noise
        elif basis.noise.requires_grad:
            products = basis.rotate_back(left) * basis.rotate_back(right)
            self._noise += weight * products.flatten(0, -2).sum(0)

    def add_diagonal_form(
        self, weights: Tensor, table: Tensor, slopes: Tensor, onset: Tensor
    ) -> Tensor:
        basis, vectors = self.basis, self.basis.vectors
        forms = ((each.mT @ weights * vectors.mT) @ vectors for each in (table, slopes))
        self._add_matrix_function(divided_differences(basis.eigenvalues, onset, *forms))
        stretch = (weights * basis.squares(table)).sum(0) / basis.noise
        self._noise -= stretch.sum_to_size(basis.noise.shape)
        return weights @ vectors**2

    def add_mode_slopes(self, slopes: Tensor) -> None:
        basis = self.basis
        if self.wants_kernel:
            self._rotated.diagonal().add_(slopes)
        stretch = slopes * basis.eigenvalues
        if basis.noise.ndim:
            self._noise -= basis.vectors**2 @ stretch
        else:
            self._noise -= stretch.sum() / basis.noise

    def _add_matrix_function(self, inner: Tensor) -> None:
        """Given its gradient in the matrix whose eigenvalues are d, in the eigenbasis."""
        vectors, d, noise = self.basis.vectors, self.basis.eigenvalues, self.basis.noise
        if noise.ndim:
            self._noise -= (vectors @ inner * vectors) @ d
        else:
            self._noise -= inner.diagonal() @ d / noise
        if self.wants_kernel:
            self._rotated += inner

    def finish(self) -> Gradients:
        vectors, d = self.basis.vectors, self.basis.eigenvalues
        if self._function is not None:
            self._add_matrix_function(divided_differences(d, 0.0, *self._function))
        if not self.wants_kernel:
            return None, self._noise
        return torch.mm(vectors @ self._rotated, vectors.mT, out=self._rotated), self._noise


def _add_product(total: Tensor, left: Tensor, right: Tensor, weight: float = 1.0) -> None:
    total.addmm_(left.mT, right, alpha=weight)


def _add_symmetric_product(total: Tensor, left: Tensor, right: Tensor, weight: float = 1.0) -> None:
    """As `_add_product`, if that is known to be symmetric: only its upper blocks are computed."""
    size = len(total)
    width = max(512, -(-size // 6))  # thinner strips multiply too slowly to gain
    for first in range(0, size, width):
        rows = slice(first, first + width)
        strip = left[:, rows].mT @ right[:, first:]
        total[rows, first:].add_(strip, alpha=weight)
        total[first + width :, rows].add_(strip[:, width:].mT, alpha=weight)
