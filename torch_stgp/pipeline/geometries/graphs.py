"""A graph as a model keeps it: the ids of its nodes, and its edges."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy
import pandas
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.data.graphs import Links
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.support.figures import counted, some_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes:
    """A part of a `PlaceEncoding`.

    Attributes:
        nodes: The id of each numbered series, or of each node of the graph.
        edges: (E, 3): from, to and weight, as they were given. None if there is no graph.
    """

    nodes: list[str] = field(default_factory=list, repr=False)
    edges: Tensor | None = field(default=None, repr=False)

    def check_nodes(self) -> None:
        edges, count = self.edges, len(self.nodes)
        if len(set(self.nodes)) < count:
            raise ValueError("nodes must be distinct ids.")
        if edges is not None and not (
            edges.shape[1:] == (3,)
            and edges.isfinite().all()
            and edges.min() >= 0
            and edges[:, :2].max() < count
        ):
            raise ValueError(f"edges must be a table of two of the {count} nodes and a weight.")

    def _directed(self) -> Tensor:
        assert self.edges is not None
        count, (starts, ends, weights) = len(self.nodes), self.edges.mT
        table = weights.new_zeros(count**2)
        return table.scatter_reduce_(0, (starts * count + ends).long(), weights, "amax").view(
            count, -1
        )

    @cached_property
    def graph(self) -> kernels.Graph | None:
        return None if self.edges is None else kernels.Graph(self._directed(), unit_variance=True)

    def numbers(self, places: Places) -> Tensor:
        """(M, 1). Each place that is no node gets a negative number of its own."""
        found = pandas.Index(self.nodes).get_indexer(pandas.Index(places.stations))
        return torch.from_numpy(numpy.where(found < 0, -(found < 0).cumsum(), found))[
            :, None
        ].double()

    def graph_notes(self, panel: Panel, places: Places | None, by_distance: bool) -> list[str]:
        """`by_distance` says whether the model also relates places by their coordinates."""
        seen, asked = ~numpy.isnan(panel.values).all(0), places or panel
        if self.graph is None:
            return []
        adjacency, notes = self.graph.adjacency.numpy(), []
        linked, parts = adjacency.sum(1) > 0, connected_components(adjacency, directed=False)[1]
        stations, wanted = (self.numbers(each)[:, 0].long().numpy() for each in (panel, asked))
        directed = self._directed().numpy() > 0
        if (one_way := (directed & ~directed.T).sum()) and (
            directed & directed.T
        ).any():  # or each is listed once
            notes.append(f"`graph` has {counted(one_way, 'one-way edge')}. Each counts both ways.")
        if len(others := numpy.setdiff1d(numpy.arange(len(parts)), [*stations, *wanted])):
            notes.append(
                f"`graph` has {counted(len(others), 'node')} that the data do not name, which "
                f"only link the others: {some_of([self.nodes[k] for k in others])}. To estimate "
                "there, list them in `at`."
            )
        if (alone := ((stations < 0) | ~linked[stations.clip(0)]) & seen).any():
            notes.append(
                f"`graph` links {counted(alone.sum(), 'station')} to no other: "
                f"{some_of(panel.stations[alone])}."
            )
        reached = (wanted >= 0) & numpy.isin(
            parts[wanted.clip(0)], parts[stations[seen & (stations >= 0)]]
        )
        if (cut_off := ~reached & ~numpy.isin(asked.stations, panel.stations[seen])).any():
            notes.append(
                f"No path in `graph` leads from a reading to {counted(cut_off.sum(), 'place')}: "
                f"{some_of(asked.stations[cut_off])}. There the estimates rest on "
                f"{'distance' if by_distance else 'the network as a whole'}."
            )
        return notes


def has_graph(encoding: object, links: Links) -> bool:
    """Whether it has just these edges, in whatever order."""

    def edges_of(nodes: list[str], edges: numpy.ndarray) -> set[tuple[str, str, float]]:
        return {(nodes[int(a)], nodes[int(b)], float(f"{w:.6g}")) for a, b, w in edges.tolist()}

    if not isinstance(encoding, Nodes) or encoding.edges is None:
        return False
    return edges_of(encoding.nodes, encoding.edges.numpy()) == edges_of(*links)
