"""The basis of a `Lattice`. Its modes Φ are fixed, so only the spectrum has a gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.kernels.lattice.modes import Modes
from torch_stgp.kernels.lattice.sites import CubicSites, Sites
from torch_stgp.kernels.state_space import Weighting
from torch_stgp.solvers.autograd import Gradients, gradients
from torch_stgp.solvers.bases.interface import AtRest
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.levels import MultilevelPreconditioner
from torch_stgp.solvers.temporal import Root


class SpectralKernel(Protocol):
    def spectrum(self) -> Tensor:
        """(M,), differentiable."""


@dataclass(frozen=True, eq=False)
class LatticeBasis(AtRest):
    """A `Basis` of all the nodes, with Ks = Φ diag(spectrum) Φᵀ and W = Φ / √noise."""

    kernel: SpectralKernel
    modes: Modes
    roughness: Tensor  # (M,): the squared wavenumber of each mode
    spectrum: Tensor
    noise: Tensor  # ()
    takes_float32: ClassVar[bool] = True

    @cached_property
    def eigenvalues(self) -> Tensor:
        return self.spectrum.detach() / self.noise.detach()

    @property
    def total(self) -> Tensor:
        return self.spectrum.sum() / self.noise

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self.spectrum, self.noise

    @property
    def scale(self) -> Tensor:
        return self.noise.detach().rsqrt()

    def with_inputs(self, *inputs: Tensor) -> Self:
        return replace(self, spectrum=inputs[0], noise=inputs[1])

    def renewed(self, stations: Tensor, noise: Tensor) -> Self:
        return replace(self, spectrum=self.kernel.spectrum(), noise=noise)

    @cached_property
    def _in_float32(self) -> Modes:
        return self.modes.mapped(*self.modes.shape, torch.float32)

    def rotate(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        modes = self.modes if values.dtype == torch.float64 else self._in_float32
        return modes.analyse(values, out).mul_(self.scale)

    def rotate_back(self, rotated: Tensor) -> Tensor:
        if rotated.dtype == torch.float64:
            return self.modes.synthesise(rotated).mul_(self.scale)
        return self._in_float32.synthesise(rotated, empty(rotated.shape, rotated)).mul_(self.scale)

    def rows(
        self, stations: Tensor, modes: slice = slice(None), dtype: torch.dtype = torch.float64
    ) -> Tensor:
        units = self.spectrum.new_zeros(*stations.shape, len(self.spectrum), dtype=dtype)
        return self.rotate(units.scatter_(-1, stations[..., None], 1.0))[..., modes]

    def squares(self, table: Tensor) -> Tensor:
        return self.modes.squares(table).mul_(self.scale**2)

    def sites(self, locations: Tensor | None) -> Sites:
        return CubicSites(self.modes, locations)

    def loadings(self, locations: Tensor | None) -> "LatticeLoadings":
        return LatticeLoadings(self, self.spectrum, locations)

    def gradient(self) -> "LatticeGradient":
        return LatticeGradient(self)

    def _term_spectra(self, weighting: Weighting | None, loadings: "LatticeLoadings") -> Tensor:
        """(J, M): the eigenvalues of each term's spatial covariance."""
        spectra = loadings.spectrum[:, None]
        if weighting is not None:
            moves = (d := spectra / self.noise) - d.detach()
            spectra = spectra * (weighting.values + weighting.slopes * moves)
        return spectra.mT

    def term_roots(self, weighting: Weighting | None, loadings: "LatticeLoadings") -> list[Root]:
        def root(deviations: Tensor) -> Root:  # each mode is drawn by itself
            return Root(len(deviations), lambda white: loadings.field(white * deviations))

        return [root(each) for each in self._term_spectra(weighting, loadings).sqrt()]

    def term_products(
        self, weighting: Weighting | None, loadings: "LatticeLoadings"
    ) -> list[Callable[[Tensor], Tensor]]:
        def product(spectrum: Tensor, weights: Tensor) -> Tensor:
            return loadings.field(loadings.amplitudes(weights) * spectrum)

        return [partial(product, each) for each in self._term_spectra(weighting, loadings)]

    def cells(self, panel: CompletePanel, missing: Tensor, extra: Tensor | None = None) -> Cells:
        """It rotates a whole image faster than it gives rows of W."""
        return Cells(panel, missing, extra)

    def preconditioner(self, cells: Cells, memory: float, loose: bool) -> MultilevelPreconditioner:
        return MultilevelPreconditioner(cells, self.modes, self.roughness)


@dataclass(frozen=True, eq=False)
class LatticeLoadings(AtRest):
    """c = spectrum φ(x) / √noise. The locations follow all the nodes if they come `after_nodes`."""

    basis: LatticeBasis
    spectrum: Tensor
    locations: Tensor | None
    after_nodes: bool = False

    @cached_property
    def _sites(self) -> Sites:
        return self.basis.sites(self.locations)

    @cached_property
    def _strengths(self) -> Tensor:
        return self.spectrum.detach() * self.basis.scale

    @property
    def matrix(self) -> Tensor:
        return (self._sites.matrix().detach() * self._strengths).mT

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return (self.spectrum,) if self.locations is None else (self.spectrum, self.locations)

    def with_inputs(self, *inputs: Tensor) -> Self:
        return replace(self, spectrum=inputs[0], locations=(*inputs, None)[1])

    def field(self, amplitudes: Tensor) -> Tensor:
        """(..., M*): the sum of the modes φ with these `amplitudes`. Differentiable."""
        there = self._sites.evaluate(amplitudes)
        if not self.after_nodes:
            return there
        return torch.cat([self.basis.modes.synthesise(amplitudes), there], -1)

    def _squares(self, table: Tensor, joint: bool) -> Tensor:
        if not joint:
            return self._sites.evaluate(table, power=2)
        return self._sites.evaluate(self._sites.matrix() * table)

    def prior(self, joint: bool) -> Tensor:
        return self._squares(self.spectrum, joint)

    def with_stations(self) -> Self:
        return replace(self, after_nodes=self.locations is not None)

    def interpolate(self, weights: Tensor) -> Tensor:
        return self.field(self.basis.modes.analyse(weights) * self.spectrum)

    def amplitudes(self, weights: Tensor) -> Tensor:
        """The transpose of `field`. Differentiable."""
        if not self.after_nodes:
            return self._sites.analyse(weights)
        nodes, there = weights.tensor_split([len(self.spectrum)], -1)
        return self.basis.modes.analyse(nodes.contiguous()) + self._sites.analyse(there)

    def gather(self, weights: Tensor) -> Tensor:
        return self.basis.modes.synthesise(self.amplitudes(weights) * self.spectrum)

    @torch.no_grad()
    def combine(self, rotated: Tensor) -> Tensor:
        return self.field(rotated * self._strengths)

    @torch.no_grad()
    def combine_squares(self, table: Tensor, joint: bool) -> Tensor:
        return self._squares(table * self._strengths**2, joint)

    def squares_gradient(
        self, table: Tensor, slopes: Tensor, onset: Tensor, joint: bool, upstream: Tensor
    ) -> tuple[Tensor, Gradients]:
        own = [each.detach().requires_grad_(each.requires_grad) for each in self.inputs]
        table, noise = table.detach().requires_grad_(), self.basis.noise.detach()
        with torch.enable_grad():
            value = self.with_inputs(*own)._squares(table * own[0] ** 2 / noise, joint)
        in_table, *in_own = gradients(value, [table, *own], upstream)
        assert in_table is not None
        gradient = self.basis.gradient()
        gradient.add_mode_slopes((in_table * slopes).sum(0))
        gradient.add_noise_form(in_table, table.detach(), -1.0)
        return in_table, (*in_own, *gradient.finish())


class LatticeGradient(AtRest):
    def __init__(self, basis: LatticeBasis) -> None:
        self.basis, self.wants_kernel = basis, basis.spectrum.requires_grad
        # Each is the gradient times the noise.
        self._spectrum, self._noise = map(torch.zeros_like, (basis.spectrum, basis.noise))

    def add_kernel_form(
        self, left: Tensor, right: Tensor, symmetric: bool = False, weight: Tensor | float = 1.0
    ) -> None:
        self._spectrum += weight * _by_mode(left, right)

    def add_function_form(
        self, vectors: Tensor, images: Tensor, slopes: Tensor, onset: Tensor | None = None
    ) -> None:
        self.add_mode_slopes(_by_mode(vectors, slopes))

    def add_noise_form(self, left: Tensor, right: Tensor, weight: Tensor | float = 1.0) -> None:
        self._noise += weight * (left.flatten() @ right.flatten())

    def add_diagonal_form(
        self, weights: Tensor, table: Tensor, slopes: Tensor, onset: Tensor
    ) -> Tensor:
        by_mode = self.basis.modes.gathered_squares(weights) / self.basis.noise.detach()
        self.add_mode_slopes(_by_mode(by_mode, slopes))
        self.add_noise_form(by_mode, table, -1.0)
        return by_mode

    def add_mode_slopes(self, slopes: Tensor) -> None:
        self._spectrum += slopes
        self._noise -= slopes @ self.basis.eigenvalues

    def finish(self) -> Gradients:
        return [each / self.basis.noise for each in (self._spectrum, self._noise)]


def _by_mode(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vecdot(left.flatten(0, -2), right.flatten(0, -2), dim=0)
