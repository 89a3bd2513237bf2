"""The basis of a `MovingLattice`: Fourier modes, whose phases turn with the time of each row.

In a frame that travels with the field, the model is that of a lattice at rest. A rotation first
moves each image into that frame, which is an orthogonal map. So the modes stay independent, and the
filters are the same as ever.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torch_stgp.kernels.lattice.torus import Torus
from torch_stgp.kernels.lattice.torus_sites import TorusSites
from torch_stgp.solvers.autograd import Gradients
from torch_stgp.solvers.bases.lattice import LatticeBasis, LatticeGradient, LatticeLoadings
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.layers import LayeredPreconditioner


@dataclass(frozen=True, eq=False)
class FrameBasis(LatticeBasis):
    """The modes of a torus, at rest."""

    modes: Torus  # type: ignore[assignment]
    takes_float32 = False

    def sites(self, locations: Tensor | None) -> TorusSites:
        return TorusSites(self.modes, locations)


@dataclass(frozen=True, eq=False)
class MovingBasis(FrameBasis):
    """For rows at N `times`. At the time `origin`, the moving frame lies on the grid."""

    velocity: Tensor  # (2,)
    origin: Tensor  # ()
    times: Tensor  # (N,), or (1,) for any number of rows at one time
    moves = True

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self.spectrum, self.velocity, self.noise

    def with_inputs(self, *inputs: Tensor) -> Self:
        return replace(self, spectrum=inputs[0], velocity=inputs[1], noise=inputs[2])

    def renewed(self, stations: Tensor, noise: Tensor) -> Self:
        kernel: Any = self.kernel
        return self.with_inputs(kernel.spectrum(), kernel.velocity(), noise)

    def at(self, times: Tensor) -> Self:
        return replace(self, times=times)

    @property
    def in_frame(self) -> FrameBasis:
        return FrameBasis(self.kernel, self.modes, self.roughness, self.spectrum, self.noise)

    @property
    def elapsed(self) -> Tensor:
        """(N,). Whole numbers are subtracted before they become floats, which keeps them exact."""
        return (self.times - self.origin).double()

    def phases(self, velocity: Tensor) -> Tensor:
        """Those that move each row into the frame. Differentiable."""
        return self.modes.phases(torch.outer(self.elapsed, velocity))

    @cached_property
    def constant_phases(self) -> Tensor:
        return self.phases(self.velocity.detach())

    def rotate(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        return self.modes.analyse(values, out, self.constant_phases).mul_(self.scale)

    def rotate_back(self, rotated: Tensor) -> Tensor:
        return self.modes.synthesise(rotated, self.constant_phases).mul_(self.scale)

    def to_frame(self, values: Tensor) -> Tensor:
        return self.modes.moved(values, self.phases(self.velocity))

    def from_frame(self, values: Tensor) -> Tensor:
        return self.modes.moved(values, self.phases(-self.velocity))

    def loadings(self, locations: Tensor | None) -> "MovingLoadings":
        return MovingLoadings(self, self.spectrum, locations, velocity=self.velocity)

    def gradient(self) -> "MovingGradient":
        return MovingGradient(self)

    def preconditioner(self, cells: Cells, memory: float, loose: bool) -> Any:
        return LayeredPreconditioner(cells, self.modes, self.roughness, self.constant_phases)


@dataclass(frozen=True, eq=False)
class MovingLoadings(LatticeLoadings):
    """Rows are at the times of the `basis`. Variances at one time are the same as in the frame."""

    basis: MovingBasis
    velocity: Tensor = field(kw_only=True)

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return *super().inputs, self.velocity

    def with_inputs(self, *inputs: Tensor) -> Self:
        return replace(super().with_inputs(*inputs[:-1]), velocity=inputs[-1])

    def at(self, times: Tensor) -> Self:
        return replace(self, basis=self.basis.at(times))

    def field(self, amplitudes: Tensor) -> Tensor:
        return super().field(self.basis.modes.turned(amplitudes, self.basis.phases(-self.velocity)))

    def amplitudes(self, weights: Tensor) -> Tensor:
        return self.basis.modes.turned(
            super().amplitudes(weights), self.basis.phases(self.velocity)
        )

    def weights_in_frame(self, weights: Tensor) -> tuple[Tensor, LatticeLoadings]:
        at_nodes = self.basis.modes.synthesise(self.amplitudes(weights))
        return at_nodes, LatticeLoadings(self.basis.in_frame, self.spectrum, None)


class MovingGradient(LatticeGradient):
    basis: MovingBasis

    def __init__(self, basis: MovingBasis) -> None:
        super().__init__(basis)
        self.wants_velocity = basis.velocity.requires_grad
        self._velocity = torch.zeros_like(basis.velocity)

    def add_velocity_form(self, vectors: Tensor, images: Tensor) -> None:
        self._velocity += self.basis.elapsed @ self.basis.modes.shift_slopes(vectors, images)

    def finish(self) -> Gradients:
        in_spectrum, in_noise = super().finish()
        return in_spectrum, self._velocity, in_noise
