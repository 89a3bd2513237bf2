"""A `Lattice`, whose basis is known in advance."""

import math
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor

from torch_stgp.inference.spaces.interface import Decompose, Space
from torch_stgp.inference.spaces.nodes import Nodes
from torch_stgp.kernels.lattice import Lattice
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.bases.lattice import LatticeBasis
from torch_stgp.solvers.stream_errors import StreamErrors
from torch_stgp.support.devices import require_room
from torch_stgp.support.graphs import refuse_tangents

_STREAMED_NUMBERS = 2**26  # in the low-rank term of a stream


class LatticeSpace(Space):
    fixed_modes = True
    fewer_gaps = "or with complete rows"  # the end of the advice for a stream that has too many

    @property
    def _lattice(self) -> Lattice:
        return cast(Lattice, self.part.module)

    def ask(self, question: Callable[[Any], Any]) -> Any:
        return self.part(lambda kernel, _: question(kernel), self._lattice.x_bits)

    def spectrum(self) -> Tensor:
        return self.ask(lambda kernel: kernel.spectrum())

    def variances(self, locations: Tensor) -> Tensor:
        return self.part(lambda kernel, at: kernel.forward(at, at, diag=True), locations)

    def rehearse(self, locations: Tensor) -> None:
        super().rehearse(locations[:1])

    def frozen(self, locations: Tensor) -> Self:
        return super().frozen(locations[:1])

    def nodes(self, locations: Tensor) -> Nodes | None:
        if locations.requires_grad and torch.is_grad_enabled():
            raise ValueError("On a Lattice the data's locations are fixed nodes. Detach them.")
        if locations.shape[1] < 2:
            raise ValueError("On a Lattice, locations need the two coordinates x and y.")
        modes = self._lattice.modes
        indices, count = modes.nodes_at(locations), math.prod(modes.shape)
        if (astray := indices < 0).any():
            raise ValueError(
                f"On a Lattice, data must lie at its nodes, but "
                f"{locations[astray][0, :2].tolist()} is none. Take them from its `locations`, "
                "in float64."
            )
        if len(indices) == count and (indices.diff() > 0).all():
            return None
        if (repeated := indices.bincount()[indices] > 1).any():
            raise ValueError(
                f"On a Lattice each node has one column of values, but "
                f"{locations[repeated][0, :2].tolist()} has more. Average them."
            )
        return Nodes(locations, indices, count)

    def check_noise(self, noise: Tensor, locations: Tensor) -> None:
        raise ValueError("On a Lattice all cells share one noise. Give noise as one number.")

    def check_sharding(self) -> None:
        raise ValueError("Ranks cannot share the modes of a Lattice. Use gp.log_prob.")

    def basis(self, locations: Tensor, noise: Tensor, decompose: Decompose, times: Tensor) -> Basis:
        what = f"a panel of {len(times):,} times by {len(locations):,} locations"
        require_room(noise.device, 16 * len(times) * len(locations), what)  # at the least
        refuse_tangents(spectrum := self.spectrum(), noise)
        if not torch.isfinite(spectrum.detach().sum()):
            raise ValueError("spatial_kernel gave NaN or infinity. Check its parameters.")
        modes, roughness = self.ask(lambda kernel: (kernel.modes, kernel.roughness().detach()))
        return LatticeBasis(self, modes, roughness, spectrum, noise)

    def can_stream(
        self, rank: int, state_size: int, locations: int, started: bool, limit: int | None
    ) -> bool:
        """Each gap takes as much memory as the state of all modes."""
        most = _STREAMED_NUMBERS // (state_size * math.prod(self._lattice.modes.shape))
        if limit is None and rank > most:
            raise ValueError(
                f"Without its history, a stream on this lattice can carry {most:,} gaps, but these "
                f"rows bring it to {rank:,}. Update with keep_history=True, {self.fewer_gaps}."
            )
        return limit is None or rank <= min(most, limit)

    def draw_errors(self, errors: StreamErrors, count: int, loadings: Any) -> Tensor:
        return errors.by_mode(count, loadings)

    def saved_basis(self, basis: Basis) -> None:
        return None
