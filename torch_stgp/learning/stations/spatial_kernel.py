"""Choose the spatial kernel: learn candidates on some blocks, and krige others with them."""

from typing import Any, NamedTuple

import numpy
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_stgp.learning import settings
from torch_stgp.learning.calibration import is_clear_gain
from torch_stgp.learning.stations.blocks import Blocks
from torch_stgp.learning.stations.network import Network, Shape
from torch_stgp.learning.stations.usual import steps_of
from torch_stgp.support import progress
from torch_stgp.support.spacing import distance_range

# How far each kind of parameter may move from its start, in its logarithm.
_MOVES = {
    "reach": (-7, 3),
    "stretch": (-2, 2),
    "height": (-4, 6),
    "lengthscale": (-4, 4),
    "variance": (-13, 7),
}


class Attempt(NamedTuple):
    shape: Shape
    kernel: Any
    losses: numpy.ndarray  # squared errors of kriging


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
    limits = [
        _MOVES[name.rpartition("_")[2]] for name, p in learnt.items() for _ in range(p.numel())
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


def _telling(anomalies: Tensor) -> Tensor:
    """The anomalies, or their steps if they drift so slowly that chance sets their likeness."""
    own = anomalies - anomalies.nanmean(1, keepdim=True)
    own = own - own.nanmean(0)
    # For an autoregression, about so many of its rows are independent.
    rows = len(own) * steps_of(own).square().nanmean() / (4 * own.square().nanmean())
    slow = rows < min(settings.LEAST_INDEPENDENT_ROWS, 0.05 * len(own))
    return steps_of(anomalies).nan_to_num(0.0) if slow else anomalies


@progress.stage("Choosing the spatial kernel", shares=(0.3, 0.3, 0.2, 0.2))
def choose_kernel(network: Network, learning: Blocks, hidden: Blocks, anomalies: Tensor) -> Attempt:
    """Smoother while that clearly gains, and then stretched if that does.

    With coordinates and a graph, the graph must clearly beat them, and their blend the better one.
    """
    cells, anomalies = hidden.cells(anomalies.shape[1]).numpy(), _telling(anomalies)

    @progress.task()
    def attempt(shape: Shape) -> Attempt:
        kernel = learn_kernel(network, shape, learning, anomalies)
        errors = hidden.kriged(kernel, network.locations, anomalies).errors
        return Attempt(shape, kernel, errors.square().numpy())

    def better(best: Attempt, trial: Attempt) -> Attempt:
        return trial if is_clear_gain(trial.losses, best.losses, cells) else best

    def smoothest(shapes: list[Shape]) -> Attempt:
        best = attempt(shapes[0])
        for shape in shapes[1:]:
            if (best := better(best, attempt(shape))).shape != shape:
                break
        return best

    if not network.related:
        return attempt(network.plainest)
    on_graph = network.graph and smoothest([Shape(None, False, nu) for nu in (0.5, 1.5, 2.5)])
    if on_graph and not network.placed:
        return on_graph
    best = smoothest([Shape(nu) for nu in (0.5, 1.5, 2.5)])
    if network.points.shape[1] > 1 and len(network.points) >= settings.LEAST_TO_STRETCH:
        best = better(best, attempt(best.shape._replace(stretched=True)))
    if not on_graph:
        return best
    blend = attempt(best.shape._replace(graph_nu=on_graph.shape.graph_nu))
    return better(better(best, on_graph), blend)
