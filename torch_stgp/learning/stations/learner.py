"""Learn a model by scale from a panel with gaps, by stochastic EM.

Each round draws the missing values under the present model, and fits the next one to the power of
that complete panel. So it takes one solve where a gradient method takes dozens.
"""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy
import scipy.special
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.learning import climate
from torch_stgp.learning.bands import Bands
from torch_stgp.learning.dynamics import Dynamics, Power, knots_for
from torch_stgp.learning.hiding import hide_like
from torch_stgp.learning.impute import Completion
from torch_stgp.learning.stations.covariance import History
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.bases import Basis
from torch_stgp.support import progress

_WEIGHTS = (0.0, 0.2, 0.5, 0.8, 0.95, 1.0)  # of the stations' own covariance
_EVIDENCE = (0.5, 3, 15, 75)  # values for each of its entries, at which to start a weight higher
_CLEAR_GAIN = 0.995  # of the squared error, for which that covariance is used at all


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model of standardised values. `weight` is None if its `spatial` kernel is a formula."""

    spatial: Any
    dynamics: Dynamics
    weight: float | None = None


class Learner:
    """Of `values` (N, M) at `times` whole steps apart, with a mean of 0 and a variance of 1."""

    def __init__(
        self,
        locations: Tensor,
        times: Tensor,
        values: Tensor,
        cycles: Sequence[float],
        device: torch.device,
        seed: int,
    ) -> None:
        self.locations, self.times, self.values, self.cycles = locations, times, values, cycles
        self.device, self.seed = device, seed
        self._gp = SpatialTemporalGP(kernels.Nugget(), kernels.White())

    @cached_property
    def bands(self) -> Bands:
        return Bands(self.times, self.cycles)

    def learn(self, formula: Any) -> tuple[Candidate, float]:
        """The best model, and the factor by which its deviations in gaps are too small."""
        with progress.stage("Learning"):
            random = numpy.random.default_rng(self.seed)
            hidden = torch.from_numpy(hide_like(self.values.isnan().numpy(), random))
            visible = self.values.masked_fill(hidden, torch.nan)
            completion = Completion(self.locations, self.times, visible, self.device, self.seed)
            basis = self._basis(formula)
            plain = Candidate(formula, self._first_guess(basis, visible))
            for _ in progress.each(range(2 + round(5 * completion.missing.double().mean().item()))):
                coefficients = self._drawn(completion, plain)
                plain = self._by_formula(plain, basis, coefficients)

        with progress.stage("Choosing the covariance and the width"):
            history = History(self.bands, basis.spatial, coefficients, basis.rotate(coefficients))
            best, width = self._choose(plain, history, completion, hidden)

        with progress.stage("Learning from all cells"):
            coefficients = self._drawn(completion.given(self.values), best)
            if best.weight is None:
                return self._by_formula(best, basis, coefficients), width
            history = History(self.bands, basis.spatial, coefficients, basis.rotate(coefficients))
            return self._by_history(Candidate(formula, best.dynamics), history, best.weight), width

    def _choose(
        self, plain: Candidate, history: History, completion: Completion, hidden: Tensor
    ) -> tuple[Candidate, float]:
        """By the errors in the `hidden` cells, which are among the completion's gaps."""
        scored, truth = hidden[completion.missing], self.values[hidden]
        tried: dict[int, tuple[Tensor, Candidate]] = {}

        def errors(candidate: Candidate) -> Tensor:
            return truth - completion.mean(self._model(candidate))[scored]

        def loss(rung: int) -> float:
            if rung not in tried:
                candidate = self._by_history(plain, history, _WEIGHTS[rung])
                tried[rung] = errors(candidate), candidate
            return tried[rung][0].square().mean().item()

        misses, best = errors(plain), plain
        evidence = (~completion.missing).sum().item() / len(self.locations) ** 2
        rung = _descend(loss, bisect.bisect(_EVIDENCE, evidence), len(_WEIGHTS))
        if loss(rung) < _CLEAR_GAIN * misses.square().mean():
            misses, best = tried[rung]
        draws = completion.errors(self._model(best), 16 if hidden.numel() < 50_000 else 4)
        return best, _width(misses, draws[:, scored])

    def _model(self, candidate: Candidate) -> SpatialTemporalGP:
        """One module serves all, so that a spatial kernel is decomposed once."""
        self._gp.spatial_kernel = candidate.spatial
        self._gp.temporal_kernel = candidate.dynamics.kernel(1.0)
        self._gp.noise = candidate.dynamics.noise.exp()
        return self._gp

    def _drawn(self, completion: Completion, candidate: Candidate) -> Tensor:
        return self.bands.coefficients(completion.drawn(self._model(candidate)))

    def _first_guess(self, basis: Any, values: Tensor) -> Dynamics:
        """The separable model of the stations' mean power, with gaps as days without an anomaly."""
        design = climate.regressors(self.times, self.cycles)
        usual, seen = design @ climate.coefficients(design, values), ~values.isnan()
        filled = usual + (values - usual).nan_to_num(0.0) / seen.double().mean().sqrt()
        sums = self.bands.sums(self.bands.coefficients(filled).square().sum(1, keepdim=True))
        variance = basis.spatial.diagonal().mean()[None]
        sizes = len(self.locations) * self.bands.sizes[:, None]
        power = Power(variance, torch.full_like(variance, 0.25), sums, sizes)
        return Dynamics.start(self.times, self.cycles).fitted(self.bands, power).separable()

    def _basis(self, spatial: Any) -> Any:
        self._gp.spatial_kernel = spatial
        return prior_of(self._gp).basis(self.locations, self.times, torch.ones(()).double())

    def _fitted(self, start: Dynamics, parts: list[Power]) -> Dynamics:
        knots = knots_for(torch.stack([part.shares for part in parts]).mean(0), len(self.times))
        power = Power(*(torch.cat(each, -1) for each in zip(*parts, strict=True)))
        return start.on(knots).fitted(self.bands, power)

    def _by_formula(self, start: Candidate, basis: Basis, coefficients: Tensor) -> Candidate:
        power = Power.of(self.bands, basis.eigenvalues, basis.rotate(coefficients))
        return Candidate(start.spatial, self._fitted(start.dynamics, [power]))

    def _by_history(self, plain: Candidate, history: History, weight: float) -> Candidate:
        spatial = kernels.Empirical(plain.spatial, self.locations, history.covariance(weight))
        return Candidate(spatial, self._fitted(plain.dynamics, history.powers(weight)), weight)


def _descend(loss: Callable[[int], float], rung: int, count: int) -> int:
    """A local minimum among `count` rungs, from `rung`."""
    for step in (1, -1):
        while 0 <= rung + step < count and loss(rung + step) < loss(rung):
            rung += step
    return rung


def _width(errors: Tensor, draws: Tensor) -> float:
    """Over the root mean square of K draws, an error that the model expects is Student's t.

    With K below four, the factor would be too small for errors with heavy tails.
    A few hundred errors give a noisy factor, which is therefore drawn towards one.
    """
    ratios = errors.abs() / draws.square().mean(0).sqrt()
    factor = ratios.quantile(0.95) / scipy.special.stdtrit(len(draws), 0.975)
    return float(factor.clamp(min=1e-3) ** (len(errors) / (len(errors) + 300)))
