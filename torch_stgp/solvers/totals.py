"""The variance of K weighted sums of f over query times and locations, with weights (K, N*, M*)."""

import torch
from torch import Tensor

from torch_stgp.kalman.interface import Backend
from torch_stgp.kernels.state_space import Weighting
from torch_stgp.solvers.bases import Basis, Loadings
from torch_stgp.solvers.by_scale import carry
from torch_stgp.solvers.complete import chunks
from torch_stgp.solvers.observed import Observed
from torch_stgp.solvers.temporal import Timeline, multiply


def _at_steps(timeline: Timeline, weights: Tensor) -> Tensor:
    table = weights.new_zeros(len(weights), len(timeline.system.uses), weights.shape[2])
    return table.index_add(1, timeline.query, weights)


def prior_variances(
    backend: Backend,
    basis: Basis,
    weighting: Weighting | None,
    timeline: Timeline,
    loadings: Loadings,
    weights: Tensor,
    windows: int = 1,
) -> Tensor:
    """(K windows,). A dense basis takes the kernel's matrix of the M* locations."""
    weights, loadings = loadings.weights_in_frame(weights)
    terms = list(
        zip(timeline.system.by_term(), basis.term_products(weighting, loadings), strict=True)
    )
    width, totals = max(weights.shape[2], len(basis.eigenvalues)), []
    for chunk in chunks(len(weights), len(timeline.system.uses) * width, weights.device):
        table = _at_steps(timeline, weights[chunk])
        forms = (multiply(backend, system, table) * in_space(table) for system, in_space in terms)
        totals.append(
            torch.stack([each.reshape(len(table) * windows, -1).sum(1) for each in forms]).sum(0)
        )
    return torch.cat(totals)


def with_data(
    observed: Observed, timeline: Timeline, loadings: Loadings, weights: Tensor
) -> Tensor:
    """(K, N, M): the covariance of each sum with the data, and zeros in their gaps."""
    panel, steps = observed.panel, torch.arange(len(timeline.system.uses), device=weights.device)
    back = timeline._replace(data=steps, query=timeline.data)
    gathered = _at_steps(timeline, loadings.gather(weights)) / panel.basis.noise
    covariances = carry(panel.in_frame, back, gathered) * panel.basis.noise
    return observed.with_zeros(panel.basis.from_frame(covariances))


def explained(
    observed: Observed, timeline: Timeline, loadings: Loadings, weights: Tensor
) -> Tensor:
    """(K,): bᵀ Σ_oo⁻¹ b, for the covariance b of each sum with the data. It takes a solve each."""
    cells = len(timeline.system.uses) * max(observed.panel.shape[1], weights.shape[2])
    parts = (weights[chunk] for chunk in chunks(len(weights), cells, weights.device))
    return torch.cat(
        [observed.quadratic(with_data(observed, timeline, loadings, p)) for p in parts]
    )
