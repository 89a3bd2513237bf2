"""Inference from a panel with or without scattered gaps, for B series that share them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, needs_gradient, with_gradient
from torch_stgp.solvers.bases import Loadings
from torch_stgp.solvers.complete import CompletePanel, Gradient
from torch_stgp.solvers.gaps.cells import soft
from torch_stgp.solvers.gaps.exact import ExactGaps
from torch_stgp.solvers.gaps.iterative import IterativeGaps, WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.solvers.gaps.spread import added_by_gaps
from torch_stgp.solvers.temporal import Timeline
from torch_stgp.solvers.variance import explained


@dataclass(frozen=True, eq=False)
class Observed:
    """The covariance Σ_oo of the observed cells. Values (B, N, M) have zeros in their gaps."""

    panel: CompletePanel
    gaps: ExactGaps | IterativeGaps | None
    missing: Tensor | None = None  # (N, M): the hard gaps
    extra: Tensor | None = None  # (N, M): noise beyond the panel's, which is zero in those

    @classmethod
    def of(
        cls,
        panel: CompletePanel,
        missing: Tensor | None,
        settings: GapSettings,
        warm: WarmStart | None,
        extra: Tensor | None = None,
    ) -> "Observed":
        extra = extra if extra is not None and extra.any() else None
        if missing is None or (extra is None and not missing.any()):
            return cls(panel, None)
        if extra is None:
            cells = panel.basis.cells(panel, missing)
        else:
            extra_variance = soft(extra, panel.basis.noise).masked_fill_(missing, torch.inf)
            cells = panel.basis.cells(panel, missing | (extra > 0), extra_variance)
        few = len(cells) <= settings.exact_limit
        gaps = ExactGaps(cells) if few else IterativeGaps(cells, settings, warm)
        return cls(panel, gaps, missing, extra)

    @property
    def cells(self) -> int:
        return math.prod(self.panel.shape) - (
            0 if self.missing is None else int(self.missing.sum())
        )

    @property
    def report(self) -> Report:
        return self.gaps.report if self.gaps else Report()

    def with_zeros(self, values: Tensor) -> Tensor:
        return values if self.missing is None else values.masked_fill(self.missing, 0.0)

    def solve_rotated(self, z: Tensor) -> Tensor:
        return (self.gaps.cells if self.gaps else self.panel).solve_rotated(z)

    def complete(self, values: Tensor, data: bool = False) -> Tensor:
        """Values with each gap filled by its conditional mean, rotated. Not differentiable."""
        z = self.panel.rotate(values)
        if self.gaps:
            z += self.gaps.cells.rotate(self.impute(z, data))
        return z

    def impute(self, z: Tensor, data: bool = False, samples: Tensor | float = 0.0) -> Tensor:
        """The conditional mean (B, m) of the gaps, from rotated values.

        A solve for the `data` starts from the last. With `samples` of covariance Q_mm it is a draw.
        """
        assert self.gaps is not None
        cells, solve = self.gaps.cells, self.gaps.fill if data else self.gaps.solve
        return solve(samples - cells.pick(cells.solve_rotated(z)))

    def _extra_noise_quadratic(self, values: Tensor, z: Tensor) -> Tensor | float:
        """The part of yᵀ Σ_oo⁻¹ y that is due to extra noise, given z = complete(values)."""
        if not self.gaps or (extra_precision := self.gaps.cells.extra_precision) is None:
            return 0.0
        return self.gaps.cells.corrections(values, z).square() @ extra_precision

    def quadratic(self, values: Tensor) -> Tensor:
        """yᵀ Σ_oo⁻¹ y (B,). It is least at the solution, so the error of a solve counts squared."""
        panel = self.panel
        with torch.no_grad():
            z = self.complete(values)
            value = panel.backend.filter(panel.filters, z).quadratic.sum(1)
            value += self._extra_noise_quadratic(values, z)

        def rule(upstream: Tensor) -> Gradients:
            gradient, solution = Gradient(panel), self.solve_rotated(z)
            gradient.add_squares(solution, -upstream)
            return panel.basis.rotate_back(
                2 * upstream[:, None, None] * solution
            ), *gradient.finish()

        return with_gradient(value, [values, *panel.inputs], rule)

    def log_prob(self, values: Tensor, z: Tensor) -> Tensor:
        """The log likelihood (B,), given z = complete(values)."""
        panel, gaps, solved = self.panel, self.gaps, list[Tensor]()
        early = not gaps and needs_gradient(values, *panel.inputs)
        with torch.no_grad():
            z = gaps.polished(values, z) if gaps else z
            if early:  # the gradient will need the solution, and half of its work is done here
                filtered, *solved = panel.backend.filter_and_solve(panel.filters, z)
            else:
                filtered = panel.backend.filter(panel.filters, z)
            log_determinants, quadratics = filtered
            twice = quadratics.sum(1) + log_determinants.sum() + self.cells * math.log(2 * math.pi)
            if gaps:
                twice += gaps.log_determinant() + self._extra_noise_quadratic(values, z)
            if gaps and (extra_precision := gaps.cells.extra_precision) is not None:
                twice -= extra_precision[extra_precision > 0].log().sum()

        def rule(upstream: Tensor) -> Gradients:
            gradient, solution = Gradient(panel), solved.pop() if solved else self.solve_rotated(z)
            gradient.add_squares(solution, -upstream)
            in_values = None
            if values.requires_grad:
                in_values = panel.basis.rotate_back(solution.mul_(2 * upstream[:, None, None]))
            del solution
            gradient.add_log_determinant(upstream.sum())
            if gaps:  # d log det Q_mm = -tr(Q_mm⁻¹ (Q dΣ Q)_mm)
                lefts, rights = gaps.trace_pairs()
                for chunk in panel.chunks(len(lefts)):
                    right, weight = gaps.cells.respond(rights[chunk]), -upstream.sum()
                    if lefts is rights:
                        gradient.add_squares(right, weight.expand(len(right)))
                    else:
                        gradient.add_form(gaps.cells.respond(weight * lefts[chunk]), right)
            return in_values, *gradient.finish()

        twice = with_gradient(twice, [values, *panel.inputs], rule)
        return -(twice + panel.noise_log_determinant()) / 2

    def weights(self, values: Tensor, solution: Tensor | None = None) -> Tensor:
        """Σ_oo⁻¹ Y, which is zero in the gaps. Pass its rotated `solution` if it is at hand."""
        panel = self.panel
        rotated = self.solve_rotated(self.complete(values)) if solution is None else solution

        def rule(upstream: Tensor) -> Gradients:
            return panel.solve_gradient(rotated, self.solve_rotated(self.complete(upstream)))

        return with_gradient(panel.basis.rotate_back(rotated), [values, *panel.inputs], rule)

    def remaining(
        self,
        prior: Tensor,
        timeline: Timeline,
        loadings: Loadings,
        joint: bool,
        noise: Tensor | float,
    ) -> Tensor:
        """What the data leave of `prior` variances (N*, M*), or of one matrix if `joint`.

        The report's errors are relative to the result plus `noise`.
        """
        rest = prior - explained(self.panel, timeline, loadings, joint)
        if self.gaps:
            return rest + added_by_gaps(
                self.panel, self.gaps, timeline, loadings, joint, (rest + noise).detach()
            )
        return rest
