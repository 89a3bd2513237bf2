"""Condition the prior on a stream, keeping only the state at its last time."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data, same_gaps
from torch_stgp.inference.nodes import Nodes
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.terms import Term
from torch_stgp.kalman.interface import State
from torch_stgp.kernels.state_space import Weighting, kronecker
from torch_stgp.solvers import stream, totals
from torch_stgp.solvers.bases import Basis, Loadings
from torch_stgp.solvers.bases.lattice import LatticeLoadings
from torch_stgp.solvers.by_scale import prior_variances, term_matrices
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.spectral import covariance_root, square_root
from torch_stgp.solvers.temporal import Timeline, noise_roots, normal, propagate

_STREAMED_NUMBERS = 2**26  # in the directions of a stream's gaps, on a lattice


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Some members of a batch. Answers as `Smoother` does, from `last` on, without gradients."""

    prior: Prior
    members: list[int]
    basis: Basis
    weighting: Weighting | None
    last: Tensor  # (1,), or empty before any row
    belief: stream.Belief
    nodes: Nodes | None

    @property
    def rank(self) -> int:
        """The directions that gaps have left."""
        return len(self.belief.state.mean) - self.belief.series

    def extended(self, data: Data) -> list["Forecaster"]:
        """Take `in_order` data of the whole batch. Members whose gaps differ part ways."""
        times, (state, series, rank) = data.times, self.belief
        rows, extra_variance = data.values[self.members], data.extra_variance()[self.members]
        if self.nodes:
            rows, extra_variance = (
                self.nodes.spread(rows),
                self.nodes.spread(extra_variance, torch.inf),
            )
        system = self.prior.state_space(torch.cat([self.last, times]))
        system = system._replace(uses=system.uses[len(self.last) :])
        system = system.weighted(self.weighting and self.weighting.values)
        panel = CompletePanel(self.prior.backend, self.basis, system, self.weighting)
        results = []
        for group in same_gaps(extra_variance):
            kept = state._replace(mean=torch.cat([state.mean[group], state.mean[series:]]))
            belief = stream.Belief(kept, len(group), rank)
            belief = stream.advance(belief, panel, rows[group], extra_variance[group[0]])
            members = [self.members[each] for each in group]
            results.append(replace(self, members=members, last=times[-1:], belief=belief))
        return results

    def _look(
        self, locations: Tensor | None, times: Tensor, term: Term = None
    ) -> tuple[Timeline, Tensor, Loadings]:
        timeline = self.prior.timeline(self.last, times, None, term)
        rows = stream.lookouts(self.prior.backend, timeline.system, timeline.query)
        if locations is None and self.nodes:
            locations = self.nodes.locations
        return timeline, rows, self.basis.loadings(locations)

    def mean(self, locations: Tensor | None, times: Tensor, term: Term = None) -> Tensor:
        return stream.forecast(self.belief, *self._look(locations, times, term)[1:])

    def total_variance(self, locations: Tensor | None, times: Tensor, weights: Tensor) -> Tensor:
        (timeline, rows, loadings), backend = self._look(locations, times), self.prior.backend
        prior = totals.prior_variances(
            backend, self.basis, self.weighting, timeline, loadings, weights
        )
        rotated = self.basis.rotate(loadings.gather(weights))
        return prior - stream.explained_of_sums(self.belief, rows, rotated)

    def variance(
        self,
        locations: Tensor | None,
        times: Tensor,
        joint: bool,
        noise: Tensor | float = 0.0,
        term: Term = None,
    ) -> Tensor:
        timeline, rows, loadings = self._look(locations, times, term)
        prior = prior_variances(self.basis, self.weighting, loadings, timeline.variances, joint)
        return stream.remaining(self.belief, prior, rows, loadings, joint)

    def sample(
        self, count: int, locations: Tensor | None, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(B, count, N*, M*): draw the error of the present state, and run it forward."""
        timeline, rows, loadings = self._look(locations, times)
        draws = self.belief.series * count
        if isinstance(loadings, LatticeLoadings):
            errors = loadings.field(self._mode_errors(draws, timeline, loadings, generator))
            effects = stream.forecast(self.belief, rows, loadings, directions=True).movedim(0, 1)
            errors += normal((draws, effects.shape[1]), rows, generator) @ effects
        else:
            errors = self._errors(draws, timeline, loadings, generator)
        errors = errors.unflatten(1, (-1, count)).movedim(0, 2)
        return stream.forecast(self.belief, rows, loadings)[:, None] + errors

    def _run(self, timeline: Timeline, shocks: Tensor) -> Tensor:
        """The process (N*, draws, P) that `shocks` (steps, draws, r, P) drive."""
        states = propagate(self.prior.backend, timeline.system, shocks.movedim(2, 1).flatten(2))
        return (timeline.system.observation @ states)[timeline.query].unflatten(
            1, (shocks.shape[1], -1)
        )

    def _mode_errors(
        self,
        draws: int,
        timeline: Timeline,
        loadings: LatticeLoadings,
        generator: torch.Generator | None,
    ) -> Tensor:
        """Amplitudes of a lattice's modes, which are independent but for the directions."""
        system, present = timeline.system, self.belief.state.covariance
        white = normal((len(system.uses), draws, *present.shape[1::-1]), present, generator)
        shocks = noise_roots(system)[:, None] @ white
        if self.weighting is not None:
            shocks *= (self.weighting.values @ system.members()).sqrt().mT
        roots = square_root(present, present.abs().amax((1, 2))[:, None])
        shocks[0] = torch.einsum("mab,kbm->kam", roots, white[0])
        return self._run(timeline, shocks) * loadings.spectrum.sqrt()

    def _errors(
        self, draws: int, timeline: Timeline, loadings: Loadings, generator: torch.Generator | None
    ) -> Tensor:
        system, spatial = timeline.system, term_matrices(self.basis, self.weighting, loadings)
        size, places = len(system.observation), len(spatial[0])
        white = normal((len(system.uses), draws, size, places), spatial[0], generator)
        coloured = (noise_roots(system)[:, None] @ white).split(system.terms or size, 2)
        terms = list(zip(system.by_term(), coloured, spatial, strict=True))
        shocks = torch.cat([own @ covariance_root(matrix) for _, own, matrix in terms], 2)
        blocks = [kronecker(term.process_noise[0], matrix) for term, _, matrix in terms]
        initial = torch.block_diag(*blocks)
        present = stream.state_covariance(self.belief, initial, loadings)
        root = square_root(present, initial.abs().max())
        shocks[0] = (white[0].flatten(1) @ root).view_as(white[0])
        return self._run(timeline, shocks)


def in_order(prior: Prior, data: Data) -> Data:
    """Sorted by time, and less the mean."""
    times, order = data.times.sort(stable=True)
    centred = prior.centre(data.locations, data.times, data.values)
    return data._replace(times=times, values=centred).cut(slice(None), order)


def can_stream(prior: Prior, new: Data, directions: int, started: bool, has_history: bool) -> bool:
    """Whether to filter rows whose gaps bring so many `directions`, or to solve the whole history.

    On a lattice each takes as much memory as the state of all modes.
    """
    if not directions or (started and not prior.space.lattice):
        return True
    states = len(prior.state_space(new.times[:1]).observation)
    if not prior.space.lattice:
        rank = min(directions, states * len(new.locations))
        return not has_history or rank <= prior.settings.exact_limit
    most = _STREAMED_NUMBERS // (states * len(prior.space.spectrum()))
    if directions > most and not has_history:
        raise ValueError(
            f"Without its history, a stream on this lattice can carry {most:,} gaps, but these "
            f"rows bring it to {directions:,}. Update with keep_history=True, or "
            "with complete rows."
        )
    return directions <= (min(most, prior.settings.exact_limit) if has_history else most)


def catch_up(prior: Prior, data: Data) -> list[Forecaster]:
    """Filter a history."""
    data = in_order(prior, data)
    basis, count = prior.basis(data.locations, data.times, prior.noise), len(data.values)
    size = len(prior.state_space(data.times[:1]).observation)
    belief = stream.Belief(State.zero(count, basis.eigenvalues, size), count, 0)
    parts = basis, prior.weighting(basis), data.times[:0], belief, prior.space.nodes(data.locations)
    return Forecaster(prior, list(range(count)), *parts).extended(data)
