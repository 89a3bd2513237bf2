"""Apply a model of images: to any grid with cells like those that it was learnt on."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy

from torch_stgp import kernels
from torch_stgp.learning.geometry import Choices, InCommon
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
_DRAWS = 4  # to compare two kinds of contrast on

Array = numpy.ndarray


def require_like_cells(gp: Any, stack: Stack) -> None:
    old, new = gp.spatial_kernel, replace(stack, velocity=None).lattice(None, 1.0)
    cells = [lattice.extent()[0] for lattice in (old, new)]
    if old.geographic != new.geographic or not 0.8 < cells[0] / cells[1] < 1.25:
        raise ValueError(
            f"The model was learnt on another kind of grid, with cells of {cells[0]:.4g} where "
            f"these have {cells[1]:.4g}. Fit a model to data like these."
        )


def moved(gp: SpatialTemporalGP, stack: Stack) -> Any:
    """The same spectra on the lattice of a `stack`, about its own mean."""
    copied: Any = copy.deepcopy(gp)
    old, device = copied.spatial_kernel, gp.raw_noise.device
    new = copied.spatial_kernel = stack.lattice(old.lengthscale.item(), old.aspect.item()).to(
        device
    )
    (eigenvalue, share), (new_eigenvalue, new_share) = units_of(old), units_of(new)
    for term in copied.temporal_kernel.modules():
        if isinstance(term, kernels.ByScale):
            term.knots = term.knots * (new_share / share)
            term.weights = term.weights * (eigenvalue / new_eigenvalue)
    copied.mean = stack.mean().to(device)
    return copied


def _no_more_variable(gp: Any, learnt: Any) -> Any:
    """A model that was `moved` to a smaller grid than that of the `learnt` one.

    There the level of an image would vary the more, the fewer cells share it.
    """
    old, new = (each.spatial_kernel.spectrum() for each in (learnt, gp))
    terms = [[k for k in each.modules() if isinstance(k, kernels.ByScale)] for each in (learnt, gp)]
    for before, after in zip(*terms, strict=True) if len(new) < len(old) else ():
        was, now = (
            k.log_weights(d / d.sum())[0].exp() * d / len(d)
            for k, d in [(before, old), (after, new)]
        )
        factor = 1 - (now.sum() - was.sum()) / now[new.argmax()]
        weights = after.weights.detach().clone()
        weights[-1] *= factor.clamp(len(new) / len(old), 1.0)
        after.weights = weights
    return gp


def _patterns_of(
    gp: SpatialTemporalGP, stack: Stack, choices: Choices, seed: int
) -> Patterns | None:
    """In the units of the `stack`, if learning has chosen them and these images can have them."""
    if not (choices.get("patterns") and can_have_patterns(stack, window := stack.window())):
        return None
    with stage("Learning the images' covariance"):
        start, (window, _, spread) = moved(gp, window).cpu(), window.standardised()
        start.mean, start.noise = None, start.noise / spread**2
        start.temporal_kernel = start.temporal_kernel * spread**-2
        imputer = window.imputer(gp.raw_noise.device, seed)
        spectra = Spectra(start.spatial_kernel, window.times)
        for _ in each(range(_ROUNDS)):
            found = Patterns.fitted(spectra, window, imputer.replicated(start, window.replicates))
            start = found.model(spectra.lattice)
    return found._replace(weights=found.weights * spread**2, noise=found.noise * spread**2)


def in_common(gp: SpatialTemporalGP, stack: Stack, choices: Choices, seed: int) -> InCommon:
    """For all tiles, from one `stack` among their images."""
    require_like_cells(gp, stack)
    own, contrast = moved(gp, stack), 1.0
    found = _patterns_of(own, stack, choices, seed)
    if stack.velocity is None and not choices.get("steady_contrast"):
        own = own if found is None else found.model(own.spatial_kernel).to(gp.raw_noise.device)
        draws = simulate(own, own.spatial_kernel.locations, stack.times, _DRAWS, seed).cpu().numpy()
        usual, steady = (
            numpy.log(
                [error_bars.contrast(stack, each.reshape(stack.shape), kind) for each in draws]
            )
            for kind in (False, True)
        )
        contrast = float(numpy.exp((usual - steady).mean()))
    level = float(numpy.nanmean(stack.images))
    return InCommon(level=level, contrast=contrast, patterns=found and found.record())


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
        gp = moved(self.gp, self.stack)
        return _no_more_variable(gp, self.gp) if "tiles" in self.choices else gp

    def _with_patterns(self) -> SpatialTemporalGP | None:
        gp = self._stationary
        if (shared := self.choices.get("tiles")) is None:
            found = _patterns_of(gp, self.stack, self.choices, self._settings.seed)
        else:
            found = Patterns.from_record(shared["patterns"]) if shared["patterns"] else None
        if found is None or len(self.stack.times) < 2 or not found.covers(self.stack.times):
            return None
        free = found.model(gp.spatial_kernel)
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
                shared = self.choices.get("tiles")
                steady = bool(shared or self.choices.get("steady_contrast"))
                own *= error_bars.contrast(stack, replicate.reshape(own.shape), steady)
                own *= shared["contrast"] if shared else 1.0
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
