"""Apply a model of images: to any grid with cells like those that it was learnt on."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy
import torch

from torch_stgp import kernels
from torch_stgp.data.layout import Layout
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.learning.grids import error_bars
from torch_stgp.learning.grids.patterns import Patterns, can_have_patterns
from torch_stgp.learning.grids.spectra import Spectra, units_of
from torch_stgp.learning.grids.stack import Stack
from torch_stgp.learning.grids.twins import Twins, simulate
from torch_stgp.learning.marginals import Given, marginals
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import GapSettings, Report, worst
from torch_stgp.support.progress import each, stage

_ROUNDS = 4  # to learn the images' covariance

Array = numpy.ndarray


def moved(gp: SpatialTemporalGP, stack: Stack) -> Any:
    """The same spectra on the lattice of a `stack`, about its own plane."""
    twin: Any = copy.deepcopy(gp)
    old, device = twin.spatial_kernel, gp.raw_noise.device
    new = twin.spatial_kernel = stack.lattice(old.lengthscale.item(), old.aspect.item()).to(device)
    cells = [lattice.extent()[0] for lattice in (old, new)]
    if old.geographic != new.geographic or not 0.8 < cells[0] / cells[1] < 1.25:
        raise ValueError(
            f"The model was learnt on another kind of grid, with cells of {cells[0]:.4g} where "
            f"these have {cells[1]:.4g}. Fit a model to data like these."
        )
    (eigenvalue, share), (new_eigenvalue, new_share) = units_of(old), units_of(new)
    for term in twin.temporal_kernel.modules():
        if isinstance(term, kernels.ByScale):
            term.knots = term.knots * (new_share / share)
            term.weights = term.weights * (eigenvalue / new_eigenvalue)
    twin.mean = stack.plane().to(device)
    return twin


@dataclass(frozen=True, eq=False)
class Estimator:
    """Conditions `gp` on a `stack`. The `choices` of its learning say how."""

    gp: SpatialTemporalGP
    stack: Stack
    choices: dict[str, Any]
    settings: GapSettings
    excess: Array | None = None  # (N, R, C), as in `Given`
    leave_out: bool = False  # whether each value is to be estimated from the others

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
            twins = Twins(window.times, window.values, gp.raw_noise.device, self.settings.seed)
            spectra = Spectra(start.spatial_kernel)
            for _ in each(range(_ROUNDS)):
                found = Patterns.fitted(spectra, window, twins.complete(start))
                start = found.model(spectra.lattice)
        free = found.model(gp.spatial_kernel, spread**2)
        free.mean = gp.mean
        return free.to(gp.raw_noise.device)

    def _predict(
        self, gp: Any, locations: Array | None, times: Array
    ) -> tuple[Array, Array, Report]:
        stack, shape = self.stack, self.stack.values.shape
        excess = None if self.excess is None else numpy.nan_to_num(self.excess).reshape(shape)
        given = Given(
            gp.spatial_kernel.locations, stack.times.numpy(), stack.values.numpy(), excess
        )
        own = numpy.isin(times, given.times)
        left_out = own if self.leave_out and own.any() else None
        return marginals(prior_of(gp, self.settings), given, locations, times, left_out)

    def _images(self, gp: Any, times: Array) -> tuple[Array, Array, Report]:
        """At all nodes. The variances of the images' own gaps are pooled, and follow contrast."""
        (mean, variance, report), stack = self._predict(gp, None, times), self.stack
        rows = numpy.isin(times, stack.times.numpy())
        if rows.sum() == len(stack.times) and stack.missing.any():
            with stage("Variances by contrast"):
                own = variance[rows].reshape(stack.images.shape)
                if report.route == "iterative":
                    own = error_bars.pooled(own, stack, self.settings.samples)
                twin = simulate(gp, stack.times, 1, self.settings.seed)[0].cpu().numpy()
                own *= error_bars.contrast(stack, twin.reshape(own.shape))
                variance[rows] = own.reshape(len(own), -1) * self.choices.get("contrast", 1) ** 2
        return mean, variance, report

    def estimate(self, locations: Array | None, times: Array) -> tuple[Array, Array, Report]:
        """At `locations` on the lattice, or at the places of its layout."""
        own, cells = numpy.isin(times, self.stack.times.numpy()), self.stack.layout.cells
        free = self._with_patterns() if own.any() else None
        own &= free is not None
        fields = numpy.empty((2, len(times), len(cells if locations is None else locations)))
        reports = []
        for gp, rows in [(free, own), (self._stationary, ~own)]:
            if not rows.any():
                continue
            if locations is None:
                *whole, report = self._images(gp, times[rows])
                fields[0, rows], fields[1, rows] = (field[:, cells] for field in whole)
            else:
                fields[0, rows], fields[1, rows], report = self._predict(gp, locations, times[rows])
            reports.append(report)
        return fields[0], fields[1], worst(reports)


def on_lattice(layout: Layout, panel: Panel, places: Places) -> Array:
    """On the lattice, which must hold them."""
    points = layout.locate(panel, places).copy()
    if layout.geographic:  # as the lattice writes its longitudes
        points[:, 0] -= 360 * ((points[:, 0] - layout.x.mean()) / 360).round()
    lattice = kernels.Lattice(
        layout.x, layout.y, geographic=layout.geographic, period=layout.period
    )
    x, y = torch.tensor(points).unbind(1)
    if (outside := ~(lattice.modes.x.covers(x) & lattice.modes.y.covers(y)).numpy()).any():
        raise ValueError(
            f"The place {places.stations[outside][0]} in `at` lies outside the grid's cells with "
            "values, where a lattice has no estimate. Leave it out, or pass `fill_empty=True` if "
            "it lies within the grid."
        )
    return points
