"""Stations that have both coordinates and a graph."""

from dataclasses import dataclass, replace
from typing import Self

import numpy
import torch
from torch import Tensor

from torch_stgp.data.graphs import Links
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.kernels import Graph
from torch_stgp.kernels.anisotropic import Anisotropic
from torch_stgp.learning.stations.geometry import Stations
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.geometries.graphs import Nodes
from torch_stgp.pipeline.geometries.stations import StationEncoding


@dataclass(frozen=True, eq=False)
class LinkedStationEncoding(StationEncoding, Nodes):
    """A `PlaceEncoding` whose locations end with the number of a node."""

    @classmethod
    def learnt_from(cls, panel: Panel, links: Links | None = None) -> Self:
        assert links is not None
        edges = torch.from_numpy(links.edges)
        return replace(super().learnt_from(panel), nodes=links.nodes, edges=edges)

    def check(self, gp: SpatialTemporalGP, axes: list[str]) -> None:
        self.check_nodes()
        super().check(gp, axes)

    def _placed(self, locations: Tensor) -> Tensor:
        return locations[:, :-1]

    def _nodes_of(self, places: Places) -> Tensor:
        """A station that is known by its position keeps its node, whatever its id."""
        numbers, found = self.numbers(places).clamp(min=-1), torch.from_numpy(self.find(places))
        return numbers.where(found[:, None] < 0, found[:, None].double())

    def geometry(self, panel: Places) -> Stations:
        plain = super().geometry(panel)
        locations = torch.cat([plain.locations, self._nodes_of(panel)], 1)
        return replace(plain, locations=locations, graph=self.graph)

    def locate(self, panel: Places, places: Places) -> numpy.ndarray:
        return numpy.hstack([super().locate(panel, places), self._nodes_of(places).numpy()])

    def notes(self, panel: Panel, places: Places | None, gp: SpatialTemporalGP) -> list[str]:
        notes, parts = super().notes(panel, places, gp), set(map(type, gp.spatial_kernel.modules()))
        if Graph not in parts:
            return [*notes, "`graph` is not used: on hidden cells it did no better than distance."]
        return notes + self.graph_notes(panel, places, by_distance=Anisotropic in parts)
