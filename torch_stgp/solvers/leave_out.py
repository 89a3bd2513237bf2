"""The diagonal R of Σ_oo⁻¹. Given all others, y has the mean y - Σ_oo⁻¹ y / R and variance 1 / R.

R is the diagonal of Q, less the sum of the squares of Q x over the rows x of a root of Q_mm⁻¹.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.complete import CompletePanel, Gradient
from torch_stgp.solvers.gaps.exact import ExactGaps
from torch_stgp.solvers.gaps.iterative import IterativeGaps
from torch_stgp.solvers.gaps.spread import gradient_of, same_time
from torch_stgp.solvers.observed import Observed
from torch_stgp.solvers.variance import slope_of, variance_bound
from torch_stgp.support import progress


def precisions(observed: Observed) -> Tensor:
    """R (N, M), with ones in the hard gaps."""
    panel, gaps = observed.panel, observed.gaps
    if not gaps or observed.missing is None:
        return _of_complete_panel(panel)
    if isinstance(gaps, ExactGaps):
        result = _of_complete_panel(panel) - _removed_by(panel, gaps)
    else:
        with torch.no_grad():
            result = _estimate(gaps, _of_complete_panel(panel), ~observed.missing)
        result = with_gradient(result, panel.inputs, partial(_sampled_gradient, observed, gaps))
    return result.masked_fill(observed.missing, 1.0)


def _of_complete_panel(panel: CompletePanel) -> Tensor:
    """W² times the diagonal of each C⁻¹, which is 1 - d V for the smoothed variance V."""
    table, d, weighting = panel.diagonal("precision"), panel.eigenvalues, panel.weighting

    def rule(upstream: Tensor) -> Gradients:
        onset = 1 / (panel.shape[0] * variance_bound(panel.system))
        onset = onset if weighting is None else torch.minimum(onset, weighting.onset)

        def moved(shift: Tensor) -> Tensor:
            filters = panel.filters._replace(eigenvalues=d + shift)
            if weighting is not None:
                factors = (shift[:, None] * weighting.slopes / weighting.values).exp()
                filters = filters._replace(system=panel.system.weighted(weighting.values * factors))
            return panel.diagonal("precision", filters)

        gradient = panel.basis.gradient()
        by_mode = gradient.add_diagonal_form(
            upstream, table, slope_of(moved, 1e-3 * (d.abs() + onset)), onset
        )
        tables, _ = panel.backend.log_determinant_gradient(
            panel.filters, torch.ones_like(d), -d * by_mode
        )
        return *gradient.finish(), *tables

    return with_gradient(panel.basis.squares(table), panel.inputs, rule)


def _removed_by(panel: CompletePanel, gaps: ExactGaps) -> Tensor:
    total = gaps.covariance_root.new_zeros(panel.shape)
    with torch.no_grad():
        for chunk in progress.each(panel.chunks(len(gaps.covariance_root))):
            effects = panel.basis.rotate_back(gaps.cells.respond(gaps.covariance_root[chunk]))
            total += effects.square_().sum(0)

    def rule(upstream: Tensor) -> Gradients:
        leaves = [each.detach().requires_grad_(each.requires_grad) for each in panel.inputs]
        twin = panel.with_inputs(*leaves)
        return gradient_of(twin, gaps, lambda effects: (upstream * effects**2).sum(), leaves)

    return with_gradient(total, panel.inputs, rule)


def _sampled_gradient(observed: Observed, gaps: IterativeGaps, upstream: Tensor) -> Gradients:
    """For draws a with the covariance Σ_oo⁻¹, w · dR is the mean of -(Σ_oo⁻¹ (w a))ᵀ dΣ a."""
    panel, root = observed.panel, gaps.covariance_root
    gradient = Gradient(panel)
    for chunk, draws in gaps.draws(len(root)):
        rotated = draws / math.sqrt(len(root)) - gaps.cells.respond(root[chunk])
        weighted = observed.complete(upstream * panel.basis.rotate_back(rotated))
        gradient.add_form(-observed.solve_rotated(weighted), rotated)
    return gradient.finish()


def _estimate(gaps: IterativeGaps, whole: Tensor, seen: Tensor) -> Tensor:
    """R, which a subtraction of sampled squares could take below zero.

    What the gaps at a cell's own time remove is known. The rest of its diagonal is the variance of
    two independent parts of a draw b: b - Q x, which has the variance R, and Q x less that known
    effect. So the rest is shared out in the ratio of their sampled squares.
    """
    cells, basis = gaps.cells, gaps.cells.panel.basis
    table, own = gaps.preconditioner.blocks.precisions, None
    root = gaps.covariance_root
    known, kept, removed = torch.zeros(3, *whole.shape, dtype=whole.dtype, device=whole.device)
    if gaps.preconditioner.exact_blocks:
        own = same_time(gaps, table, basis.rotate_back, None, known)
    for chunk, draws in gaps.draws(count := len(root)):
        effects = cells.respond(root[chunk])
        kept += basis.rotate_back(draws / math.sqrt(count) - effects).square_().sum(0)
        if own is not None:
            effects -= cells.rotate(own[chunk]).mul_(table)
        removed += basis.rotate_back(effects).square_().sum(0)
    shares = (removed / (kept + removed)).nan_to_num_(0.0)
    # The logarithm of each sum of squares has the variance ψ'(count / 2), or about 2 / count.
    scatter = (2 * torch.special.polygamma(1, whole.new_tensor(count / 2))).sqrt()
    weights = (1 - (1 - shares) * (whole - known) / whole)[seen].square()
    typical = (weights * shares[seen] ** 2).sum() / weights.sum().clamp(min=1e-300)
    gaps.report = replace(
        gaps.report,
        variance_error=(scatter * typical.sqrt()).item(),
        largest_variance_error=(scatter * shares[seen].max()).item(),
    )
    return (whole - known).clamp(min=1e-16 * whole) * (1 - shares)
