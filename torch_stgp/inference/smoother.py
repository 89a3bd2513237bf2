"""Condition the prior on a whole history. Series with the same gaps share all covariance work."""

import copy
import math
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.spaces.nodes import Nodes
from torch_stgp.inference.terms import Summands
from torch_stgp.solvers import totals
from torch_stgp.solvers.bases import Basis, Loadings
from torch_stgp.solvers.by_scale import carry, prior_variances
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.leave_out import pooled_precisions, precisions
from torch_stgp.solvers.observed import Observed
from torch_stgp.solvers.temporal import Timeline, draw_prior, normal

# For a gradient in the extra noise, each cell must be a soft gap with enough variance to divide by.
# So this share of the model's noise is then counted as extra noise, which changes no result.
_LENT = 0.1


class Selection(Protocol):
    """Takes some members of a batch to the panel that is solved, and back."""

    @property
    def columns(self) -> Tensor | None:
        """The locations that are kept, or None for all."""

    @property
    def nodes(self) -> Nodes | None:
        """If the basis has nodes of its own, there is a column for each of those."""

    def times(self, times: Tensor) -> Tensor:
        """Those of its rows."""

    def cells(self, values: Tensor, absent: float = torch.nan) -> Tensor:
        """Of the whole batch's `values`, with `absent` at nodes without a location."""

    def placed(self, table: Tensor, shape: torch.Size) -> Tensor:
        """Undo `cells` but for the members, with zeros in what it left out of that `shape`."""


class _Selection(NamedTuple):
    """A `Selection` of members with the same gaps: sorted, and without empty rows and columns."""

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
        if not (used := seen.any(1)).all():
            rows = used.nonzero()[:, 0] if rows is None else rows[used[rows]]
        used = seen.any(0)
        whole = prior.keeps_empty_columns or used.all()
        return cls(members, rows, None if whole else used.nonzero()[:, 0], nodes)

    def times(self, times: Tensor) -> Tensor:
        return times if self.rows is None else times[self.rows]

    def cells(self, values: Tensor, absent: float = torch.nan) -> Tensor:
        values = values[self.members] if len(self.members) < len(values) else values
        values = values if self.rows is None else values[:, self.rows]
        if self.nodes:
            return self.nodes.spread(values, absent)
        return values if self.columns is None else values[..., self.columns]

    def placed(self, table: Tensor, shape: torch.Size) -> Tensor:
        table = table.index_select(2, self.nodes.indices) if self.nodes else table
        for axis, kept in [(1, self.rows), (2, self.columns)]:
            if kept is not None:
                sizes = [*table.shape[:axis], shape[axis], *table.shape[axis + 1 :]]
                table = table.new_zeros(sizes).index_copy(axis, kept, table)
        return table


class Smoother:
    """The members of a batch that share their gaps, conditioned on all their rows.

    Queries take `locations=None` for the training ones, and leave the mean module to the caller.
    Results have a leading axis for the members, or of length 1 if they are the same for all.
    """

    def __init__(self, prior: Prior, data: Data, centred: Tensor, members: list[int]) -> None:
        self.prior, self.members, self._locations = prior, members, data.locations
        self._selection, self._shape = self._select(data), data.values.shape
        self.times, values = self._selection.times(data.times), self._selection.cells(centred)
        self._common, self._lent = 0.0, _LENT * data.tracks_extra
        if data.extra is not None:
            least = prior.common_noise(data.cut(members)).min().item()
            self._common = least if least < math.inf else 0.0
        stations = self._stations(data.locations)
        self.panel = self._panel_of(prior.basis(stations, self.times.flatten(), self._noise()))
        self._check_span(self.times)
        starts = prior.warm_starts
        warm = None if starts is None else starts.setdefault(members[0], WarmStart())
        self.observed = self._observe(data, values, warm, self._extra(data))
        self.values = self.observed.with_zeros(values)
        self._completed = cache(partial(self.observed.complete, self.values.detach(), data=True))

    def _select(self, data: Data) -> Selection:
        return _Selection.of(data, self.members, self.prior)

    def _panel_of(self, basis: Basis) -> CompletePanel:
        return self.prior.panel_of(self.prior.state_space(self.times), basis)

    def _check_span(self, times: Tensor) -> None:
        self.prior.check_span(self.panel.basis, times.reshape(*self.times.shape[:-1], -1))

    def _observe(
        self, data: Data, values: Tensor, warm: WarmStart | None, extra: Tensor | None
    ) -> Observed:
        missing = None if data.complete else values[0].isnan()
        return Observed.of(self.panel, missing, self.prior.settings, warm, extra)

    def _stations(self, each: Tensor) -> Tensor:
        """Of locations (M, D), or of a noise () or (M,)."""
        columns = self._selection.columns
        return each if columns is None or not each.ndim else each[columns]

    def _noise(self) -> Tensor:
        noise = self._stations(self.prior.noise) + self._common
        return noise * (1 - self._lent) if self._lent else noise

    def _extra(self, data: Data) -> Tensor | None:
        """(N, M): the variances beyond the panel's own noise."""
        if data.extra is None:
            return None
        extra = (self._selection.cells(data.extra, 0.0)[0] - self._common).clamp(min=0.0)
        if not self._lent:
            return extra
        return extra + self._lent / (1 - self._lent) * self.panel.basis.noise

    def renewed(self, data: Data, centred: Tensor) -> "Smoother":
        """A twin that shares all that is solved, on a new graph from equal data."""
        twin, stations = copy.copy(self), self._stations(self._locations)
        twin.panel = self._panel_of(self.panel.basis.renewed(stations, self._noise()))
        extra = twin._extra(data) if self._lent else self.observed.extra
        twin.observed = replace(self.observed, panel=twin.panel, extra=extra)
        twin.values = self.observed.with_zeros(self._selection.cells(centred))
        return twin

    def log_prob(self) -> Tensor:
        return self.observed.log_prob(self.values, self._completed())

    def _query(self, times: Tensor) -> Tensor:
        return times

    def look(
        self, locations: Tensor | None, times: Tensor, term: Summands = None
    ) -> tuple[Timeline, Loadings]:
        """How a query sees the panel, in time and in space."""
        if locations is None and (self._selection.columns is not None or self._selection.nodes):
            locations = self._locations
        timeline = self.prior.timeline(self.times, self._query(times), self.panel.system, term)
        self._check_span(timeline.times)
        return timeline, self.panel.basis.loadings(locations).at(self._query(times).flatten())

    def weights(self, to_predict: bool = False) -> Tensor:
        """Σ_oo⁻¹ times the centred values, as `Observed.weights` gives it."""
        return self.observed.weights(self.values, self._completed(), to_predict)

    def placed_weights(self) -> Tensor:
        """The `weights`, in the data's own rows and columns."""
        return self._selection.placed(self.weights(), self._shape)

    def mean(self, locations: Tensor | None, times: Tensor, term: Summands = None) -> Tensor:
        timeline, loadings = self.look(locations, times, term)
        return loadings.interpolate(carry(self.panel, timeline, self.weights(to_predict=True)))

    def left_out(self) -> Tensor:
        """(B, 2, N, M): the error of each value's mean given all others, and its variance."""
        variances = 1 / precisions(self.observed)[None]
        errors = self.weights() * variances
        placed = [self._selection.placed(each, self._shape) for each in (errors, variances)]
        return torch.stack(torch.broadcast_tensors(*placed), 1)

    def scores(self) -> Tensor:
        """(B, N, M): those errors over their deviations, with the deviations pooled."""
        return self._selection.placed(
            self.weights() * pooled_precisions(self.observed).rsqrt(), self._shape
        )

    def total_variance(self, locations: Tensor | None, times: Tensor, weights: Tensor) -> Tensor:
        panel, looked = self.panel, (*self.look(locations, times), weights)
        prior = totals.prior_variances(panel.backend, panel.basis, panel.weighting, *looked)
        return (prior - totals.explained(self.observed, *looked))[None]

    def variance(
        self,
        locations: Tensor | None,
        times: Tensor,
        joint: bool,
        noise: Tensor | float = 0.0,
        term: Summands = None,
    ) -> Tensor:
        """Of f. The report's errors are relative to it plus `noise`."""
        timeline, loadings = self.look(locations, times, term)
        basis, weighting = self.panel.basis, self.panel.weighting
        return self.observed.remaining(
            prior_variances(basis, weighting, loadings, timeline.variances, joint),
            timeline,
            loadings,
            joint,
            noise,
        )[None]

    def sample(
        self, count: int, locations: Tensor | None, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(B, count, N*, M*) by Matheron's rule: correct a prior draw by the mean of its misfit."""
        panel, extra, series = self.panel, self.observed.extra, len(self.values)
        noise = panel.basis.noise if extra is None else panel.basis.noise + extra
        timeline, loadings = self.look(locations, times)
        everywhere = loadings.with_stations().at(timeline.times)
        roots, draws = panel.basis.term_roots(panel.weighting, everywhere), []
        for chunk in panel.chunks(count):
            size = chunk.stop - chunk.start
            field = draw_prior(panel.backend, timeline.system, roots, size * series, generator)
            errors = noise.sqrt() * normal((len(field), *panel.shape), field, generator)
            misfit = (
                self.values.repeat(size, 1, 1) - field[:, timeline.data, : panel.shape[1]] - errors
            )
            weights = self.observed.weights(self.observed.with_zeros(misfit), to_predict=True)
            correction = loadings.interpolate(carry(panel, timeline, weights))
            draws.append(field[:, timeline.query, -correction.shape[2] :] + correction)
        return torch.cat(draws).unflatten(0, (count, series)).movedim(0, 1)
