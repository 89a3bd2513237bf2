"""The prior at query points, and its covariance with the data, whether or not terms have weights.

A term with the weights g has the spatial kernel g(0) k_s + cᵀ diag((g(d) - g(0)) / d) c, for the
loadings c. Its covariance with the stations has the loadings g(d) c.
"""

import torch
from torch import Tensor

from torch_stgp.kernels.state_space import Weighting
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.bases import Basis, Loadings
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.spectral import covariance_root
from torch_stgp.solvers.temporal import Root, Timeline


def prior_variances(
    basis: Basis, weighting: Weighting | None, loadings: Loadings, variances: Tensor, joint: bool
) -> Tensor:
    """(N*, M*), from the terms' `variances` (N*, J) in time. If `joint`, one matrix for N* = 1."""
    if weighting is None:
        return variances * loadings.prior(joint)
    d = basis.eigenvalues.clamp(min=weighting.onset)[:, None]  # below it, the excess is zero
    excess = (weighting.values - weighting.floor) / d
    table = variances @ excess.mT

    def rule(upstream: Tensor) -> Gradients:
        slopes = variances @ ((weighting.slopes - excess) / d).mT
        in_table, in_space = loadings.squares_gradient(
            table, slopes, weighting.onset, joint, upstream
        )
        return in_table, *in_space

    added = loadings.combine_squares(table.detach(), joint)
    added = with_gradient(added, [table, *loadings.inputs, *basis.inputs], rule)
    return (variances @ weighting.floor)[:, None] * loadings.prior(joint) + added


def term_matrices(basis: Basis, weighting: Weighting | None, loadings: Loadings) -> list[Tensor]:
    """The spatial covariance (M*, M*) of each term."""
    if weighting is None:
        return [loadings.prior(joint=True)]
    choices = torch.diag(torch.ones_like(weighting.floor))[:, None]
    return [prior_variances(basis, weighting, loadings, one, True) for one in choices]


def dense_root(matrix: Tensor) -> Root:
    root = covariance_root(matrix)
    return Root(len(root), lambda white: white @ root)


def carry(panel: CompletePanel, timeline: Timeline, weights: Tensor) -> Tensor:
    """Take weights (B, N, M) of the stations to the query times, for `Loadings.interpolate`."""
    weights, panel = panel.basis.to_frame(weights), panel.in_frame
    backend, basis, system, weighting = panel.backend, panel.basis, timeline.system, panel.weighting
    if weighting is None:
        return timeline.carry(backend, weights)
    with torch.no_grad():
        right = timeline.spread(panel.rotate(weights * basis.noise))
        value = basis.rotate_back(backend.multiply(system, right)[:, timeline.query])

    def rule(upstream: Tensor) -> Gradients:
        left = torch.zeros_like(right).index_add_(1, timeline.query, panel.rotate(upstream))
        pulled = basis.rotate_back(backend.multiply(system, left)[:, timeline.data])
        # Less its constant, g is exactly zero for the tiny eigenvalues that must not divide it.
        bends = (
            system.weighted(weighting.values - weighting.floor),
            system.weighted(weighting.slopes),
        )
        gradient = basis.gradient()
        for one, other in [(left, right), (right, left)]:
            gradient.add_function_form(one / 2, *(backend.multiply(each, other) for each in bends))
        in_roots = (weights * pulled).sum((0, 1)) - (upstream * value).sum((0, 1)) / basis.noise
        in_noise = in_roots.sum_to_size(basis.noise.shape) / 2
        in_system = backend.multiply_gradient(system, left, right)
        return pulled * basis.noise, in_noise, *gradient.finish(), *in_system

    return with_gradient(value, [weights, basis.noise, *basis.inputs, *system.inputs], rule)
