"""Fill a panel's gaps with their conditional mean, and draw their errors."""

import copy

import torch
from torch import Tensor

from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.iterative import IterativeGaps, WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings

_TOLERANCE = 2e-2  # of a solve, next to the size of a draw


class Completion:
    """Of centred `values` (N, M). Each solve starts from the last, and draws the same numbers."""

    def __init__(
        self, locations: Tensor, times: Tensor, values: Tensor, device: torch.device, seed: int
    ) -> None:
        self.missing, self._values = values.isnan(), values.nan_to_num(0.0)
        self._axes, self._device = (locations.to(device), times.to(device)), device
        self._seed, self._warm = seed, WarmStart(patience=3)

    def given(self, values: Tensor) -> "Completion":
        """Of the same panel with fewer gaps, starting from the last solution here."""
        other = Completion(*self._axes, values, self._device, self._seed)
        if self._warm.fill is not None:
            other._warm.fill = self._warm.fill[:, other.missing[self.missing].to(self._device)]
        return other

    def _gaps(self, gp: SpatialTemporalGP, draws: int = 1) -> IterativeGaps:
        prior = prior_of(gp if self._device.type == "cpu" else copy.deepcopy(gp).to(self._device))
        panel = prior.panel(*self._axes, prior.noise)
        cells = panel.basis.cells(panel, self.missing.to(self._device))
        settings = GapSettings(tolerance=_TOLERANCE, samples=draws, seed=self._seed)
        return IterativeGaps(cells, settings, self._warm)

    def _solved(self, gp: SpatialTemporalGP, draw: bool) -> Tensor:
        gaps = self._gaps(gp)
        rotated = gaps.cells.panel.rotate(self._values[None].to(self._device))
        pulls = gaps.cells.pick(gaps.cells.solve_rotated(rotated))
        return -gaps.fill(pulls - gaps.precision_samples(1) if draw else pulls)[0].cpu()

    def mean(self, gp: SpatialTemporalGP) -> Tensor:
        """(m,), at the missing cells in row-major order."""
        return self._solved(gp, draw=False)

    def errors(self, gp: SpatialTemporalGP, count: int) -> Tensor:
        """Draws (count, m) of the errors of that mean."""
        gaps, self._warm.draws = self._gaps(gp, count), None
        return gaps.covariance_root.cpu() * count**0.5

    def drawn(self, gp: SpatialTemporalGP) -> Tensor:
        """The values, with a draw of what is missing."""
        if not self.missing.any():
            return self._values
        return self._values.masked_scatter(self.missing, self._solved(gp, draw=True))
