"""One large panel on several processes, each filtering its share of the modes."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_stgp.model import SpatialTemporalGP
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.complete import CompletePanel

__all__ = ["log_prob"]


@torch.compiler.disable
def log_prob(
    gp: SpatialTemporalGP,
    locations: Any,
    times: Any,
    values: Any,
    group: dist.ProcessGroup | None = None,
) -> Tensor:
    """`gp.log_prob` for a complete panel, shared among the ranks of `group`.

    Every rank passes the same model and data, and gets the whole value and the whole gradient.
    All must call `backward`, or none.
    """
    if not dist.is_initialized():
        raise ValueError("There is no process group. Call torch.distributed.init_process_group.")
    prior, data = gp._prepare(locations, times, values)
    rank, ranks = dist.get_rank(group), dist.get_world_size(group)
    if not data.complete:
        raise ValueError(
            "values has NaN, but ranks can only share a complete grid of times and locations."
        )
    if ranks > len(data.locations):
        raise ValueError(f"{ranks} ranks cannot share {len(data.locations)} locations.")
    centred, times = prior.centre(data.locations, data.times, data.values), data.times
    if (times.diff() < 0).any():
        times, order = times.sort(stable=True)
        centred = centred[:, order]
    _require_agreement([data.locations, times.diff(), centred, *prior.tensors()], group)

    whole = prior.panel(data.locations, times, prior.noise)
    # Eigenvectors are not unique, so all ranks take those of the first.
    spectrum = torch.cat([whole.eigenvalues[None], whole.basis])
    dist.broadcast(spectrum, group=group, group_src=0)
    share = spectrum.tensor_split(ranks, dim=1)[rank].clone()
    panel = CompletePanel(
        whole.backend, whole.spatial, whole.noise, whole.system, share[0], share[1:]
    )

    constant = whole.noise_log_determinant() + centred[0].numel() * math.log(2 * math.pi)
    total = -(_shared_sum(panel, centred, group) + constant) / 2
    return total.reshape(data.batch_shape).to(data.dtype)


def _require_agreement(tensors: list[Tensor], group: dist.ProcessGroup | None) -> None:
    marks = torch.stack([torch.linalg.vector_norm(each.detach().double()) for each in tensors])
    extremes = torch.stack([marks, -marks])
    dist.all_reduce(extremes, dist.ReduceOp.MAX, group)
    if not torch.allclose(extremes[0], -extremes[1], rtol=1e-9, atol=0.0):
        raise ValueError("The ranks hold different data or parameters; all must pass the same.")


def _shared_sum(share: CompletePanel, values: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    """The sum over all modes of zᵀ C⁻¹ z + log det C. `share` has only some columns of W."""
    backend, system, d, basis = share.backend, share.system, share.eigenvalues, share.basis
    with torch.no_grad():
        z = values @ basis
        log_determinants, quadratics, _ = backend.filter(share.filters, z)
        total = quadratics.sum(1) + log_determinants.sum()
        dist.all_reduce(total, group=group)

    def rule(upstream: Tensor) -> Gradients:
        solution, scale = share.solve_rotated(z), upstream[:, None, None]
        weights = solution @ basis.mT  # summed over ranks, Σ⁻¹ Y
        dist.all_reduce(weights, group=group)
        tables, traces = backend.log_determinant_gradient(
            share.filters, upstream.sum().expand_as(d)
        )
        form, smoothed = backend.square_gradient(system, solution, upstream[:, None] * d)
        smoothed = (scale * smoothed).flatten(0, 1)
        slopes = upstream.sum() * traces
        spatial = basis @ (slopes[:, None] * basis.mT - smoothed.mT @ weights.flatten(0, 1))
        parts = [spatial, -(basis**2) @ (slopes * d), tables[0] - form[0], tables[1] - form[1]]
        for part in parts:
            dist.all_reduce(part, group=group)
        parts[1] = (parts[1] - (scale * weights**2).sum((0, 1))).sum_to_size(share.noise.shape)
        return 2 * scale * weights, *parts

    return with_gradient(total, [values, *share.inputs], rule)
