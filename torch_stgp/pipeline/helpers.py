"""How other quantities help with one: by cokriging of the errors.

A quantity's own model S estimates its gaps. Put the anomalies x of another quantity through the
same model, with the same gaps, and x - S x is by how much such an estimate is off there and then.
A multiple of that corrects the estimate. If both have one covariance in space and time, up to a
factor, and x has no gaps, this is their joint posterior mean.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy

from torch_stgp.learning import settings
from torch_stgp.learning.calibration import halves_of, is_clear_gain
from torch_stgp.learning.hidden import Hidden
from torch_stgp.pipeline.validation import Trial

_HUBER = 2.0  # times the mean absolute residual, beyond which a cell counts less
_LEAST_CELLS = 40  # hidden ones, to judge a helper by

Array = numpy.ndarray


class Anomalies(NamedTuple):
    """Of one quantity, with its own estimates in its gaps. Both are (times, places)."""

    values: Array
    seen: Array  # where it has a reading


class Guide(NamedTuple):
    """The weighted sum of the helpers' anomalies, and the share of its weight that was read."""

    at_readings: Array  # (N, M), as the panel is
    wanted: Array  # at the times and places to be estimated
    read: Array  # there too


@dataclass(frozen=True)
class Help:
    """What one quantity gains from others.

    Attributes:
        weights: Of each helper's anomalies, by name.
        shares: How much of the gain is due to each. They sum to 1.
        reduction: The share of the variance that goes where all helpers have a reading.
        gain: The share of the absolute error that went in the hidden cells.
    """

    weights: Mapping[str, float]
    shares: Mapping[str, float]
    reduction: float
    gain: float

    def __post_init__(self) -> None:
        numbers = [*self.weights.values(), *self.shares.values(), self.gain]
        whole = self.weights and set(self.weights) == set(self.shares)
        if not (whole and all(map(math.isfinite, numbers)) and 0 <= self.reduction < 1):
            raise ValueError("The weights of the other quantities are not whole.")

    def summed(self, anomalies: Mapping[str, Anomalies]) -> tuple[Array, Array]:
        """The two sums of a `Guide`, over those helpers that are at hand."""
        return (
            numpy.sum([self.weights[name] * each.values for name, each in anomalies.items()], 0),
            numpy.sum([self.shares[name] * each.seen for name, each in anomalies.items()], 0),
        )

    def variance_factor(self, read: Array) -> Array:
        return 1 - self.reduction * read.clip(0, 1)


def choose_help(
    hidden: Hidden, trial: Trial, others: Mapping[str, Anomalies]
) -> tuple[Help | None, Trial]:
    """Add helpers one by one, while they clearly cut the error. Also gives the trial with them."""
    if not others or len(errors := hidden.errors) < _LEAST_CELLS:
        return None, trial
    names, units = list(others), hidden.usual().units
    fields = numpy.nan_to_num([hidden.part.of(each.values) * units for each in others.values()])
    departures = (fields - hidden.smoothed(fields).means)[:, hidden.cells]
    # Stations in units of their own count alike.
    errors, standard = (each / hidden.at_cells(units) for each in (errors, departures))

    chosen, left = list[int](), errors
    while trials := {
        k: _unseen(standard[[*chosen, k]], errors) for k in range(len(names)) if k not in chosen
    }:
        best = min(trials, key=lambda k: abs(trials[k]).sum())
        # The first helper must pay for a solve. Each further one only has to be no chance.
        least = settings.LEAST_GAIN_OF_HELPERS / (4 if chosen else 1)
        if not is_clear_gain(abs(trials[best]), abs(left), least=least, errors=1.5):
            break
        chosen, left = [*chosen, best], trials[best]
    if not chosen:
        return None, trial

    weights = _robust_fit(standard[chosen], errors)
    parts = (weights * (standard[chosen] @ (weights @ standard[chosen]))).clip(0)
    shares = parts / parts.sum()
    read = shares @ numpy.stack(
        [hidden.part.of(others[names[k]].seen)[hidden.cells] for k in chosen]
    )
    deviations = numpy.sqrt(trial.variance) * trial.widths / hidden.at_cells(units)
    found = Help(
        weights={names[k]: weight for k, weight in zip(chosen, weights.tolist(), strict=True)},
        shares={names[k]: share for k, share in zip(chosen, shares.tolist(), strict=True)},
        reduction=_reduction(errors / deviations, left / deviations, read),
        gain=float(1 - abs(left).sum() / abs(errors).sum()),
    )
    mean = trial.mean + (errors - left) * hidden.at_cells(units)
    return found, trial._replace(mean=mean, variance=trial.variance * found.variance_factor(read))


def _robust_fit(design: Array, errors: Array) -> Array:
    """Huber's regression on the rows of a `design` (K, cells), by reweighting."""
    weights = numpy.ones(len(errors))
    for _ in range(4):
        weighted = design * weights
        coefficients = numpy.linalg.lstsq(weighted @ design.T, weighted @ errors, 1e-10)[0]
        sizes = abs(errors - coefficients @ design).clip(1e-300)
        weights = (_HUBER * sizes.mean() / sizes).clip(0, 1)
    return coefficients


def _unseen(design: Array, errors: Array) -> Array:
    """What is left of the `errors` in each half of the cells, after a fit to the other half."""
    left = errors.copy()
    for half in halves_of(len(errors)):
        left[half] -= _robust_fit(design[:, ~half], errors[~half]) @ design[:, half]
    return left


def _reduction(before: Array, after: Array, read: Array) -> float:
    """The greatest with which errors over their deviations are no larger `after` than `before`.

    It is judged where the helpers were read. What they add in other cells is left as a margin.
    """
    before, after, read = (
        each[read >= min(0.5, numpy.quantile(read, 0.75))] for each in (before, after, read)
    )

    def size(ratios: Array) -> float:
        return float(numpy.quantile(abs(ratios), [0.9, 0.95, 0.975]).mean())

    options, limit = 1 - numpy.geomspace(1, 1e-4, 400), size(before)
    fits = (size(after / numpy.sqrt(1 - each * read.clip(0, 1))) <= limit for each in options[1:])
    return float(options[next((k for k, fit in enumerate(fits) if not fit), -1)])
