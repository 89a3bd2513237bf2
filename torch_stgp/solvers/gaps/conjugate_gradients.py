"""Preconditioned conjugate gradients for several right-hand sides, with Lanczos quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from torch_stgp.kalman.allocation import recycling
from torch_stgp.support import progress

Operator = Callable[[Tensor], Tensor]

_LONG = 2**15  # numbers


class Solution(NamedTuple):
    vectors: Tensor  # (B, m)
    residuals: Tensor  # (B,): relative, in the norm of the inverse preconditioner
    steps: Tensor  # (iterations, B): alpha, or zero once a member has converged
    turns: Tensor  # (iterations, B): beta
    reference: Tensor  # (B,): the squared norm that the residuals are relative to


@progress.task()
@recycling()
def conjugate_gradients(
    matrix: Operator,
    preconditioner: Operator,
    targets: Tensor,
    tolerance: float,
    limit: int,
    guess: Tensor | None = None,
    reference: Tensor | float | None = None,
    keep_rows: bool = False,
    check: Operator | None = None,
) -> Solution:
    """Solve matrix(x) = each row of `targets` (B, m). Converged rows cost nothing more.

    Residuals are relative to their targets, or to a vector whose squared norm is `reference`.
    With `keep_rows` the operators always get all rows, with zeros in those that have converged.
    A more exact matrix can `check` the guess. Rows that pass then take no step.
    """
    size = targets.abs().amax(1, keepdim=True).clamp(min=torch.finfo(targets.dtype).tiny)
    residual = targets / size
    solution, initial = torch.zeros_like(residual), None
    if reference is not None:
        initial = reference / size[:, 0] ** 2
    if guess is not None:
        if initial is None:
            initial = _dots(residual, preconditioner(residual))
        solution = guess * targets.any(1, keepdim=True) / size
        residual -= (check or matrix)(solution)
    direction = preconditioner(residual)
    energy = _dots(residual, direction)
    initial = energy if initial is None else initial
    final = (energy / initial).abs().sqrt().where(energy > 0, 0.0)
    active = (final > tolerance if check else energy > 0).nonzero()[:, 0]
    if keep_rows and len(active):
        active = torch.arange(len(targets), device=targets.device)
    x, residual, direction, energy = (t[active] for t in (solution, residual, direction, energy))
    history = targets.new_zeros(2, limit, len(targets))
    done, first = 0, 0.0
    while len(active) and done < limit:
        image = matrix(direction)
        step = (energy / _dots(direction, image)).masked_fill_(idle := energy == 0, 0)
        x.addcmul_(step[:, None], direction)
        residual.addcmul_(step[:, None], image, value=-1)
        preconditioned = preconditioner(residual)
        previous, energy = energy, _dots(residual, preconditioned)
        turn = (energy / previous).masked_fill_(idle, 0)
        direction = preconditioned.addcmul_(turn[:, None], direction)
        history[:, done, active] = torch.stack([step, turn])
        final[active] = final[active].where(idle, (energy / initial[active]).abs().sqrt())
        done += 1
        going = final[active] > tolerance
        worst, all_going = torch.stack([final.max(), going.all()]).tolist()  # one wait for a GPU
        progress.converging(first := first or worst, worst, tolerance)
        if keep_rows and worst > tolerance:
            residual, direction = (each.mul_(going[:, None]) for each in (residual, direction))
            energy *= going
        elif not all_going:
            solution[active], going = x, going.nonzero()[:, 0]
            active, x, residual, direction, energy = (
                t[going] for t in (active, x, residual, direction, energy)
            )
    solution[active] = x
    return Solution(
        solution * size, final, history[0, :done], history[1, :done], initial * size[:, 0] ** 2
    )


def _dots(left: Tensor, right: Tensor) -> Tensor:
    """Of each pair of rows. For long rows, that takes one pass in place of two."""
    if left.is_cpu and left.shape[1] >= _LONG:
        return torch.stack([one @ other for one, other in zip(left, right, strict=True)])
    return torch.linalg.vecdot(left, right)


def log_moments(solution: Solution) -> Tensor:
    """uᵀ L u and uᵀ L² u (2, B) for each target's unit vector u, by Gauss quadrature.

    L is the logarithm of the preconditioned matrix.
    """
    estimates = []
    for steps, turns in zip(
        solution.steps.mT.cpu().numpy(), solution.turns.mT.cpu().numpy(), strict=True
    ):
        steps, turns = steps[steps != 0], turns[steps != 0][:-1]
        if not len(steps):  # the target is zero
            estimates.append([0.0, 0.0])
            continue
        diagonal = 1 / steps + numpy.append(0.0, turns / steps[:-1])
        nodes, vectors = eigh_tridiagonal(diagonal, numpy.sqrt(turns) / steps[:-1])
        estimates.append([vectors[0] ** 2 @ numpy.log(nodes) ** power for power in (1, 2)])
    return solution.vectors.new_tensor(estimates).mT
