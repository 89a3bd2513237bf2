"""The variance that a complete panel explains at query points, and its gradient."""

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.temporal import Timeline

# Closer eigenvalues than this, relatively, take the derivative in place of a divided difference.
# Either is then right to about 1e-10.
_MEETING = 1e-5


def explained(panel: CompletePanel, timeline: Timeline, cross: Tensor, joint: bool) -> Tensor:
    """The prior minus the posterior variance, given k_s(training, query) as `cross` (M, M*).

    With c = Wᵀ cross and R[t, i] = κᵀ C[i]⁻¹ κ, this is R c², of shape (N*, M*). If `joint`, there
    is one query time and it is the matrix cᵀ diag(R) c.
    """
    d, basis, filters = panel.eigenvalues, panel.basis, timeline.filters(panel.eigenvalues)
    c = basis.mT @ cross.detach()
    reduction = panel.diagonal("explained", filters)[timeline.query]

    def rule(upstream: Tensor) -> Gradients:
        if joint:
            pushed = c @ (upstream + upstream.mT) / 2
            weights = (pushed * c).sum(1)[None]
        else:
            weights = upstream @ (c**2).mT

        def pull(table: Tensor) -> Tensor:
            return table.mT * pushed if joint else c * (table.mT @ upstream)

        # R changes appreciably once d reaches 1 / (the largest eigenvalue of Kt), or later.
        onset = 1 / (panel.shape[0] * _variance_bound(timeline))
        pulled = pull(reduction)
        slopes = panel.diagonal("explained_slope", filters)[timeline.query]
        inner = _divided_differences(d, onset, pulled @ c.mT, pull(slopes) @ c.mT)
        in_cross, in_spatial = 2 * basis @ pulled, basis @ inner @ basis.mT
        # Changing the units of one station changes nothing, which gives the gradient in its noise.
        stretch = (in_spatial * panel.spatial).sum(1) + (in_cross * cross).sum(1) / 2
        in_noise = -(stretch / panel.noise).sum_to_size(panel.noise.shape)
        return in_cross, in_spatial, in_noise, *_table_gradient(panel, timeline, weights, onset)

    value = c.mT @ (reduction.mT * c) if joint else reduction @ c**2
    return with_gradient(value, [cross, panel.spatial, panel.noise, *timeline.system[:2]], rule)


def _variance_bound(timeline: Timeline) -> Tensor:
    """The size of the kernel's variance: the most that any step's noise adds to the output."""
    h = timeline.system.observation
    return (
        (timeline.system.process_noise @ h @ h).max().clamp(min=torch.finfo(h.dtype).tiny ** 0.25)
    )


def _divided_differences(d: Tensor, onset: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """(values[i, j] - values[j, i]) / (d[i] - d[j]), and its limit where eigenvalues meet."""
    gaps = d[:, None] - d
    meeting = gaps.abs() <= _MEETING * (d[:, None].abs() + d.abs() + onset)
    return torch.where(meeting, (slopes + slopes.mT) / 2, (values - values.mT) / gaps)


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
