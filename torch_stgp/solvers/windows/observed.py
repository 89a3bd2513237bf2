"""Inference from stacked windows, with a likelihood for each."""

import math
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.complete import CompletePanel, Gradient
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.solvers.observed import Observed, cells_of
from torch_stgp.solvers.windows import filters
from torch_stgp.solvers.windows.blocks import Blocks
from torch_stgp.solvers.windows.gaps import ExactWindows, IterativeWindows


def _add_squares(gradient: Gradient, vectors: Tensor, weights: Tensor) -> None:
    """With `weights` (B N, 1) for the rows. In a loss all are equal, which halves the work."""
    if (weights == weights[0]).all():
        gradient.add_squares(vectors, weights[0].expand(len(vectors)))
    else:
        gradient.add_form(weights * vectors, vectors)


@dataclass(frozen=True, eq=False)
class ObservedWindows(Observed):
    """Values are (K, B N, M).

    A window without any value is solved as a complete one of zeros, which costs nothing. Its means
    are then right, and its variances are for the caller to replace.
    """

    gaps: ExactWindows | IterativeWindows | None
    counts: Tensor = field(kw_only=True)  # (B,): the observed cells of each window

    @classmethod
    def stacked(
        cls,
        panel: CompletePanel,
        missing: Tensor,
        settings: GapSettings,
        warm: WarmStart | None,
        extra: Tensor | None,
    ) -> Self:
        """`missing` is (B, N, M), and `extra` (B N, M)."""
        counts = (~missing).sum((1, 2))
        solved = missing & (counts > 0)[:, None, None]
        missing, solved = missing.flatten(0, 1), solved.flatten(0, 1)
        if (cells := cells_of(panel, solved, extra, ~missing)) is None:
            return cls(panel, None, missing, extra, counts=counts)
        blocks = Blocks(cells, len(counts))
        if max(blocks.sizes) <= settings.exact_limit:
            return cls(panel, ExactWindows(cells, blocks), missing, extra, counts=counts)
        gaps = IterativeWindows(cells, blocks, settings, warm)
        return cls(panel, gaps, missing, extra, counts=counts)

    def by_window(self, stacked: Tensor) -> Tensor:
        """(..., B, N, M) from (..., B N, M)."""
        return stacked.unflatten(-2, (len(self.counts), -1))

    def quadratic(self, values: Tensor) -> Tensor:
        """yᵀ Σ_oo⁻¹ y (K B,), for each series and window."""
        return self.by_window(values * self.weights(values)).sum((2, 3)).flatten()

    def log_prob(self, values: Tensor, z: Tensor) -> Tensor:
        """The log likelihood (B,) of one series, given z = complete(values)."""
        panel, gaps, used = self.panel, self.gaps, self.counts > 0
        with torch.no_grad():
            z = gaps.polished(values, z) if gaps else z
            twice = filters.filtered(panel, self.by_window(z)[0])
            twice += self.counts.double() * math.log(2 * math.pi)
            if gaps:
                twice += gaps.log_determinant()
            if gaps and (precision := gaps.cells.extra_precision) is not None:
                squares = precision * gaps.cells.corrections(values, z)[0] ** 2
                twice += gaps.blocks.sums(squares - precision.where(precision > 0, 1.0).log())

        def rule(upstream: Tensor) -> Gradients:
            gradient, solution = Gradient(panel), self.solve_rotated(z)
            rows = upstream.repeat_interleave(panel.shape[0] // len(upstream))[:, None]
            _add_squares(gradient, solution, -rows)
            filters.add_log_determinants(gradient, upstream)
            variances = self._add_gaps(gradient, rows)
            weights = self.rotated_back(values, z, solution)
            in_extra = [rows * each for each in self.log_prob_slopes(weights, variances)]
            return 2 * rows * weights, *gradient.finish(), *in_extra

        twice = with_gradient(twice, [values, *self.inputs], rule)
        return torch.where(used, -(twice + panel.noise_log_determinant() / len(used)) / 2, 0.0)

    def _add_gaps(self, gradient: Gradient, rows: Tensor) -> Tensor | None:
        """Add that of log det Q_mm, with the weights (B N, 1). Returns the diagonal of Q_mm⁻¹."""
        if not (gaps := self.gaps):
            return None
        if isinstance(gaps, ExactWindows) and gaps.entries:
            return gaps.add_by_entries(gaps.entries, gradient, rows[gaps.cells.times, 0])
        lefts, rights = gaps.trace_pairs()
        for chunk in self.panel.chunks(len(lefts)):
            right = gaps.cells.respond(rights[chunk])
            if lefts is rights:
                _add_squares(gradient, right, -rows)
            else:
                gradient.add_form(gaps.cells.respond(lefts[chunk]).mul_(-rows), right)
        return torch.linalg.vecdot(lefts, rights, dim=0)
