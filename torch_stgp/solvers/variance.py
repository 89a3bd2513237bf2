"""The variance that a complete panel explains at query points, and its gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_stgp.kalman.interface import Filters
from torch_stgp.kernels.state_space import StateSpace, Weighting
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
        onset = 1 / (panel.shape[0] * variance_bound(timeline.system))
        slopes, flat_below = panel.diagonal("explained_slope", filters), onset
        if panel.weighting is not None:
            slopes += _slopes_through_weights(panel, panel.weighting, filters)
            flat_below = torch.minimum(onset, panel.weighting.onset)
        weights, in_space = loadings.squares_gradient(
            reduction, slopes[timeline.query], flat_below, joint, upstream
        )
        return *in_space, *_table_gradient(panel, timeline, weights, onset)

    inputs = [*loadings.inputs, *panel.basis.inputs, *timeline.system.inputs]
    return with_gradient(loadings.combine_squares(reduction, joint), inputs, rule)


def _slopes_through_weights(panel: CompletePanel, weighting: Weighting, filters: Filters) -> Tensor:
    """The derivative of R in d by way of g, at every step.

    No filter carries a derivative in its noise forwards. But R bends on a scale of one in log g,
    whatever the model, so a central difference of fourth order is right to about 1e-11.
    """
    rates = weighting.slopes / weighting.values
    step = 3e-3 / rates.abs().amax(1).clamp(min=torch.finfo(rates.dtype).tiny ** 0.5)

    def moved(shift: Tensor) -> Tensor:
        weights = weighting.values * (shift[:, None] * rates).exp()
        return panel.diagonal(
            "explained", filters._replace(system=filters.system.weighted(weights))
        )

    return slope_of(moved, step)


def slope_of(moved: Callable[[Tensor], Tensor], step: Tensor) -> Tensor:
    """Of a table (N, M) whose columns have `moved` by a shift (M,), to the fourth order."""
    return (8 * (moved(step) - moved(-step)) - (moved(2 * step) - moved(-2 * step))) / (12 * step)


def variance_bound(system: StateSpace) -> Tensor:
    """The size of the kernel's variance: the most that any step's noise adds to the output."""
    h = system.observation
    if system.weights is not None:
        system = system.weighted(system.weights.amax(0, keepdim=True))
    return (system.noise_by_mode() @ h @ h).max().clamp(min=torch.finfo(h.dtype).tiny ** 0.25)


def onset_of(panel: CompletePanel, rows: int) -> Tensor:
    """The d below which C⁻¹ of so many `rows` is about constant, whatever its weights."""
    onset = 1 / (rows * variance_bound(panel.system))
    return onset if panel.weighting is None else torch.minimum(onset, panel.weighting.onset)


def _table_gradient(
    panel: CompletePanel, timeline: Timeline, weights: Tensor, onset: Tensor
) -> Gradients:
    """The gradient of the sum of weights * R, by way of R = (V(0) - V(d)) / d.

    V is the smoothed variance, whose adjoint the back ends have. The quotient is harmless here:
    each weight carries c², which is at most d k_s(x, x), and d is kept away from zero by an amount
    that changes R by a part in 1e9.
    """
    d = torch.where(panel.eigenvalues.abs() < 1e-9 * onset, 1e-9 * onset, panel.eigenvalues)
    scaled, system = weights / d, timeline.system
    # V(0) comes from modes with d = 0: one for all, or a twin of each if they differ in time.
    at_zero = scaled.sum(1, keepdim=True) if system.weights is None else scaled
    direction = d.new_zeros(len(system.uses), len(d) + at_zero.shape[1])
    direction.index_add_(0, timeline.query, torch.cat([-scaled, at_zero], 1))
    d = torch.cat([d, d.new_zeros(at_zero.shape[1])])
    if system.weights is not None:
        timeline = timeline._replace(system=system.weighted(system.weights.repeat(2, 1)))
    tables, _ = panel.backend.log_determinant_gradient(
        timeline.filters(d), torch.ones_like(d), direction
    )
    return *tables[:2], *(each.unflatten(0, (2, -1)).sum(0) for each in tables[2:])
