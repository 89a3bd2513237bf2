"""The joint posterior at scattered points (t, x), which need not form a panel.

Each point takes one solve. Its covariance with the data comes from the temporal kernel's closed
form, so unlike other questions this one has a gradient in time.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.inference.smoother import Smoother
from torch_stgp.kernels.by_scale import covariances_by_term
from torch_stgp.solvers.complete import chunks

_MOST_POINTS = 1024  # at a time, since their spatial covariance is one matrix


class _Points(NamedTuple):
    mean: Tensor  # (P,)
    spatial: Tensor  # (J, P, P): each term's prior covariance in space
    cross: Tensor  # (P, N M): the covariance with the data
    solved: Tensor  # (P, N M): Σ_oo⁻¹ times that


def _solve(smoother: Smoother, times: Tensor, locations: Tensor) -> _Points:
    prior, panel, observed = smoother.prior, smoother.panel, smoother.observed
    count, stations = len(times), panel.shape[1]
    basis, followed = panel.basis.in_frame, locations
    if panel.basis.moves:
        prior.check_span(panel.basis, torch.cat([smoother.times.double(), times.detach()]))
        followed = prior.space.followed(locations, times - smoother.times[0])
    loadings = basis.loadings(followed).with_stations()
    units = torch.nn.functional.pad(torch.diag(torch.ones_like(times.detach())), (stations, 0))
    spatial = torch.stack([each(units) for each in basis.term_products(panel.weighting, loadings)])
    temporal = prior.time(covariances_by_term, times[:, None], smoother.times.flatten().double())
    cross = torch.einsum("jpn,jpm->pnm", temporal, spatial[..., :stations])
    cross = observed.with_zeros(panel.basis.from_frame(cross))
    mean = cross.flatten(1) @ smoother.weights(to_predict=True).flatten()
    if (level := prior.mean_at(locations, times)) is not None:
        mean = mean + level.diagonal()
    solved = observed.weights(cross, to_predict=True).reshape(count, -1)
    return _Points(mean, spatial[..., stations:], cross.flatten(1), solved)


def joint(smoother: Smoother, times: Tensor, locations: Tensor) -> tuple[Tensor, Tensor]:
    """The means (G, P) and covariances (G, P, P) of mean + f in G sets of P points.

    `times` are (G, P) and `locations` (G, P, D). The smoother must hold one panel.
    """
    (sets, size), means, covariances = times.shape, [], []
    cells = max(smoother.values.numel(), 2**23 // _MOST_POINTS)
    for chunk in chunks(sets, size * cells, times.device):
        own = times[chunk]
        found = _solve(smoother, own.flatten(), locations[chunk].flatten(0, 1))
        spatial = found.spatial.unflatten(2, own.shape).unflatten(1, own.shape)
        within = spatial.diagonal(dim1=1, dim2=3).movedim(-1, 1)  # (J, G, P, P)
        prior = (
            within * smoother.prior.time(covariances_by_term, own[:, :, None], own[:, None, :])
        ).sum(0)
        cross, solved = (each.unflatten(0, own.shape) for each in found[2:])
        covariance = prior - cross @ solved.mT
        means.append(found.mean.view(own.shape))
        covariances.append((covariance + covariance.mT) / 2)
    return torch.cat(means), torch.cat(covariances)
