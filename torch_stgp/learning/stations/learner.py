"""The steps of EM for stations: draw the missing values, and fit to the power of their modes."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.learning import climate, settings
from torch_stgp.learning.bands import Bands
from torch_stgp.learning.calibration import Errors, is_clear_gain
from torch_stgp.learning.dynamics import LEVEL, Dynamics, knots_for
from torch_stgp.learning.geometry import Learnt, Task, Trial
from torch_stgp.learning.impute import Imputer
from torch_stgp.learning.stations.blocks import Blocks
from torch_stgp.learning.stations.covariance import SampleCovariance
from torch_stgp.learning.stations.network import Network
from torch_stgp.learning.stations.new_places import (
    in_own_units,
    level_variance,
    level_widening,
    mean_module,
    needed_variance,
)
from torch_stgp.learning.stations.spatial_kernel import choose_kernel
from torch_stgp.learning.stations.usual import Usual
from torch_stgp.learning.whittle import Power
from torch_stgp.means.stations import StationMeans
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.training.starts import spread_of

_TOLERANCE = 2e-2  # of a solve, next to the size of a draw
_WEIGHTS = (0.0, 0.2, 0.5, 0.8, 0.95, 1.0)  # of the stations' own covariance
_FIRST_WEIGHT = 0.5  # where nothing else relates the stations
_EVIDENCE = (0.5, 3, 15, 75)  # values for each of its entries, at which to start a weight higher


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model of standardised values. `weight` is None if its `spatial` kernel is a formula."""

    spatial: Any
    dynamics: Dynamics
    weight: float | None = None

    @cached_property
    def temporal(self) -> kernels.TemporalKernel:
        return self.dynamics.kernel(1.0)


class StationLearner:
    """A `Learner` for times that lie whole steps apart. Imputing gives coefficients in `Bands`."""

    least_gain = settings.LEAST_GAIN

    def __init__(
        self,
        network: Network,
        task: Task,
        hidden: numpy.ndarray,
        blocks: tuple[Blocks, Blocks] | None,
    ) -> None:
        self._network, self._task, self._blocks = network, task, blocks
        self._locations, self._hidden = network.locations, torch.from_numpy(hidden)
        shown = task.values.masked_fill(self._hidden, torch.nan)
        self._usual = Usual.of(task, shown, own_units=not network.placed)
        anomalies = self._usual.anomalies(task.times, task.values)
        self._unit = spread_of(anomalies)
        self.values = anomalies / self._unit
        self._units = self._unit * self._usual.units(task.times)
        self.spread = self._units.expand_as(shown)[self._hidden].numpy()

        self._shape, self._formula = network.plainest, network.kernel(network.plainest)
        if blocks:
            learning, scoring = (each.without_levels() for each in blocks)
            self._shape, self._formula, _ = choose_kernel(network, learning, scoring, self.values)
        self._formula_matrix = matrix_of(self._formula, network.locations)

        visible = self.values.masked_fill(self._hidden, torch.nan)
        self.imputer = Imputer(
            network.locations, task.times, visible, task.device, task.seed, _TOLERANCE
        )
        self.rounds = 2 + round(5 * visible.isnan().double().mean().item())
        self._evidence = (~visible.isnan()).sum().item() / len(self._locations) ** 2
        self.favours_rival = self._evidence >= settings.AMPLE_EVIDENCE
        self._cycles = climate.cycles_in(task.times, task.periods)
        self._bands = Bands(task.times, self._cycles)
        self._untrained = self._separable = Dynamics.start(task.times, self._cycles)

        self._first = self._first_kernel(visible.nan_to_num(0.0))
        self._gp = SpatialTemporalGP(self._first, kernels.White())
        self._basis: Any = prior_of(self._gp).basis(
            network.locations, task.times, torch.ones(()).double()
        )

    def _first_kernel(self, anomalies: Tensor) -> Any:
        """The formula, unless that only says that all stations are equally correlated."""
        if self._network.related or not anomalies.any():
            return self._formula
        history = self._locations, anomalies, _FIRST_WEIGHT
        return kernels.Empirical.from_history(self._formula, *history)

    def _model(self, candidate: Candidate) -> SpatialTemporalGP:
        """One module serves all, so that a spatial kernel is decomposed once."""
        self._gp.spatial_kernel = candidate.spatial
        self._gp.temporal_kernel = candidate.temporal
        self._gp.noise = candidate.dynamics.log_noise.exp()
        return self._gp

    def start(self) -> Candidate:
        """The separable model of the stations' mean power, with gaps as days without an anomaly."""
        times, values, bands = self._task.times, self.imputer.values, self._bands
        design = climate.regressors(times, self._cycles)
        usual, seen = design @ climate.coefficients(design, values), ~values.isnan()
        filled = usual + (values - usual).nan_to_num(0.0) / seen.double().mean().sqrt()
        sums = bands.sums(bands.coefficients(filled).square().sum(1, keepdim=True))
        variance = self._basis.spatial.diagonal().mean()[None]
        sizes = len(self._locations) * bands.sizes[:, None]
        power = Power(variance, torch.full_like(variance, 0.25), sums, sizes)
        dynamics = self._untrained.fitted(bands, _with_levels(power, len(values)))
        self._separable = dynamics.separable()
        weight = None if self._first is self._formula else _FIRST_WEIGHT
        return Candidate(self._first, self._separable, weight)

    def impute(self, model: Candidate, imputer: Imputer) -> Tensor:
        return self._bands.coefficients(imputer.draw(self._model(model)))

    def fit(self, model: Candidate, imputed: Tensor) -> Candidate:
        if model.weight is not None:
            return self._blended(model.dynamics, self._covariance(imputed), model.weight)
        power = Power.of(self._bands, self._basis.eigenvalues, self._basis.rotate(imputed))
        return Candidate(self._formula, self._fitted(model.dynamics, [power]))

    def gain(self, before: Candidate, after: Candidate) -> float:
        return (before.dynamics.misfit - after.dynamics.misfit) / self.values.numel()

    def _fitted(self, start: Dynamics, parts: list[Power]) -> Dynamics:
        shares = torch.stack([part.shares for part in parts]).mean(0)
        power = Power(*(torch.cat(each, -1) for each in zip(*parts, strict=True)))
        power, knots = _with_levels(power, len(self.values)), knots_for(shares, len(self.values))
        # Terms can swap their roles, and the separable start may have settled on a poor cast.
        starts = [start, *[self._untrained] * (start is self._separable)]
        fits = [each.on(knots).fitted(self._bands, power) for each in starts]
        return min(fits, key=lambda each: each.misfit)

    def _covariance(self, imputed: Tensor) -> SampleCovariance:
        rotated = self._basis.rotate(imputed)
        return SampleCovariance(
            self._bands, self._formula_matrix, imputed, rotated, self._usual.swings()
        )

    def _blended(self, start: Dynamics, own: SampleCovariance, weight: float) -> Candidate:
        spatial = kernels.Empirical(self._formula, self._locations, own.covariance(weight))
        return Candidate(spatial, self._fitted(start, own.powers(weight)), weight)

    def attempt(self, model: Candidate) -> Trial:
        completed = self.imputer.mean(self._model(model))
        return Trial(model, completed, (self.values - completed)[self._hidden].numpy())

    def rival(self, plain: Trial, imputed: Tensor) -> Trial:
        """With the weight of the stations' own covariance that does best."""
        own = self._covariance(imputed)

        @cache
        def trial(index: int) -> Trial:
            return self.attempt(self._blended(plain.model.dynamics, own, _WEIGHTS[index]))

        first = bisect.bisect(_EVIDENCE, self._evidence)
        return trial(_descend(lambda index: trial(index).errors ** 2, first))

    def calibrate(self, best: Trial) -> Errors:
        draws = 16 if self.values.numel() < 50_000 else 4
        variances, scores = self.imputer.assessed(self._model(best.model), draws)
        return Errors(best.errors, variances[self._hidden].numpy(), scores.numpy())

    def resume(self, plain: Trial, best: Trial) -> Candidate:
        """With means from the completed panel, which no longer depend on where the gaps lie."""
        times, values = self._task.times, self._task.values
        estimates = self._usual.at(times) + self._units * best.imputed
        self._usual = self._usual.refitted(times, values.where(~values.isnan(), estimates))
        self.values = self._usual.anomalies(times, values) / self._unit
        return best.model

    def finish(self, model: Candidate, errors: Errors) -> Learnt:
        width, dynamics, usual = errors.width(), model.dynamics, self._usual
        mean = mean_module(self._network, self._shape, usual, self._task.seed)
        spatial = in_own_units(model.spatial, self._network, usual)
        floor = self._floor(dynamics, mean, width)
        widening = level_widening(self._task, floor[LEVEL].item())
        floor[LEVEL] /= widening
        temporal = dynamics.with_level(widening).kernel(self._unit**2, floor)
        noise = self._unit**2 * dynamics.log_noise.exp()
        gp = SpatialTemporalGP(spatial, temporal, usual.noise(noise), mean)
        # A forecast rests on the leading mode, whose errors are smallest where it was fitted. So
        # it gets Akaike's factor, for the weights that this one series had to settle.
        rows, terms = len(self.values), len(dynamics.shapes)
        ahead = max(width, 1.0) * ((rows + terms) / (rows - terms)) ** 0.5
        variance = self._unit**2 / self._basis.spatial.diagonal().mean().item()
        choices = usual.choices(self._task.times, variance)
        choices["weight"] = model.weight
        return Learnt(gp.to(self._task.device), [width, ahead], choices)

    def _floor(self, dynamics: Dynamics, mean: StationMeans, width: float) -> Tensor:
        """(J,): factors on the weights below all modes, with which new places get honest intervals.

        Those weights scale the error of kriging, and nothing at the stations.
        """
        weights = dynamics.log_weights[0].exp()
        if self._blocks is None or not self._network.related:
            return torch.ones_like(weights)
        blocks, anomalies = self._blocks[1], self.values * self._usual.scales_or_ones() / width
        kriged = blocks.kriged(self._formula, self._locations, anomalies)
        needed = needed_variance(kriged)
        noise = float(dynamics.log_noise.exp() * (kriged.gains / kriged.variances).median())
        left = max(needed - noise, 0.05 * needed, 1e-12)
        others = torch.arange(len(weights)) != LEVEL
        level = level_variance(mean, self._task.times, blocks, kriged, self._unit * width)
        return torch.where(others, left / weights[others].sum(), level / weights[LEVEL])


def _with_levels(power: Power, rows: int) -> Power:
    """As if the levels, which the mean has taken out, were as large as the anomalies.

    The model then still finds the level of a short record, or one that has changed.
    """
    sums = power.sums.clone()
    sums[0] = power.sizes[0] * power.sums[1:].sum(0) * rows / power.sizes[1:].sum(0)
    return power._replace(sums=sums)


def _descend(losses: Callable[[int], numpy.ndarray], index: int) -> int:
    """Move among the `_WEIGHTS` from `index`, as long as a step gains more than chance would."""
    for step in (1, -1):
        while 0 <= index + step < len(_WEIGHTS) and is_clear_gain(
            losses(index + step), losses(index), least=0.0
        ):
            index += step
    return index
