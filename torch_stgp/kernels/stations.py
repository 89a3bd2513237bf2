"""What makes a location one of a model's stations, and a kernel that remembers its own."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torch_stgp.kernels.spatial import equal_rows, matrix_of

_DRIFT = 1e-12  # relative: what averaging a constant over many steps of training can add


def station_of(points: Tensor, stations: Tensor) -> Tensor:
    """(P,): for each of `points` (P, D) its index among `stations` (M, D), or -1.

    A point is a station if they are equal, or if one is the other rounded to float32.
    """
    if points.shape[1] != stations.shape[1]:
        raise ValueError(
            f"locations must have {stations.shape[1]} columns, as the model's stations do, but "
            f"have {points.shape[1]}."
        )
    points, stations, none = points.detach().double(), stations.detach().double(), len(stations)
    rows, columns = equal_rows(points.float(), stations.float()).nonzero().unbind(1)
    point, station = points[rows], stations[columns]

    def near(one: Tensor, other: Tensor) -> Tensor:
        return ((one - other).abs() <= _DRIFT * other.abs()).all(1)

    # Exact matches rank before rounded ones, and those before none.
    rounded = near(point, station.float()) | near(station, point.float())
    ranks = columns.where(near(point, station), (none + columns).where(rounded, 2 * none))
    best = torch.full((len(points),), 2 * none, device=points.device)
    best.scatter_reduce_(0, rows, ranks, "amin")
    return (best % none).where(best < 2 * none, -1)


def moved_to(points: Tensor, stations: Tensor, found: Tensor) -> Tensor:
    """`points`, with those `found` among `stations` exactly there. Their gradient is kept."""
    exact = stations.detach()[found].to(points).where(found[:, None] >= 0, points.detach())
    return exact + (
        points - points.detach()
    )  # this saves no tensor, so serves many backward passes


def snapped(points: Tensor, stations: Tensor) -> Tensor:
    """`points` (P, D), with any rounding undone for those that are `stations`."""
    if torch.equal(points, stations):
        return points
    return moved_to(points, stations, station_of(points, stations))


def repeats(points: Tensor) -> Tensor:
    """(P,): how many earlier rows of `points` (P, D) equal each."""
    groups, order = points.detach().unique(dim=0, return_inverse=True)[1].sort(stable=True)
    ranks = torch.arange(len(groups), device=points.device) - torch.searchsorted(groups, groups)
    return torch.empty_like(ranks).index_copy_(0, order, ranks)


def moved_apart(points: Tensor, spacing: float) -> Tensor:
    """Move each repeat of a point by `spacing` more, so that a nugget can tell them apart."""
    return points + spacing * repeats(points)[:, None].to(points)


class KeepsDigits:
    """Lets a module's own buffers stay in float64 under `.float()`."""

    def _apply(self: Any, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        exact = dict(self.named_buffers(recurse=False))
        torch.nn.Module._apply(self, fn, recurse)
        for name in self.exact_buffers or exact:
            if exact[name].dtype == torch.float64 != (now := getattr(self, name)).dtype:
                setattr(self, name, exact[name].to(now.device))
        return self

    exact_buffers: tuple[str, ...] = ()  # all, if none is named


class Anchored(KeepsDigits, gpytorch.kernels.Kernel):
    """`base_kernel`, tied to the stations at `locations` (M, D) on which a model was learnt.

    `ByScale` weighs the modes of a set of stations, so its weights mean nothing for another set.
    Under an anchored kernel, stations that the data lack count as gaps. New ones join them, and
    shares stay those of the variance of the model's own stations. A noise (M,) is that of these
    stations, and any other place has their median.

    Attributes:
        spacing: How far stations that shared a position were `moved_apart`, if any did.
        series: If the locations are only the numbers of a panel's columns, how many those were.
    """

    locations: Tensor
    anchored, spacing, series, exact_buffers = True, 0.0, 0, ("locations",)

    def __init__(self, base_kernel: gpytorch.kernels.Kernel, locations: Tensor) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.register_buffer("locations", locations.detach().double().clone())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return self.base_kernel(x1, x2, diag=True).to_dense()
        return matrix_of(self.base_kernel, x1, x2)

    def identified(self, points: Tensor) -> Tensor:
        """`snapped` to the stations. The repeats of a point are those that shared its position."""
        points = snapped(points, self.locations)
        if not self.spacing:
            return points
        found = station_of(moved_apart(points, self.spacing), self.locations)
        return moved_to(points, self.locations, found)
