"""Condition a learnt model, and ask it for means and variances of observations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy
from gpytorch.constraints import Positive

from torch_stgp.inference.posterior import posterior_of
from torch_stgp.inference.prior import Prior
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.support.progress import stage

_YIELDING = 0.9  # of the learnt noise, which a reading with a small known error can be spared

Array = numpy.ndarray
Marginals = tuple[Array, Array, Report]


class Question(NamedTuple):
    """Transformed readings, and where and when to estimate from them."""

    times: Array  # (N,)
    values: Array  # (N, M)
    excess: Array | None  # (N, M): their known variances, less the usual one
    locations: Array | None  # in the model's coordinates, or None for the M columns
    query: Array  # times
    seed: int = 0
    settings: GapSettings | None = None  # if not those that suit the panel's size
    leave_out: bool = False  # whether each reading is to be estimated from all the others


def marginals(prior: Prior, stations: Any, question: Question, own: Any = None) -> Marginals:
    """If the readings are the cells `own` of the result, each is estimated from the others."""
    extra, spared = None, 0.0
    if question.excess is not None:
        spared = _YIELDING * prior.noise.min().item()
        extra, plain = (question.excess + spared).clip(0), Positive(None, None)
        prior = replace(prior, raw_noise=prior.noise - spared, noise_constraint=plain)
    with stage("Estimating the values", timed_as="means"):
        posterior = posterior_of(
            prior, prior.admit(stations, question.times, question.values, extra)
        )
        prediction = posterior.predict(question.locations, question.query, noisy=True)
    shares = (0.75, 0.25) if own is None else (0.5, 0.2, 0.3)
    with stage("Estimating the error bars", shares, timed_as="variances"):
        mean, variance = prediction.mean.cpu().numpy(), prediction.variance.cpu().numpy()
        variance += spared
        if own is not None:
            alone, seen = posterior.leave_one_out(), ~numpy.isnan(question.values)
            for field, others in [(mean, alone.mean), (variance, alone.variance)]:
                field[own] = numpy.where(seen, others.cpu().numpy(), field[own])
    return mean, variance, posterior.report
