"""The one loop that learns the default model: stochastic EM, with choices made on hidden cells.

Each round completes the panel under the present model, and fits the next model to the power
spectrum of that complete panel. So it takes one solve where a gradient method takes dozens.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy
import torch

from torch_stgp.kalman.allocation import recycling
from torch_stgp.learning import settings
from torch_stgp.learning.calibration import is_clear_gain
from torch_stgp.learning.geometry import Learner, Learnt, Sample, Task, Trial
from torch_stgp.support import progress

_SPARE_BYTES = 2**27  # for the gains of one round to take the place of those of the last

Array = numpy.ndarray


class HeldOut(NamedTuple):
    """Estimates of the cells that were hidden, by the model as it was before it saw them."""

    part: Sample  # that was learnt from
    hidden: Array  # a mask of it
    mean: Array
    variance: Array  # the model's own
    scores: Array | None  # (N, M): the standardised leave-one-out errors of the other cells


@torch.no_grad()
@recycling(_SPARE_BYTES)
def run(task: Task) -> tuple[Learnt, HeldOut | None]:
    """Hide, impute, fit, choose, calibrate, and fit again. The simple model hides nothing."""
    sample, part = task.sample()
    if (simple := sample.geometry.simple_model(sample)) is not None:
        return simple, None
    if (won := _challenge(task)) is not None:
        return won

    random = numpy.random.default_rng(task.seed)
    hidden = sample.geometry.hide(sample.values.isnan().numpy(), random)
    learner = task.geometry.learner(task, sample, hidden)
    with progress.stage("Learning"):
        model, imputed = _train(learner)
    return _conclude(learner, part, hidden, model, imputed)


def _challenge(task: Task) -> tuple[Learnt, HeldOut] | None:
    """The geometry's challenger, if it clearly beats the usual model on the same hidden cells."""
    if (challenger := task.geometry.challenger(task, numpy.random.default_rng(task.seed))) is None:
        return None
    part, hidden, usual, learner = challenger
    with progress.stage("Learning at rest and in motion", shares=(0.2, 0.1, 0.5, 0.2)):
        before = (usual.spread * usual.attempt(_train(usual)[0]).errors) ** 2
        model, imputed = _train(learner)
        trial = learner.attempt(model)
    after = (learner.spread * trial.errors) ** 2
    if not is_clear_gain(after, before, least=settings.LEAST_GAIN_OF_CHALLENGERS):
        return None
    learnt, held_out = _conclude(learner, part, hidden, model, imputed, trial)
    learnt.choices["gain"] = float(1 - (after.sum() / before.sum()) ** 0.5)
    return learnt, held_out


def _train(learner: Learner) -> tuple[Any, Any]:
    """A model of the cells that are not hidden, and the completed panel that it was fitted to."""
    model, usual = learner.start(), learner.imputer
    loose = replace(usual, tolerance=settings.FIRST_ROUND * usual.tolerance)
    for imputer in progress.each([loose, *[usual] * (learner.rounds - 1)]):
        imputed = learner.impute(before := model, imputer)
        model = learner.fit(model, imputed)
        if imputer is usual and abs(learner.gain(before, model)) < settings.SETTLED:
            break
    for _ in range(settings.EXTRA_ROUNDS):
        if not learner.gain(before, model) > settings.UNSETTLED:
            break
        imputed = learner.impute(before := model, learner.imputer)
        model = learner.fit(model, imputed)
    return model, imputed


def _conclude(
    learner: Learner,
    part: Sample,
    hidden: Array,
    model: Any,
    imputed: Any,
    trial: Trial | None = None,
) -> tuple[Learnt, HeldOut]:
    """From what `_train` gave, and the model's `trial` if it has had one."""
    with progress.stage("Choosing the covariance and the width of intervals", shares=[0.2] * 5):
        best = plain = trial or learner.attempt(model)
        rival = learner.rival(plain, imputed)
        if rival:
            usual, other = (rival, plain) if learner.favours_rival else (plain, rival)
            clear = is_clear_gain(other.errors**2, usual.errors**2, least=learner.least_gain)
            best = other if clear else usual
        errors = learner.calibrate(best)

    with progress.stage("Learning from all cells"):
        model = learner.resume(plain, best)
        model = learner.fit(model, learner.impute(model, learner.imputer.given(learner.values)))

    mean = part.values[hidden] - learner.spread * errors.values
    held_out = HeldOut(part, hidden, mean, learner.spread**2 * errors.variances, errors.scores)
    return learner.finish(model, errors), held_out
