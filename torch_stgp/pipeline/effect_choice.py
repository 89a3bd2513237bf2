"""Find which covariates matter, and learn the model of what they leave."""

from collections.abc import Iterator
from dataclasses import replace

import numpy
import torch

from torch_stgp.data.panel import Panel
from torch_stgp.learning.calibration import is_clear_gain
from torch_stgp.learning.geometry import Task
from torch_stgp.learning.hidden import Hidden, learn_with_hidden_cells
from torch_stgp.learning.regression import Regression
from torch_stgp.pipeline.effects import Effects, Term
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.support.progress import stage

_ROUNDS = 2  # of learning again
_SETTLED = 0.1  # the share of a coefficient by which it may still move
_HARM = 0.03  # of the squared error in hidden cells, beyond which covariates are given up

Array = numpy.ndarray


def learn_with_covariates(
    task: Task, rows: Panel, transform: Transform
) -> tuple[Hidden, Effects, Array | float]:
    """Of the `task` for these `rows`. Also gives what the covariates add in each of their cells.

    The first model is learnt without any. So if none matters, it is as if none had been given.
    """
    offered = Effects.offered_by(rows)
    candidates = _Candidates(offered, rows, transform)
    plain = hidden = learn_with_hidden_cells(task)
    if not candidates.terms:
        return plain, offered, 0.0

    task, values, terms = (
        replace(task, idle=task.sample()[0].idle),
        task.values.numpy(),
        list[Term](),
    )
    for _ in range(_ROUNDS):
        with stage("Weighing the covariates"):
            found = candidates.chosen(hidden, values)
        if not found or _is_settled(terms, found):
            break
        terms, offsets = found, _while_busy(task, candidates.sum_of(found))
        hidden = learn_with_hidden_cells(replace(task, values=torch.from_numpy(values - offsets)))
    if not terms:
        return plain, offered, 0.0

    gain = None
    if numpy.array_equal(plain.cells, hidden.cells) and plain.errors.any():
        if is_clear_gain(plain.errors**2, hidden.errors**2, least=_HARM):
            return plain, offered, 0.0
        gain = float(1 - ((hidden.errors**2).sum() / (plain.errors**2).sum()) ** 0.5)
    residuals, shares = values - offsets, {}
    for name in dict.fromkeys(term.name for term in terms):
        own = candidates.sum_of([term for term in terms if term.name == name])
        explained = numpy.nanvar(residuals + own) - numpy.nanvar(residuals)
        shares[name] = float(numpy.clip(explained / numpy.nanvar(values), 0, 1))
    return hidden, Effects(offered.kinds, terms, shares, gain), offsets


def _while_busy(task: Task, offsets: Array) -> Array:
    if not (task.clock and task.idle):
        return offsets
    return offsets * ~task.idle.slots[task.clock.read(task.times)[1], None].numpy()


def _is_settled(before: list[Term], now: list[Term]) -> bool:
    old = {term[:3]: term.coefficient for term in before}
    return set(old) == {term[:3] for term in now} and all(
        abs(term.coefficient - old[term[:3]]) <= max(_SETTLED * abs(term.coefficient), term.error)
        for term in now
    )


class _Candidates:
    """All terms that the covariates could give."""

    def __init__(self, effects: Effects, rows: Panel, transform: Transform) -> None:
        seen, self._scale = ~numpy.isnan(rows.values), transform
        self._values = {n: effects.values(rows, n, rows.times, rows, seen) for n in effects.kinds}
        self.terms: list[Term] = []
        self._rivals: list[list[Array]] = []
        for name, kind in effects.kinds.items():
            self._rivals.append([])
            for form in self._forms(name, len(kind.classes), self._values[name][seen]):
                self._rivals[-1].append(len(self.terms) + numpy.arange(len(form)))
                self.terms += [t._replace(centre=float(self._field(t)[seen].mean())) for t in form]

    def _forms(self, name: str, classes: int, values: Array) -> Iterator[list[Term]]:
        """A model of the same quantity does best under the same transform."""
        if classes:
            yield [Term(name, of_class=k) for k in range(1, classes)]
            return
        yield [Term(name)]
        transform = self._scale
        suits = values.min() >= transform.bounds.low and values.min() > transform.origin - (
            transform.name == "sqrt"
        )
        if transform.name != "none" and suits and len(numpy.unique(values[:10_000])) > 2:
            yield [Term(name, transformed=True)]

    def _field(self, term: Term) -> Array:
        return term.of(self._values[term.name], self._scale)

    def sum_of(self, terms: list[Term]) -> Array:
        return numpy.sum([term.coefficient * self._field(term) for term in terms], 0)

    def chosen(self, hidden: Hidden, values: Array) -> list[Term]:
        fields = numpy.stack([hidden.part.of(self._field(term)) for term in self.terms])
        kept, fit = Regression(hidden, hidden.part.of(values), fields).chosen(self._rivals)
        if fit is None:
            return []
        sizes = zip(
            fit.coefficients.tolist(), numpy.sqrt(fit.covariance.diagonal()).tolist(), strict=True
        )
        return [
            self.terms[k]._replace(coefficient=size, error=error)
            for k, (size, error) in zip(kept, sizes, strict=True)
        ]
