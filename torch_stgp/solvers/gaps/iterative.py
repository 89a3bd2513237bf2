"""Many gaps: conjugate gradients on Q_mm, and random vectors for traces."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.conjugate_gradients import (
    Solution,
    conjugate_gradients,
    mean_log_eigenvalues,
)
from torch_stgp.solvers.gaps.settings import ConvergenceWarning, GapSettings, Report
from torch_stgp.solvers.gaps.station_blocks import StationBlocks
from torch_stgp.solvers.gaps.time_blocks import Preconditioner, TimeBlocks
from torch_stgp.solvers.temporal import normal

# Solves for random vectors stop here at the latest: their sampling error is far larger.
_ROUGH_TOLERANCE = 1e-4


@dataclass
class WarmStart:
    """What one step of a fit leaves for the next, on the same gaps."""

    preconditioner: Preconditioner | None = None
    iterations: int = 0  # that the probes took when it was new
    fill: Tensor | None = None
    probes: Tensor | None = None  # their solutions


class IterativeGaps:
    """An iteration costs a few passes of the filters, two products with W and the time blocks.

    With a `warm` start this serves a fit, which needs only the gradient of the log determinant:
    its value is left out.
    """

    def __init__(self, cells: Cells, settings: GapSettings, warm: WarmStart | None) -> None:
        self.cells, self.settings = cells, settings
        self._learning, self._warm = warm is not None, warm or WarmStart()
        self.report = Report("iterative", len(cells), log_prob_error=None, variance_error=None)
        self._by_time = self._warm.preconditioner or Preconditioner(self.blocks, settings.memory)
        self._by_station, self._warm.preconditioner = StationBlocks(cells), self._by_time

    @cached_property
    def blocks(self) -> TimeBlocks:
        return TimeBlocks(self.cells)

    def _by_both(self, vectors: Tensor) -> Tensor:
        """Each kind of block mends what the other misses, so their sum beats either."""
        return self._by_station.add_solution(vectors, self._by_time.solve(vectors), 0.5)

    def _iterate(
        self, vectors: Tensor, rough: bool, guess: Tensor | None = None, lanczos: bool = False
    ) -> Solution:
        """Lanczos quadrature needs a preconditioner of known determinant: time blocks alone."""
        settings, report = self.settings, self.report
        tolerance = max(settings.tolerance, _ROUGH_TOLERANCE * rough)
        solution = conjugate_gradients(
            self.cells.precision_times,
            self._by_time.solve if lanczos else self._by_both,
            vectors,
            tolerance,
            settings.max_iterations,
            guess,
        )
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
        return self._iterate(vectors, rough).vectors

    def fill(self, vectors: Tensor) -> Tensor:
        """`solve` for the data themselves, from their last solution if there is one."""
        self._warm.fill = self._iterate(vectors, False, self._warm.fill).vectors
        return self._warm.fill

    @cached_property
    def _probes(self) -> tuple[Tensor, Solution]:
        """Vectors with covariance P, and Q_mm⁻¹ times them."""
        generator = torch.Generator().manual_seed(2 * self.settings.seed)
        signs = normal(
            (self.settings.probes, len(self.cells)), self.cells.panel.eigenvalues, generator
        )
        probes = self._by_time.colour(signs.sign())
        warm = self._warm
        solution = self._iterate(probes, True, warm.probes, lanczos=not self._learning)
        warm.iterations, warm.probes = warm.iterations or len(solution.steps), solution.vectors
        if len(solution.steps) > 2 * warm.iterations:  # the parameters have left it behind
            warm.preconditioner, warm.iterations, warm.probes = None, 0, None
        return probes, solution

    def log_determinant(self) -> Tensor:
        """log det P exactly, and tr log(P⁻¹ Q_mm) from the probes."""
        if self._learning:
            return torch.zeros_like(self._by_time.log_determinant)
        estimates = len(self.cells) * mean_log_eigenvalues(self._probes[1])
        count = len(estimates)
        error = estimates.std().item() / math.sqrt(count) if count > 1 else math.nan
        self.report = replace(self.report, log_prob_error=error / 2)
        return self._by_time.log_determinant + estimates.mean()

    def trace_pairs(self) -> tuple[Tensor, Tensor]:
        """U and V with E[Uᵀ V] = Q_mm⁻¹."""
        probes, solution = self._probes
        return solution.vectors / len(probes), self._by_time.solve(probes)

    @cached_property
    def directions(self) -> Tensor:
        """X (samples, m) with E[Xᵀ X] = Q_mm⁻¹, by solving for draws with covariance Q_mm."""
        panel, count = self.cells.panel, self.settings.samples
        generator, draws = torch.Generator().manual_seed(2 * self.settings.seed + 1), []
        for chunk in panel.chunks(count):
            white = normal((chunk.stop - chunk.start, *panel.shape), panel.eigenvalues, generator)
            draws.append(self.cells.pick(panel.solve_rotated(white, draw=True)))
        return self.solve(torch.cat(draws), rough=True) / math.sqrt(count)
