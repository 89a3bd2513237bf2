"""Iterate with products in float32, and correct the result by residuals in float64."""

import math

import torch
from torch import Tensor

from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.conjugate_gradients import Operator, Solution, conjugate_gradients
from torch_stgp.support import progress
from torch_stgp.support.products import has_full_float32

_REACH = 1e-5  # the factor by which one run is asked to lower the residual
_RETRIES = 2  # runs that the true residual calls for, before the products go to float64 too
_LEAST_MODES, _LEAST_CELLS = 64, 2**16  # on a smaller panel, rotations are not what takes the time
_NOISES = 1e-12, 1e12  # between which no product leaves the range of float32


@torch.no_grad()
def round_off_in_float32(panel: CompletePanel) -> float:
    """About the relative residual that its rotations leave. Infinite if they are not to be used.

    Their errors are white. They grow with the variance of a cell, and count by its precision.
    """
    (rows, modes), basis, noise = panel.shape, panel.basis, panel.basis.noise.detach()
    large = modes >= _LEAST_MODES and rows * modes >= _LEAST_CELLS
    able = basis.takes_float32 and noise.is_cpu and has_full_float32()
    if not (large and able and _NOISES[0] < noise.min() and noise.max() < _NOISES[1]):
        return math.inf
    system, d = panel.system, panel.eigenvalues.clamp(min=0)
    # (J, steps): what each kind of step adds to each term. The first adds all of its variance.
    added = torch.stack([t.process_noise @ t.observation @ t.observation for t in system.by_term()])
    weights = d.new_ones(1, len(added)) if system.weights is None else system.weights
    variance, innovation = (1 + d * (weights @ each) for each in (added.amax(1), added.amin(1)))
    return 4 * torch.finfo(torch.float32).eps * (variance.mean() / innovation).mean().sqrt().item()


@progress.task()
def refined(
    matrix: Operator,
    approximate: Operator,
    preconditioner: Operator,
    targets: Tensor,
    tolerance: float,
    limit: int,
    guess: Tensor | None,
    reference: float | None,
) -> Solution:
    """As `conjugate_gradients`, whose iterations use the `approximate` matrix.

    Unless it reaches the `limit`, it ends only when `matrix` itself confirms the residuals.
    """
    goal, retries = max(tolerance, _REACH), 0
    last = conjugate_gradients(approximate, preconditioner, targets, goal, limit, guess, reference)
    runs = [last]
    while (left := limit - sum(len(each.steps) for each in runs)) > 0:
        retries += goal == tolerance
        goal, quick = max(tolerance, goal * _REACH), retries <= _RETRIES
        last = conjugate_gradients(
            approximate if quick else matrix,
            preconditioner,
            targets,
            goal,
            left,
            last.vectors,
            last.reference,
            check=matrix,
        )
        runs.append(last._replace(vectors=targets[:0]))
        if goal == tolerance and not (quick and len(last.steps)):
            break
    steps, turns = torch.cat([r.steps for r in runs]), torch.cat([r.turns for r in runs])
    return last._replace(steps=steps, turns=turns)
