"""The likelihood of a complete panel whose modes are shared among processes."""

import math
from dataclasses import replace

import torch
import torch.distributed as dist
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.bases.dense import DenseBasis
from torch_stgp.solvers.complete import CompletePanel


def log_prob(whole: CompletePanel, values: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    """(B,), for values (B, N, M). Every rank gets the whole value and the whole gradient."""
    assert isinstance(whole.basis, DenseBasis)
    # Eigenvectors are not unique, so all ranks take those of the first.
    spectrum = torch.cat([whole.eigenvalues[None], whole.basis.vectors])
    dist.broadcast(spectrum, group=group, group_src=0)
    part = spectrum.tensor_split(dist.get_world_size(group), dim=1)[dist.get_rank(group)].clone()
    share = replace(whole, basis=replace(whole.basis, eigenvalues=part[0], vectors=part[1:]))
    constant = whole.noise_log_determinant() + values[0].numel() * math.log(2 * math.pi)
    return -(_shared_sum(share, part[1:], values, group) + constant) / 2


def _shared_sum(
    share: CompletePanel, basis: Tensor, values: Tensor, group: dist.ProcessGroup | None
) -> Tensor:
    """The sum over all modes of zᵀ C⁻¹ z + log det C. `basis` is the share's columns of W."""
    backend, system, d = share.backend, share.system, share.eigenvalues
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
        parts[1] = (parts[1] - (scale * weights**2).sum((0, 1))).sum_to_size(
            share.basis.noise.shape
        )
        return 2 * scale * weights, *parts

    return with_gradient(total, [values, *share.inputs], rule)
