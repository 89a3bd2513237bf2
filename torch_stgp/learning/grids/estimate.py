"""Apply a model of images: to any grid with cells like those that it was learnt on."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy

from torch_stgp import kernels
from torch_stgp.learning.geometry import Choices
from torch_stgp.learning.grids import error_bars
from torch_stgp.learning.grids.patterns import Patterns, can_have_patterns
from torch_stgp.learning.grids.spectra import Spectra, units_of
from torch_stgp.learning.grids.stack import Stack
from torch_stgp.learning.impute import simulate
from torch_stgp.learning.marginals import Answer, Question, marginals
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import GapSettings, worst
from torch_stgp.support.progress import each, stage

_ROUNDS = 4  # to learn the images' covariance

Array = numpy.ndarray


def moved(gp: SpatialTemporalGP, stack: Stack) -> Any:
    """The same spectra on the lattice of a `stack`, about its own mean."""
    copied: Any = copy.deepcopy(gp)
    old, device = copied.spatial_kernel, gp.raw_noise.device
    new = copied.spatial_kernel = stack.lattice(old.lengthscale.item(), old.aspect.item()).to(
        device
    )
    cells = [lattice.extent()[0] for lattice in (old, new)]
    if old.geographic != new.geographic or not 0.8 < cells[0] / cells[1] < 1.25:
        raise ValueError(
            f"The model was learnt on another kind of grid, with cells of {cells[0]:.4g} where "
            f"these have {cells[1]:.4g}. Fit a model to data like these."
        )
    (eigenvalue, share), (new_eigenvalue, new_share) = units_of(old), units_of(new)
    for term in copied.temporal_kernel.modules():
        if isinstance(term, kernels.ByScale):
            term.knots = term.knots * (new_share / share)
            term.weights = term.weights * (eigenvalue / new_eigenvalue)
    copied.mean = stack.mean().to(device)
    return copied


@dataclass(frozen=True, eq=False)
class Estimator:
    """Conditions `gp` on a `stack`. The `choices` of its learning say how."""

    gp: SpatialTemporalGP
    stack: Stack
    choices: Choices
    question: Question  # with a column for each node, and with its settings

    @property
    def _settings(self) -> GapSettings:
        return self.question.settings or GapSettings()

    @cached_property
    def _stationary(self) -> Any:
        return moved(self.gp, self.stack)

    def _with_patterns(self) -> SpatialTemporalGP | None:
        stack, gp = self.stack, self._stationary
        if not (
            self.choices.get("patterns") and can_have_patterns(stack, window := stack.window())
        ):
            return None
        with stage("Learning the images' covariance"):
            start, (window, _, spread) = moved(gp, window).cpu(), window.standardised()
            start.mean, start.noise = None, start.noise / spread**2
            start.temporal_kernel = start.temporal_kernel * spread**-2
            imputer = window.imputer(gp.raw_noise.device, self._settings.seed)
            spectra = Spectra(start.spatial_kernel, window.times)
            for _ in each(range(_ROUNDS)):
                found = Patterns.fitted(
                    spectra, window, imputer.replicated(start, window.replicates)
                )
                start = found.model(spectra.lattice)
        free = found.model(gp.spatial_kernel, spread**2)
        free.mean = gp.mean
        return free.to(gp.raw_noise.device)

    def _predict(self, gp: Any, times: Array) -> Answer:
        question, own = self.question._replace(query=times), numpy.isin(times, self.question.times)
        left_out = own if question.leave_out and own.any() else None
        return marginals(
            prior_of(gp, self._settings), gp.spatial_kernel.locations, question, left_out
        )

    def _images(self, gp: Any, times: Array) -> Answer:
        """At all nodes. The variances of the images' own gaps are pooled, and follow contrast."""
        (mean, variance, report, _), stack = self._predict(gp, times), self.stack
        rows = numpy.isin(times, stack.times.numpy())
        if stack.velocity is not None and report.route == "iterative" and not rows.all():
            absent = variance[~rows].reshape(-1, *stack.layout.shape)
            absent = error_bars.pooled_between(absent, times[~rows], stack)
            variance[~rows] = absent.reshape(len(absent), -1)
        if rows.sum() == len(stack.times) and stack.missing.any():
            with stage("Adjusting the error bars to each image", timed_as="variances"):
                own = variance[rows].reshape(stack.images.shape)
                if report.route == "iterative":
                    own = error_bars.pooled(own, stack, self._settings.samples)
                nodes, seed = gp.spatial_kernel.locations, self._settings.seed
                replicate = simulate(gp, nodes, stack.times, 1, seed).cpu().numpy()
                own *= error_bars.contrast(stack, replicate.reshape(own.shape))
                variance[rows] = own.reshape(len(own), -1) * self.choices.get("contrast", 1) ** 2
        return Answer(mean, variance, report)

    def estimate(self) -> Answer:
        """At the question's locations on the lattice, or at the cells of its layout."""
        locations, times = self.question.locations, self.question.query
        own, cells = numpy.isin(times, self.stack.times.numpy()), self.stack.layout.cells
        free = self._with_patterns() if own.any() else None
        own &= free is not None
        fields = numpy.empty((2, len(times), len(cells if locations is None else locations)))
        reports = []
        for gp, rows in [(free, own), (self._stationary, ~own)]:
            if not rows.any():
                continue
            if locations is None:
                *whole, report, _ = self._images(gp, times[rows])
                fields[0, rows], fields[1, rows] = (field[:, cells] for field in whole)
            else:
                fields[0, rows], fields[1, rows], report, _ = self._predict(gp, times[rows])
            reports.append(report)
        return Answer(fields[0], fields[1], worst(reports))
