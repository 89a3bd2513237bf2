"""Condition a learnt model, and ask it for means and variances of observations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy
from gpytorch.constraints import Positive

from torch_stgp.inference.posterior import Posterior, posterior_of, scores_of, weights_of
from torch_stgp.inference.prior import Prior
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.support.progress import stage

_YIELDING = 0.9  # of the learnt noise, which a reading with a small known error can be spared

Array = numpy.ndarray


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
    scored: bool = False  # whether the answer is to have `scores`


class Answer(NamedTuple):
    """Of an observation at each time and place of a `Question`."""

    mean: Array
    variance: Array
    report: Report
    scores: Array | None = None  # (N, M): the standardised leave-one-out error of each reading


class Smoothed(NamedTuple):
    """K other fields, as the model would estimate them from the cells that have a reading."""

    means: Array  # (K, times, places), about a mean of zero
    weights: Array  # (K, N, M): each field times the inverse covariance of those cells
    report: Report


def _conditioned(
    prior: Prior, stations: Any, question: Question, values: Array
) -> tuple[Posterior, float]:
    """Also gives the part of the model's noise that has moved into the known errors."""
    extra, spared = None, 0.0
    if question.excess is not None:
        spared = _YIELDING * prior.noise.min().item()
        extra, plain = (question.excess + spared).clip(0), Positive(None, None)
        prior = replace(prior, raw_noise=prior.noise - spared, noise_constraint=plain)
    return posterior_of(prior, prior.admit(stations, question.times, values, extra)), spared


def marginals(prior: Prior, stations: Any, question: Question, own: Any = None) -> Answer:
    """If the readings are the cells `own` of the result, each is estimated from the others."""
    with stage("Estimating the values", timed_as="means"):
        posterior, spared = _conditioned(prior, stations, question, question.values)
        prediction = posterior.predict(question.locations, question.query, noisy=True)
    shares = (0.75, 0.25) if own is None else (0.5, 0.2, 0.3)
    with stage("Estimating the error bars", shares, timed_as="variances"):
        mean, variance = prediction.mean.cpu().numpy(), prediction.variance.cpu().numpy()
        variance += spared
        if own is not None:
            alone = posterior.leave_one_out()
            for field, left_out in [(mean, alone.mean), (variance, alone.variance)]:
                field[own] = numpy.where(left_out.isnan().cpu(), field[own], left_out.cpu())
        scores = scores_of(posterior).float().cpu().numpy() if question.scored else None
    return Answer(mean, variance, posterior.report, scores)


def smoothed(prior: Prior, stations: Any, question: Question, fields: Array) -> Smoothed:
    """`fields` (K, N, M) take the place of the question's values, and get their gaps."""
    gappy = numpy.where(numpy.isnan(question.values), numpy.nan, fields)
    posterior, _ = _conditioned(replace(prior, mean=None), stations, question, gappy)
    means = posterior.predict(question.locations, question.query).mean
    return Smoothed(means.cpu().numpy(), weights_of(posterior).cpu().numpy(), posterior.report)
