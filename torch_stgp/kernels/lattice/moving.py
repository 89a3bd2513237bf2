"""The kernel of a field that travels across its grid at one velocity."""

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Unpack

import torch
from gpytorch.constraints import Positive
from torch import Tensor

from torch_stgp.kernels.lattice.kernel import Lattice
from torch_stgp.kernels.lattice.modes import widths_of
from torch_stgp.kernels.lattice.torus import Ring, Torus
from torch_stgp.kernels.lattice.torus_sites import TorusSites
from torch_stgp.kernels.parameters import Hyperparameter, Options
from torch_stgp.kernels.spatial import EARTH_RADIUS
from torch_stgp.support.layout import is_even
from torch_stgp.support.tensors import as_tensor

_FAST_SIZES = 105**40 * 11 * 13  # its divisors are odd, and have a fast FFT


class WrapAroundWarning(UserWarning):
    """What has left a `MovingLattice` at one edge comes back at the other within the times used."""


class MovingLattice(Lattice):
    """A Matérn-like spatial kernel on an even grid, whose field moves at one velocity.

    With a temporal kernel k_t, the covariance of the signal is

        k(x - x' - velocity (t - t')) k_t(t, t'),

    so k_t says how fast a pattern changes for someone who travels with it. Called by itself, this
    kernel is k. It has the spectrum of a `Lattice`, but on a torus: the grid gets a margin of cells
    without data, and the far side of that joins the opposite edge. It is therefore stationary, with
    a variance of 1. A model costs O(M log M) for each time, and the margin counts as gaps.

    Args:
        x: (C,): the coordinate of each column, rising or falling in even steps.
        y: (R,): the coordinate of each row.
        velocity: (2,): in the units of x and of y, for each unit of time. It is learnt.
        margin: The least number of cells in the margin: one for both axes, or one for x and one for
            y. By default it is a quarter of each side. It should be as wide as the field travels
            while it is remembered. With 0, the edges are joined directly.
        nu: The smoothness, as in `Lattice`.
        lengthscale: How far the kernel reaches. By default a tenth of the grid's longer side.
        aspect: How many times as far it reaches in x as in y.
        geographic: Whether x and y are longitude and latitude in degrees. Lengths are then in km,
            and all cells count as equally wide. Longitudes that go round the Earth get no margin.
        period: The length after which a planar x comes round. It then gets no margin.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.

    Raises:
        ValueError: As `Lattice` does, or if an axis is uneven, or `velocity` or `margin` is not as
            described.

    Warns:
        WrapAroundWarning: When a model is used over so long a time that a pattern crosses the
            margin, and comes back with a correlation above 0.1.

    Examples:
        >>> import torch
        >>> from torch_stgp import SpatialTemporalGP, kernels
        >>> lattice = kernels.MovingLattice(range(16), range(4), velocity=(1.5, 0.0))
        >>> gp = SpatialTemporalGP(lattice, kernels.Exponential(lengthscale=50.0), noise=0.01)
        >>> bump = torch.exp(-((lattice.locations[:, 0] - 4) ** 2) / 4)
        >>> later = gp(lattice.locations, [0], bump[None]).predict(times=[2]).mean
        >>> lattice.locations[later.argmax(), 0].item()
        7.0
    """

    velocity = Hyperparameter()

    def __init__(
        self,
        x: Any,
        y: Any,
        velocity: Any = (0.0, 0.0),
        *,
        margin: int | Sequence[int] | None = None,
        nu: float = 1.0,
        lengthscale: float | None = None,
        aspect: float = 1.0,
        geographic: bool = False,
        period: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        shape: Any = {"nu": nu, "lengthscale": lengthscale, "aspect": aspect}
        super().__init__(x, y, geographic=geographic, period=period, **shape, **options)
        for name, nodes, turn in [("x", self.x, self.period), ("y", self.y, 0.0)]:
            if not is_even(nodes.cpu().numpy(), turn):
                raise ValueError(
                    f"A MovingLattice needs even steps{', all the way round' * bool(turn)}, but "
                    f"{name} has others. Resample the grid, or use a Lattice."
                )
        given = as_tensor(velocity, "velocity")
        if given.shape != (2,) or not given.isfinite().all():
            raise ValueError(f"velocity must be two finite numbers, got {given.tolist()}.")
        self.velocity = given
        self.margin = _margins(margin, [len(self.x), len(self.y)], bool(self.period))

    def declare(self, values: Mapping[str, Any], **options: Any) -> None:
        """With the velocity, which may have either sign."""
        free = Positive(transform=None, inv_transform=None)
        options["constraints"] = {"velocity": free, **(options.get("constraints") or {})}
        inside = options["constraints"]["velocity"].transform(torch.zeros(2, device="cpu"))
        super().declare({**values, "velocity": inside}, **options)

    @property
    def modes(self) -> Torus:  # type: ignore[override]
        unit = math.radians(EARTH_RADIUS) if self.geographic else 1.0
        width = unit * widths_of(self.y, self.geographic).mean().item()
        columns, rows = len(self.x) + self.margin[0], len(self.y) + self.margin[1]
        return Torus(
            Ring(self.x, columns, width, 360.0 * self.geographic), Ring(self.y, rows, unit)
        )

    def sites(self, locations: Tensor) -> TorusSites:
        return TorusSites(self.modes, locations)


def _margins(margin: Any, counts: list[int], joined: bool) -> list[int]:
    """Widened so that each axis has a fast FFT, and an odd length, on which every wave can move."""
    given = [-(-count // 4) for count in counts] if margin is None else margin
    given = [given] * 2 if isinstance(given, Integral) else given
    valid = isinstance(given, Sequence) and len(given) == 2
    if not (valid and all(isinstance(each, Integral) and int(each) >= 0 for each in given)):
        raise ValueError(f"margin must be one or two whole numbers from 0 up, got {margin!r}.")

    def widened(count: int, cells: int) -> int:
        sizes = itertools.count(count + cells)
        return next(size for size in sizes if _FAST_SIZES % size == 0) - count if cells else 0

    return [0 if joined else widened(counts[0], int(given[0])), widened(counts[1], int(given[1]))]
