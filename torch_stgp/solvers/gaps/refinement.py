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
_LEAST_MODES, _LEAST_CELLS = 32, 2**16  # on a smaller panel, rotations are not what takes the time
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

    The residuals that it gives are those of `matrix` itself.
    """
    goals = [max(tolerance, _REACH)]
    while goals[-1] > tolerance:
        goals.append(max(tolerance, goals[-1] * _REACH))
    runs = [(approximate, goal) for goal in [*goals, *[tolerance] * _RETRIES]]
    known: Tensor | float | None = reference
    steps, turns = list[Tensor](), list[Tensor]()
    with progress.leading():
        for operator, goal in [*runs, (matrix, tolerance)]:
            left, check = limit - sum(map(len, steps)), matrix if steps else None
            last = conjugate_gradients(
                operator, preconditioner, targets, goal, left, guess, known, check=check
            )
            guess, known = last.vectors, last.reference
            steps.append(last.steps)
            turns.append(last.turns)
            if check and not len(last.steps) and (goal == tolerance or not left):
                break
    return last._replace(steps=torch.cat(steps), turns=torch.cat(turns))
