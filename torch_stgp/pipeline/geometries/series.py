"""Series without coordinates, which are known by id alone. A graph may link them."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy
import torch
from torch import Tensor

from torch_stgp.data.graphs import Links
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import NO_COORDINATES, TO_GIVE_COORDINATES, Places
from torch_stgp.kernels.stations import Anchored
from torch_stgp.learning.geometry import Choices
from torch_stgp.learning.stations.geometry import Stations
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.description import describe_stations, stations_in_brief
from torch_stgp.pipeline.geometries.graphs import Nodes
from torch_stgp.support.figures import counted, some_of


@dataclass(frozen=True, eq=False)
class SeriesEncoding(Nodes):
    """A `PlaceEncoding`. Without a graph, its nodes are the series that had a value."""

    basis: ClassVar[str] = "dense"

    @classmethod
    def learnt_from(cls, panel: Panel, links: Links | None) -> Self:
        if links is None:
            return cls(nodes=list(panel.stations[~numpy.isnan(panel.values).all(0)]))
        return cls(nodes=links.nodes, edges=torch.from_numpy(links.edges))

    def check(self, gp: SpatialTemporalGP, axes: list[str]) -> None:
        self.check_nodes()
        kernel = gp.spatial_kernel
        if not isinstance(kernel, Anchored) or kernel.locations.max() >= len(self.nodes):
            raise ValueError("The series are not those of the spatial kernel.")

    def geometry(self, panel: Places) -> Stations:
        numbers = self.numbers(panel)
        absent = len(self.nodes) - int((numbers >= 0).sum())
        return Stations(numbers, False, False, placed=False, graph=self.graph, absent=absent)

    def locations(self, panel: Places, gp: SpatialTemporalGP) -> Tensor:
        return self.numbers(panel)

    def locate(self, panel: Places, places: Places) -> numpy.ndarray:
        numbers = dict(zip(self.nodes, range(len(self.nodes)), strict=True))
        numbers |= dict(zip(panel.stations, self.numbers(panel)[:, 0].tolist(), strict=True))
        return numpy.array([[numbers[each]] for each in places.stations], float)

    def require_known(self, panel: Panel, places: Places) -> None:
        seen = panel.stations[~numpy.isnan(panel.values).all(0)]
        known = [*self.nodes, *(seen if self.edges is None else panel.stations)]
        if not len(unknown := places.stations[~numpy.isin(places.stations, known)]):
            return
        if self.edges is not None:
            raise ValueError(
                f"`at` lists what is neither a station nor a node of `graph`: {some_of(unknown)}."
            )
        raise ValueError(
            f"There is no value at {some_of(unknown)}, and without coordinates nothing relates "
            f"{'it' if len(unknown) == 1 else 'them'} to the other series. Leave "
            f"{'it' if len(unknown) == 1 else 'them'} out, or link the series with `graph=FILE`. "
            + TO_GIVE_COORDINATES
        )

    def notes(self, panel: Panel, places: Places | None, gp: SpatialTemporalGP) -> list[str]:
        if self.edges is not None:
            return self.graph_notes(panel, places, by_distance=False)
        seen = ~numpy.isnan(panel.values).all(0)
        new = panel.stations[(self.numbers(panel)[:, 0] < 0).numpy() & seen]
        unlearnt = (
            f"The model has not learnt from {counted(len(new), 'station')}: {some_of(new)}. It "
            "knows only that series move together in general. One that is learnt with them may do "
            "better."
        )
        return [NO_COORDINATES, *[unlearnt] * bool(len(new))]

    def describe(self, gp: SpatialTemporalGP, geographic: bool) -> list[str]:
        return list(describe_stations(gp.spatial_kernel, geographic))

    def in_brief(self, gp: SpatialTemporalGP, choices: Choices) -> str:
        return stations_in_brief(gp.spatial_kernel, choices)
