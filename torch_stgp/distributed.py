"""One large panel on several processes, each filtering its share of the modes."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_stgp.inference.inputs import require_shared_times
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers import sharded
from torch_stgp.support.entry import entry_point

__all__ = ["log_prob"]


@entry_point
def log_prob(
    gp: SpatialTemporalGP,
    locations: Any,
    times: Any,
    values: Any,
    group: dist.ProcessGroup | None = None,
) -> Tensor:
    """The log marginal likelihood of a complete panel, with its modes shared among processes.

    Every rank passes the same model and data, and gets the whole value and the whole gradient.
    All must call `backward`, or none.

    Args:
        gp: The model.
        locations: (M, D).
        times: (N,).
        values: (..., N, M), without gaps.
        group: The ranks that share the work. By default all do.

    Returns:
        (...): the same as `gp.log_prob`.

    Raises:
        ValueError: If there is no process group, the panel has gaps, the model has a lattice, the
            ranks outnumber the locations, or they hold different data or parameters.
    """
    if not dist.is_initialized():
        raise ValueError("There is no process group. Call torch.distributed.init_process_group.")
    prior = prior_of(gp)
    prior.space.check_sharding()
    data = prior.admit(locations, times, values)
    require_shared_times(data, "Sharing the modes")
    ranks = dist.get_world_size(group)
    if not data.complete:
        raise ValueError(
            "values has NaN, but ranks can only share a complete grid of times and locations."
        )
    if ranks > len(data.locations):
        raise ValueError(f"{ranks} ranks cannot share {len(data.locations)} locations.")
    centred, times = prior.centre(data.locations, data.times, data.values), data.times
    if nodes := prior.space.nodes(data.locations):
        centred = nodes.spread(centred)
    if (times.diff() < 0).any():
        times, order = times.sort(stable=True)
        centred = centred[:, order]
    _require_agreement([data.locations, times.diff(), centred, *gp.parameters()], group)

    total = sharded.log_prob(prior.panel(data.locations, times, prior.noise), centred, group)
    return data.as_likelihood(total)


def _require_agreement(tensors: list[Tensor], group: dist.ProcessGroup | None) -> None:
    marks = torch.stack([torch.linalg.vector_norm(each.detach().double()) for each in tensors])
    extremes = torch.stack([marks, -marks])
    dist.all_reduce(extremes, dist.ReduceOp.MAX, group)
    if not torch.allclose(extremes[0], -extremes[1], rtol=1e-9, atol=0.0):
        raise ValueError("The ranks hold different data or parameters; all must pass the same.")
