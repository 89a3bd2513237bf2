"""Choose the transform, by how well each lets a value be estimated from its neighbours."""

from dataclasses import replace

import numpy
import torch
from scipy.special import ndtri

from torch_stgp.learning.calibration import is_clear_gain
from torch_stgp.learning.geometry import Task
from torch_stgp.learning.settings import LEAST_ROWS
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.transforms import Transform, usual_amount
from torch_stgp.support import progress
from torch_stgp.support.threads import side_by_side

# Ever stronger, with offsets in usual amounts. The first acts much as the power 2/3 would.
_LADDER = (("sqrt", 0.5), ("sqrt", 0.0), ("log", 0.1))
_WITHOUT_OFFSETS = (("sqrt", 0.0), ("log", 0.0))
_NEAR = 5.0  # deviations
_LEVELS = (numpy.arange(16) + 0.5) / 16


def candidates(
    values: numpy.ndarray, name: str, bounds: Bounds | None, own_units: bool = False
) -> list[Transform]:
    """Those that `name` allows. One can matter only to values that come near their lower bound.

    If each column has its `own_units`, no offset would suit them all.
    """
    options = [Transform.of(values, "none" if name == "auto" else name, bounds)]
    low = options[0].bounds.low
    if name == "auto" and _come_near(values, low):
        amount, positive = usual_amount(values, options[0].bounds), numpy.nanmin(values) > low
        ladder = _WITHOUT_OFFSETS[: 1 + positive] if own_units else _LADDER
        options += [Transform.of(values, kind, bounds, low - k * amount) for kind, k in ladder]
    if own_units and options[0].thresholds != options[0].bounds:
        # An amount counts as a bound only if it would in every column.
        seen = values[:, ~numpy.isnan(values).all(0)]
        each = numpy.array([options[0].bounds.thresholds(column) for column in seen.T])
        thresholds = Bounds(float(each[:, 0].min()), float(each[:, 1].max()))
        options = [replace(option, thresholds=thresholds) for option in options]
    return options


def _come_near(values: numpy.ndarray, low: float) -> bool:
    """Levels that lie far apart bring no station nearer, so one must also do so by itself."""
    if not numpy.nanmean(values) - low < _NEAR * numpy.nanstd(values):
        return False
    long = values[:, (~numpy.isnan(values)).sum(0) >= LEAST_ROWS]
    return not long.size or bool(
        (numpy.nanmean(long, 0) - low < _NEAR * numpy.nanstd(long, 0)).any()
    )


@progress.stage("Choosing the transform")
def choose_transform(options: list[Transform], sample: Task) -> Transform | None:
    """By the product of the mean's RMSE and the CRPS, in the data's units.

    The first option must be clearly beaten. None if there is no choice, or too few values for one.
    """
    if len(options) == 1:
        return None
    values = sample.values.numpy()

    def transformed(option: Transform) -> torch.Tensor:
        return torch.from_numpy(option.forward(values))

    neighbours = sample.geometry.neighbours(replace(sample, values=transformed(options[1])))
    if neighbours is None:
        return None
    truth = values.flat[neighbours.cells]
    estimates = [(each, *neighbours.estimate(transformed(each))) for each in progress.each(options)]
    losses = side_by_side(lambda each: _losses(truth, *each), estimates)
    if neighbours.units:
        units = neighbours.units(sample.values).numpy()[neighbours.cells % values.shape[1]]
        losses = [each / [units**2, units] for each in losses]
    best = int(numpy.nanargmin([each[0].mean() ** 0.5 * each[1].mean() for each in losses]))
    # To first order, this is each cell's part in the logarithm of that product.
    weights = [0.5, 1.0] / losses[0].mean(1).clip(1e-300)
    clear = is_clear_gain(weights @ losses[best], weights @ losses[0], neighbours.cells)
    return options[best if clear else 0]


def _losses(
    truth: numpy.ndarray, option: Transform, mean: numpy.ndarray, variance: numpy.ndarray
) -> numpy.ndarray:
    """(2, cells): the squared error of the mean, and half the CRPS."""
    pinball = numpy.zeros_like(truth)
    for level in _LEVELS:
        misses = truth - option.quantile(mean, variance, ndtri(level))
        pinball += misses * (level - (misses < 0)) / len(_LEVELS)
    return numpy.stack([(option.summarise(mean, variance).mean - truth) ** 2, pinball])
