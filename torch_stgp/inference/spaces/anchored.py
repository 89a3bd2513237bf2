"""A dense basis that keeps the stations on which its model was learnt."""

import torch
from torch import Tensor

from torch_stgp.inference.spaces.dense import DenseSpace
from torch_stgp.inference.spaces.nodes import Nodes
from torch_stgp.kernels.stations import repeats, snapped, station_of


class AnchoredSpace(DenseSpace):
    """Its nodes are the stations of an `Anchored` kernel, and then the data's other locations.

    Data that have none of those stations are another network, and keep their own columns.
    """

    @property
    def _stations(self) -> Tensor:
        return self.part.module.get_buffer("locations")

    def total(self, stations: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
        """That of the model's own stations, or for another network that of as many of its own."""
        count, variances = len(self._stations), matrix.diagonal() / noise
        if torch.equal(stations[:count], self._stations):
            return variances[:count].sum()
        return count * variances.mean()

    def noise_at(self, noise: Tensor, locations: Tensor, known: Tensor | None = None) -> Tensor:
        if noise.ndim == 0 or torch.equal(locations, self._stations):
            return noise
        found = station_of(locations, self._stations)
        return noise[found].where(found >= 0, noise.median())

    def check_noise(self, noise: Tensor, locations: Tensor) -> None:
        pass

    def nodes(self, locations: Tensor) -> Nodes | None:
        stations = self._stations
        if torch.equal(locations[: len(stations)], stations):
            return None
        found = station_of(locations, stations)
        if (new := (found < 0) | (repeats(found[:, None]) > 0)).all():
            return None
        indices = found.where(~new, len(stations) + new.cumsum(0) - 1)
        return Nodes(locations, indices, len(stations) + int(new.sum()))

    def columns(self, locations: Tensor) -> Tensor:
        if (nodes := self.nodes(locations)) is None:
            return locations
        stations = torch.nn.functional.pad(
            self._stations, (0, 0, 0, nodes.size - len(self._stations))
        )
        return stations.index_copy(0, nodes.indices, snapped(locations, self._stations))
