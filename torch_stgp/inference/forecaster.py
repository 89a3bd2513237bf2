"""Condition the prior on a stream, keeping only the state at its last time."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data, same_gaps
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.spaces.nodes import Nodes
from torch_stgp.inference.terms import Summands
from torch_stgp.kalman.interface import State
from torch_stgp.kernels.state_space import Weighting
from torch_stgp.solvers import stream, totals
from torch_stgp.solvers.bases import Basis, Loadings
from torch_stgp.solvers.by_scale import prior_variances
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.stream_errors import StreamErrors
from torch_stgp.solvers.temporal import Timeline


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Some members of a batch. Answers as `Smoother` does, from `last` on, without gradients."""

    prior: Prior
    members: list[int]
    basis: Basis
    weighting: Weighting | None
    first: Tensor  # (1,): the time of the first row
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
            belief = stream.advance(belief, panel, times, rows[group], extra_variance[group[0]])
            members = [self.members[each] for each in group]
            results.append(replace(self, members=members, last=times[-1:], belief=belief))
        return results

    def _look(
        self, locations: Tensor | None, times: Tensor, term: Summands = None
    ) -> tuple[Timeline, Tensor, Loadings]:
        timeline = self.prior.timeline(self.last, times, None, term)
        rows = stream.lookouts(self.prior.backend, timeline.system, timeline.query)
        if locations is None and self.nodes:
            locations = self.nodes.locations
        self.prior.check_span(self.basis, torch.cat([self.first.double(), times.double()]))
        return timeline, rows, self.basis.loadings(locations).at(times)

    def mean(self, locations: Tensor | None, times: Tensor, term: Summands = None) -> Tensor:
        return stream.forecast(self.belief, *self._look(locations, times, term)[1:])

    def total_variance(self, locations: Tensor | None, times: Tensor, weights: Tensor) -> Tensor:
        (timeline, rows, loadings), backend = self._look(locations, times), self.prior.backend
        prior = totals.prior_variances(
            backend, self.basis, self.weighting, timeline, loadings, weights
        )
        rotated = self.basis.in_frame.rotate(loadings.gather(weights))
        return (prior - stream.explained_of_sums(self.belief, rows, rotated))[None]

    def variance(
        self,
        locations: Tensor | None,
        times: Tensor,
        joint: bool,
        noise: Tensor | float = 0.0,
        term: Summands = None,
    ) -> Tensor:
        timeline, rows, loadings = self._look(locations, times, term)
        prior = prior_variances(self.basis, self.weighting, loadings, timeline.variances, joint)
        return stream.remaining(self.belief, prior, rows, loadings, joint)[None]

    def sample(
        self, count: int, locations: Tensor | None, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(B, count, N*, M*): draw the error of the present state, and run it forward."""
        timeline, rows, loadings = self._look(locations, times)
        model = self.prior.backend, self.basis, self.weighting
        source = StreamErrors(*model, self.belief, timeline, generator)
        errors = self.prior.space.draw_errors(source, self.belief.series * count, loadings)
        errors = errors.unflatten(1, (-1, count)).movedim(0, 2)
        return stream.forecast(self.belief, rows, loadings)[:, None] + errors


def in_order(prior: Prior, data: Data) -> Data:
    """Sorted by time, and less the mean."""
    times, order = data.times.sort(stable=True)
    centred = prior.centre(data.locations, data.times, data.values)
    return data._replace(times=times, values=centred).cut(slice(None), order)


def can_stream(prior: Prior, new: Data, rank: int, started: bool, has_history: bool) -> bool:
    """Whether to filter rows whose gaps bring the low-rank term to `rank`, or to solve anew."""
    if not rank:
        return True
    state_size = len(prior.state_space(new.times[:1]).observation)
    limit = prior.settings.exact_limit if has_history else None
    return prior.space.can_stream(rank, state_size, len(new.locations), started, limit)


def catch_up(prior: Prior, data: Data) -> list[Forecaster]:
    """Filter a history."""
    data = in_order(prior, data)
    basis, count = prior.basis(data.locations, data.times, prior.noise), len(data.values)
    size = len(prior.state_space(data.times[:1]).observation)
    belief = stream.Belief(State.zero(count, basis.eigenvalues, size), count, 0)
    weighting, nodes = prior.weighting(basis), prior.space.nodes(data.locations)
    parts = basis, weighting, data.times[:1], data.times[:0], belief, nodes
    return Forecaster(prior, list(range(count)), *parts).extended(data)
