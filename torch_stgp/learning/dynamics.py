"""The terms of the default temporal kernel, and their fit to the power of each mode in each band.

A mode with the eigenvalue d of Ks should have the power  noise + d Σ_j g_j S_j  in a band where
term j has S_j.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.kernels.matern import matern_shape
from torch_stgp.learning.bands import Bands
from torch_stgp.learning.whittle import (
    Linearised,
    Power,
    fisher_scoring,
    smoothness_prior,
    whittle_loss,
)
from torch_stgp.support.splines import hermite_basis

LEVEL = 6  # the position of the lasting level among the terms
_LEAST_NOISE = 1e-8  # next to a variance of one
_FORGOTTEN = 60.0  # lengthscales, after which a correlation is below round-off
_STEP = 1e-4  # in the logarithm of a lengthscale, for the slope of a spectrum
_LENGTHSCALE_DEVIATION, _WEIGHT_DEVIATION = 1.0, 5.0  # of the priors on logarithms


def knots_for(shares: Tensor, rows: int) -> Tensor:
    """At the first two modes, at the last, and evenly between: more for more `rows` of data."""
    count = int(numpy.clip(rows**0.5 / 6, 6, 12))
    logs = shares[shares > 1e-11].log().sort(descending=True).values.tolist()
    knots = logs[:1]
    for knot in numpy.linspace(logs[min(1, len(logs) - 1)], logs[-1], count).tolist():
        knots += [knot] * (knot < knots[-1] - 1.8 / count)
    return torch.tensor([*knots, knots[-1] - 0.7][::-1], dtype=torch.float64).exp().clamp(max=1.0)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A sum of temporal terms, each weighted by spatial scale, and the noise.

    Attributes:
        shapes: For each of J terms, its smoothness (None if it is white) and its cycle, if any.
        prior_log_lengthscales: (J,), where each term starts and is drawn back to.
        log_weights: (K, J), at the `knots`.
        misfit: Whittle's loss on the power that it was last fitted to.
    """

    shapes: list[tuple[float | None, float | None]]
    prior_log_lengthscales: Tensor
    log_lengthscales: Tensor
    knots: Tensor
    log_weights: Tensor
    log_noise: Tensor
    misfit: float = math.inf

    @classmethod
    def start(cls, times: Tensor, cycles: Sequence[float]) -> "Dynamics":
        """The same at all scales, for values with a variance of about one."""
        step, span = times.diff().min().item(), (times[-1] - times[0]).item()
        slow = step * (span / step) ** 0.7
        terms: list[tuple[float | None, float | None, float]] = [
            (None, None, step),
            *((0.5, None, memory) for memory in (1.5 * step, math.sqrt(1.5 * step * slow), slow)),
            *((1.5, None, memory) for memory in (2 * step, math.sqrt(6 * step * slow))),
            (0.5, None, 100 * span),
            *((0.5, length, 30 * max(span, 10 * length)) for length in cycles),
        ]
        logs = torch.tensor([term[2] for term in terms], dtype=torch.float64).log()
        return cls(
            shapes=[term[:2] for term in terms],
            prior_log_lengthscales=logs,
            log_lengthscales=logs,
            knots=logs.new_tensor([0.5, 1.0]),
            log_weights=logs.new_full((2, len(terms)), -2.0),
            log_noise=logs.new_tensor(-5.0),
        )

    def terms(self) -> list[kernels.TemporalKernel]:
        """Each with a variance of one."""

        def term(nu: float | None, cycle: float | None, memory: float) -> kernels.TemporalKernel:
            if nu is None:
                return kernels.White(fixed=("variance",))
            decay = kernels.Matern(nu=nu, lengthscale=memory, fixed=("variance",))
            return kernels.Cosine(period=cycle, fixed=("variance",)) * decay if cycle else decay

        pairs = zip(self.shapes, self.log_lengthscales.exp().tolist(), strict=True)
        return [term(*shape, memory) for shape, memory in pairs]

    def kernel(self, variance: float, floor: Any = 1.0) -> kernels.TemporalKernel:
        """For values of that `variance`.

        `floor`, () or (J,), scales the weights below all knots.
        """
        weights, knots = (
            variance * self.log_weights.exp(),
            torch.cat([self.knots[:1] / 2, self.knots]),
        )
        weights = torch.cat([floor * weights[:1], weights])
        pairs = zip(self.terms(), weights.mT, strict=True)
        return kernels.Sum([kernels.ByScale(term, knots=knots, weights=g) for term, g in pairs])

    def on(self, knots: Tensor) -> "Dynamics":
        """About the same weights, on other knots."""
        spline = hermite_basis(self.knots.log(), knots.log())
        return replace(self, knots=knots, log_weights=spline @ self.log_weights)

    def with_level(self, factor: float) -> "Dynamics":
        """With `factor` times the variance in the lasting level, which drifts as fast as before."""
        shift = math.log(factor) * (torch.arange(len(self.shapes)) == LEVEL).double()
        return replace(
            self,
            log_weights=self.log_weights + shift,
            log_lengthscales=self.log_lengthscales + shift,
        )

    def separable(self) -> "Dynamics":
        """The first knot's weights at all scales, with little noise."""
        weights = self.log_weights[:1].expand_as(self.log_weights)
        return replace(self, log_weights=weights, log_noise=self.log_noise - 5)

    def _spectra(self, bands: Bands, log_lengthscales: Tensor) -> Tensor:
        """S, (..., B, J), from lengthscales (..., J)."""
        smoothness, cycles = zip(*self.shapes, strict=True)
        rates = log_lengthscales.new_tensor([math.sqrt(2 * (nu or 0)) for nu in smoothness])
        distances = ((rates / log_lengthscales.exp())[..., None] * bands.lags).clamp(max=_FORGOTTEN)
        decays = torch.zeros_like(distances)
        for nu in set(smoothness):
            own = [j for j, each in enumerate(smoothness) if each == nu]
            white = (bands.lags == 0).double()
            decays[..., own, :] = matern_shape(nu, distances[..., own, :]) if nu else white
        return bands.variances(decays, cycles).mT.clamp(min=0)

    def _at(self, point: Tensor) -> "Dynamics":
        """A point holds the log weights, the log lengthscales and the log noise."""
        weights, lengthscales, noise = point.split([self.log_weights.numel(), len(self.shapes), 1])
        weights = weights.view_as(self.log_weights)
        return replace(self, log_weights=weights, log_lengthscales=lengthscales, log_noise=noise[0])

    def _prior_precision(self) -> Tensor:
        knots, terms = (torch.eye(size, dtype=torch.float64) for size in self.log_weights.shape)
        weights = smoothness_prior(len(knots)) + knots / (len(knots) * _WEIGHT_DEVIATION**2)
        lengthscales, noise = terms / _LENGTHSCALE_DEVIATION**2, terms[:1, :1]
        return torch.block_diag(torch.kron(weights, terms), lengthscales, noise)

    def fitted(self, bands: Bands, power: Power) -> "Dynamics":
        """The model near this one that best explains the `power`."""
        power = power.pooled()
        spline = hermite_basis(self.knots.log(), power.shares.clamp(min=1e-300).log())

        def expectation(point: Tensor) -> tuple[Tensor, Linearised]:
            at = self._at(point)
            moved = torch.stack([at.log_lengthscales, at.log_lengthscales + _STEP])
            (spectra, later), noise = self._spectra(bands, moved), at.log_noise.exp()
            strengths = power.eigenvalues.clamp(min=0)[:, None] * (spline @ at.log_weights).exp()

            def linearised(residuals: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
                slopes = (later - spectra) / _STEP
                parts = [each * strengths[:, None] for each in (spectra, slopes)]
                jacobians = torch.cat([*parts, noise.expand(*parts[0].shape[:2], 1)], 2)
                return _through_spline(spline, jacobians, residuals.mT, weights.mT)

            return spectra @ strengths.mT + noise + _LEAST_NOISE, linearised

        # White terms could stand in for the noise, but the filters are faster with more of it.
        sure = power.sizes >= power.sizes.max().clamp(max=100)
        noise = ((power.sums / power.sizes)[sure].min() / 4 + _LEAST_NOISE).log()[None]
        weights = self.log_weights.flatten()
        best = fisher_scoring(
            expectation,
            torch.cat([weights, self.log_lengthscales, noise]),
            sums=power.sums,
            sizes=power.sizes,
            prior_mean=torch.cat(
                [torch.full_like(weights, -3.0), self.prior_log_lengthscales, noise]
            ),
            prior_precision=self._prior_precision(),
            tolerance=0.1,
        )
        misfit = whittle_loss(power.sums, power.sizes, expectation(best)[0])
        noise = (best[-1].exp() + _LEAST_NOISE).log()
        return replace(self._at(best), log_noise=noise, misfit=misfit)


def _through_spline(
    spline: Tensor, jacobians: Tensor, residuals: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """As `Linearised`, for G groups of modes with `residuals` and `weights` (G, B).

    Their `jacobians` (G, B, 2 J + 1) are in each group's own log weights, the log lengthscales and
    the log noise. Summing over bands first keeps all matrices small. `spline` is (G, K).
    """
    terms = jacobians.shape[2] // 2
    slopes = (residuals[:, None] @ jacobians)[:, 0]
    squares = (jacobians.mT * weights[:, None]) @ jacobians
    own, shared = squares[:, :terms], squares[:, terms:, terms:].sum(0)
    pairs = spline[:, :, None] * spline[:, None]
    in_weights = torch.tensordot(pairs, own[..., :terms], ([0], [0])).transpose(1, 2)
    mixed = torch.tensordot(spline, own[..., terms:], ([0], [0])).flatten(0, 1)
    upper = torch.cat([in_weights.reshape(len(mixed), -1), mixed], 1)
    slope = torch.cat([(spline.mT @ slopes[:, :terms]).flatten(), slopes[:, terms:].sum(0)])
    return slope, torch.cat([upper, torch.cat([mixed.mT, shared], 1)])
