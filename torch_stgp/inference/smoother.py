"""Condition the prior on a whole history. Series with the same gaps share all covariance work."""

from functools import cached_property

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data
from torch_stgp.inference.prior import Prior
from torch_stgp.solvers.bases import Loadings
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.observed import Observed
from torch_stgp.solvers.temporal import Timeline, draw_prior, merge, normal


def same_gaps(missing: Tensor) -> list[list[int]]:
    """Group the members of a batch (B, ...) by their pattern of gaps."""
    groups: dict[bytes, list[int]] = {}
    for member, pattern in enumerate(missing.cpu().numpy()):
        groups.setdefault(pattern.tobytes(), []).append(member)
    return list(groups.values())


def assemble(members: list[list[int]], parts: list[Tensor]) -> Tensor:
    """Put the groups' results, each (members or 1, ...), back in the order of the batch."""
    parts = [part.expand(len(m), *part.shape[1:]) for m, part in zip(members, parts, strict=True)]
    if len(parts) == 1:
        return parts[0]
    order = torch.tensor([member for group in members for member in group], device=parts[0].device)
    return torch.cat(parts)[order.argsort()]


class Smoother:
    """Some members of a batch, with times sorted and empty rows and columns left out.

    Queries take `locations=None` for the training ones, and leave the mean module to the caller.
    """

    def __init__(self, prior: Prior, data: Data, centred: Tensor, members: list[int]) -> None:
        self.prior, self.members, self._all_locations = prior, members, data.locations
        locations, times, noise, missing = data.locations, data.times, prior.noise, None
        if len(members) < len(centred):
            centred = centred[members]
        if (times.diff() < 0).any():
            times, order = times.sort(stable=True)
            centred = centred[:, order]
        if not data.complete:
            missing = centred[0].isnan()
            if missing.all():
                which = f" in member {members[0]} of the batch" if data.batch_shape else ""
                raise ValueError(f"values has no observed cell{which}: every one is NaN.")
            rows, columns = ~missing.all(1), ~missing.all(0)
            centred = centred.masked_fill(missing, 0.0)
            if not rows.all():
                times, missing, centred = times[rows], missing[rows], centred[:, rows]
            if not columns.all():
                locations, missing = locations[columns], missing[:, columns]
                centred, noise = centred[..., columns], noise[columns] if noise.ndim else noise
        self.locations, self.times, self.values = locations, times, centred
        self.panel = prior.panel(locations, times, noise)
        starts = prior.warm_starts
        warm = None if starts is None else starts.setdefault(members[0], WarmStart())
        self.observed = Observed(self.panel, missing, prior.settings, warm)

    @cached_property
    def _completed(self) -> Tensor:
        return self.observed.complete(self.values, data=True)

    def log_prob(self) -> Tensor:
        return self.observed.log_prob(self.values, self._completed)

    def _look(self, locations: Tensor | None, times: Tensor) -> tuple[Timeline, Loadings]:
        if locations is None and self.locations is not self._all_locations:
            locations = self._all_locations
        timeline = merge(self.prior.temporal_kernel, self.times, times)
        return timeline, self.panel.basis.loadings(locations)

    def mean(self, locations: Tensor | None, times: Tensor) -> Tensor:
        timeline, loadings = self._look(locations, times)
        weights = self.observed.weights(self.values, self.panel.solve_rotated(self._completed))
        return loadings.interpolate(timeline.carry(self.panel.backend, weights))

    def variance(self, locations: Tensor | None, times: Tensor, joint: bool) -> Tensor:
        timeline, loadings = self._look(locations, times)
        prior = timeline.variances[:, None] * loadings.prior(joint)
        return self.observed.remaining(prior, timeline, loadings, joint)

    def sample(
        self, count: int, locations: Tensor | None, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(B, count, N*, M*) by Matheron's rule: correct a prior draw by the mean of its misfit."""
        panel, gaps, series = self.panel, self.observed.gaps, len(self.values)
        timeline, loadings = self._look(locations, times)
        root, draws = loadings.prior_root(), []
        for chunk in panel.chunks(count):
            size = chunk.stop - chunk.start
            field = draw_prior(panel.backend, timeline.system, root, size * series, generator)
            errors = panel.basis.noise.sqrt() * normal((len(field), *panel.shape), field, generator)
            misfit = (
                self.values.repeat(size, 1, 1) - field[:, timeline.data, : panel.shape[1]] - errors
            )
            if gaps:
                misfit = misfit.masked_fill(gaps.cells.missing, 0.0)
            weights = self.observed.weights(misfit)
            correction = loadings.interpolate(timeline.carry(panel.backend, weights))
            draws.append(field[:, timeline.query, -correction.shape[2] :] + correction)
        return torch.cat(draws).unflatten(0, (count, series)).movedim(0, 1)


def condition(prior: Prior, data: Data) -> list[Smoother]:
    """One smoother for each pattern of gaps in the batch."""
    centred = prior.centre(data.locations, data.times, data.values)
    alike = data.complete or len(centred) == 1
    groups = [list(range(len(centred)))] if alike else same_gaps(data.values.isnan())
    return [Smoother(prior, data, centred, members) for members in groups]
