"""Condition the prior on a whole history. Series with the same gaps share all covariance work."""

import copy
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.spaces.nodes import Nodes
from torch_stgp.inference.terms import Summands
from torch_stgp.solvers import totals
from torch_stgp.solvers.bases import Loadings
from torch_stgp.solvers.by_scale import carry, prior_variances
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.leave_out import precisions
from torch_stgp.solvers.observed import Observed
from torch_stgp.solvers.temporal import Timeline, draw_prior, normal


def assemble(members: list[list[int]], parts: list[Tensor]) -> Tensor:
    """Put the groups' results, each (members or 1, ...), back in the order of the batch."""
    parts = [part.expand(len(m), *part.shape[1:]) for m, part in zip(members, parts, strict=True)]
    if len(parts) == 1:
        return parts[0]
    order = torch.tensor([member for group in members for member in group], device=parts[0].device)
    return torch.cat(parts)[order.argsort()]


class _Selection(NamedTuple):
    """Some members of a batch, with times sorted and empty rows and columns left out.

    If the basis has `nodes` of its own, there is a column for each of those.
    """

    members: list[int]
    rows: Tensor | None  # None for all, as they are
    columns: Tensor | None
    nodes: Nodes | None

    @classmethod
    def of(cls, data: Data, members: list[int], prior: Prior) -> "_Selection":
        nodes = prior.space.nodes(data.locations)
        rows = data.times.argsort(stable=True) if (data.times.diff() < 0).any() else None
        if data.complete:
            return cls(members, rows, None, nodes)
        seen = ~data.values[members[0]].isnan()
        if not seen.any():
            which = f" in member {members[0]} of the batch" if data.batch_shape else ""
            raise ValueError(f"values has no observed cell{which}: every one is NaN.")
        if not (used := seen.any(1)).all():
            rows = used.nonzero()[:, 0] if rows is None else rows[used[rows]]
        used = seen.any(0)
        whole = prior.keeps_empty_columns or used.all()
        return cls(members, rows, None if whole else used.nonzero()[:, 0], nodes)

    def times(self, times: Tensor) -> Tensor:
        return times if self.rows is None else times[self.rows]

    def stations(self, each: Tensor) -> Tensor:
        """Of locations (M, D), or of a noise () or (M,)."""
        return each if self.columns is None or not each.ndim else each[self.columns]

    def cells(self, values: Tensor, absent: float = torch.nan) -> Tensor:
        values = values[self.members] if len(self.members) < len(values) else values
        values = values if self.rows is None else values[:, self.rows]
        if self.nodes:
            return self.nodes.spread(values, absent)
        return values if self.columns is None else values[..., self.columns]

    def placed(self, table: Tensor, shape: torch.Size) -> Tensor:
        """Undo `cells` but for the members, with zeros in what it left out of that `shape`."""
        table = table.index_select(2, self.nodes.indices) if self.nodes else table
        for axis, kept in [(1, self.rows), (2, self.columns)]:
            if kept is not None:
                sizes = [*table.shape[:axis], shape[axis], *table.shape[axis + 1 :]]
                table = table.new_zeros(sizes).index_copy(axis, kept, table)
        return table


class Smoother:
    """The members of a batch that share their gaps, conditioned on all their rows.

    Queries take `locations=None` for the training ones, and leave the mean module to the caller.
    """

    def __init__(self, prior: Prior, data: Data, centred: Tensor, members: list[int]) -> None:
        self.prior, self.members, self._locations = prior, members, data.locations
        self._selection = selection = _Selection.of(data, members, prior)
        self.times, values = selection.times(data.times), selection.cells(centred)
        missing = None if data.complete else values[0].isnan()
        self._common, self._shape, extra = 0.0, data.values.shape, None
        if data.extra is not None:
            self._common = prior.common_noise(data.cut(members[:1])).item()
            extra = (selection.cells(data.extra, 0.0)[0] - self._common).clamp_(min=0.0)
        self.panel = prior.panel(selection.stations(data.locations), self.times, self._noise())
        starts = prior.warm_starts
        warm = None if starts is None else starts.setdefault(members[0], WarmStart())
        self.observed = Observed.of(self.panel, missing, prior.settings, warm, extra)
        self.values = self.observed.with_zeros(values)
        self._completed = cache(partial(self.observed.complete, self.values.detach(), data=True))

    def _noise(self) -> Tensor:
        return self._selection.stations(self.prior.noise) + self._common

    def renewed(self, centred: Tensor) -> "Smoother":
        """A twin that shares all that is solved, on a new graph from equal `centred` values."""
        twin, prior, pick = copy.copy(self), self.prior, self._selection
        basis = self.panel.basis.renewed(pick.stations(self._locations), self._noise())
        twin.panel = prior.panel_of(prior.state_space(self.times), basis)
        twin.observed = replace(self.observed, panel=twin.panel)
        twin.values = self.observed.with_zeros(pick.cells(centred))
        return twin

    def log_prob(self) -> Tensor:
        return self.observed.log_prob(self.values, self._completed())

    def _look(
        self, locations: Tensor | None, times: Tensor, term: Summands = None
    ) -> tuple[Timeline, Loadings]:
        if locations is None and (self._selection.columns is not None or self._selection.nodes):
            locations = self._locations
        timeline = self.prior.timeline(self.times, times, self.panel.system, term)
        return timeline, self.panel.basis.loadings(locations)

    def _weights(self) -> Tensor:
        return self.observed.weights(self.values, self.observed.solve_rotated(self._completed()))

    def mean(self, locations: Tensor | None, times: Tensor, term: Summands = None) -> Tensor:
        timeline, loadings = self._look(locations, times, term)
        return loadings.interpolate(carry(self.panel, timeline, self._weights()))

    def left_out(self) -> Tensor:
        """(B, 2, N, M): the error of each value's mean given all others, and its variance."""
        variances = 1 / precisions(self.observed)[None]
        errors = self._weights() * variances
        placed = [self._selection.placed(each, self._shape) for each in (errors, variances)]
        return torch.stack(torch.broadcast_tensors(*placed), 1)

    def total_variance(self, locations: Tensor | None, times: Tensor, weights: Tensor) -> Tensor:
        panel, looked = self.panel, (*self._look(locations, times), weights)
        prior = totals.prior_variances(panel.backend, panel.basis, panel.weighting, *looked)
        return prior - totals.explained(self.observed, *looked)

    def variance(
        self,
        locations: Tensor | None,
        times: Tensor,
        joint: bool,
        noise: Tensor | float = 0.0,
        term: Summands = None,
    ) -> Tensor:
        """Of f. The report's errors are relative to it plus `noise`."""
        timeline, loadings = self._look(locations, times, term)
        basis, weighting = self.panel.basis, self.panel.weighting
        prior = prior_variances(basis, weighting, loadings, timeline.variances, joint)
        return self.observed.remaining(prior, timeline, loadings, joint, noise)

    def sample(
        self, count: int, locations: Tensor | None, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(B, count, N*, M*) by Matheron's rule: correct a prior draw by the mean of its misfit."""
        panel, extra, series = self.panel, self.observed.extra, len(self.values)
        noise = panel.basis.noise if extra is None else panel.basis.noise + extra
        timeline, loadings = self._look(locations, times)
        roots, draws = panel.basis.term_roots(panel.weighting, loadings.with_stations()), []
        for chunk in panel.chunks(count):
            size = chunk.stop - chunk.start
            field = draw_prior(panel.backend, timeline.system, roots, size * series, generator)
            errors = noise.sqrt() * normal((len(field), *panel.shape), field, generator)
            misfit = (
                self.values.repeat(size, 1, 1) - field[:, timeline.data, : panel.shape[1]] - errors
            )
            weights = self.observed.weights(self.observed.with_zeros(misfit))
            correction = loadings.interpolate(carry(panel, timeline, weights))
            draws.append(field[:, timeline.query, -correction.shape[2] :] + correction)
        return torch.cat(draws).unflatten(0, (count, series)).movedim(0, 1)


def condition(prior: Prior, data: Data) -> list[Smoother]:
    """One smoother for each pattern of gaps in the batch."""
    centred = prior.centre(data.locations, data.times, data.values)
    return [Smoother(prior, data, centred, members) for members in data.alike()]
