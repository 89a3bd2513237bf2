"""Fill a panel's gaps under one model after another: the E step of EM, with warm starts."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.solvers.gaps.spread import of_missing_values
from torch_stgp.solvers.leave_out import pooled_precisions
from torch_stgp.solvers.observed import Observed

_PATIENCE = 3  # iterations with the last model's preconditioner, before a new one is made


class Replicated(NamedTuple):
    """A completed panel, beside simulated replicates that had the same gaps.

    Completing loses power, by an amount that the replicates show. The ratio of the two powers then
    corrects a model in one step, where EM would creep if most cells are missing (MacKay's fixed
    point).
    """

    data: Tensor  # (N, M), with the conditional mean in each gap
    replicates: Tensor  # (K, N, M), completed likewise
    errors: Tensor  # (K, N, M): the replicates as they were drawn, less that


def simulate(
    gp: SpatialTemporalGP, locations: Tensor, times: Tensor, count: int, seed: int
) -> Tensor:
    """Observations (count, N, M) from the prior, on the model's device."""
    device = gp.raw_noise.device
    generator = torch.Generator(device).manual_seed(seed)
    return gp.sample(count, locations.to(device), times.to(device), generator, noisy=True)


@dataclass(frozen=True, eq=False)
class Imputer:
    """Of centred `values` (N, M). Each solve starts from the last, and draws the same numbers.

    M counts all columns of the basis. Models, values and results are on the CPU. Only the solves
    run on the `device`.
    """

    locations: Tensor
    times: Tensor
    values: Tensor
    device: torch.device
    seed: int
    tolerance: float  # of a solve, next to the size of a draw
    warm: WarmStart = field(default_factory=lambda: WarmStart(_PATIENCE))

    def given(self, values: Tensor) -> "Imputer":
        """For the same panel with fewer gaps, starting from the last solution here."""
        kept, fill = values.isnan()[self.values.isnan()].to(self.device), self.warm.fill
        warm = WarmStart(_PATIENCE, fill=None if fill is None else fill[:, kept])
        return replace(self, values=values, warm=warm)

    def _on_device(self, gp: SpatialTemporalGP) -> SpatialTemporalGP:
        return gp if self.device.type == "cpu" else copy.deepcopy(gp).to(self.device)

    def _panel(self, gp: SpatialTemporalGP) -> CompletePanel:
        prior = prior_of(self._on_device(gp))
        return prior.panel(self.locations.to(self.device), self.times.to(self.device), prior.noise)

    def _observed(self, gp: SpatialTemporalGP, samples: int = 1) -> Any:
        panel = self._panel(gp)
        settings = GapSettings(
            exact_limit=0, tolerance=self.tolerance, samples=samples, seed=self.seed
        )
        return Observed.of(panel, self.values.isnan().to(self.device), settings, self.warm)

    def _completed(self, gp: SpatialTemporalGP, panels: Tensor, draw: bool = False) -> Tensor:
        """Of `panels` (B, N, M), with what they hold in the gaps replaced."""
        if not (missing := self.values.isnan()).any():
            return panels
        observed, panels = self._observed(gp), panels.masked_fill(missing, 0.0)
        samples = observed.gaps.precision_samples(1) if draw else 0.0
        rotated = observed.panel.rotate(panels.to(self.device, observed.gaps.rough_dtype))
        imputed = observed.impute(rotated, True, samples)
        return panels.masked_scatter_(missing, imputed.cpu())

    def mean(self, gp: SpatialTemporalGP) -> Tensor:
        """The values, with the conditional mean in each gap."""
        return self._completed(gp, self.values[None])[0]

    def refined(self, gp: SpatialTemporalGP, rough: Replicated, tolerance: float) -> Replicated:
        """What `replicated` gave for this model, solved further to a closer `tolerance`."""
        completed = torch.cat([rough.data[None], rough.replicates])
        warm = WarmStart(fill=completed[:, self.values.isnan()].to(self.device))
        return replace(self, tolerance=tolerance, warm=warm).replicated(gp, len(rough.replicates))

    def draw(self, gp: SpatialTemporalGP) -> Tensor:
        """The values, with a draw of what is missing."""
        return self._completed(gp, self.values[None], draw=True)[0]

    def assessed(self, gp: SpatialTemporalGP, draws: int) -> tuple[Tensor, Tensor]:
        """The variance of each missing value, and the leave-one-out score of each other.

        Both are (N, M), with NaN elsewhere. They are estimated from so many `draws`.
        """
        self.warm.draws = self.warm.preconditioner = None
        observed, missing = self._observed(gp, draws), self.values.isnan()
        variances = torch.full_like(self.values, torch.nan)
        if missing.any():
            variances[missing] = of_missing_values(observed.gaps).cpu()
        values = observed.with_zeros(self.values[None].to(self.device))
        weights = observed.weights(values, observed.complete(values, data=True))[0]
        scores = (weights * pooled_precisions(observed).rsqrt()).cpu()
        return variances, scores.masked_fill(missing, torch.nan)

    def replicated(self, gp: SpatialTemporalGP, count: int) -> Replicated:
        generator = torch.Generator(self.device).manual_seed(self.seed)
        drawn = self._panel(gp).draw(count, generator).cpu()
        panels = self._completed(gp, torch.cat([self.values[None], drawn]))
        return Replicated(panels[0], panels[1:], drawn - panels[1:])
