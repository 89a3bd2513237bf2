"""Choose the spatial kernel: learn candidates on some blocks, and krige others with them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_stgp import means
from torch_stgp.kernels import Nugget
from torch_stgp.kernels.anisotropic import Anisotropic
from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.learning import settings
from torch_stgp.learning.calibration import is_clear_gain
from torch_stgp.learning.stations.blocks import Blocks
from torch_stgp.support import progress
from torch_stgp.support.spacing import distance_range
from torch_stgp.training.starts import spread_of


class Shape(NamedTuple):
    nu: float = 0.5
    stretched: bool = False


class _Attempt(NamedTuple):
    shape: Shape
    kernel: Any
    losses: numpy.ndarray  # squared errors of kriging


@dataclass(frozen=True, eq=False)
class Network:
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

    @torch.no_grad()
    def mean(self, values: Tensor, kernel: Any = None) -> means.Constant:
        """A constant and any slope in elevation. With a `kernel`, by generalised least squares."""
        mean = means.Linear(columns=[-1]) if self.elevated else means.Constant()
        mean.scale.fill_(spread_of(values))
        mean.value = values.nanmean()
        if isinstance(mean, means.Linear):
            heights = self.locations[:, -1]
            mean.centre[0], mean.spread[0] = heights.mean(), heights.std()
            design = torch.stack([torch.ones_like(heights), heights - heights.mean()], 1)
            weighted = design
            if kernel is not None:
                matrix = matrix_of(kernel, self.locations)
                weighted = torch.linalg.solve(matrix + 1e-6 * torch.eye(len(matrix)), design)
            levels = (values - values.nanmean(1, keepdim=True)).nanmean(0)
            mean.coefficients = torch.linalg.solve(weighted.mT @ design, weighted.mT @ levels)[1:]
        return mean


def spacing_for(points: Tensor) -> float:
    """How far to move apart stations that share a position.

    Float32 can resolve that, unless it would be a real part of the distance to a neighbour.
    """
    size = points.abs().max().item() or 1.0
    nearest = (distance_range(points) or (size, size))[0]
    return max(1e-9 * size, min(1e-6 * size, 1e-3 * nearest))


def learn_kernel(network: Network, shape: Shape, blocks: Blocks, anomalies: Tensor) -> Any:
    """By the blocks' likelihood, within bounds that keep every matrix far from singular."""
    kernel, values = network.kernel(shape), blocks.of(anomalies)
    learnt = {name: each for name, each in kernel.named_parameters() if each.requires_grad}
    start = parameters_to_vector(learnt.values()).detach()
    moves = {"reach": (-7, 3), "stretch": (-2, 2), "height": (-4, 6), "variance": (-13, 7)}
    limits = [
        moves[name.rpartition("_")[2]] for name, p in learnt.items() for _ in range(p.numel())
    ]

    def loss(move: Any) -> tuple[float, Any]:
        vector_to_parameters(start + torch.from_numpy(move), learnt.values())
        with torch.enable_grad():
            value = 10 * blocks.composite_nll(kernel, network.locations, values)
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


@progress.stage("Choosing the spatial kernel", shares=(0.3, 0.3, 0.2, 0.2))
def choose_kernel(network: Network, learning: Blocks, hidden: Blocks, values: Tensor) -> Any:
    """Smoother while that clearly gains, and then stretched if that does."""
    no_times = values.new_zeros(1)  # the mean is the same at all
    anomalies = values - network.mean(values)(network.locations, no_times).detach()
    cells = hidden.cells(values.shape[1]).numpy()

    @progress.task()
    def attempt(shape: Shape) -> _Attempt:
        kernel = learn_kernel(network, shape, learning, anomalies)
        errors = hidden.kriged(kernel, network.locations, anomalies).errors
        return _Attempt(shape, kernel, errors.square().numpy())

    best = attempt(Shape())
    for nu in (1.5, 2.5):
        if not is_clear_gain((trial := attempt(Shape(nu))).losses, best.losses, cells):
            break
        best = trial
    if network.points.shape[1] > 1 and len(network.points) >= settings.LEAST_TO_STRETCH:
        trial = attempt(best.shape._replace(stretched=True))
        best = trial if is_clear_gain(trial.losses, best.losses, cells) else best
    return best.kernel
