"""Choose the spatial kernel: learn candidates on some snapshots, and krige others with them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gpytorch
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_stgp.kernels import Nugget
from torch_stgp.kernels.anisotropic import Anisotropic
from torch_stgp.learning.stations.blocks import Snapshots
from torch_stgp.support.spacing import distance_range

_LEAST_TO_STRETCH = 15  # stations: with fewer, a direction only fits the quirks of a few pairs


class Shape(NamedTuple):
    nu: float = 0.5
    stretched: bool = False


@dataclass(frozen=True, eq=False)
class Sites:
    """Locations (M, D), with an elevation as their last column if `elevated`."""

    locations: Tensor
    geographic: bool
    elevated: bool

    @property
    def points(self) -> Tensor:
        return self.locations[:, :-1] if self.elevated else self.locations

    @cached_property
    def distances(self) -> tuple[float, float]:
        return distance_range(self.points) or (1.0, 1.0)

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
        """At its starting values."""
        reach = 2 * self.distances[1] / (2 * shape.nu)
        height = 10 * self.locations[:, -1].std().item() if self.elevated else None
        fixed = () if shape.stretched else ("stretch",)
        smooth = Anisotropic(self.frame(), nu=shape.nu, reach=reach, height=height, fixed=fixed)
        return smooth + Nugget(variance=0.05)


def learn_kernel(sites: Sites, shape: Shape, snapshots: Snapshots, anomalies: Tensor) -> Any:
    """By the snapshots' likelihood, within bounds that keep every matrix far from singular."""
    kernel, blocks = sites.kernel(shape), snapshots.blocks(anomalies)
    learnt = {name: each for name, each in kernel.named_parameters() if each.requires_grad}
    start = parameters_to_vector(learnt.values()).detach()
    moves = {"reach": (-7, 3), "stretch": (-2, 2), "height": (-4, 6), "variance": (-13, 7)}
    limits = [
        moves[name.rpartition("_")[2]] for name, p in learnt.items() for _ in range(p.numel())
    ]

    def loss(move: Any) -> tuple[float, Any]:
        vector_to_parameters(start + torch.from_numpy(move), learnt.values())
        with torch.enable_grad():
            value = 10 * snapshots.loss(kernel, sites.locations, blocks)
            slopes = torch.autograd.grad(value, list(learnt.values()), materialize_grads=True)
        return value.item(), parameters_to_vector(slopes).numpy()

    options = {"maxfun": 40, "ftol": 1e-5, "gtol": 3e-3}
    best = scipy.optimize.minimize(
        loss, 0 * start.numpy(), jac=True, bounds=limits, options=options
    )
    vector_to_parameters(start + torch.from_numpy(best.x), learnt.values())
    for each in learnt.values():
        each.data = each.data.clone()  # no longer views of one vector
    return kernel


def choose_kernel(
    sites: Sites, learning: Snapshots, hidden: Snapshots, anomalies: Tensor
) -> gpytorch.kernels.Kernel:
    """Smoother while that clearly gains, and then stretched if that does."""

    def attempt(shape: Shape) -> tuple[float, Shape, Any]:
        kernel = learn_kernel(sites, shape, learning, anomalies)
        errors = hidden.kriged(kernel, sites.locations, anomalies).errors
        return errors.square().mean().item(), shape, kernel

    best = attempt(Shape())
    for nu in (1.5, 2.5):
        if not (trial := attempt(Shape(nu)))[0] < hidden.clear_gain * best[0]:
            break
        best = trial
    if sites.points.shape[1] > 1 and len(sites.points) >= _LEAST_TO_STRETCH:
        trial = attempt(best[1]._replace(stretched=True))
        best = trial if trial[0] < hidden.clear_gain * best[0] else best
    return best[2]
