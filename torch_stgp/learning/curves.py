"""Regress the size of errors on some predictors: an additive model with a logarithmic link."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy
import scipy.linalg

from torch_stgp.learning import settings
from torch_stgp.learning.calibration import halves_of, is_clear_gain

_KNOT_LEVELS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
_KNOTS_OF_A_CYCLE = 12
_ROUNDS, _LARGEST_STEP = 30, 1.5

Array = numpy.ndarray


class Predictor(NamedTuple):
    values: Array
    period: float | None = None  # if they are times within a cycle


class Curve(NamedTuple):
    """Straight between its knots. Beyond them it is flat, or repeats with the `period`."""

    knots: list[float]
    values: list[float]
    period: float | None = None

    def __call__(self, points: Array) -> Array:
        return numpy.interp(points, self.knots, self.values, period=self.period)


class Sizes(NamedTuple):
    """The logarithm of an error's expected size is the `constant` plus the sum of the `curves`."""

    constant: float
    curves: dict[str, Curve]
    unseen: Array  # that sum in each cell, by a fit to the other half of the cells


def fit_sizes(sizes: Array, predictors: Mapping[str, Predictor]) -> Sizes:
    """By Laplace's likelihood, which heavy tails do not mislead. `sizes` are absolute errors.

    The curves stay flat unless, fitted to one half of the cells, they clearly gain on the other.
    """
    sizes = sizes.clip(1e-9 * sizes.mean(), numpy.quantile(sizes, 0.999)) + 1e-300
    constant, halves = float(numpy.log(sizes.mean())), halves_of(len(sizes))
    sizes = sizes / sizes.mean()
    flat = {name: curve for name, each in predictors.items() if (curve := _flat_curve(each))}
    unbent = Sizes(constant, {}, numpy.full(len(sizes), constant))
    if not flat or len(sizes) < settings.LEAST_TO_CHOOSE:
        return unbent
    design = numpy.hstack([_hats(curve, predictors[name].values) for name, curve in flat.items()])
    roughness = scipy.linalg.block_diag(*map(_roughness, flat.values()))
    folds = [_Fold(design[half], sizes[half]) for half in halves]

    def unseen(penalty: float) -> Array:
        logs = numpy.empty(len(sizes))
        for half, own, other in zip(halves, folds, folds[::-1], strict=True):
            logs[half] = own.design @ other.fitted(penalty * roughness)
        return logs

    def losses(logs: Array) -> Array:
        return sizes * numpy.exp(-logs) + logs

    trials = {penalty: unseen(penalty) for penalty in settings.CURVE_PENALTIES}
    best = min(trials, key=lambda penalty: losses(trials[penalty]).sum())
    if not is_clear_gain(losses(trials[best]), sizes):
        return unbent
    heights = _Fold(design, sizes).fitted(best * roughness)
    ends = numpy.cumsum([len(curve.knots) for curve in flat.values()])
    curves = {
        name: curve._replace(values=part.tolist())
        for (name, curve), part in zip(flat.items(), numpy.split(heights, ends[:-1]), strict=True)
    }
    return Sizes(constant, curves, constant + trials[best])


def _flat_curve(predictor: Predictor) -> Curve | None:
    """With knots that suit the predictor. None if that hardly varies."""
    knots = numpy.unique(numpy.quantile(predictor.values, _KNOT_LEVELS))
    if len(knots) < 2:
        return None
    if predictor.period:
        knots = predictor.period * numpy.arange(_KNOTS_OF_A_CYCLE) / _KNOTS_OF_A_CYCLE
    return Curve(knots.tolist(), [0.0] * len(knots), predictor.period)


def _hats(curve: Curve, points: Array) -> Array:
    """(cells, knots): how much each knot counts at each point."""
    units = numpy.eye(len(curve.knots)).tolist()
    return numpy.stack([curve._replace(values=unit)(points) for unit in units], 1)


def _roughness(curve: Curve) -> Array:
    """Squared steps. A slight pull to zero also settles a season that no error came from."""
    identity = numpy.eye(len(curve.knots))
    steps = (numpy.roll(identity, -1, 0) - identity)[: None if curve.period else -1]
    return steps.T @ steps + 0.01 * identity


class _Fold:
    """Some cells. Each fit starts from the last."""

    def __init__(self, design: Array, sizes: Array) -> None:
        self.design, self._sizes, self._gram = design, sizes, design.T @ design
        self._heights = numpy.zeros(design.shape[1])

    def fitted(self, penalty: Array) -> Array:
        """The heights at the knots, by Fisher scoring."""
        factor, heights = scipy.linalg.cho_factor(self._gram + penalty), self._heights
        logs = self.design @ heights
        for _ in range(_ROUNDS):
            slope = (self._sizes * numpy.exp(-logs) - 1) @ self.design - penalty @ heights
            step = scipy.linalg.cho_solve(factor, slope)
            change = self.design @ step
            share = _LARGEST_STEP / max(abs(change).max(), _LARGEST_STEP)
            heights, logs = heights + share * step, logs + share * change
            if abs(change).max() < 1e-3:
                break
        self._heights = heights
        return heights
