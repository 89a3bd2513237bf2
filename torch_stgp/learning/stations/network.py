"""What relates stations to each other: their coordinates, a graph, both, or neither."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy
import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from torch_stgp import means
from torch_stgp.kernels import Graph, Nugget
from torch_stgp.kernels.anisotropic import Anisotropic
from torch_stgp.kernels.graph import GraphAndDistance
from torch_stgp.kernels.spatial import Shared, matrix_of
from torch_stgp.support.spacing import distance_range
from torch_stgp.training.starts import spread_of


class Shape(NamedTuple):
    """The smoothness by distance and on the graph, or None for a part that is not used."""

    nu: float | None = 0.5
    stretched: bool = False
    graph_nu: float | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """The columns of `locations` are coordinates, an elevation, and a number, as far as there are.

    Attributes:
        placed: Whether there are coordinates. If not, the number is that of the series.
        graph: Any graph. The number is then that of the node, or negative for a place off it.
    """

    locations: Tensor
    geographic: bool
    elevated: bool
    placed: bool = True
    graph: Graph | None = None

    @property
    def related(self) -> bool:
        """Whether a place without values can be estimated."""
        return self.placed or self.graph is not None

    @property
    def numbered(self) -> bool:
        return self.graph is not None or not self.placed

    @property
    def points(self) -> Tensor:
        return self.locations[:, : self.locations.shape[1] - self.elevated - self.numbered]

    @property
    def plainest(self) -> Shape:
        return Shape(0.5 if self.placed else None, False, self.graph and 0.5)

    @cached_property
    def distances(self) -> tuple[float, float]:
        return distance_range(self.points) or (1.0, 1.0)

    @cached_property
    def adjacency(self) -> Tensor:
        """(M, M), between the stations themselves."""
        assert self.graph is not None
        nodes = self.locations[:, -1].long()
        return self.graph.adjacency[nodes][:, nodes] * ((nodes >= 0)[:, None] & (nodes >= 0))

    @cached_property
    def layout(self) -> Tensor:
        """A point for each station, such that neighbours of any kind lie near each other."""
        if self.graph is None:
            return self.points if self.placed else self.locations
        nodes, weights = self.locations[:, -1].long().clamp(min=0), self.graph.adjacency.numpy()
        lengths = numpy.divide(1, weights**0.5, out=0 * weights, where=weights > 0)
        paths = torch.from_numpy(shortest_path(lengths, indices=nodes.numpy()))[:, nodes]
        paths = paths.clamp(max=2 * paths[paths.isfinite()].max())
        parts = [each for each in (self.points, paths) if each.shape[1]]
        return torch.cat([each / (distance_range(each) or (1.0, 1.0))[1] for each in parts], 1)

    def frame(self) -> Tensor:
        """On the sphere: east, north and up at the stations' centre."""
        if not self.geographic:
            return torch.eye(self.points.shape[1], dtype=torch.float64)
        x, y, z = self.points.mean(0).tolist()
        longitude, latitude = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
        out = self.points.new_tensor([math.cos(longitude), math.sin(longitude), 0.0])
        pole = self.points.new_tensor([0.0, 0.0, 1.0])
        up = math.cos(latitude) * out + math.sin(latitude) * pole
        east = torch.linalg.cross(pole, out)
        return torch.stack([east, torch.linalg.cross(up, east), up])

    def kernel(self, shape: Shape) -> Any:
        """At its starting values. With nothing to go by, all stations are equally correlated."""
        if not self.related:
            return Nugget(fixed=("variance",)) + Shared()
        smooth = self._by_distance(shape.nu, shape.stretched) if shape.nu else None
        if self.graph is None:
            return smooth + Nugget(variance=0.05)
        on_graph = self._on_graph(shape.graph_nu) if shape.graph_nu else None
        kernel = GraphAndDistance(on_graph, smooth) + Nugget(variance=0.05)
        return kernel + Shared(variance=0.3) if on_graph else kernel

    def _by_distance(self, nu: float, stretched: bool) -> Anisotropic:
        heights = self.locations[:, self.points.shape[1] :]
        return Anisotropic(
            self.frame(),
            nu=nu,
            reach=2 * self.distances[1] / (2 * nu),
            height=10 * heights[:, 0].std().item() if self.elevated else None,
            fixed=() if stretched else ("stretch",),
        )

    def _on_graph(self, nu: float) -> Graph:
        assert self.graph is not None
        kernel = copy.deepcopy(self.graph)
        kernel.nu, kernel.lengthscale = nu, 5 * kernel.extent()[0]
        return kernel

    @torch.no_grad()
    def mean(self, values: Tensor, kernel: Any = None) -> means.Constant:
        """A constant and any slope in elevation. With a `kernel`, by generalised least squares."""
        column = -1 - self.numbered
        mean = means.Linear(columns=[column]) if self.elevated else means.Constant()
        mean.scale.fill_(spread_of(values))
        mean.value = values.nanmean()
        if isinstance(mean, means.Linear):
            heights = self.locations[:, column]
            mean.centre[0], mean.spread[0] = heights.mean(), heights.std()
            design = torch.stack([torch.ones_like(heights), heights - heights.mean()], 1)
            weighted = design
            if kernel is not None:
                matrix = matrix_of(kernel, self.locations)
                weighted = torch.linalg.solve(matrix + 1e-6 * torch.eye(len(matrix)), design)
            levels = (values - values.nanmean(1, keepdim=True)).nanmean(0)
            mean.coefficients = torch.linalg.solve(weighted.mT @ design, weighted.mT @ levels)[1:]
        return mean
