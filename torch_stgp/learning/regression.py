"""The coefficients of covariates, by generalised least squares under a learnt model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy
import torch
from scipy import special

from torch_stgp.learning import settings
from torch_stgp.learning.calibration import batches_of
from torch_stgp.learning.hidden import Hidden

_COLLINEAR = 1e-6  # the share of a covariate's power below which the others explain all of it
_LEAST_FREEDOM = 3  # stations beyond the coefficients, for their levels to count

Array = numpy.ndarray


class Fit(NamedTuple):
    coefficients: Array
    covariance: Array

    def surprise(self, terms: Array) -> float:
        """As a normal score: how unlikely these coefficients are if the true ones are 0 (Wald)."""
        own = self.coefficients[terms]
        statistic = own @ numpy.linalg.solve(self.covariance[numpy.ix_(terms, terms)], own)
        freedom = len(own)
        # Wilson and Hilferty's cube root stays finite where the chance itself would be 0.
        rough = ((statistic / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) * (4.5 * freedom) ** 0.5
        chance = special.chdtrc(freedom, statistic)
        return float(-special.ndtri(chance / 2) if chance > 1e-300 else max(rough, 38.0))


class Regression:
    """Of `values` (N, M) on `fields` (K, N, M), both at the sample of a model's `hidden` cells.

    The anomalies count under the model's covariance, and any stations' levels under their own. So
    a covariate may vary in time, in space or in both.
    """

    @torch.no_grad()
    def __init__(self, hidden: Hidden, values: Array, fields: Array) -> None:
        gaps, (gp, _, _) = numpy.isnan(hidden.part.values), hidden.learnt
        every = numpy.where(gaps, numpy.nan, numpy.concatenate([fields, values[None]]))
        sizes = numpy.nanstd(every, (1, 2))
        self._sizes = numpy.where(sizes > 0, sizes, 1.0)
        split = hidden.part.geometry.split_means(
            gp, hidden.times, every / self._sizes[:, None, None]
        )
        # What is left of a field that the means absorb is round-off.
        anomalies = split.anomalies * (numpy.nanstd(split.anomalies, (1, 2)) > 1e-9)[:, None, None]
        seen = ~gaps & ~hidden.cells
        self._anomalies, self._weights = (
            anomalies[:, seen],
            hidden.smoothed(anomalies).weights[:, seen],
        )
        gram = self._anomalies @ self._weights.T
        self._within = (gram + gram.T) / 2
        levels = split.levels * (abs(split.levels).max(1, initial=0.0) > 1e-7)[:, None]
        self._between, self._freedom = levels @ levels.T, levels.shape[1] - 2

    def fit(self, terms: Array) -> Fit | None:
        """With these of the fields. None if one is much like the others, or like the mean."""
        kept, count = numpy.append(terms, -1), len(terms)
        within, between = (each[numpy.ix_(kept, kept)] for each in (self._within, self._between))
        residual = numpy.eye(count + 1)[-1]  # as a combination of the fields and the values
        for _ in range(3):  # each part is weighed by the variance that its residuals show
            weight = self._anomalies.shape[1] / max(
                residual @ within @ residual, 1e-12 * within[-1, -1], 1e-300
            )
            gram = weight * within
            if (freedom := self._freedom - count) >= _LEAST_FREEDOM and between[-1, -1] > 0:
                gram = gram + between * freedom / max(
                    residual @ between @ residual, 1e-12 * between[-1, -1]
                )
            scales = numpy.sqrt(gram.diagonal()[:-1].clip(1e-300))
            correlation = gram[:-1, :-1] / scales / scales[:, None]
            if (
                not gram.diagonal()[:-1].min() > 0
                or numpy.linalg.eigvalsh(correlation)[0] < _COLLINEAR
            ):
                return None
            covariance = numpy.linalg.inv(correlation) / scales / scales[:, None]
            residual = numpy.append(-covariance @ gram[:-1, -1], 1.0)

        # Real errors are less regular than the model's. Batch means show by how much (a sandwich).
        parts = weight * self._weights[terms] * (residual @ self._anomalies[kept])
        batches = batches_of(parts.shape[1])
        sums = covariance @ numpy.stack([numpy.bincount(batches, each) for each in parts])
        inflation = numpy.sqrt(((sums**2).sum(1) / covariance.diagonal()).clip(1.0))
        units = self._sizes[-1] / self._sizes[terms]
        return Fit(-residual[:-1] * units, covariance * numpy.outer(*[inflation * units] * 2))

    def chosen(self, rivals: Sequence[Sequence[Array]]) -> tuple[Array, Fit | None]:
        """Forward selection. Each of the `rivals` lists a covariate's forms, as their terms."""
        terms, best, left = numpy.zeros(0, int), None, dict(enumerate(rivals))
        while left:
            trials = [
                (fit.surprise(len(terms) + numpy.arange(len(form))), k, form, fit)
                for k, forms in left.items()
                for form in forms
                if len(form) and (fit := self.fit(numpy.append(terms, form)))
            ]
            if not trials:
                break
            score, k, form, fit = max(trials, key=lambda trial: trial[0])
            if score < settings.LEAST_SCORE_OF_COVARIATES:
                break
            terms, best = numpy.append(terms, form), fit
            del left[k]
        return terms, best
