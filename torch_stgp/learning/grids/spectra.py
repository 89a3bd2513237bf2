"""The power of images in a few hundred bins of wavenumber and direction, and curves through it."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.learning.impute import Replicated
from torch_stgp.learning.whittle import (
    Linearised,
    by_jacobian,
    fisher_scoring,
    smoothness_prior,
    whittle_loss,
)
from torch_stgp.support.splines import hermite_basis

_WIDTH, _DIRECTIONS = 0.2, 6  # of the bins: in the logarithm of a squared wavenumber, and in angle
_KNOTS = 11
_LEAST_POWER = 1e-5  # of a mode, where the mean is one


class Measured(NamedTuple):
    """(B, bins), for B series of each mode."""

    sums: Tensor  # of squared amplitudes
    sizes: Tensor  # the degrees of freedom that the gaps leave


class Spectra:
    """Of a rough `lattice`, whose aspect it learns. A mode's height is its d over the greatest.

    It measures images at these `times`, in the frame that moves with them.
    """

    def __init__(self, lattice: kernels.Lattice, times: Tensor) -> None:
        self._analyse: Callable[[Tensor], Tensor] = lattice.modes.analyse
        if isinstance(lattice, kernels.MovingLattice):
            phases = lattice.modes.phases(torch.outer(times.double(), lattice.velocity.detach()))
            self._analyse = partial(lattice.modes.analyse, phases=phases)
        self.lattice, rates = lattice, lattice.modes.rates.flatten(1)
        total = rates.sum(0).clamp(min=1e-6 / lattice.lengthscale**2)
        direction = (rates[0] / total * _DIRECTIONS).clamp(0, _DIRECTIONS - 1).floor()
        keys = (total.log() / _WIDTH).round() * _DIRECTIONS + direction
        _, self._bins, counts = keys.unique(return_inverse=True, return_counts=True)
        self._counts = counts.double()
        self._rates = self._binned(rates) / self._counts

    def _binned(self, table: Tensor) -> Tensor:
        return table.new_zeros(len(table), len(self._counts)).index_add_(1, self._bins, table)

    def heights(self, aspect: float | None = None) -> Tensor:
        """Of each bin."""
        aspect = aspect or self.lattice.aspect.item()
        roughness = aspect * self._rates[0] + self._rates[1] / aspect
        return (1 + self.lattice.lengthscale**2 * roughness) ** -1.5

    def knots(self, aspect: float | None = None) -> Tensor:
        """Heights: close at fine scales, where most modes are, and one for the level alone."""
        logs = self.heights(aspect).log().sort().values
        places = torch.linspace(0, 1, _KNOTS, dtype=logs.dtype) ** 1.4
        finest, coarsest = logs[0] - 0.3, logs[-2].clamp(max=-0.5)
        return torch.cat([finest + (coarsest - finest) * places, logs.new_zeros(1)]).exp()

    def measure(
        self, completed: Replicated, squares: Callable[[Tensor], Tensor], sizes: Tensor
    ) -> Measured:
        """`squares` takes amplitudes (N, M) to the power (B, M) of series with `sizes` (B,)."""
        data, replicates, errors = (
            torch.stack([self._binned(squares(self._analyse(each))) for each in part])
            for part in (completed.data[None], completed.replicates, completed.errors)
        )
        kept = replicates.sum(0) / (replicates.sum(0) + errors.sum(0)).clamp(min=1e-300)
        whole = sizes[:, None] * self._counts
        freedom, floor = whole * kept.clamp(min=1e-3), self._floor(data[0] / (whole + 10))
        return Measured(torch.maximum(data[0], freedom * floor), freedom)

    def _floor(self, least: Tensor) -> Tensor:
        """Power falls no faster than with nu = 2, from what each bin has at `least`.

        A smoother model would take thousands of iterations to fill a cloud.
        """
        heights, order = self.heights().sort(descending=True)
        envelope = (least[:, order] / heights**2).cummax(1).values * heights**2
        return 0.3 * envelope[:, order.argsort()] + _LEAST_POWER

    def flattened(self, amplitudes: Tensor) -> Tensor:
        """(N, M), scaled so that fine scales, which hold most modes, do not drown the others."""
        power = self._binned(amplitudes.square().mean(0, keepdim=True))[0] / self._counts
        weights = (1 + self.lattice.lengthscale**2 * self._rates.sum(0)) ** -0.5
        return amplitudes * (weights / power.clamp(min=1e-300)).sqrt()[self._bins]

    def curves(self, measured: Measured, aspect: float | None = None) -> tuple[Tensor, float]:
        """log(power / height) (B, K) at the knots, by Whittle's likelihood, and minus that."""
        heights, knots = self.heights(aspect), self.knots(aspect)
        spline, precision = hermite_basis(knots.log(), heights.log()), smoothness_prior(len(knots))
        near = spline.clamp(min=0) + 1e-9

        def expectation(log_weights: Tensor) -> tuple[Tensor, Linearised]:
            expected = heights * (log_weights @ spline.mT).exp()
            return expected, lambda *others: by_jacobian(expected[:, None] * spline, *others)

        def curve(sums: Tensor, sizes: Tensor) -> Tensor:
            start = (sizes * (sums / heights / sizes).log()) @ near / (sizes @ near)
            prior = {"prior_mean": torch.zeros_like(start), "prior_precision": precision}
            return fisher_scoring(
                expectation, start, sums=sums, sizes=sizes, tolerance=1e-3, **prior
            )

        log_weights = torch.stack([curve(*series) for series in zip(*measured, strict=True)])
        return log_weights, whittle_loss(*measured, expectation(log_weights)[0])

    def learn_aspect(self, completed: Replicated) -> None:
        """Bins count by the root of their size, since a cloud is wider than the finest waves."""
        count = completed.data.new_tensor([len(completed.data)])
        total = self.measure(completed, lambda each: each.square().sum(0, keepdim=True), count)
        tempered = Measured(*(each / self._counts.sqrt() for each in total))
        best = scipy.optimize.minimize_scalar(
            lambda log: 2 * self.curves(tempered, math.exp(log))[1] + log**2,
            bounds=(-2.5, 2.5),
            options={"xatol": 0.02},
        )
        self.lattice.aspect = math.exp(best.x)


def units_of(lattice: kernels.Lattice) -> tuple[float, float]:
    """A height of one as an eigenvalue, and as a share of all."""
    spectrum = lattice.spectrum()
    return spectrum.max().item(), spectrum.max().item() / len(spectrum)
