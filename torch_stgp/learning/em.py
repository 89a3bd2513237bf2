"""The one loop that learns the default model: stochastic EM, with choices made on hidden cells.

Each round completes the panel under the present model, and fits the next model to the power
spectrum of that complete panel. So it takes one solve where a gradient method takes dozens.
"""

from typing import NamedTuple

import numpy
import torch

from torch_stgp.learning import settings
from torch_stgp.learning.calibration import is_clear_gain
from torch_stgp.learning.geometry import Learnt, Task
from torch_stgp.support import progress

Array = numpy.ndarray


class HeldOut(NamedTuple):
    """Estimates of the cells that were hidden, by the model as it was before it saw them."""

    hidden: Array  # a mask of the task's sample
    mean: Array
    variance: Array  # the model's own
    scores: Array | None  # (N, M): the standardised leave-one-out errors of the other cells


@torch.no_grad()
def run(task: Task) -> tuple[Learnt, HeldOut | None]:
    """Hide, impute, fit, choose, calibrate, and fit again. The simple model hides nothing."""
    sample, _ = task.sample()
    if (simple := sample.geometry.simple_model(sample)) is not None:
        return simple, None

    random = numpy.random.default_rng(task.seed)
    hidden = sample.geometry.hide(sample.values.isnan().numpy(), random)
    learner = task.geometry.learner(task, sample, hidden)

    with progress.stage("Learning"):
        model = learner.start()
        for _ in progress.each(range(learner.rounds)):
            imputed = learner.impute(before := model, learner.imputer)
            model = learner.fit(model, imputed)
        for _ in range(settings.EXTRA_ROUNDS):
            if learner.has_settled(before, model):
                break
            imputed = learner.impute(before := model, learner.imputer)
            model = learner.fit(model, imputed)

    with progress.stage("Choosing the covariance and the width of intervals", shares=[0.2] * 5):
        best = plain = learner.attempt(model)
        rival = learner.rival(plain, imputed)
        if rival:
            usual, other = (rival, plain) if learner.favours_rival else (plain, rival)
            clear = is_clear_gain(other.errors**2, usual.errors**2, least=learner.least_gain)
            best = other if clear else usual
        errors = learner.calibrate(best)

    with progress.stage("Learning from all cells"):
        model = learner.resume(plain, best)
        model = learner.fit(model, learner.impute(model, learner.imputer.given(learner.values)))

    mean = sample.values.numpy()[hidden] - learner.spread * errors.values
    held_out = HeldOut(hidden, mean, learner.spread**2 * errors.variances, errors.scores)
    return learner.finish(model, errors), held_out
