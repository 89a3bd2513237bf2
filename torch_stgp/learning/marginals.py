"""Condition a learnt model, and ask it for means and variances of observations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy
from gpytorch.constraints import Positive

from torch_stgp.inference.posterior import posterior_of
from torch_stgp.inference.prior import Prior
from torch_stgp.solvers.gaps.settings import Report
from torch_stgp.support.progress import stage

_YIELDING = 0.9  # of the learnt noise, which a reading with a small known error can be spared

Array = numpy.ndarray
Marginals = tuple[Array, Array, Report]


class Given(NamedTuple):
    """Transformed readings."""

    stations: Any
    times: Array
    values: Array
    excess: Array | None = None  # (N, M): their known variances, less the usual one


def marginals(
    prior: Prior, given: Given, locations: Array | None, times: Array, own: Any = None
) -> Marginals:
    """If the readings are the cells `own` of the result, each is estimated from the others."""
    extra, spared = None, 0.0
    if given.excess is not None:
        spared = _YIELDING * prior.noise.min().item()
        extra, plain = (given.excess + spared).clip(0), Positive(None, None)
        prior = replace(prior, raw_noise=prior.noise - spared, noise_constraint=plain)
    with stage("Means"):
        posterior = posterior_of(prior, prior.admit(*given[:3], extra))
        prediction = posterior.predict(locations, times, noisy=True)
    with stage("Variances", (0.75, 0.25) if own is None else (0.5, 0.2, 0.3)):
        mean, variance = prediction.mean.cpu().numpy(), prediction.variance.cpu().numpy()
        variance += spared
        if own is not None:
            alone, seen = posterior.leave_one_out(), ~numpy.isnan(given.values)
            for field, others in [(mean, alone.mean), (variance, alone.variance)]:
                field[own] = numpy.where(seen, others.cpu().numpy(), field[own])
    return mean, variance, posterior.report
