"""Condition the prior on many windows at once, each with its own gaps and times."""

from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.smoother import Smoother
from torch_stgp.inference.spaces.nodes import Nodes
from torch_stgp.inference.terms import Summands
from torch_stgp.kalman.folded import Folded
from torch_stgp.kalman.interface import Backend
from torch_stgp.solvers import totals
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.by_scale import prior_variances, term_matrices
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.windows.observed import ObservedWindows


class _Stack(NamedTuple):
    """A `Selection` that puts its members one below the other, each sorted by time.

    It leaves out the rows and columns that are empty in all of them.
    """

    members: Tensor  # (B,)
    rows: Tensor  # (B, N)
    columns: Tensor | None
    nodes: Nodes | None

    @classmethod
    def of(cls, data: Data, members: list[int], prior: Prior) -> "_Stack":
        chosen = torch.tensor(members, device=data.values.device)
        rows = data.times.expand(data.values.shape[:2])[chosen].argsort(stable=True)
        seen = ~data.values.isnan()[chosen[:, None], rows]
        seen |= ~seen.any()  # without any value, nothing is left out
        used = seen.any((0, 1))
        columns = None if prior.keeps_empty_columns or used.all() else used.nonzero()[:, 0]
        return cls(chosen, rows[:, seen.any((0, 2))], columns, prior.space.nodes(data.locations))

    def times(self, times: Tensor) -> Tensor:
        return times[self.rows] if times.ndim == 1 else times[self.members[:, None], self.rows]

    def cells(self, values: Tensor, absent: float = torch.nan) -> Tensor:
        """(1, B N, M)."""
        rows = self.members[:, None] * values.shape[1] + self.rows
        values = values.flatten(0, 1).index_select(0, rows.flatten())[None]
        if self.nodes:
            return self.nodes.spread(values, absent)
        return values if self.columns is None else values[..., self.columns]

    def placed(self, table: Tensor, shape: torch.Size) -> Tensor:
        """(B, ...) in the `shape` of a panel, from (1, B N, M)."""
        table = table.index_select(2, self.nodes.indices) if self.nodes else table
        if self.columns is not None:
            table = table.new_zeros(*table.shape[:2], shape[2]).index_copy(2, self.columns, table)
        table = table.reshape(*self.rows.shape, -1)
        rows = self.rows[:, :, None].expand_as(table)
        return table.new_zeros(len(table), *shape[1:]).scatter(1, rows, table)


class WindowSmoother(Smoother):
    """Some members of a batch, stacked into one panel. Query times may be (batch, N*)."""

    observed: ObservedWindows
    _selection: _Stack

    def _select(self, data: Data) -> _Stack:
        return _Stack.of(data, self.members, self.prior)

    def _panel_of(self, basis: Basis) -> CompletePanel:
        panel = super()._panel_of(basis)
        # Work on short windows is bound by memory traffic, so it gains from staying in the cache.
        divisor = 8 if basis.eigenvalues.is_cpu else 1
        return replace(panel, backend=cast(Backend, Folded(panel.backend)), chunk_divisor=divisor)

    def _observe(
        self, data: Data, values: Tensor, warm: WarmStart | None, extra: Tensor | None
    ) -> ObservedWindows:
        missing = values.isnan().view(*self.times.shape, -1)
        return ObservedWindows.stacked(self.panel, missing, self.prior.settings, warm, extra)

    def _query(self, times: Tensor) -> Tensor:
        members = self._selection.members
        return times.expand(len(members), -1) if times.ndim == 1 else times[members]

    def _if_observed(self, posterior: Tensor, prior: Tensor) -> Tensor:
        """Of two results (B, ...). A window without any value keeps its prior."""
        used = (self.observed.counts > 0).view(-1, *[1] * (prior.ndim - 1))
        return torch.where(used, posterior, prior)

    def mean(self, locations: Tensor | None, times: Tensor, term: Summands = None) -> Tensor:
        return self.observed.by_window(super().mean(locations, times, term)[0])

    def total_variance(self, locations: Tensor | None, times: Tensor, weights: Tensor) -> Tensor:
        panel, windows = self.panel, len(self.members)
        looked = *self.look(locations, times), weights.repeat(1, windows, 1)
        prior = totals.prior_variances(
            panel.backend, panel.basis, panel.weighting, *looked, windows
        )
        rest = prior - totals.explained(self.observed, *looked)
        return self._if_observed(rest.view(-1, windows).mT, prior.view(-1, windows).mT)

    def variance(
        self,
        locations: Tensor | None,
        times: Tensor,
        joint: bool,
        noise: Tensor | float = 0.0,
        term: Summands = None,
    ) -> Tensor:
        if joint:
            return self._covariance(locations, times)
        panel, (timeline, loadings) = self.panel, self.look(locations, times, term)
        prior = prior_variances(panel.basis, panel.weighting, loadings, timeline.variances, False)
        rest = self.observed.remaining(prior, timeline, loadings, False, noise)
        return self._if_observed(*map(self.observed.by_window, (rest, prior)))

    def _covariance(self, locations: Tensor | None, time: Tensor) -> Tensor:
        """(B, M*, M*), by a solve for each location."""
        observed, (timeline, loadings) = self.observed, self.look(locations, time)
        terms = torch.stack(term_matrices(self.panel.basis, self.panel.weighting, loadings))
        prior = torch.tensordot(timeline.variances, terms, 1)
        units = torch.diag(prior.new_ones(prior.shape[1]))[:, None].expand(-1, len(prior), -1)
        cross = totals.with_data(observed, timeline, loadings, units)
        sides = map(observed.by_window, (cross, observed.weights(cross)))
        return self._if_observed(prior - torch.einsum("pbnm,qbnm->bpq", *sides), prior)

    def sample(
        self, count: int, locations: Tensor | None, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        stacked = super().sample(count, locations, times, generator)[0]
        return self.observed.by_window(stacked).transpose(0, 1)
