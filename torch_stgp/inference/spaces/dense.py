"""Any GPyTorch kernel, whose basis comes from its matrix at the data's locations."""

from typing import Any

import torch
from torch import Tensor

from torch_stgp.inference.parts import require_pointwise
from torch_stgp.inference.spaces.interface import Decompose, Space, between
from torch_stgp.inference.spaces.nodes import Nodes
from torch_stgp.kernels.spatial import equal_rows
from torch_stgp.kernels.stations import Anchored, snapped
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.bases.dense import DenseBasis
from torch_stgp.solvers.stream_errors import StreamErrors
from torch_stgp.support.devices import require_room
from torch_stgp.support.graphs import refuse_tangents


class DenseSpace(Space):
    """It is also the `SpatialKernel` of its basis."""

    fixed_modes = False

    def variances(self, locations: Tensor) -> Tensor:
        return self.part(lambda kernel, at: kernel(at, diag=True).to_dense(), locations)

    def cross(self, stations: Tensor, locations: Tensor, matrix: Tensor) -> Tensor:
        if self.part.plain or torch.equal(stations, locations):
            return self.part(between, stations, locations)
        # Two stations come along as witnesses: their columns must be those of `matrix`. Entries
        # for points that all but coincide are left out, since round-off in distances rules there.
        witnesses, known = stations[[0, -1]].detach(), matrix.detach()[:, [0, -1]]
        both = self.part(between, stations, torch.cat([locations, witnesses]))
        cross, seen = both[:, :-2], both[:, -2:].detach()
        distances = (stations.detach()[:, None] - witnesses).abs().amax(2)
        apart, scale = distances > 1e-4 * distances.max(), known.abs().max()
        require_pointwise("spatial_kernel", seen[apart], known[apart], scale)
        # Some kernels, such as GPyTorch's with inducing points, add to the diagonal only when both
        # arguments are equal. A location that is a station shares that with it.
        own = self.variances(locations)
        lacking = equal_rows(stations, locations) & ((cross - own).abs() > 1e-5 * scale)
        return torch.where(lacking, own, cross)

    def total(self, stations: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
        return (matrix.diagonal() / noise).sum()

    def identified(self, locations: Tensor, known: Tensor | None = None) -> Tensor:
        kernel = self.part.module
        locations = kernel.identified(locations) if isinstance(kernel, Anchored) else locations
        return locations if known is None else snapped(locations, known)

    def nodes(self, locations: Tensor) -> Nodes | None:
        return None

    def columns(self, locations: Tensor) -> Tensor:
        return locations

    def check_noise(self, noise: Tensor, locations: Tensor) -> None:
        if len(noise) != len(locations):
            raise ValueError(
                f"noise has {len(noise)} variances, but there are {len(locations)} locations."
            )

    def check_sharding(self) -> None:
        pass

    def basis(self, locations: Tensor, noise: Tensor, decompose: Decompose, times: Tensor) -> Basis:
        rows, places = len(times), len(locations := self.columns(locations))
        what = f"a panel of {rows:,} times by {places:,} locations"
        require_room(noise.device, 8 * places * (2 * rows + 3 * places), what)  # at the least
        noise = self.noise_at(noise, locations)
        refuse_tangents(spatial := self.matrix(locations), noise)
        return DenseBasis(self, locations, spatial, noise, *decompose(spatial, noise))

    def can_stream(
        self, rank: int, state_size: int, locations: int, started: bool, limit: int | None
    ) -> bool:
        return started or limit is None or min(rank, state_size * locations) <= limit

    def draw_errors(self, errors: StreamErrors, count: int, loadings: Any) -> Tensor:
        return errors.by_location(count, loadings)

    def saved_basis(self, basis: Basis) -> list[Tensor]:
        d = basis.eigenvalues
        return [d.detach().clone(), basis.rows(torch.arange(len(d), device=d.device))]
