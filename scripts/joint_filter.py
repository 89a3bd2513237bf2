"""The O(N M³) Kalman filter on all locations at once, with which the paper compares itself.

It is given every saving that does not need the spectral transform: the transition and the
observation act on the temporal axis alone, and the update goes through a Cholesky factor.
"""

import math

import torch
from torch import Tensor

from torch_stgp import SpatialTemporalGP


@torch.no_grad()
def joint_mlm(gp: SpatialTemporalGP, locations: Tensor, times: Tensor, values: Tensor) -> Tensor:
    """The negative log likelihood of a complete grid (N, M), at sorted times, with zero mean."""
    system, spatial = gp.temporal_kernel.state_space(times), gp.spatial_kernel(locations).to_dense()
    h, size, places = system.observation, len(system.observation), len(locations)
    noise = torch.diag(gp.noise.expand(places))
    mean, covariance = (
        values.new_zeros(size, places),
        values.new_zeros(size * places, size * places),
    )
    half, total = (
        torch.empty_like(covariance),
        values.new_tensor(values.numel() * math.log(2 * math.pi)),
    )
    for entry, row in zip(system.uses.tolist(), values, strict=True):
        transition = system.transitions[entry]
        mean = transition @ mean
        torch.mm(transition, covariance.view(size, -1), out=half.view(size, -1))
        torch.matmul(transition, half.view(-1, size, places), out=covariance.view(-1, size, places))
        blocks = covariance.view(size, places, size, places)
        blocks.addcmul_(system.process_noise[entry][:, None, :, None], spatial[:, None])

        cross = (h @ covariance.view(size, -1)).view(places, -1)
        factor = torch.linalg.cholesky(h @ cross.view(places, size, places) + noise)
        gain = torch.linalg.solve_triangular(factor, cross, upper=False)
        innovation = torch.linalg.solve_triangular(factor, (row - h @ mean)[:, None], upper=False)
        mean += (innovation.mT @ gain).view_as(mean)
        covariance.addmm_(gain.mT, gain, alpha=-1)
        total += innovation.square().sum() + 2 * factor.diagonal().log().sum()
    return total / 2
