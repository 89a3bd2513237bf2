"""Learn a model by scale from a panel with gaps, by stochastic EM.

Each round draws the missing values under the present model, and fits the next one to the power of
that complete panel. So it takes one solve where a gradient method takes dozens.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy
import scipy.special
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.kernels.empirical import blend
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.pipeline.learning import climate
from torch_stgp.pipeline.learning.bands import Bands
from torch_stgp.pipeline.learning.completion import Completion
from torch_stgp.pipeline.learning.dynamics import Dynamics, Power, knots_for
from torch_stgp.pipeline.learning.hiding import hide_like

_WEIGHTS = (0.0, 0.2, 0.5, 0.8, 0.95, 1.0)  # of the stations' own covariance
# Each band is divided by this power of its variance. At 1/2, a long memory would count for too
# little to shape the modes that carry it across gaps.
_WHITENING = 0.3
_CLEAR_GAIN = 0.995  # of the squared error, for which that covariance is used at all


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model of standardised values. `weight` is None if its `spatial` kernel is a formula."""

    spatial: Any
    dynamics: Dynamics
    weight: float | None = None


class Learner:
    """Of `values` (N, M) at even `times`, with a mean of zero and a variance of about one."""

    def __init__(
        self,
        locations: Tensor,
        times: Tensor,
        values: Tensor,
        cycles: Sequence[float],
        device: torch.device,
        seed: int,
        advance: Callable[[], Any],
    ) -> None:
        self.locations, self.times, self.values, self.cycles = locations, times, values, cycles
        self.device, self.seed, self.advance = device, seed, advance
        self.bands = Bands(times, cycles)
        self._gp = SpatialTemporalGP(kernels.Nugget(), kernels.White())

    def learn(self, formula: Any) -> tuple[Candidate, float]:
        """The best model, and the factor by which its deviations in gaps are too small."""
        random = numpy.random.default_rng(self.seed)
        hidden = torch.from_numpy(hide_like(self.values.isnan().numpy(), random))
        visible = self.values.masked_fill(hidden, torch.nan)
        completion = self._completion(visible)
        scored, truth = hidden[completion.missing], self.values[hidden]

        def errors(candidate: Candidate) -> Tensor:
            self.advance()
            return truth - completion.mean(self._model(candidate))[scored]

        plain = Candidate(formula, self._first_guess(formula, visible))
        for _ in range(2 + round(5 * completion.missing.double().mean().item())):
            coefficients = self._drawn(completion, plain)
            plain = self._by_formula(plain, coefficients)

        tried: dict[int, tuple[Tensor, Candidate]] = {}

        def loss(rung: int) -> float:
            if rung not in tried:
                candidate = self._by_history(plain, coefficients, _WEIGHTS[rung])
                tried[rung] = errors(candidate), candidate
            return tried[rung][0].square().mean().item()

        misses, best = errors(plain), plain
        rung = _descend(loss, len(_WEIGHTS))
        if loss(rung) < _CLEAR_GAIN * misses.square().mean():
            misses, best = tried[rung]
        draws = completion.errors(self._model(best), 16 if hidden.numel() < 50_000 else 4)
        width = _width(misses, draws[:, scored])

        coefficients = self._drawn(self._completion(self.values), best)
        if best.weight is None:
            return self._by_formula(best, coefficients), width
        return self._by_history(Candidate(formula, best.dynamics), coefficients, best.weight), width

    def _completion(self, values: Tensor) -> Completion:
        return Completion(self.locations, self.times, values, self.device, self.seed)

    def _model(self, candidate: Candidate) -> SpatialTemporalGP:
        """One module serves all, so that a spatial kernel is decomposed once."""
        self._gp.spatial_kernel = candidate.spatial
        self._gp.temporal_kernel = candidate.dynamics.kernel(1.0)
        self._gp.noise = candidate.dynamics.noise.exp()
        return self._gp

    def _drawn(self, completion: Completion, candidate: Candidate) -> Tensor:
        self.advance()
        return self.bands.coefficients(completion.drawn(self._model(candidate)))

    def _first_guess(self, formula: Any, values: Tensor) -> Dynamics:
        """The separable model of the stations' mean power, with gaps as days without an anomaly."""
        design = climate.regressors(self.times, self.cycles)
        usual, share = (
            design @ climate.coefficients(design, values),
            (~values.isnan()).double().mean(),
        )
        coefficients = self.bands.coefficients(
            usual + (values - usual).nan_to_num(0.0) / share**0.5
        )
        sums, one = (
            self.bands.sums(coefficients.square().sum(1, keepdim=True)),
            torch.ones(1).double(),
        )
        variance = formula(self.locations, diag=True).mean()
        power = Power(
            variance * one, one / 4, sums, len(self.locations) * self.bands.sizes[:, None]
        )
        start = Dynamics.start(self.times, self.cycles)
        return start.fitted(self.bands, power).separable()

    def _power(self, d: Tensor, rotated: Tensor, rows: Tensor | slice = slice(None)) -> Power:
        sizes = self.bands.sums(self.bands.norms[rows, None], rows).expand(-1, len(d))
        return Power(d, d / d.sum(), self.bands.sums(rotated**2, rows), sizes)

    def _basis(self, spatial: Any) -> Any:
        self._gp.spatial_kernel = spatial
        return prior_of(self._gp).basis(self.locations, self.times, torch.ones(()).double())

    def _by_formula(self, start: Candidate, coefficients: Tensor) -> Candidate:
        basis = self._basis(start.spatial)
        power = self._power(basis.eigenvalues, basis.rotate(coefficients))
        dynamics = start.dynamics.on(knots_for(power.shares, len(self.times))).fitted(
            self.bands, power
        )
        return Candidate(start.spatial, dynamics)

    def _by_history(self, plain: Candidate, coefficients: Tensor, weight: float) -> Candidate:
        """With the covariance of the panel, whitened in time.

        The data that gave a covariance lie too near its leading modes. So the power of each mode is
        measured on a part of the coefficients, in the basis that the other parts give.
        """
        bands, basis = self.bands, self._basis(plain.spatial)
        squares = basis.rotate(coefficients).square()
        squares /= squares[bands.cyclic :].mean(0).clamp(min=1e-300)
        colour = bands.each(bands.sums(squares.mean(1)) / bands.sizes).clamp(min=1e-300)
        whitened = coefficients / colour[:, None] ** _WHITENING
        whitened[: bands.cyclic] = 0.0
        formula, scatter = basis.spatial, whitened.mT @ whitened
        folds, parts = 4 if len(formula) <= 500 else 2, []
        for fold in range(folds):
            rows = slice(fold, None, folds)
            others = scatter - whitened[rows].mT @ whitened[rows]
            d, vectors = torch.linalg.eigh(blend(formula, others, weight))
            parts.append(self._power(d, coefficients[rows] @ vectors, rows))
        power = Power(*(torch.cat(each, -1) for each in zip(*parts, strict=True)))
        spatial = kernels.Empirical(plain.spatial, self.locations, blend(formula, scatter, weight))
        shares = torch.stack([part.shares for part in parts]).mean(0)
        return Candidate(
            spatial,
            plain.dynamics.on(knots_for(shares, len(self.times))).fitted(bands, power),
            weight,
        )


def _descend(loss: Callable[[int], float], count: int) -> int:
    """A local minimum among `count` rungs, from the middle one."""
    rung = 2
    for step in (1, -1):
        while 0 <= rung + step < count and loss(rung + step) < loss(rung):
            rung += step
    return rung


def _width(errors: Tensor, draws: Tensor) -> float:
    """Over the root mean square of K draws, an error that the model expects is Student's t.

    A few hundred errors give a noisy factor, which is therefore drawn towards one.
    """
    ratios = errors.abs() / draws.square().mean(0).sqrt()
    factor = ratios.quantile(0.95) / scipy.special.stdtrit(len(draws), 0.975)
    return float(factor.clamp(min=1e-3) ** (len(errors) / (len(errors) + 300)))
