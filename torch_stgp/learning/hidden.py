"""A learnt model beside the cells that were hidden from it, for whatever else they can settle."""

from dataclasses import dataclass

import numpy
import torch

from torch_stgp.learning import em, settings
from torch_stgp.learning.geometry import Baseline, Learnt, Sample, Task
from torch_stgp.learning.marginals import Question, Smoothed
from torch_stgp.support.progress import stage

Array = numpy.ndarray


@dataclass(frozen=True, eq=False)
class Hidden:
    """`times` are those of the `part`."""

    learnt: Learnt
    times: Array
    held_out: em.HeldOut
    seed: int

    @property
    def part(self) -> Sample:
        """The sample that was learnt from, with the hidden values in it."""
        return self.held_out.part

    @property
    def cells(self) -> Array:
        return self.held_out.hidden

    @property
    def errors(self) -> Array:
        return self.part.values[self.cells] - self.held_out.mean

    @property
    def question(self) -> Question:
        """For the whole sample, from the cells that were not hidden."""
        visible = numpy.where(self.cells, numpy.nan, self.part.values)
        rough = settings.regression_settings(self.seed)
        return Question(self.times, visible, None, None, self.times, self.seed, rough)

    def at_cells(self, field: Array) -> Array:
        """Of a `field` that broadcasts to the sample."""
        return numpy.broadcast_to(field, self.cells.shape)[self.cells]

    @torch.no_grad()
    def usual(self) -> Baseline:
        return self.part.geometry.usual(self.learnt.gp, self.learnt.choices, self.question)

    @torch.no_grad()
    def smoothed(self, fields: Array) -> Smoothed:
        """`fields` (K, N, M) of the sample, as the model estimates them with those cells hidden."""
        return self.part.geometry.smooth(self.learnt.gp, self.question, fields)


@torch.no_grad()
def learn_with_hidden_cells(task: Task) -> Hidden:
    """The simple model learns from all cells. So its hidden ones are estimated afterwards."""
    learnt, held_out = em.run(task)
    if held_out is not None:
        return Hidden(learnt, task.times[held_out.part.rows].numpy(), held_out, task.seed)
    sample, part = task.sample()
    times = sample.times.numpy()
    hidden = part.geometry.hide(numpy.isnan(part.values), numpy.random.default_rng([task.seed, 1]))
    held_out = em.HeldOut(part, hidden, numpy.zeros(0), numpy.zeros(0), None)
    if hidden.any():
        visible, checking = (
            numpy.where(hidden, numpy.nan, part.values),
            settings.checking_settings(task.seed),
        )
        question = Question(times, visible, None, None, times, task.seed, checking, scored=True)
        with stage("Checking on hidden cells"):
            found = part.geometry.estimate(learnt.gp, learnt.choices, question)
        held_out = em.HeldOut(
            part, hidden, found.mean[hidden], found.variance[hidden], found.scores
        )
    return Hidden(learnt, times, held_out, task.seed)
