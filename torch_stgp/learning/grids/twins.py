"""Complete images, beside simulated twins that have the same gaps.

Completing loses power, by an amount that the twins show. The ratio of the two powers then corrects
a model in one step, where EM would creep if most cells are missing (MacKay's fixed point).
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.iterative import IterativeGaps, WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings

_TOLERANCE = 5e-2  # of a solve, next to the size of a draw
_CELLS = 500_000  # of all twins, of which there are one to three


class Completed(NamedTuple):
    data: Tensor  # (N, M), with the conditional mean in each gap
    twins: Tensor  # (K, N, M), completed likewise
    errors: Tensor  # (K, N, M): the twins as they were drawn, less that


def simulate(gp: SpatialTemporalGP, times: Tensor, count: int, seed: int) -> Tensor:
    """Observations (count, N, M) at all nodes."""
    locations = gp.spatial_kernel.locations
    generator = torch.Generator(locations.device).manual_seed(seed)
    return gp.sample(count, locations, times.to(locations.device), generator, noisy=True)


class Twins:
    """Of centred `values` (N, M). Each solve starts from the last, and draws the same numbers."""

    def __init__(self, times: Tensor, values: Tensor, device: torch.device, seed: int) -> None:
        self._times, self._values = times.to(device), values.to(device)
        self._seed, self._warm = seed, WarmStart()
        self._count = min(3, max(1, _CELLS // values.numel()))

    def given(self, values: Tensor) -> "Twins":
        """Of the same images with fewer gaps, starting from the last solution here."""
        other = Twins(self._times, values, self._values.device, self._seed)
        if self._warm.fill is not None:
            other._warm.fill = self._warm.fill[:, other._values.isnan()[self._values.isnan()]]
        return other

    def complete(self, gp: SpatialTemporalGP) -> Completed:
        missing, device = self._values.isnan(), self._values.device
        gp = gp if device.type == "cpu" else copy.deepcopy(gp).to(device)
        drawn, prior = simulate(gp, self._times, self._count, self._seed), prior_of(gp)
        panels = torch.cat([self._values[None], drawn]).masked_fill_(missing, 0.0)
        if missing.any():
            panel = prior.panel(gp.spatial_kernel.locations, self._times, prior.noise)
            cells = Cells(panel, missing)
            gaps = IterativeGaps(cells, GapSettings(tolerance=_TOLERANCE), self._warm)
            panels -= cells.embed(gaps.fill(cells.pick(cells.solve_rotated(panel.rotate(panels)))))
        return Completed(panels[0].cpu(), panels[1:].cpu(), (drawn - panels[1:]).cpu())
