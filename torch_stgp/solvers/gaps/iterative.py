"""Many gaps: conjugate gradients on Q_mm, and random vectors for traces."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import recycling
from torch_stgp.kalman.interface import joined
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.conjugate_gradients import (
    Operator,
    Solution,
    conjugate_gradients,
    log_moments,
)
from torch_stgp.solvers.gaps.preconditioner import Preconditioner
from torch_stgp.solvers.gaps.refinement import refined, round_off_in_float32
from torch_stgp.solvers.gaps.settings import ConvergenceWarning, GapSettings, InDeviations, Report
from torch_stgp.solvers.temporal import coarse_normal, normal

# Solves whose results carry a sampling error stop between these. That error is far larger, so it is
# all that needs stating.
_ROUGH_TOLERANCE, _LOOSE_TOLERANCE = 1e-4, 1e-3
# The round-off of float32 that refinement can mend, and its share of a tolerance that none checks.
_MOST_ROUND_OFF, _ROUND_OFF_SHARE = 1e-3, 0.1
_FINE_ERROR = 0.05  # of a variance, and so half as much of the width of an interval

# What a solve is for: a result whose residual is stated, a rougher one, or Lanczos quadrature.
Purpose = Literal["stated", "rough", "lanczos"]


@dataclass
class WarmStart:
    """What one step of a fit leaves for the next, on the same gaps.

    A solve that takes more than `patience` iterations with an old preconditioner gets a new one.
    By default that is twice the `iterations` that solves took when it was new.
    """

    patience: int | None = None
    preconditioner: Any = None  # what it has kept
    iterations: int = 0
    fill: Tensor | None = None
    draws: Tensor | None = None


class IterativeGaps:
    """An iteration costs a few passes of the filters, two products with W and the time blocks.

    With a `warm` start this serves a fit, which needs only the gradient of the log determinant:
    its value is left out, and draws of the missing values take the place of probes. The gradient
    is then a smooth function of the parameters, however stale or weak the preconditioner is.
    """

    error_of_sum = 0.0  # the standard error of the log likelihood of all cells, once it is found

    def __init__(self, cells: Cells, settings: GapSettings, warm: WarmStart | None) -> None:
        self.cells, self.settings = cells, settings
        self.learning, self._warm = warm is not None, warm or WarmStart()
        self.report = Report(
            "iterative",
            len(cells),
            log_prob_error=None,
            variance_error=None,
            largest_variance_error=None,
        )
        self.preconditioner: Preconditioner = cells.panel.basis.preconditioner(
            cells, settings.memory, loose=self.learning
        )
        self._stale = self._warm.preconditioner is not None
        if self._stale:
            self.preconditioner.reuse(self._warm.preconditioner)
        else:
            self._renew_preconditioner()

    def _renew_preconditioner(self) -> None:
        self._warm.preconditioner = self.preconditioner.renew()
        self._warm.iterations, self._stale = 0, False

    def run(
        self,
        preconditioner: Operator,
        vectors: Tensor,
        tolerance: float,
        limit: int,
        guess: Tensor | None,
        absolute: bool,
        purpose: Purpose,
    ) -> Solution:
        """One run of conjugate gradients on Q_mm. Its rotations are in float32 if that serves."""
        exact, reference = self.cells.precision_times, len(self.cells) if absolute else None
        quick = partial(exact, dtype=torch.float32)
        problem = preconditioner, vectors, tolerance, limit, guess, reference
        if purpose == "stated" and self._round_off < _MOST_ROUND_OFF:
            return refined(exact, quick, *problem)
        serves = purpose == "rough" and self._round_off < _ROUND_OFF_SHARE * tolerance
        return conjugate_gradients(quick if serves else exact, *problem)

    @cached_property
    def _round_off(self) -> float:
        return round_off_in_float32(self.cells.panel)

    @cached_property
    def rough_dtype(self) -> torch.dtype:
        """For the rotations of samples, and of all that a fit solves."""
        tolerance = self.settings.tolerance if self.learning else 1.0
        serves = self._round_off < _ROUND_OFF_SHARE * min(tolerance, _LOOSE_TOLERANCE)
        return torch.float32 if serves else torch.float64

    def _iterate(
        self,
        vectors: Tensor,
        rough: float | None = None,
        guess: Tensor | None = None,
        lanczos: bool = False,
        absolute: bool = False,
    ) -> Solution:
        """Lanczos quadrature needs a preconditioner of known determinant: time blocks alone.

        `rough` is a tolerance in place of that of the settings. An `absolute` residual is relative
        to that of a draw of the missing values.
        """
        settings, report, warm = self.settings, self.report, self._warm
        tolerance = rough if rough and not self.learning else settings.tolerance
        purpose: Purpose = "lanczos" if lanczos else "rough" if rough or self.learning else "stated"

        def run(limit: int, start: Tensor | None) -> Solution:
            by = (self.preconditioner.factor if lanczos else self.preconditioner).solve
            return self.run(by, vectors, tolerance, limit, start, absolute, purpose)

        patience = (warm.patience or 2 * warm.iterations) if self._stale else math.inf
        solution = run(int(min(patience, settings.max_iterations)), guess)
        if self._stale and not solution.residuals.max() <= tolerance:
            self._renew_preconditioner()
            solution = run(settings.max_iterations, solution.vectors)
        if not self._stale:
            warm.iterations = max(warm.iterations, len(solution.steps), 2)
        residual = solution.residuals.max().item()
        if not (converged := residual <= tolerance):
            warnings.warn(
                f"The solve for {len(self.cells)} gaps did not converge: its residual is "
                f"{residual:.1e} after {len(solution.steps)} iterations, and the tolerance is "
                f"{tolerance:.1e}. Raise GapSettings.max_iterations.",
                ConvergenceWarning,
                stacklevel=2,
            )
        self.report = replace(
            report,
            iterations=max(report.iterations, len(solution.steps)),
            residual=report.residual if rough else max(report.residual, residual),
            converged=report.converged and converged,
        )
        return solution

    def solve(self, vectors: Tensor, rough: bool = False) -> Tensor:
        """Q_mm⁻¹ times each of (B, m)."""
        return self._iterate(vectors, _ROUGH_TOLERANCE if rough else None).vectors

    def fill(self, vectors: Tensor) -> Tensor:
        """`solve` for the data themselves, from their last solution if there is one."""
        absolute = self.learning or isinstance(self.settings, InDeviations)
        self._warm.fill = self._iterate(vectors, None, self._warm.fill, absolute=absolute).vectors
        return self._warm.fill

    def polished(self, values: Tensor, z: Tensor) -> Tensor:
        """Completed values, rotated, with their gaps as exact as the likelihood needs them.

        A tolerance relative to the data can leave many nats in the quadratic form where the signal
        is far above the noise.
        """
        if self.learning:
            return z
        residuals = self.cells.pick(self.cells.solve_rotated(z))
        if self.cells.extra_precision is not None:
            residuals -= self.cells.extra_precision * self.cells.corrections(values, z)
        moves = self._iterate(residuals, _ROUGH_TOLERANCE, absolute=True).vectors
        return z - self.cells.rotate(moves)

    def _generator(self, seed: int) -> torch.Generator:
        return torch.Generator(self.cells.missing.device).manual_seed(seed)

    @cached_property
    def probes(self) -> tuple[Tensor, Solution]:
        """Vectors with covariance P, and Q_mm⁻¹ times them."""
        generator = self._generator(2 * self.settings.seed)
        signs = normal(
            (self.settings.probes, len(self.cells)), self.cells.panel.eigenvalues, generator
        )
        probes = self.preconditioner.factor.colour(signs.sign())
        return probes, self._iterate(probes, _ROUGH_TOLERANCE, lanczos=True)

    def log_determinant(self) -> Tensor:
        """log det P exactly, and tr log(P⁻¹ Q_mm) from the probes."""
        if self.learning:
            return self.cells.panel.eigenvalues.new_zeros(())
        size, (firsts, seconds) = len(self.cells), log_moments(self.probes[1])
        # A probe's variance is at most 2 |L - mean eigenvalue|², in Frobenius' norm. The quadrature
        # gives that closely from one probe, where the scatter of a few can be small by chance.
        variance = 2 * size * (seconds.mean() - firsts.mean() ** 2).clamp(min=0).item()
        self.error_of_sum = math.sqrt(variance / len(firsts)) / 2
        self.report = replace(self.report, log_prob_error=self.error_of_sum)
        return self.preconditioner.factor.log_pivots.sum() + size * firsts.mean()

    def trace_pairs(self) -> tuple[Tensor, Tensor]:
        """U and V with E[Uᵀ V] = Q_mm⁻¹."""
        if self.learning:
            return self.covariance_root, self.covariance_root
        probes, solution = self.probes
        return solution.vectors / len(probes), self.preconditioner.factor.solve(probes)

    def draws(self, count: int) -> Iterator[tuple[slice, Tensor]]:
        """The same rotated panels at each call, a chunk at a time, with the covariance Q."""
        panel, generator = self.cells.panel, self._generator(2 * self.settings.seed + 1)
        for chunk in panel.chunks(count):
            shape = chunk.stop - chunk.start, *panel.shape
            white = coarse_normal(shape, panel.eigenvalues, generator)
            if self.learning:  # drawn at the stations, it does not jump when eigenvectors flip
                white = panel.rotate(
                    white.mul_(panel.basis.noise.detach().sqrt()).to(self.rough_dtype)
                )
            yield chunk, self.cells.solve_rotated(white, draw=True)

    @recycling()
    def precision_samples(self, count: int) -> Tensor:
        """(count, m), with the covariance Q_mm: the `draws` in the gaps."""
        parts = [self.cells.pick(rotated.to(self.rough_dtype)) for _, rotated in self.draws(count)]
        samples = joined(parts, 0).double()
        if self.cells.extra_precision is not None:
            generator = self._generator(2**31 + self.settings.seed)
            samples.addcmul_(
                normal(samples.shape, samples, generator), self.cells.extra_precision.sqrt()
            )
        return samples

    def _sample_count(self) -> int:
        settings = self.settings
        if not isinstance(settings, InDeviations) or settings.fewest_samples is None:
            return settings.samples
        needed = math.ceil(2 * (self.preconditioner.slow_share() / _FINE_ERROR) ** 2)
        return min(max(needed, settings.fewest_samples), settings.samples)

    @cached_property
    def covariance_root(self) -> Tensor:
        """X (samples, m) with E[Xᵀ X] = Q_mm⁻¹."""
        count = self._sample_count()
        # What the solve leaves undone stays about a tenth of the error of sampling, or less.
        tolerance = min(max(4e-3 / math.sqrt(count), _ROUGH_TOLERANCE), _LOOSE_TOLERANCE)
        if isinstance(self.settings, InDeviations):
            tolerance = self.settings.tolerance_of_samples
        draws = self._iterate(self.precision_samples(count), tolerance, self._warm.draws).vectors
        self._warm.draws = draws if self.learning else None
        return draws / math.sqrt(count)
