"""Fill a panel's gaps with their conditional mean, and draw their errors."""

import copy

import torch
from torch import Tensor

from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.cells import Cells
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
        self._seed, self._warm = seed, WarmStart()

    def _gaps(self, gp: SpatialTemporalGP, draws: int) -> IterativeGaps:
        prior = prior_of(gp if self._device.type == "cpu" else copy.deepcopy(gp).to(self._device))
        cells = Cells(prior.panel(*self._axes, prior.noise), self.missing.to(self._device))
        if self._warm.draws is not None and len(self._warm.draws) != draws:
            self._warm.draws = None
        settings = GapSettings(tolerance=_TOLERANCE, samples=draws, seed=self._seed)
        return IterativeGaps(cells, settings, self._warm)

    def _mean(self, gaps: IterativeGaps) -> Tensor:
        panel = gaps.cells.panel
        pulls = panel.solve_rotated(panel.rotate(self._values[None].to(self._device)))
        return -gaps.fill(gaps.cells.pick(pulls))[0].cpu()

    def mean(self, gp: SpatialTemporalGP) -> Tensor:
        """(m,), at the missing cells in row-major order."""
        return self._mean(self._gaps(gp, 1))

    def errors(self, gp: SpatialTemporalGP, count: int) -> Tensor:
        """Draws (count, m) of the errors of that mean."""
        return self._gaps(gp, count).directions.cpu() * count**0.5

    def drawn(self, gp: SpatialTemporalGP) -> Tensor:
        """The values, with a draw of what is missing."""
        if not self.missing.any():
            return self._values
        gaps = self._gaps(gp, 1)
        return self._values.masked_scatter(
            self.missing, self._mean(gaps) + gaps.directions[0].cpu()
        )
