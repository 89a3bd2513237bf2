"""Condition the prior on a stream, keeping only the state at its last time."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.smoother import same_gaps
from torch_stgp.kalman.interface import Filters
from torch_stgp.kernels.state_space import Weighting, kronecker
from torch_stgp.solvers import stream
from torch_stgp.solvers.bases import Basis, Loadings
from torch_stgp.solvers.by_scale import prior_variances, term_matrices
from torch_stgp.solvers.spectral import covariance_root, square_root
from torch_stgp.solvers.temporal import Timeline, noise_roots, normal, propagate


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Some members of a batch. Answers as `Smoother` does, from `last` on, without gradients."""

    prior: Prior
    members: list[int]
    basis: Basis
    weighting: Weighting | None
    last: Tensor  # (1,)
    belief: stream.Belief

    def extended(self, times: Tensor, centred: Tensor) -> list["Forecaster"]:
        """Take rows (whole batch, n, M) at sorted `times`. Members whose gaps differ part ways."""
        rows, (state, series, rank) = centred[self.members], self.belief
        system = self.prior.state_space(torch.cat([self.last, times]))
        system = system.weighted(self.weighting and self.weighting.values)
        results = []
        for group in same_gaps(rows.isnan()):
            kept = state._replace(mean=torch.cat([state.mean[group], state.mean[series:]]))
            belief = stream.Belief(kept, len(group), rank)
            belief = stream.advance(belief, self.basis, system, rows[group])
            members = [self.members[each] for each in group]
            results.append(replace(self, members=members, last=times[-1:], belief=belief))
        return results

    def _look(self, locations: Tensor | None, times: Tensor) -> tuple[Timeline, Tensor, Loadings]:
        timeline = self.prior.timeline(self.last, times)
        rows = stream.lookouts(timeline.system, timeline.query)
        return timeline, rows, self.basis.loadings(locations)

    def mean(self, locations: Tensor | None, times: Tensor) -> Tensor:
        return stream.forecast(self.belief, *self._look(locations, times)[1:])

    def variance(
        self, locations: Tensor | None, times: Tensor, joint: bool, noise: Tensor | float = 0.0
    ) -> Tensor:
        timeline, rows, loadings = self._look(locations, times)
        prior = prior_variances(self.basis, self.weighting, loadings, timeline.variances, joint)
        return stream.remaining(self.belief, prior, rows, loadings, joint)

    def sample(
        self, count: int, locations: Tensor | None, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(B, count, N*, M*): draw the error of the present state, and run it forward."""
        timeline, rows, loadings = self._look(locations, times)
        system, spatial = timeline.system, term_matrices(self.basis, self.weighting, loadings)
        draws, size, places = self.belief.series * count, len(system.observation), len(spatial[0])
        white = normal((len(system.uses), draws, size, places), rows, generator)
        coloured = (noise_roots(system)[:, None] @ white).split(system.terms or size, 2)
        terms = list(zip(system.by_term(), coloured, spatial, strict=True))
        shocks = torch.cat([own @ covariance_root(matrix) for _, own, matrix in terms], 2)
        blocks = [kronecker(term.process_noise[0], matrix) for term, _, matrix in terms]
        initial = torch.block_diag(*blocks)
        present = stream.state_covariance(self.belief, initial, loadings)
        root = square_root(present, initial.abs().max())
        shocks[0] = (white[0].flatten(1) @ root).view_as(white[0])
        states = propagate(self.prior.backend, system, shocks.movedim(2, 1).flatten(2))
        errors = (system.observation @ states)[timeline.query].unflatten(1, (-1, count, places))
        return stream.forecast(self.belief, rows, loadings)[:, None] + errors.movedim(0, 2)


def catch_up(prior: Prior, data: Data) -> list[Forecaster]:
    """Filter a history: on the compiled path up to its first gap, and row by row from there."""
    times, order = data.times.sort(stable=True)
    centred = prior.centre(data.locations, data.times, data.values)[:, order]
    basis = prior.basis(data.locations, times, prior.noise)
    missing = centred.isnan()
    empty = missing.all(2).all(0)
    whole = int((missing.any(2).any(0) & ~empty).cumsum(0).eq(0).sum())
    # With a gap in the first row, the compiled pass sees that time without a measurement.
    head = slice(0, max(whole, 1))
    observed = (~empty[head, None] & (whole > 0)).to(centred)
    panel = prior.panel_of(prior.state_space(times[head]), basis)
    filters = Filters(panel.system, basis.eigenvalues, observed)
    rotated = basis.rotate(centred[:, head].nan_to_num(0.0))
    state = prior.backend.filter(filters, rotated, keep_state=True).state
    assert state is not None
    belief, members = stream.Belief(state, len(centred), 0), list(range(len(centred)))
    first = Forecaster(prior, members, basis, panel.weighting, times[head][-1:], belief)
    return first.extended(times[whole:], centred[:, whole:]) if whole < len(times) else [first]
