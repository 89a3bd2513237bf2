"""The diagonal R of Σ_oo⁻¹. Given all others, y has the mean y - Σ_oo⁻¹ y / R and variance 1 / R.

R is the diagonal of Q, less the sum of the squares of Q x over the rows x of a root of Q_mm⁻¹.
In a cell with the extra precision p it also equals p (1 - p Q_mm⁻¹). That form is the accurate one
where the extra noise is large, since the other then subtracts two nearly equal numbers.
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
from torch_stgp.solvers.variance import onset_of, slope_of
from torch_stgp.support import progress

# A reading supplies the share p Q_mm⁻¹ of its own estimate. Below this, it takes the second form.
# Sampling then moves R by a ninth of its usual relative error, or less.
_SLIGHT = 0.1
_POOLED_DRAWS, _POOLED_ROWS = 4, 24  # the rows are those to either side


def precisions(observed: Observed) -> Tensor:
    """R (N, M), with ones in the hard gaps."""
    panel, gaps = observed.panel, observed.gaps
    if not gaps or observed.missing is None:
        return _of_complete_panel(panel)
    precision, shares = _own_shares(observed, gaps)
    slight = (precision > 0) & (shares < _SLIGHT)
    if isinstance(gaps, ExactGaps):
        result = _of_complete_panel(panel) - _sum_of_squares(observed, gaps, of_effects=True)
    else:
        with torch.no_grad():
            sampled = shares.where(slight, torch.nan)
            result = _estimate(gaps, _of_complete_panel(panel), ~observed.missing, sampled)
        result = with_gradient(result, observed.inputs, partial(_sampled_gradient, observed, gaps))
    return torch.where(slight, precision * (1 - shares), result).masked_fill(observed.missing, 1.0)


@torch.no_grad()
def pooled_precisions(observed: Observed) -> Tensor:
    """A cheaper R, for scores that are only ever averaged. It is right over some tens of rows.

    It is R without gaps, times the share of that which a few draws b - Q x show around each time.
    """
    panel, gaps = observed.panel, observed.gaps
    if not isinstance(gaps, IterativeGaps) or observed.missing is None:
        return precisions(observed)
    whole, root = _of_complete_panel(panel), gaps.covariance_root
    if observed.extra is not None:
        whole = 1 / (1 / whole + observed.extra.masked_fill(observed.missing, 0.0))
    squares, count = torch.zeros_like(whole), 0
    for chunk, draws in gaps.draws(len(root)):
        rows = root[chunk][: _POOLED_DRAWS - count] * math.sqrt(len(root))
        kept = draws[: len(rows)] - gaps.cells.respond(rows.to(gaps.rough_dtype))
        squares += panel.basis.rotate_back(kept.to(gaps.rough_dtype)).square_().sum(0)
        if (count := count + len(rows)) == _POOLED_DRAWS:
            break
    seen = (~observed.missing).to(whole)
    shares = _sums_around(seen * squares / (count * whole)) / _sums_around(seen)
    return (whole * shares.clamp(1e-6, 1.0)).masked_fill(observed.missing, 1.0)


def _sums_around(table: Tensor) -> Tensor:
    totals = torch.nn.functional.pad(table, (0, 0, _POOLED_ROWS + 1, _POOLED_ROWS)).cumsum_(0)
    return totals[-len(table) :] - totals[: len(table)]


def _own_shares(observed: Observed, gaps: ExactGaps | IterativeGaps) -> tuple[Tensor, Tensor]:
    """p and p Q_mm⁻¹, which are zero in cells without extra noise. Both broadcast to (N, M)."""
    cells = gaps.cells
    if cells.extra_precision is None:
        return (zero := cells.panel.eigenvalues.new_zeros(())), zero
    precision = cells.embed(cells.extra_precision[None])[0]
    for extra in observed.tracked_extra:
        precision = 1 / extra.where(precision > 0, torch.inf)
    return precision, precision * _sum_of_squares(observed, gaps, of_effects=False)


def _of_complete_panel(panel: CompletePanel) -> Tensor:
    """W² times the diagonal of each C⁻¹, which is 1 - d V for the smoothed variance V."""
    table, d, weighting = panel.diagonal("precision"), panel.eigenvalues, panel.weighting

    def rule(upstream: Tensor) -> Gradients:
        onset = onset_of(panel, panel.shape[0])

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


def _sum_of_squares(
    observed: Observed, gaps: ExactGaps | IterativeGaps, of_effects: bool
) -> Tensor:
    """(N, M): over the rows x of the root, of x itself or of its effect Q x."""
    panel, root = observed.panel, gaps.covariance_root
    with torch.no_grad():
        if of_effects:
            total = root.new_zeros(panel.shape)
            for chunk in progress.each(panel.chunks(len(root))):
                total += panel.basis.rotate_back(gaps.cells.respond(root[chunk])).square_().sum(0)
        else:
            total = gaps.cells.embed(root.square().sum(0)[None])[0]

    def rule(upstream: Tensor) -> Gradients:
        def loss(rows: Tensor, effects: Tensor) -> Tensor:
            return (upstream * (effects if of_effects else rows) ** 2).sum()

        leaves = [each.detach().requires_grad_(each.requires_grad) for each in panel.inputs]
        twin = panel.with_inputs(*leaves)
        return gradient_of(twin, gaps, loss, leaves, bool(observed.tracked_extra))

    return with_gradient(total, observed.inputs, rule)


def _sampled_gradient(observed: Observed, gaps: IterativeGaps, upstream: Tensor) -> Gradients:
    """For draws a with the covariance Σ_oo⁻¹, w · dR is the mean of -(Σ_oo⁻¹ (w a))ᵀ dΣ a."""
    panel, root = observed.panel, gaps.covariance_root
    gradient, in_extra = (
        Gradient(panel),
        [torch.zeros_like(upstream) for _ in observed.tracked_extra],
    )
    for chunk, draws in gaps.draws(len(root)):
        rotated = draws / math.sqrt(len(root)) - gaps.cells.respond(root[chunk])
        drawn = panel.basis.rotate_back(rotated)
        adjoint = observed.solve_rotated(observed.complete(upstream * drawn))
        gradient.add_form(-adjoint, rotated)
        for total in in_extra:
            total -= (panel.basis.rotate_back(adjoint) * drawn).sum(0)
    return *gradient.finish(), *in_extra


def _estimate(gaps: IterativeGaps, whole: Tensor, seen: Tensor, replaced: Tensor) -> Tensor:
    """R, which a subtraction of sampled squares could take below zero.

    What the gaps at a cell's own time remove is known. The rest of its diagonal is the variance of
    two independent parts of a draw b: b - Q x, which has the variance R, and Q x less that known
    effect. So the rest is shared out in the ratio of their sampled squares.

    For the report, `replaced` has the sampled share in cells that take the other form, else NaN.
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
    shares = shares.where(replaced.isnan(), replaced)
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
