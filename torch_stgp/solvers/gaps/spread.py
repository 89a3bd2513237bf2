"""The variance that gaps add to a prediction.

A prediction is a linear map H of the missing values, so they add H Q_mm⁻¹ Hᵀ. With directions X
such that Xᵀ X = Q_mm⁻¹, exactly or on average, that is the sum of squares of H x over the rows x.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, gradients, with_gradient
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.exact import ExactGaps
from torch_stgp.solvers.gaps.iterative import IterativeGaps
from torch_stgp.solvers.gaps.time_blocks import padded
from torch_stgp.solvers.temporal import Timeline, multiply


def _squares(effects: Tensor, joint: bool) -> Tensor:
    """The sum over K of squares of (K, N*, M*); of outer products if `joint`, where N* = 1."""
    return effects[:, 0].mT @ effects[:, 0] if joint else effects.square().sum(0)


def interpolate(panel: CompletePanel, timeline: Timeline, weights: Tensor, cross: Tensor) -> Tensor:
    """Kt(query, data) weights cross, for weights (B, N, M) and cross (M, M*)."""
    return (
        multiply(panel.backend, timeline.system, timeline.spread(weights))[:, timeline.query]
        @ cross
    )


def added_by_gaps(
    gaps: ExactGaps | IterativeGaps, timeline: Timeline, cross: Tensor, joint: bool, rest: Tensor
) -> Tensor:
    """(N*, M*), or (M*, M*) if `joint`. `rest` is the complete panel's part, for the report."""
    panel = gaps.cells.panel
    with torch.no_grad():
        c = panel.basis.mT @ cross
        if isinstance(gaps, IterativeGaps):
            value = _estimate(gaps, timeline, c, joint, rest)
        else:
            value = torch.zeros_like(rest)
            for chunk in panel.chunks(len(gaps.directions)):
                responses = gaps.cells.respond(gaps.directions[chunk])
                value += _squares(interpolate(panel, timeline, responses, c), joint)

    inputs = [cross, *timeline.system[:2], *panel.inputs]
    return with_gradient(value, inputs, lambda up: _gradient(gaps, timeline, inputs, joint, up))


def _estimate(
    gaps: IterativeGaps, timeline: Timeline, c: Tensor, joint: bool, rest: Tensor
) -> Tensor:
    """Sample only what cannot be computed.

    Given all other times, the missing values at a query's own time j deviate from their mean by
    e = Q_jj⁻¹ (Q_mm x)_j. That is independent of everything else and has the known covariance
    Q_jj⁻¹, so its effect is added exactly and taken out of each sample.
    """
    cells, panel, directions = gaps.cells, gaps.cells.panel, gaps.directions
    row_of_step = timeline.query.new_full((len(timeline.system.uses),), panel.shape[0])
    row_of_step[timeline.data] = torch.arange(panel.shape[0], device=c.device)
    rows = row_of_step[timeline.query]
    asked = torch.zeros(panel.shape[0] + 1, dtype=torch.bool, device=c.device).index_fill(
        0, rows, True
    )
    own_weight = panel.diagonal("variance")  # Kt C⁻¹ at (j, j)

    # One more row, of zeros, serves the query times that are not training times.
    known = rest.new_zeros(rest.shape if joint else (panel.shape[0] + 1, c.shape[1]))
    deviations = padded(cells.precision_times(directions))
    for batch, loadings, factor in gaps.blocks.factors(asked):
        deviations[batch.slots] = torch.cholesky_solve(deviations[batch.slots], factor)
        whitened = torch.linalg.solve_triangular(
            factor, (loadings * own_weight[batch.times, None]) @ c, upper=False
        )
        if joint:
            known = whitened[0].mT @ whitened[0]
        else:
            known[batch.times] = whitened.square().sum(1)

    sampled, fourth = torch.zeros_like(rest), c.new_zeros(len(rows), c.shape[1])
    trained = (rows < panel.shape[0]).nonzero()[:, 0]
    for chunk in panel.chunks(len(directions)):
        responses = timeline.spread(cells.respond(directions[chunk]))
        effects = panel.backend.multiply(timeline.system, responses)[:, timeline.query]
        own = cells.rotate(deviations[:-1, chunk].mT).mul_(own_weight)
        effects = effects.index_add_(1, trained, own[:, rows[trained]], alpha=-1) @ c
        del responses, own
        sampled += _squares(effects, joint)
        fourth += effects.square_().square_().sum(0)

    value = sampled + (known if joint else known[rows])
    second, whole = (t.diagonal() if joint else t for t in (sampled, rest + value))
    count = len(directions)
    scatter = (count * fourth - second**2).clamp(min=0) / whole.square().clamp(min=1e-300)
    error = math.sqrt(scatter.mean().item() / (count - 1)) if count > 1 else math.nan
    gaps.report = replace(gaps.report, variance_error=error)
    return value


def _gradient(
    gaps: ExactGaps | IterativeGaps,
    timeline: Timeline,
    inputs: list[Tensor],
    joint: bool,
    upstream: Tensor,
) -> Gradients:
    """Directions stay valid if they move by dx = -Q_mm⁻¹ dQ_mm x / 2. They go by chunks."""
    cells = gaps.cells
    # Fresh leaves, so that no path to an input is counted twice.
    leaves = [each.detach().requires_grad_(each.requires_grad) for each in inputs]
    cross, *tables = leaves[:3]
    timeline = timeline._replace(system=timeline.system.with_tables(*tables))
    spatial, noise, *tables = leaves[3:]
    panel = replace(
        cells.panel, spatial=spatial, noise=noise, system=cells.panel.system.with_tables(*tables)
    )
    totals = [torch.zeros_like(each) for each in inputs]
    for chunk in panel.chunks(len(gaps.directions)):
        with torch.enable_grad():
            filled = cells.embed(gaps.directions[chunk]).requires_grad_()
            weights = panel.solve(filled)
            loss = (upstream * _squares(interpolate(panel, timeline, weights, cross), joint)).sum()
        in_filled, *direct = gradients(loss, [filled, *leaves])
        assert in_filled is not None
        adjoint = gaps.solve(in_filled[:, cells.times, cells.stations], rough=True)
        moved = gradients(weights, leaves, cells.embed(-adjoint / 2))
        for total, *parts in zip(totals, direct, moved, strict=True):
            total += sum(part for part in parts if part is not None)
    return totals
