"""Inference from a panel with or without scattered gaps, for B series that share them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, needs_gradient, with_gradient
from torch_stgp.solvers.bases import Loadings
from torch_stgp.solvers.complete import CompletePanel, Gradient
from torch_stgp.solvers.gaps.cells import Cells, soft
from torch_stgp.solvers.gaps.exact import ExactGaps
from torch_stgp.solvers.gaps.iterative import IterativeGaps, WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.solvers.gaps.spread import added_by_gaps
from torch_stgp.solvers.temporal import Timeline
from torch_stgp.solvers.variance import explained


def cells_of(
    panel: CompletePanel, missing: Tensor, extra: Tensor | None, seen: Tensor
) -> Cells | None:
    """The `missing` cells (N, M), and those that are `seen` with `extra` noise. None if none is."""
    noisy = None if extra is None else seen & (extra > 0)
    if extra is None or noisy is None or not noisy.any():
        return panel.basis.cells(panel, missing) if missing.any() else None
    variances = soft(extra.detach(), panel.basis.noise).masked_fill_(missing, torch.inf)
    return panel.basis.cells(panel, missing | noisy, variances)


@dataclass(frozen=True, eq=False)
class Observed:
    """The covariance Σ_oo of the observed cells. Values (B, N, M) have zeros in their gaps."""

    panel: CompletePanel
    gaps: ExactGaps | IterativeGaps | None
    missing: Tensor | None = None  # (N, M): the hard gaps
    extra: Tensor | None = None  # (N, M): noise beyond the panel's, which does not count in those

    @classmethod
    def of(
        cls,
        panel: CompletePanel,
        missing: Tensor | None,
        settings: GapSettings,
        warm: WarmStart | None,
        extra: Tensor | None = None,
    ) -> "Observed":
        cells = None if missing is None else cells_of(panel, missing, extra, ~missing)
        if cells is None:
            return cls(panel, None)
        few = len(cells) <= settings.exact_limit
        gaps = ExactGaps(cells) if few else IterativeGaps(cells, settings, warm)
        return cls(panel, gaps, missing, extra)

    @property
    def tracked_extra(self) -> list[Tensor]:
        """The extra noise, if it wants a gradient. It must then be positive in every value."""
        return [self.extra] if self.extra is not None and self.extra.requires_grad else []

    @property
    def inputs(self) -> list[Tensor]:
        """What Σ_oo depends on."""
        return [*self.panel.inputs, *self.tracked_extra]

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
        if not self.gaps:
            return self.panel.rotate(values)
        cells, right_hand_side = self.gaps.cells, values.new_zeros(())
        if (doubted := cells.doubted) is not None:
            assert cells.extra_precision is not None
            where, values = (cells.times[doubted], cells.stations[doubted]), values.detach().clone()
            right_hand_side = values.new_zeros(len(values), len(cells))
            right_hand_side[:, doubted] = cells.extra_precision[doubted] * values[:, *where]
            values[:, *where] = 0.0
        z = self.panel.rotate(values)
        return z.add_(cells.rotate(self.impute(z, data, right_hand_side)))

    def rotated_back(self, values: Tensor, z: Tensor, solution: Tensor) -> Tensor:
        """Σ_oo⁻¹ Y, from z = complete(values) and its rotated `solution`."""
        weights, cells = self.panel.basis.rotate_back(solution), self.gaps and self.gaps.cells
        if cells and (doubted := cells.doubted) is not None:
            assert cells.extra_precision is not None
            exact = (cells.extra_precision * cells.corrections(values, z))[:, doubted]
            weights[:, cells.times[doubted], cells.stations[doubted]] = exact
        return weights

    def log_prob_slopes(self, weights: Tensor, variances: Tensor | None) -> list[Tensor]:
        """Of -2 log p in any `tracked_extra`: the diagonal of Σ_oo⁻¹ less the squared `weights`.

        `variances` (m,) are the diagonal of Q_mm⁻¹. Extra noise with a gradient serves one series.
        """
        if not self.tracked_extra:
            return []
        if not self.gaps or variances is None:
            return [torch.zeros_like(weights[0])]  # there is no value
        precision = self.gaps.cells.extra_precision
        assert precision is not None
        diagonal = self.gaps.cells.embed((precision * (1 - precision * variances))[None])
        return [(diagonal - weights**2)[0]]

    def impute(self, z: Tensor, data: bool = False, samples: Tensor | float = 0.0) -> Tensor:
        """The conditional mean (B, m) of the gaps, from rotated values.

        A solve for the `data` starts from the last. With `samples` of covariance Q_mm it is a draw.
        """
        gaps = self.gaps
        assert gaps is not None
        cells, solve = gaps.cells, gaps.fill if data else gaps.solve
        dtype = gaps.rough_dtype if isinstance(gaps, IterativeGaps) and gaps.learning else z.dtype
        return solve(samples - cells.pick(cells.solve_rotated(z).to(dtype)).double())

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
            weights = self.rotated_back(values, z, solution)
            scaled = upstream[:, None, None] * weights
            in_extra = [-(scaled * weights).sum(0) for _ in self.tracked_extra]
            return 2 * scaled, *gradient.finish(), *in_extra

        return with_gradient(value, [values, *self.inputs], rule)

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
            weights, in_extra = None, list[Tensor]()
            if values.requires_grad or self.tracked_extra:
                weights = self.rotated_back(values, z, solution)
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
                if weights is not None and self.tracked_extra:
                    slopes = self.log_prob_slopes(
                        weights, torch.linalg.vecdot(lefts, rights, dim=0)
                    )
                    in_extra = [each * upstream for each in slopes]
            in_values = None if weights is None else weights.mul_(2 * upstream[:, None, None])
            return in_values, *gradient.finish(), *in_extra

        twice = with_gradient(twice, [values, *self.inputs], rule)
        return -(twice + panel.noise_log_determinant()) / 2

    def weights(self, values: Tensor, z: Tensor | None = None, to_predict: bool = False) -> Tensor:
        """Σ_oo⁻¹ Y, which is zero in the gaps. Pass z = complete(values) if it is at hand.

        Weights `to_predict` with are left as Q z, even in doubted cells. Their errors cancel in a
        product with the prior covariance, and would be magnified if only some were corrected.
        """
        z = self.complete(values) if z is None else z
        solution = self.solve_rotated(z)
        weights = self.rotated_back(values, z, solution)
        kept = [weights.clone() for _ in self.tracked_extra]
        if to_predict and self.gaps and self.gaps.cells.doubted is not None:
            weights = self.panel.basis.rotate_back(solution)

        def rule(upstream: Tensor) -> Gradients:
            adjoint = self.solve_rotated(self.complete(upstream))
            in_values, *in_panel = self.panel.solve_gradient(solution, adjoint)
            assert in_values is not None
            return in_values, *in_panel, *(-(in_values * each).sum(0) for each in kept)

        return with_gradient(weights, [values, *self.inputs], rule)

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
        del prior  # as large as the panel, and the gaps need the room
        if self.gaps:
            return rest + added_by_gaps(
                self.panel, self.gaps, timeline, loadings, joint, rest, noise, self.tracked_extra
            )
        return rest
