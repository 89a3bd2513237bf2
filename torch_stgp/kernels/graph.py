"""Kernels on the nodes of a graph, such as sensors along roads or rivers."""

import math
from typing import Any, Self, Unpack

import gpytorch
import torch
from torch import Tensor

from torch_stgp.kernels.parameters import Number, Options, Parametrised
from torch_stgp.kernels.spatial import equal_rows, matrix_of
from torch_stgp.support.tensors import as_tensor


class Graph(Parametrised, gpytorch.kernels.Kernel):
    """A Matérn kernel on a graph. Its locations are (M, 1) node numbers, counted from 0.

    With W the adjacency matrix, D its row sums and L = D - W the Laplacian, the kernel's matrix is

        (2 nu / lengthscale² + L) ** -nu,

    scaled to a mean variance of 1 (Borovitskiy et al., 2021). Parts of the graph that are not
    connected are independent.

    Args:
        adjacency: (V, V), dense or sparse: the weight of each edge, or 0 for none. A larger weight
            ties two nodes more closely. Of two directions the larger weight counts, so a one-way
            edge counts both ways. The diagonal plays no part. The weights are not learnt.
        nu: The smoothness, any number above 0.
        lengthscale: How far the likeness reaches, in edges of weight 1.
        unit_variance: Whether to give each node a variance of 1. If not, a node with few edges
            varies more than one with many.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.

    Raises:
        ValueError: If `adjacency` is not a square table of finite numbers from 0 up, or `nu` is not
            positive. A call raises it if a location is not the number of a node.

    Examples:
        >>> import torch
        >>> from torch_stgp import kernels
        >>> road = kernels.Graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], lengthscale=2.0)
        >>> nodes = torch.arange(3.0)[:, None]
        >>> road(nodes[:1], nodes).to_dense().detach().numpy().round(2)
        array([[1.07, 0.66, 0.46]])
    """

    lengthscale = Number()
    adjacency: Tensor

    def __init__(
        self,
        adjacency: Any,
        nu: float = 1.5,
        *,
        lengthscale: float = 1.0,
        unit_variance: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        if not 0 < nu < math.inf:
            raise ValueError(f"nu must be a number above 0, got {nu}.")
        self.nu, self.unit_variance, self._spectrum = float(nu), bool(unit_variance), _Spectrum()
        self.register_buffer("adjacency", _undirected(adjacency))
        self.declare({"lengthscale": lengthscale}, **options)

    def extent(self) -> tuple[float, float]:
        """The lengths of a usual edge and of the whole graph, between which `fit` starts."""
        weights = self.adjacency[self.adjacency > 0]
        edge = weights.mean().item() ** -0.5 if len(weights) else 1.0
        return edge, edge * max(2.0, len(self.adjacency) ** 0.7)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        eigenvalues, vectors = self._spectrum.of(self.adjacency)
        rate = 2 * self.nu / self.lengthscale.double() ** 2
        amplitudes = (1 + eigenvalues / rate) ** (-self.nu / 2)

        def features(x: Tensor) -> Tensor:
            rows = vectors[self._nodes(x)] * amplitudes
            if self.unit_variance:
                return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
            return rows / amplitudes.square().mean().sqrt()

        left = features(x1)
        right = left if x2 is x1 else features(x2)
        matrix = (left * right).sum(-1) if diag else left @ right.mT
        return matrix.to(torch.promote_types(x1.dtype, self.raw_lengthscale.dtype))

    def _nodes(self, locations: Tensor) -> Tensor:
        count, numbers = len(self.adjacency), locations.detach()
        valid = (numbers == numbers.round()) & (numbers >= 0) & (numbers < count)
        if numbers.shape[-1] != 1 or not valid.all():
            got = f"{numbers.shape[-1]} columns" if valid.all() else f"{numbers[~valid][0]:g}"
            raise ValueError(
                f"On a graph, locations must be one column of node numbers from 0 to {count - 1}, "
                f"got {got}."
            )
        return numbers[..., 0].long()


def _undirected(adjacency: Any) -> Tensor:
    if isinstance(adjacency, Tensor):
        adjacency = adjacency.to_dense()
    elif hasattr(adjacency, "toarray"):  # SciPy's sparse kinds
        adjacency = adjacency.toarray()
    weights = as_tensor(adjacency, "adjacency").detach().double()
    if weights.ndim != 2 or not len(weights) or weights.shape[0] != weights.shape[1]:
        raise ValueError(f"adjacency must be a square table, got shape {tuple(weights.shape)}.")
    if not (valid := weights.isfinite() & (weights >= 0)).all():
        raise ValueError(
            f"adjacency must hold finite weights from 0 up, got {weights[~valid][0]:g}. "
            "Write 0 where there is no edge."
        )
    return torch.maximum(weights, weights.mT).fill_diagonal_(0.0)


class _Spectrum:
    """Of the last Laplacian. Copies of a kernel share it, so that a graph is decomposed once."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Spectrum, ()

    def of(self, adjacency: Tensor) -> tuple[Tensor, Tensor]:
        weights, last = adjacency.double(), self._last
        if last is None or last[0].device != weights.device or not torch.equal(last[0], weights):
            with torch.inference_mode(False):  # so that it also serves calls with a gradient
                eigenvalues, vectors = torch.linalg.eigh(torch.diag(weights.sum(1)) - weights)
                last = self._last = weights.clone(), eigenvalues.clamp(min=0.0), vectors
        return last[1:]


class GraphAndDistance(Parametrised, gpytorch.kernels.Kernel):
    """`graph` of the last column of the locations, plus `variance` times `smooth` of the others.

    Either may be absent. A place that is no node has a negative number, and on the graph it is tied
    to no other.
    """

    variance = Number()

    def __init__(self, graph: Graph | None = None, smooth: Any = None) -> None:
        super().__init__()
        self.graph, self.smooth = graph, smooth
        blended = graph is not None and smooth is not None
        self.declare({"variance": 1.0}, fixed=() if blended else ("variance",))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        def part(kernel: Any, left: Tensor, right: Tensor) -> Tensor:
            if diag:
                return kernel(left, right, diag=True).to_dense()
            return matrix_of(kernel, left, right)

        total: Any = 0.0
        if self.smooth is not None:
            total = self.variance * part(self.smooth, x1[..., :-1], x2[..., :-1])
        if self.graph is not None:
            one, other = x1[..., -1:], x2[..., -1:]
            on_graph = part(self.graph, one.clamp(min=0), other.clamp(min=0))
            both = ((one >= 0) & (other >= 0))[..., 0] if diag else (one >= 0) & (other.mT >= 0)
            same = (x1 == x2).all(-1) if diag else equal_rows(x1, x2)
            total = total + torch.where(both, on_graph, same.to(on_graph))
        return total
