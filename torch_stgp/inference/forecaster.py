"""Condition the prior on a stream, keeping only the state at its last time."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.smoother import same_gaps
from torch_stgp.kalman.interface import Filters
from torch_stgp.solvers import stream
from torch_stgp.solvers.spectral import Spectrum, square_root
from torch_stgp.solvers.temporal import Timeline, merge, noise_roots, normal, propagate


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Some members of a batch. Answers as `Smoother` does, from `last` on, without gradients."""

    prior: Prior
    members: list[int]
    locations: Tensor
    spatial: Tensor
    spectrum: Spectrum
    last: Tensor  # (1,)
    belief: stream.Belief

    def extended(self, times: Tensor, centred: Tensor) -> list["Forecaster"]:
        """Take rows (whole batch, n, M) at sorted `times`. Members whose gaps differ part ways."""
        rows, (state, series, rank) = centred[self.members], self.belief
        system = self.prior.temporal_kernel.state_space(torch.cat([self.last, times]))
        results = []
        for group in same_gaps(rows.isnan()):
            kept = state._replace(mean=torch.cat([state.mean[group], state.mean[series:]]))
            belief = stream.Belief(kept, len(group), rank)
            belief = stream.advance(belief, self.spectrum, system, rows[group])
            members = [self.members[each] for each in group]
            results.append(replace(self, members=members, last=times[-1:], belief=belief))
        return results

    def _look(self, locations: Tensor | None, times: Tensor) -> tuple[Timeline, Tensor, Tensor]:
        timeline = merge(self.prior.temporal_kernel, self.last, times)
        d, basis = self.spectrum
        if locations is None:  # Wᵀ Ks = diag(d) Wᵀ Kn
            c = d[:, None] * basis.mT * self.prior.noise
        else:
            c = basis.mT @ self.prior.spatial(self.locations, locations)
        return timeline, stream.lookouts(timeline.system, timeline.query), c

    def _spatial(self, locations: Tensor | None, joint: bool) -> Tensor:
        if locations is None:
            return self.spatial if joint else self.spatial.diagonal()
        return self.prior.spatial(locations) if joint else self.prior.spatial_variance(locations)

    def mean(self, locations: Tensor | None, times: Tensor) -> Tensor:
        return stream.forecast(self.belief, *self._look(locations, times)[1:])

    def variance(self, locations: Tensor | None, times: Tensor, joint: bool) -> Tensor:
        timeline, rows, c = self._look(locations, times)
        prior = timeline.variances[:, None] * self._spatial(locations, joint)
        return stream.remaining(self.belief, prior, rows, c, joint)

    def sample(
        self, count: int, locations: Tensor | None, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(B, count, N*, M*): draw the error of the present state, and run it forward."""
        timeline, rows, c = self._look(locations, times)
        system, spatial = timeline.system, self._spatial(locations, joint=True)
        draws, size = self.belief.series * count, len(system.observation)
        scale = spatial.abs().sum(1).max()
        white = normal((len(system.uses), draws, size, len(spatial)), c, generator)
        shocks = noise_roots(system)[:, None] @ white @ square_root(spatial, scale)
        initial = system.process_noise[0]
        present = stream.state_covariance(self.belief, initial, spatial, c)
        root = square_root(present, initial.abs().max() * spatial.abs().max())
        shocks[0] = (white[0].flatten(1) @ root).view_as(white[0])
        states = propagate(self.prior.backend, system, shocks.movedim(2, 1).flatten(2))
        errors = (system.observation @ states)[timeline.query].unflatten(
            1, (-1, count, len(spatial))
        )
        return stream.forecast(self.belief, rows, c)[:, None] + errors.movedim(0, 2)


def catch_up(prior: Prior, data: Data) -> list[Forecaster]:
    """Filter a history: on the compiled path up to its first gap, and row by row from there."""
    times, order = data.times.sort(stable=True)
    centred = prior.centre(data.locations, data.times, data.values)[:, order]
    spatial = prior.spatial(data.locations)
    spectrum = prior.spectrum(spatial, prior.noise, times)
    missing = centred.isnan()
    empty = missing.all(2).all(0)
    whole = int((missing.any(2).any(0) & ~empty).cumsum(0).eq(0).sum())
    # With a gap in the first row, the compiled pass sees that time without a measurement.
    head = slice(0, max(whole, 1))
    observed = (~empty[head, None] & (whole > 0)).to(centred)
    filters = Filters(
        prior.temporal_kernel.state_space(times[head]), spectrum.eigenvalues, observed
    )
    rotated = centred[:, head].nan_to_num(0.0) @ spectrum.basis
    state = prior.backend.filter(filters, rotated, keep_state=True).state
    assert state is not None
    belief, members = stream.Belief(state, len(centred), 0), list(range(len(centred)))
    first = Forecaster(prior, members, data.locations, spatial, spectrum, times[head][-1:], belief)
    return first.extended(times[whole:], centred[:, whole:]) if whole < len(times) else [first]
