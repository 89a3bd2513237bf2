"""Learn the default model of images: a spectrum for each temporal term, and the aspect."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels, means
from torch_stgp.learning import climate
from torch_stgp.learning.bands import Bands
from torch_stgp.learning.dynamics import Dynamics, Power
from torch_stgp.learning.grids import error_bars
from torch_stgp.learning.grids.patterns import Patterns, can_have_patterns
from torch_stgp.learning.grids.spectra import Spectra, units_of
from torch_stgp.learning.grids.stack import Stack
from torch_stgp.learning.grids.twins import Completed, Twins
from torch_stgp.learning.hiding import hide_clouds
from torch_stgp.learning.stations.geometry import Learnt
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.transform_choice import choose_on_images
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.support import progress
from torch_stgp.support.gaussian import Z95

_ROUNDS = 2  # of a model, before it is judged
_CLEAR_GAIN = 0.95  # of the squared error, for which a free covariance is used
_USUAL_WIDTH, _CHANCE = 1.1, 0.15  # of real images, whose tails are heavy; its error from one cloud


class _Stationary:
    """The model that also holds at other times. A single image has a white term alone."""

    def __init__(self, window: Stack, periods: Sequence[float]) -> None:
        side = window.lattice(None, 1.0).extent()[1]
        self.spectra, self._times = Spectra(window.lattice(side, 1.0)), window.times
        self._window = window
        self._unit, knots = units_of(self.lattice)[0], self.spectra.knots()
        self._fit: Patterns | Dynamics
        # Neighbours differ by about as much as in the data, or else the first solve would be long.
        spectrum = self.lattice.spectrum()
        expected = (spectrum * self.lattice.roughness()).mean() * self.lattice.extent()[0] ** 2
        steps = numpy.concatenate([numpy.diff(window.images, axis=k).ravel() for k in (1, 2)])
        size = (2 * torch.from_numpy(steps).square().nanmean().nan_to_num(1.0) + 1e-6) / expected
        noise = size * self._unit * knots[0]
        if len(self._times) == 1:
            weights = (size * self._unit).expand(1, len(knots))
            self._fit = Patterns(self._times, knots[None, -1:], knots, weights, noise.item())
            return
        times = _on_steps(self._times)
        cycles = climate.cycles_in(times, periods)
        self._bands, start = Bands(times, cycles), Dynamics.start(times, cycles)
        self._fit = replace(start, logs=start.logs + size.log(), noise=noise.log())

    @property
    def lattice(self) -> kernels.Lattice:
        return self.spectra.lattice

    def model(self, lattice: kernels.Lattice | None = None, variance: float = 1.0) -> Any:
        lattice, fit = lattice or self.lattice, self._fit
        if isinstance(fit, Patterns):
            return fit.model(lattice, variance)
        eigenvalue, share = units_of(lattice)
        temporal = replace(fit, knots=share * fit.knots).kernel(variance * self._unit / eigenvalue)
        return SpatialTemporalGP(lattice, temporal, variance * fit.noise.exp())

    def refit(self, done: Completed) -> None:
        spectra = self.spectra
        spectra.learn_aspect(done)
        if isinstance(self._fit, Patterns):
            self._fit = Patterns.fitted(spectra, self._window, done)
            return
        bands, heights = self._bands, spectra.heights()
        measured = spectra.measure(
            done, lambda a: bands.sums(bands.coefficients(a) ** 2), bands.sizes
        )
        power = Power(self._unit * heights, heights, *measured)
        self._fit = self._fit.on(spectra.knots()).fitted(bands, power)


def _on_steps(times: Tensor) -> Tensor:
    """The times, or if they are uneven the nearest that lie whole steps apart."""
    gaps = times.diff()
    step = torch.maximum(gaps.min(), gaps.median() / 4).maximum(gaps.sum() / 100_000)
    return step * torch.nn.functional.pad((gaps / step).round().clamp(min=1), (1, 0)).cumsum(0)


@torch.no_grad()
def learn(
    stack: Stack,
    options: list[Transform],
    periods: Sequence[float],
    device: torch.device,
    seed: int,
) -> Learnt:
    """From images in the data's units, with one of the transforms among `options`."""
    window = stack.window()
    with progress.stage("Choosing the transform"):
        transform = (chosen := choose_on_images(options, window.images)) or options[0]
    window = replace(window, images=transform.forward(window.images))
    hidden = hide_clouds(window.missing, numpy.random.default_rng(seed))
    visible = replace(window, images=numpy.where(hidden, numpy.nan, window.images))
    level, (visible, plane, spread) = window.values.nanmean().item(), visible.standardised()
    window = replace(window, images=(window.images - plane) / spread)
    stationary = _Stationary(visible, periods)
    twins = Twins(window.times, visible.values, device, seed)

    def misses(done: Completed) -> numpy.ndarray:
        return (window.images - done.data.numpy().reshape(hidden.shape))[hidden]

    def gain(done: Completed, before: Completed) -> float:
        return (misses(done) ** 2).sum() / ((misses(before) ** 2).sum() + 1e-300)

    with progress.stage("Learning"):
        for _ in progress.each(range(_ROUNDS)):
            stationary.refit(twins.complete(stationary.model()))
    choices: dict[str, Any] = {"transform": chosen is not None, "window": list(window.images.shape)}
    with progress.stage("Choosing the covariance and the width"):
        best = plain = twins.complete(stationary.model())
        rest = twins.given(window.values)
        if can_have_patterns(stack, window) and hidden.any():
            for _ in range(_ROUNDS):
                found = Patterns.fitted(stationary.spectra, visible, best)
                best = twins.complete(found.model(stationary.lattice))
                if gain(best, plain) > 1:
                    break
            choices["patterns"] = bool(gain(best, plain) < _CLEAR_GAIN)
            best = best if choices["patterns"] else plain
        width, with_contrast = _widths(misses(best), best, visible, hidden)
        choices["contrast"] = with_contrast / width
    with progress.stage("Learning from all cells"):
        stationary.refit(plain)
        stationary.refit(rest.complete(stationary.model()))

    own = stationary.lattice
    gp = stationary.model(stack.lattice(own.lengthscale.item(), own.aspect.item()), spread**2)
    gp.mean = means.Constant(level)
    return Learnt(gp.to(device), transform, [width, max(width, 1.0)], choices)


def _widths(
    misses: numpy.ndarray, done: Completed, visible: Stack, hidden: numpy.ndarray
) -> list[float]:
    """Factors on deviations at which 95% of the `hidden` cells lie within their interval.

    The second is for variances that follow the contrast.
    """
    if not len(misses):
        return [1.0, 1.0]
    sampled = done.errors.square().mean(0).numpy().reshape(hidden.shape)
    ratios = misses**2 / error_bars.pooled(sampled, visible, len(done.errors))[hidden]
    twin = (done.twins[0] + done.errors[0]).numpy().reshape(hidden.shape)
    both = ratios, ratios / error_bars.contrast(visible, twin)[hidden]
    factors = (max(numpy.quantile(each, 0.95) ** 0.5 / Z95, 1e-3) for each in both)
    plain, local = (float(factor ** (len(misses) / (len(misses) + 300))) for factor in factors)
    # The errors under one cloud hang together, so its factor is off by chance, however large it is.
    chance = _CHANCE / hidden.any((1, 2)).sum() ** 0.5
    return [plain, local * math.exp(numpy.clip(math.log(_USUAL_WIDTH / local), -chance, chance))]
