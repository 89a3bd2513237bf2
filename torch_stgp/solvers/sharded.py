"""The likelihood of a complete panel whose modes are shared among processes."""

import math
from dataclasses import replace
from typing import cast

import torch
import torch.distributed as dist
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.bases.dense import DenseBasis, divided_differences
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.spectral import Spectrum


def log_prob(whole: CompletePanel, values: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    """(B,), for values (B, N, M). Every rank gets the whole value and the whole gradient."""
    dense = cast(DenseBasis, whole.basis)
    # Eigenvectors are not unique, so all ranks take those of the first.
    spectrum = torch.cat([whole.eigenvalues[None], dense.vectors])
    dist.broadcast(spectrum, group=group, group_src=0)
    d, vectors = spectrum[0], spectrum[1:]
    shares = torch.arange(len(d), device=d.device).tensor_split(dist.get_world_size(group))
    own = shares[dist.get_rank(group)]
    basis = replace(dense, eigenvalues=d[own], vectors=vectors[:, own])
    share, weighting = replace(whole, basis=basis), whole.weighting
    if weighting is not None:
        mine = weighting._replace(values=weighting.values[own], slopes=weighting.slopes[own])
        share = replace(share, system=share.system.weighted(mine.values), weighting=mine)
    with torch.no_grad():
        z = basis.rotate(values)
        log_determinants, quadratics = share.backend.filter(share.filters, z)
        total = quadratics.sum(1) + log_determinants.sum()
        dist.all_reduce(total, group=group)

    def rule(upstream: Tensor) -> Gradients:
        solution, scale = share.solve_rotated(z), upstream[:, None, None]
        weights = basis.rotate_back(solution)  # summed over ranks, Σ⁻¹ Y
        dist.all_reduce(weights, group=group)
        parts = _own_gradient(share, own, Spectrum(d, vectors), solution, weights, upstream)
        for part in parts:
            dist.all_reduce(part, group=group)
        parts[1] = (parts[1] - (scale * weights**2).sum((0, 1))).sum_to_size(basis.noise.shape)
        return 2 * scale * weights, *parts

    constant = whole.noise_log_determinant() + values[0].numel() * math.log(2 * math.pi)
    return -(with_gradient(total, [values, *whole.inputs], rule) + constant) / 2


def _own_gradient(
    share: CompletePanel,
    own: Tensor,
    whole: Spectrum,
    solution: Tensor,
    weights: Tensor,
    upstream: Tensor,
) -> list[Tensor]:
    """What the modes `own` add to the gradient of the sum of zᵀ C⁻¹ z + log det C."""
    backend, system, d, weighting = share.backend, share.system, share.eigenvalues, share.weighting
    basis, scale = whole.vectors[:, own], upstream[:, None, None]
    tables, traces = backend.log_determinant_gradient(share.filters, upstream.sum().expand_as(d))
    form, smoothed = backend.square_gradient(system, solution, upstream[:, None] * d)
    in_system = [table - other for table, other in zip(tables, form, strict=True)]
    smoothed, slopes = (scale * smoothed).flatten(0, 1), upstream.sum() * traces
    if weighting is None:
        spatial = basis @ (slopes[:, None] * basis.mT - smoothed.mT @ weights.flatten(0, 1))
        return [spatial, -(basis**2) @ (slopes * d), *in_system]

    # As `Gradient.add_squares`, from the rows of the divided differences that this rank has.
    others = ((weights * share.basis.noise) @ whole.vectors).flatten(0, 1)
    bent = (scale * backend.multiply(share.slope_system(weighting), solution)).flatten(0, 1)
    rows = d.new_zeros(2, *whole.vectors.shape)
    rows[:, own] = torch.stack([(smoothed * d).mT @ others, bent.mT @ others])
    inner = -divided_differences(whole.eigenvalues, 0.0, *rows)
    inner[own, own] += slopes + (tables[2] * weighting.slopes).sum(1)
    pushed = whole.vectors @ inner
    in_noise = -((pushed * whole.eigenvalues + whole.vectors @ rows[0].mT) * whole.vectors).sum(1)
    in_system[2] = d.new_zeros(len(inner), len(system.terms)).index_copy_(0, own, in_system[2])
    return [pushed @ whole.vectors.mT, in_noise, *in_system]
