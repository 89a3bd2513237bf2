"""Whittle's likelihood, which compares measured power with what a model expects, and its optimum.

Its cost does not grow with the data, and Fisher scoring finds the optimum in a few steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kernels.by_scale import STEP_DEVIATION
from torch_stgp.learning.bands import Bands

_GROUPS = 48  # of modes with about one eigenvalue, whose power is pooled
_MOST_STEPS, _LONGEST_STEP = 60, 2.0  # of Fisher scoring; in the logarithm of any parameter

# Jᵀ r (P,) and Jᵀ diag(w) J (P, P), for the Jacobian J of the expected power, and any r and w.
Linearised = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# Of the parameters (P,): the expected power (...), and its linearisation there.
Expectation = Callable[[Tensor], tuple[Tensor, Linearised]]


class Power(NamedTuple):
    """Of K modes, which may be those of several bases."""

    eigenvalues: Tensor  # (K,)
    shares: Tensor  # (K,) of their basis's sum
    sums: Tensor  # (B, K): of squared coefficients
    sizes: Tensor  # (B, K): their degrees of freedom

    @classmethod
    def of(cls, bands: Bands, d: Tensor, rotated: Tensor, rows: slice = slice(None)) -> "Power":
        """From these `rows` of the coefficients, rotated into a basis with the eigenvalues `d`."""
        sizes = bands.sums(bands.norms[rows, None], rows).expand(-1, len(d))
        return cls(d, d / d.sum(), bands.sums(rotated**2, rows), sizes)

    def pooled(self) -> "Power":
        logs = self.shares.clamp(min=1e-12).log()
        group = (logs * _GROUPS / (logs.max() - logs[logs > -27].min() + 1)).round()
        members = torch.nn.functional.one_hot(group.unique(return_inverse=True)[1]).double()
        eigenvalues, shares = (each @ members / members.sum(0) for each in self[:2])
        return Power(eigenvalues, shares, self.sums @ members, self.sizes @ members)


def whittle_loss(sums: Tensor, sizes: Tensor, expected: Tensor) -> float:
    """Minus the log likelihood of `sums` of so many squared Gaussians, up to a constant."""
    return (sums / expected + sizes * expected.log()).sum().item() / 2


def by_jacobian(jacobian: Tensor, residuals: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """As `Linearised`, given the whole `jacobian` (n, P)."""
    return residuals @ jacobian, (jacobian.mT * weights) @ jacobian


def smoothness_prior(knots: int) -> Tensor:
    """The precision matrix of the log weights of a spline, which take a random walk."""
    steps = torch.eye(knots, dtype=torch.float64).diff(dim=0) / STEP_DEVIATION
    return steps.mT @ steps


def fisher_scoring(
    expectation: Expectation,
    start: Tensor,
    *,
    sums: Tensor,
    sizes: Tensor,
    prior_mean: Tensor,
    prior_precision: Tensor,
    tolerance: float,
) -> Tensor:
    """The most probable parameters under a Gaussian prior, with Levenberg and Marquardt's damping.

    It stops when a step gains less than `tolerance` nats.
    """

    def evaluate(point: Tensor) -> tuple[float, Tensor, Linearised]:
        expected, linearised = expectation(point)
        penalty = (point - prior_mean) @ prior_precision @ (point - prior_mean) / 2
        return whittle_loss(sums, sizes, expected) + penalty.item(), expected, linearised

    point, damping, identity = start, 1.0, torch.diag(torch.ones_like(start))
    loss, expected, linearised = evaluate(point)
    for _ in range(_MOST_STEPS):
        residuals = (sizes - sums / expected) / (2 * expected)
        slope, information = linearised(residuals, sizes / (2 * expected**2))
        slope += prior_precision @ (point - prior_mean)
        information += prior_precision
        while damping < 1e12:
            step = torch.linalg.solve(information + damping * identity, slope)
            trial = point - step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
            if (there := evaluate(trial))[0] <= loss:
                break
            damping *= 5
        else:
            break
        gain, point, damping = loss - there[0], trial, damping / 4
        loss, expected, linearised = there
        if gain < tolerance:
            break
    return point
