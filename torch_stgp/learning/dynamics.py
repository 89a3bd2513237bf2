"""The terms of the default temporal kernel, and their fit to the power of each mode in each band.

A mode with the eigenvalue d of Ks should have the power  noise + d Σ_j g_j S_j  in a band where
term j has S_j. Whittle's likelihood of that does not grow with N, and Fisher scoring finds its
optimum in a few steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.kernels.by_scale import STEP_DEVIATION
from torch_stgp.kernels.matern import matern_shape
from torch_stgp.learning.bands import Bands
from torch_stgp.support.splines import hermite_basis

_LEAST_NOISE = 1e-8  # next to a variance of one
_GROUPS = 48  # of modes with about one eigenvalue, whose power is pooled
_FORGOTTEN = 40.0  # memories, after which a correlation is below round-off
_MEMORY_DEVIATION, _LEVEL_DEVIATION = 1.0, 5.0  # of the priors on logarithms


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
    """
    Attributes:
        shapes: For each of J terms, its smoothness (None if it is white) and its cycle, if any.
        usual: (J,) the logarithm of the lengthscale that each term starts from.
        memories: (J,) the logarithms of the lengthscales.
        logs: (K, J) those of the weights at the `knots`.
        noise: That of the noise's variance.
    """

    shapes: list[tuple[float | None, float | None]]
    usual: Tensor
    memories: Tensor
    knots: Tensor
    logs: Tensor
    noise: Tensor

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
        memories = torch.tensor([term[2] for term in terms], dtype=torch.float64).log()
        knots, logs = memories.new_tensor([0.5, 1.0]), memories.new_full((2, len(terms)), -2.0)
        return cls([term[:2] for term in terms], memories, memories, knots, logs, logs[0, 0] - 3)

    def terms(self) -> list[kernels.TemporalKernel]:
        """Each with a variance of one."""

        def term(nu: float | None, cycle: float | None, memory: float) -> kernels.TemporalKernel:
            if nu is None:
                return kernels.White(fixed=("variance",))
            decay = kernels.Matern(nu=nu, lengthscale=memory, fixed=("variance",))
            return kernels.Cosine(period=cycle, fixed=("variance",)) * decay if cycle else decay

        pairs = zip(self.shapes, self.memories.exp().tolist(), strict=True)
        return [term(*shape, memory) for shape, memory in pairs]

    def kernel(self, variance: float, floor: float = 1.0) -> kernels.TemporalKernel:
        """For values of that `variance`. `floor` multiplies the weights below all knots."""
        weights, knots = variance * self.logs.exp(), torch.cat([self.knots[:1] / 2, self.knots])
        weights = torch.cat([floor * weights[:1], weights])
        pairs = zip(self.terms(), weights.mT, strict=True)
        return kernels.Sum([kernels.ByScale(term, knots=knots, weights=g) for term, g in pairs])

    def on(self, knots: Tensor) -> "Dynamics":
        """About the same weights, on other knots."""
        logs = hermite_basis(self.knots.log(), knots.log()) @ self.logs
        return replace(self, knots=knots, logs=logs)

    def separable(self) -> "Dynamics":
        """The first knot's weights at all scales, with little noise."""
        return replace(self, logs=self.logs[:1].expand_as(self.logs), noise=self.noise - 5)

    def fitted(self, bands: Bands, power: Power) -> "Dynamics":
        return _Scoring(self, bands, power.pooled()).run()


class _Scoring:
    """Levenberg and Marquardt's damping of Fisher scoring. A point is logs, memories and noise."""

    def __init__(self, start: Dynamics, bands: Bands, power: Power) -> None:
        self.start, self.bands, self.power = start, bands, power
        self.spline = hermite_basis(start.knots.log(), power.shares.clamp(min=1e-300).log())
        self.windows = [bands.windows_at(cycle) for _, cycle in start.shapes]
        count, terms = start.logs.shape
        identity = torch.eye(count, dtype=torch.float64)
        steps = identity.diff(dim=0) / STEP_DEVIATION
        smoothing = steps.mT @ steps + identity / (count * _LEVEL_DEVIATION**2)
        each = torch.eye(terms, dtype=torch.float64)
        self.precision = torch.block_diag(
            torch.kron(smoothing, each), each / _MEMORY_DEVIATION**2, each[:1, :1]
        )
        # White terms could stand in for the noise, but the filters are faster with more of it.
        sure = power.sizes >= power.sizes.max().clamp(max=100)
        noise = ((power.sums / power.sizes)[sure].min() / 4 + _LEAST_NOISE).log()
        self.centre = torch.cat([start.logs.flatten() * 0 - 3, start.usual, noise[None]])

    def _dynamics(self, point: Tensor) -> Dynamics:
        logs, memories, noise = point.split([self.start.logs.numel(), len(self.start.shapes), 1])
        return replace(
            self.start, logs=logs.view_as(self.start.logs), memories=memories, noise=noise[0]
        )

    def _spectra(self, memories: Tensor) -> Tensor:
        """S, (B, J)."""
        columns = []
        for (nu, _), windows, memory in zip(
            self.start.shapes, self.windows, memories.exp().tolist(), strict=True
        ):
            if nu is None:
                columns.append(windows[0])
                continue
            rate = math.sqrt(2 * nu) / memory
            lags = self.bands.lags[: 1 + int(_FORGOTTEN / (rate * self.bands.step))]
            columns.append(matern_shape(nu, rate * lags) @ windows[: len(lags)])
        return torch.stack(columns, 1).clamp(min=0)

    def _evaluate(self, point: Tensor) -> tuple[float, Tensor, Tensor, Tensor]:
        at, power = self._dynamics(point), self.power
        spectra = self._spectra(at.memories)
        strengths = power.eigenvalues.clamp(min=0)[:, None] * (self.spline @ at.logs).exp()
        expected = spectra @ strengths.mT + at.noise.exp() + _LEAST_NOISE
        loss = (power.sums / expected + power.sizes * expected.log()).sum()
        loss += (point - self.centre) @ self.precision @ (point - self.centre)
        return loss.item() / 2, spectra, strengths, expected

    def run(self) -> Dynamics:
        start, power, damping = self.start, self.power, 1.0
        point = torch.cat([start.logs.flatten(), start.memories, self.centre[-1:]])
        loss, spectra, strengths, expected = self._evaluate(point)
        for _ in range(60):
            at = self._dynamics(point)
            changes = (self._spectra(at.memories + 1e-4) - spectra) / 1e-4
            in_logs = (spectra[:, None] * strengths)[:, :, None] * self.spline[:, :, None]
            in_noise = at.noise.exp().expand(*expected.shape, 1)
            parts = [in_logs.flatten(2), changes[:, None] * strengths, in_noise]
            jacobian = (torch.cat(parts, 2) / expected[..., None]).flatten(0, 1)
            slope = (power.sizes - power.sums / expected).flatten() @ jacobian / 2
            slope += self.precision @ (point - self.centre)
            information = (jacobian.mT * power.sizes.flatten()) @ jacobian / 2 + self.precision
            while damping < 1e12:
                damped = information + damping * torch.diag(torch.ones_like(point))
                trial = point - torch.linalg.solve(damped, slope).clamp(-2, 2)
                if (there := self._evaluate(trial))[0] <= loss:
                    break
                damping *= 5
            else:
                break
            gain, point, damping = loss - there[0], trial, damping / 4
            loss, spectra, strengths, expected = there
            if gain < 0.1:
                break
        return replace(self._dynamics(point), noise=(point[-1].exp() + _LEAST_NOISE).log())
