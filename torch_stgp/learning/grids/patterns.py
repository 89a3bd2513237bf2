"""A free covariance between a few images: their principal patterns, each with its own spectrum.

Two images a year apart may be more alike than two a day apart, through the angle of view or the
weather, which no function of the time between them can say.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.kernels.base import scalar_component
from torch_stgp.learning.grids.spectra import Spectra, units_of
from torch_stgp.learning.grids.stack import Stack
from torch_stgp.learning.impute import Replicated
from torch_stgp.model import SpatialTemporalGP

_FEWEST, _MOST = 3, 40  # images
_PATTERNS = 15  # at most. Each is one state, and the rest are one more.


def can_have_patterns(stack: Stack, window: Stack) -> bool:
    """Every image needs a value in the `window` that they are learnt from, and lie at rest."""
    at_rest = window.velocity is None and stack.velocity is None
    return at_rest and _FEWEST <= len(stack.times) == len(window.times) <= _MOST


class _Modulated(kernels.TemporalKernel):
    """a(t) a(t'), or if `white` a(t)² at equal times. It is defined at the given `times` only."""

    stationary = False
    times: Tensor
    amplitudes: Tensor

    def __init__(self, times: Tensor, amplitudes: Tensor, white: bool) -> None:
        super().__init__()
        least = 1e-6 * amplitudes.abs().max()  # a transition is a ratio of two
        self.register_buffer("times", (times[1:] + times[:-1]).double() / 2)
        self.register_buffer("amplitudes", amplitudes.where(amplitudes.abs() > least, least))
        self.white = white

    def _at(self, times: Tensor) -> Tensor:
        return self.amplitudes[torch.searchsorted(self.times, times.contiguous())]

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        return self._at(earlier) * self._at(earlier + lag) * ((lag == 0) | (not self.white))

    def components(self, steps: Tensor, times: Tensor) -> list[kernels.Component]:
        ratios = self._at(times) / self._at(times - steps) * ((steps == 0) | (not self.white))
        return [scalar_component(ratios, self._at(times) ** 2)]


class Patterns(NamedTuple):
    """Of N standardised images. The first of 1 + K terms is each image's own."""

    times: Tensor
    amplitudes: Tensor  # (1 + K, N)
    knots: Tensor  # heights
    weights: Tensor  # (1 + K, knots): power over height
    noise: float

    @classmethod
    def fitted(cls, spectra: Spectra, stack: Stack, done: Replicated) -> "Patterns":
        """The patterns by a step of EM over cells that ever have a value, then their spectra."""
        modes, count = spectra.lattice.modes, len(times := stack.times)
        sea = torch.from_numpy(~stack.missing.all(0)).flatten()
        draws = (spectra.flattened(modes.analyse(done.data + each)) for each in done.errors)
        flat = torch.cat([modes.synthesise(each)[:, sea] for each in draws], 1)
        scatter = flat @ flat.mT
        scatter = scatter / scatter.diagonal().mean().clamp(min=1e-300) + 1e-9 * torch.eye(count)
        # With each image in units of what the others cannot tell of it, the rest is about white.
        scales = torch.linalg.inv(scatter).diagonal().rsqrt()
        scales /= scales.square().mean().sqrt()
        vectors = torch.linalg.eigh(scatter / scales / scales[:, None])[1].flip(1)
        kept = min(_PATTERNS, count - 1)

        def squares(amplitudes: Tensor) -> Tensor:
            power = ((vectors.mT / scales) @ amplitudes).square_()
            return torch.cat([power[kept:].sum(0, keepdim=True), power[:kept]])

        sizes = scales.new_tensor([count - kept] + [1] * kept)
        weights, knots = (
            spectra.curves(spectra.measure(done, squares, sizes))[0].exp(),
            spectra.knots(),
        )
        weights[1:] = (weights[1:] - weights[0]).clamp(min=0.02 * weights[0])
        noise = (weights[0] * knots).min() * scales.min() ** 2 / 4
        weights[0] -= noise / knots
        amplitudes = torch.cat([scales[None], vectors.mT[:kept] * scales])
        return cls(times, amplitudes, knots, weights, noise.item())

    def record(self) -> dict[str, Any]:
        return {n: each.tolist() if n != "noise" else each for n, each in self._asdict().items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Patterns":
        arrays = {n: torch.tensor(record[n], dtype=torch.float64) for n in cls._fields[:-1]}
        return cls(**arrays, noise=record["noise"])

    def covers(self, times: Tensor) -> bool:
        nearest = (times[:, None] - self.times).abs().amin(1)
        return bool((nearest < 1e-6 * self.times.diff().min()).all())

    def model(self, lattice: kernels.Lattice, variance: float = 1.0) -> SpatialTemporalGP:
        """For images of that `variance`, on a lattice with cells like those it was fitted on."""
        eigenvalue, share = units_of(lattice)
        terms: list[kernels.TemporalKernel] = [kernels.White(fixed=("variance",))]
        if len(self.times) > 1:
            terms = [_Modulated(self.times, a, not k) for k, a in enumerate(self.amplitudes)]
        pairs = zip(terms, self.weights * variance / eigenvalue, strict=True)
        scaled = [kernels.ByScale(k, knots=share * self.knots, weights=g) for k, g in pairs]
        return SpatialTemporalGP(lattice, kernels.Sum(scaled), variance * self.noise)
