"""The variance that gaps add to a prediction.

A prediction is a linear map H of the missing values, so they add H Q_mm⁻¹ Hᵀ. For a root X
with Xᵀ X = Q_mm⁻¹, exactly or on average, that is the sum of squares of H x over the rows x.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import recycling
from torch_stgp.solvers.autograd import Gradients, gradients, with_gradient
from torch_stgp.solvers.bases import Loadings
from torch_stgp.solvers.by_scale import carry
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.exact import ExactGaps
from torch_stgp.solvers.gaps.groups import Batch, Run
from torch_stgp.solvers.gaps.iterative import IterativeGaps
from torch_stgp.solvers.gaps.time_blocks import apply_at, padded
from torch_stgp.solvers.temporal import Timeline
from torch_stgp.support import progress
from torch_stgp.support.threads import side_by_side


def _add_squares(total: Tensor, effects: Tensor, joint: bool) -> Tensor:
    """Add the sum over K of squares of (K, N*, M*); of outer products if `joint`, where N* = 1."""
    if joint:
        return total.addmm_(effects[:, 0].mT, effects[:, 0])
    if len(effects) == 1:  # as on a large panel, where copies are dear
        return total.addcmul_(effects[0], effects[0])
    return total.add_(effects.square().sum(0))


def added_by_gaps(
    panel: CompletePanel,
    gaps: ExactGaps | IterativeGaps,
    timeline: Timeline,
    loadings: Loadings,
    joint: bool,
    rest: Tensor,
    noise: Tensor | float,
    extra: list[Tensor],
) -> Tensor:
    """(N*, M*), or (M*, M*) if `joint`.

    `rest` and `noise` are all else of the variance, for the report.
    `extra` holds the extra noise (N, M) if that wants a gradient.
    """
    with torch.no_grad():
        if isinstance(gaps, ExactGaps):
            value = _squares(gaps, timeline, loadings, joint, rest)
        else:
            if gaps.preconditioner.exact_blocks:
                sampled, value = _estimate(gaps, timeline, loadings, joint, rest)
            else:
                sampled = value = _squares(gaps, timeline, loadings, joint, rest)
            whole = rest + noise + value
            parts = (t.diagonal() if joint else t for t in (sampled, value, whole))
            typical, most = _relative_errors(*parts, count=len(gaps.covariance_root))
            gaps.report = replace(gaps.report, variance_error=typical, largest_variance_error=most)

    inputs = [*timeline.system.inputs, *loadings.inputs, *panel.inputs]

    def rule(upstream: Tensor) -> Gradients:
        # Fresh leaves, so that no path to an input is counted twice.
        leaves = [each.detach().requires_grad_(each.requires_grad) for each in inputs]
        first = len(timeline.system.inputs)
        split = first + len(loadings.inputs)
        later = timeline._replace(system=timeline.system.with_inputs(*leaves[:first]))
        twin = panel.with_inputs(*leaves[split:])

        def loss(_: Tensor, weights: Tensor) -> Tensor:
            carried = carry(twin, later, weights)
            effects = loadings.with_inputs(*leaves[first:split]).interpolate(carried)
            return (upstream * _add_squares(torch.zeros_like(value), effects, joint)).sum()

        return gradient_of(twin, gaps, loss, leaves, bool(extra))

    return with_gradient(value, [*inputs, *extra], rule)


def _squares(
    gaps: ExactGaps | IterativeGaps,
    timeline: Timeline,
    loadings: Loadings,
    joint: bool,
    rest: Tensor,
) -> Tensor:
    root = gaps.covariance_root
    panel, total = gaps.cells.panel, torch.zeros_like(rest)
    for chunk in progress.each(panel.chunks(len(root))):
        responses = gaps.cells.respond(root[chunk])
        _add_squares(total, loadings.combine(timeline.carry(panel.backend, responses)), joint)
    return total


def same_time(
    gaps: IterativeGaps,
    weights: Tensor,
    combine: Callable[[Tensor], Tensor],
    wanted: Tensor | None,
    known: Tensor,
    joint: bool = False,
) -> Tensor:
    """The part e (samples, m) of the root whose effect is `known`, which this fills in.

    Given all else, the block at time j deviates from its mean by e = Q_jj⁻¹ (Q_mm x)_j.
    That is independent of the rest and has the covariance Q_jj⁻¹. At the same time, it has the
    effect `combine` of its rotation times a row of `weights` (N, M).
    """
    blocks = gaps.preconditioner.blocks
    deviations = padded(gaps.cells.precision_times(gaps.covariance_root, gaps.rough_dtype))

    def treat(group: Batch | Run) -> None:
        rotated, factor = blocks.factor(group)
        apply_at(group.slots, factor.solve, deviations)
        effects = combine(rotated.mul_(group.rows(weights)).to(gaps.rough_dtype))
        whitened = factor.whiten(effects.double())
        if joint:
            known.add_(sum(part[0].mT @ part[0] for part in whitened))
        else:
            known[group.times] = sum(part.square_().sum(1) for part in whitened)

    side_by_side(treat, blocks.groups(weights, wanted=wanted), known.is_cpu and not joint)
    if (members := blocks.members) is not None:
        deviations = torch.zeros_like(deviations).index_copy_(1, members, deviations[:, members])
    return deviations[:, :-1]


def _estimate(
    gaps: IterativeGaps, timeline: Timeline, loadings: Loadings, joint: bool, rest: Tensor
) -> tuple[Tensor, Tensor]:
    """The sampled part, and the whole. Sample only what cannot be computed."""
    cells, panel = gaps.cells, gaps.cells.panel
    root, dtype = gaps.covariance_root, gaps.rough_dtype
    row_of_step = timeline.query.new_full((len(timeline.system.uses),), panel.shape[0])
    row_of_step[timeline.data] = torch.arange(panel.shape[0], device=rest.device)
    rows = row_of_step[timeline.query]
    asked = torch.zeros(panel.shape[0] + 1, dtype=torch.bool, device=rest.device).index_fill(
        0, rows, True
    )
    own_weight = panel.diagonal("variance")  # Kt C⁻¹ at (j, j)

    # One more row, of zeros, serves the query times that are not training times.
    known = rest.new_zeros(rest.shape if joint else (panel.shape[0] + 1, rest.shape[1]))
    deviations = same_time(gaps, own_weight, loadings.combine, asked[:-1], known, joint)

    sampled = torch.zeros_like(rest)
    in_order = len(rows) == panel.shape[0] and bool(asked[:-1].all() & (rows.diff() > 0).all())
    trained = (rows < panel.shape[0]).nonzero()[:, 0]
    with recycling():
        for chunk in progress.each(panel.chunks(len(root))):
            effects = timeline.carry(panel.backend, cells.respond(root[chunk].to(dtype)))
            own = cells.rotate(deviations[chunk].to(dtype)).mul_(own_weight)
            if in_order:
                effects -= own
            else:
                effects.index_add_(1, trained, own[:, rows[trained]], alpha=-1)
            del own
            _add_squares(sampled, loadings.combine(effects.to(dtype)).double(), joint)
            del effects

    return sampled, sampled + (known if joint else known[rows])


def of_missing_values(gaps: IterativeGaps) -> Tensor:
    """(m,): the diagonal of Q_mm⁻¹, which takes less than a prediction everywhere does.

    As in `same_time`, only the part beyond the blocks is sampled. So these must be this model's.
    """
    root, blocks = gaps.covariance_root, gaps.preconditioner.factor
    beyond = root - blocks.solve(gaps.cells.precision_times(root, gaps.rough_dtype))
    return blocks.variances() + beyond.square_().sum(0)


def _relative_errors(
    sampled: Tensor, added: Tensor, whole: Tensor, *, count: int
) -> tuple[float, float]:
    """The relative standard error of `whole` in and near the gaps, and at its largest.

    The `sampled` part is a mean of `count` squared Gaussians, whose relative error is √(2 / count).
    A cell counts by the squared share that gaps have `added`, so that no other cell dilutes them.
    """
    shares, weights = ((each / whole).nan_to_num(0.0).clamp(0, 1) ** 2 for each in (sampled, added))
    typical = (weights * shares).sum() / weights.sum().clamp(min=torch.finfo(whole.dtype).tiny)
    return math.sqrt(2 * typical / count), math.sqrt(2 * shares.max() / count)


def gradient_of(
    panel: CompletePanel,
    gaps: ExactGaps | IterativeGaps,
    loss: Callable[[Tensor, Tensor], Tensor],
    leaves: list[Tensor],
    with_extra: bool,
) -> Gradients:
    """That of a `loss` of the panels x and Q x, summed over the rows x of the root, by chunks.

    The root stays one if its rows move by dx = -Q_mm⁻¹ dQ_mm x / 2. `with_extra` appends the
    gradient in the extra noise (N, M) to those in the `leaves`.
    """
    cells, totals = gaps.cells, [torch.zeros_like(each) for each in leaves]
    in_precision = gaps.covariance_root.new_zeros(1, len(cells))
    for chunk in panel.chunks(len(gaps.covariance_root)):
        with torch.enable_grad():
            filled = cells.embed(gaps.covariance_root[chunk]).requires_grad_()
            value = loss(filled, weights := panel.solve(filled))
        in_filled, *direct = gradients(value, [filled, *leaves])
        assert in_filled is not None
        adjoint = gaps.solve(in_filled[:, cells.times, cells.stations], rough=True)
        moved = gradients(weights, leaves, cells.embed(-adjoint / 2))
        for total, *parts in zip(totals, direct, moved, strict=True):
            total += sum(part for part in parts if part is not None)
        in_precision -= torch.linalg.vecdot(adjoint, gaps.covariance_root[chunk], dim=0) / 2
    if with_extra and cells.extra_precision is not None:
        totals.append(cells.embed(-in_precision * cells.extra_precision**2)[0])
    return totals
