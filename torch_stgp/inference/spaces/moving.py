"""A `MovingLattice`, whose basis differs from row to row."""

import math
import warnings
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from torch_stgp.inference.spaces.interface import Decompose
from torch_stgp.inference.spaces.lattice import LatticeSpace
from torch_stgp.kernels.lattice.moving import MovingLattice, WrapAroundWarning
from torch_stgp.kernels.lattice.torus import Torus
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.bases.lattice import LatticeBasis
from torch_stgp.solvers.bases.moving import MovingBasis
from torch_stgp.support.graphs import refuse_tangents

_FADED = 0.1  # the correlation with which a pattern may come back unremarked


class MovingSpace(LatticeSpace):
    moves = True
    fewer_gaps = "since every row has gaps in the margin"

    @property
    def _torus(self) -> Torus:
        return cast(MovingLattice, self.part.module).modes

    def velocity(self) -> Tensor:
        return self.ask(lambda kernel: kernel.velocity.clone())

    def identified(self, locations: Tensor, known: Tensor | None = None) -> Tensor:
        torus = self._torus
        if locations.shape[1] < 2:
            raise ValueError("On a Lattice, locations need the two coordinates x and y.")
        if not (near := torus.x.covers(locations[:, 0]) & torus.y.covers(locations[:, 1])).all():
            raise ValueError(
                f"The location {locations[~near][0, :2].tolist()} lies outside the lattice, beyond "
                "the middle of its margin, where the opposite edge is nearer. Widen the `margin`."
            )
        return locations

    def basis(self, locations: Tensor, noise: Tensor, decompose: Decompose, times: Tensor) -> Basis:
        still = cast(LatticeBasis, super().basis(locations, noise, decompose, times))
        refuse_tangents(velocity := self.velocity())
        if not velocity.isfinite().all():
            raise ValueError("spatial_kernel has a velocity of NaN or infinity.")
        parts = cast(Torus, still.modes), still.roughness, still.spectrum, noise
        return MovingBasis(self, *parts, velocity, times[0], times)

    def followed(self, locations: Tensor, elapsed: Tensor) -> Tensor:
        torus, velocity = self._torus, self.velocity()
        if torus.x.size % 2 == 0 or torus.y.size % 2 == 0:
            raise ValueError(
                "This takes scattered points in space and time, which a MovingLattice cannot serve "
                "if an axis has an even number of nodes and no margin. Ask its posterior instead."
            )
        return locations[:, :2] - torch.outer(elapsed.double(), velocity)

    @torch.no_grad()
    def check_span(self, times: Tensor, correlation: Callable[[float], float]) -> None:
        span, torus = (times.amax(-1) - times.amin(-1)).max().item(), self._torus
        velocity = self.velocity().tolist()
        if (lag := torus.time_to_return(velocity)) <= span and (left := correlation(lag)) > _FADED:
            pairs = zip(torus.travel(velocity, span), (torus.x, torus.y), strict=True)
            needed = [max(math.ceil(cells), ring.margin) for cells, ring in pairs]
            warnings.warn(
                f"What leaves this MovingLattice at one edge comes back at the other after "
                f"{lag:.2g} units of time, with a correlation of {left:.1f}. Over these times it "
                f"takes a `margin` of {needed} cells or more to prevent that.",
                WrapAroundWarning,
                stacklevel=2,
            )
