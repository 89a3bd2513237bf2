"""The variance that a complete panel explains at query points, and its gradient."""

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.bases import Loadings
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.temporal import Timeline


def explained(panel: CompletePanel, timeline: Timeline, loadings: Loadings, joint: bool) -> Tensor:
    """The prior minus the posterior variance.

    With the loadings c and R[t, i] = κᵀ C[i]⁻¹ κ, this is R c², of shape (N*, M*). If `joint`,
    there is one query time and it is the matrix cᵀ diag(R) c.
    """
    filters = timeline.filters(panel.eigenvalues)
    reduction = panel.diagonal("explained", filters)[timeline.query]

    def rule(upstream: Tensor) -> Gradients:
        # R changes appreciably once d reaches 1 / (the largest eigenvalue of Kt), or later.
        onset = 1 / (panel.shape[0] * _variance_bound(timeline))
        slopes = panel.diagonal("explained_slope", filters)[timeline.query]
        weights, in_space = loadings.squares_gradient(reduction, slopes, onset, joint, upstream)
        return *in_space, *_table_gradient(panel, timeline, weights, onset)

    inputs = [*loadings.inputs, *panel.basis.inputs, *timeline.system[:2]]
    return with_gradient(loadings.combine_squares(reduction, joint), inputs, rule)


def _variance_bound(timeline: Timeline) -> Tensor:
    """The size of the kernel's variance: the most that any step's noise adds to the output."""
    h = timeline.system.observation
    return (
        (timeline.system.process_noise @ h @ h).max().clamp(min=torch.finfo(h.dtype).tiny ** 0.25)
    )


def _table_gradient(
    panel: CompletePanel, timeline: Timeline, weights: Tensor, onset: Tensor
) -> Gradients:
    """The gradient of the sum of weights * R, by way of R = (V(0) - V(d)) / d.

    V is the smoothed variance, whose adjoint the back ends have. The quotient is harmless here:
    each weight carries c², which is at most d k_s(x, x), and d is kept away from zero by an amount
    that changes R by a part in 1e9.
    """
    d = torch.where(panel.eigenvalues.abs() < 1e-9 * onset, 1e-9 * onset, panel.eigenvalues)
    scaled = weights / d
    direction = d.new_zeros(len(timeline.system.uses), len(d) + 1)
    direction.index_add_(0, timeline.query, torch.cat([-scaled, scaled.sum(1, keepdim=True)], 1))
    d = torch.cat([d, d.new_zeros(1)])
    filters = timeline.filters(d)
    return panel.backend.log_determinant_gradient(filters, torch.ones_like(d), direction)[0]
