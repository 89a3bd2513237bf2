"""The Matérn kernel of a grid."""

import math
from typing import Any, Unpack

import gpytorch
import torch
from torch import Tensor

from torch_stgp.kernels.lattice.modes import Modes, modes_of
from torch_stgp.kernels.lattice.sites import CubicSites, Sites, require_room
from torch_stgp.kernels.parameters import Number, Options, Parametrised
from torch_stgp.kernels.spatial import EARTH_RADIUS
from torch_stgp.support.tensors import as_constant


class Lattice(Parametrised, gpytorch.kernels.Kernel):
    """A Matérn-like spatial kernel on a grid, which needs no M by M matrix.

    It is `k(p, q) = Σ d φ(p) φ(q)`, over the eigenvectors φ of the grid's Laplacian. Their
    eigenvalues have the parts λ_x and λ_y, which give the Matérn spectrum

        d ∝ (1 + lengthscale² (aspect λ_x + λ_y / aspect) / 2 nu) ^ -(nu + 1).

    Its variance is 1 on average over the nodes. It is not stationary near the edges, which reflect.
    A model with this kernel costs O(M^1.5) or less for each time. Data may lie at any of the nodes,
    and the other nodes are gaps.

    Args:
        x: (C,): the coordinate of each column, rising or falling, evenly or not.
        y: (R,): the coordinate of each row.
        nu: The smoothness: any positive number. It is learnt.
        lengthscale: How far the kernel reaches. By default a tenth of the grid's longer side.
        aspect: How many times as far it reaches in x as in y.
        geographic: Whether x and y are longitude and latitude in degrees. Lengths are then in km,
            cells narrow toward the poles, and longitudes that go round the Earth are joined.
        period: The length after which a planar x comes round, if its ends are joined.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.

    Raises:
        ValueError: If an axis has fewer than two nodes, does not rise or fall throughout, or spans
            a whole turn.

    Examples:
        >>> from torch_stgp import kernels
        >>> kernels.Lattice(x=[0, 1, 2], y=[10, 20]).locations.tolist()[:4]
        [[0.0, 10.0], [1.0, 10.0], [2.0, 10.0], [0.0, 20.0]]
    """

    nu = Number()
    lengthscale = Number()
    aspect = Number()
    x_bits: Tensor
    y_bits: Tensor

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        nu: float = 1.0,
        lengthscale: float | None = None,
        aspect: float = 1.0,
        geographic: bool = False,
        period: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        x, y = _checked(x, "x", geographic), _checked(y, "y", False)
        span, step = abs(x[-1] - x[0]).item(), x.diff().abs().max().item()
        if geographic and (y.abs().max() > 90 or period is not None):
            raise ValueError(
                "With geographic=True, y must be latitudes within ±90, and there is no period."
            )
        if not span < (turn := 360.0 if geographic else period or math.inf):
            raise ValueError(f"x spans {span:g}, but comes round after {turn:g}. Drop the repeat.")
        self.geographic = bool(geographic)
        self.period = 360.0 if geographic and 360 - span < 1.5 * step else float(period or 0.0)
        # Nodes are kept as bit patterns, which `.float()` leaves alone.
        self.register_buffer("x_bits", x.view(torch.int64))
        self.register_buffer("y_bits", y.view(torch.int64))
        reach = self.extent()[1] / 10 if lengthscale is None else lengthscale
        self.declare({"nu": nu, "lengthscale": reach, "aspect": aspect}, **options)

    @property
    def x(self) -> Tensor:
        return self.x_bits.view(torch.float64)

    @property
    def y(self) -> Tensor:
        return self.y_bits.view(torch.float64)

    @property
    def locations(self) -> Tensor:
        """(R C, 2): x and y of every node, in the order in which an image (R, C) flattens."""
        return torch.cartesian_prod(self.y, self.x).flip(1)

    @property
    def modes(self) -> Modes:
        return modes_of(self.x, self.y, self.period, self.geographic)

    def sites(self, locations: Tensor) -> Sites:
        return CubicSites(self.modes, locations)

    def extent(self) -> tuple[float, float]:
        """About the length of a cell and that of the grid, in the units of the lengthscale."""
        unit = math.radians(EARTH_RADIUS) if self.geographic else 1.0
        steps = [each.diff().abs() * unit for each in (self.x, self.y)]
        return min(s.median().item() for s in steps), max(s.sum().item() for s in steps)

    def roughness(self) -> Tensor:
        """(M,): aspect λ_x + λ_y / aspect of each mode."""
        in_x, in_y = self.modes.rates.flatten(1)
        return self.aspect * in_x + in_y / self.aspect

    def spectrum(self) -> Tensor:
        """(M,): d."""
        logs = -(self.nu + 1) * (self.lengthscale**2 / (2 * self.nu) * self.roughness()).log1p()
        return len(logs) * logs.clamp(min=-300.0).softmax(0)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if x1.ndim != 2 or x2.ndim != 2:
            raise ValueError("Lattice takes locations of shape (P, 2), without a batch.")
        left, right = (self.sites(each.double()) for each in (x1, x2))
        spectrum = self.spectrum()
        if diag and x1 is x2:
            return left.evaluate(spectrum, power=2)
        pushed = left.matrix() * spectrum
        return (pushed * right.matrix()).sum(1) if diag else right.evaluate(pushed)


def _checked(nodes: Any, name: str, angular: bool) -> Tensor:
    axis = as_constant(nodes, name)
    if axis.ndim != 1 or len(axis) < 2 or not axis.isfinite().all():
        raise ValueError(f"{name} must be two or more finite numbers, got {tuple(axis.shape)}.")
    if angular and not _monotone(axis):  # 350, 355, 0, 5 is one run
        axis = axis - 360 * (axis.diff(prepend=axis[:1]) / 360).round().cumsum(0)
    if not _monotone(axis):
        raise ValueError(f"{name} must rise or fall throughout, with one entry for each line.")
    require_room(len(axis) ** 2, f"an axis of {len(axis):,} nodes", "Cut the grid, or thin it.")
    return axis.clone(memory_format=torch.contiguous_format)


def _monotone(axis: Tensor) -> bool:
    return bool((axis.diff() > 0).all() or (axis.diff() < 0).all())
