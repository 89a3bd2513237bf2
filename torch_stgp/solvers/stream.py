"""Exact filtering of new rows, at a cost that does not grow with the history.

Complete rows leave the modes independent. A gap couples them, but only along one direction of the
joint state, so the belief is that of M small filters plus a low-rank term. Missing values enter as
unknowns with a flat prior, which the rest of their row then pins down. Extra noise on a value
is such an unknown too, with that variance.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stgp.kalman.interface import Backend, Filters, State
from torch_stgp.kernels.state_space import StateSpace
from torch_stgp.solvers.bases import Loadings
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.cells import cholesky, soft
from torch_stgp.support.devices import batch_scale

_GAPS, _NUMBERS = 128, 2**23  # of the rows that are taken together


class Belief(NamedTuple):
    """The joint state of B series. `state.mean` holds their B means, then K directions.

    The state of the modes is its mean, plus a standard normal multiple of each direction, plus
    independent errors with `state.covariance`.
    """

    state: State
    series: int  # B
    rank: int  # K just after it was last reduced


def advance(
    belief: Belief, panel: CompletePanel, times: Tensor, rows: Tensor, extra: Tensor
) -> Belief:
    """Take `rows` (B, n, M) at the `times` of `panel`. Their `extra` noise is infinite at NaN."""
    observed = ~extra.isinf().all(1, keepdim=True)
    steps, stations = (gaps := (extra > 0) & observed).nonzero().unbind(1)
    extra_precision = 1 / soft(extra, panel.basis.noise)[steps, stations]
    before, first = pad(gaps.sum(1).cumsum(0), (1, 0)).cpu().numpy(), 0
    while first < len(extra):
        part = slice(first, first := _stop(belief, before, first))
        cells, known = slice(before[part.start], before[part.stop]), len(belief.state.mean)
        z = rows.new_zeros(known + cells.stop - cells.start, first - part.start, panel.shape[1])
        z[: belief.series] = panel.basis.at(times[part]).rotate(rows[:, part].nan_to_num(0.0))
        if len(z) > known:
            own = torch.arange(known, len(z), device=z.device)
            impulses = panel.basis.at(times[steps[cells]]).rows(stations[cells])
            z[own, steps[cells] - part.start] = impulses
        system = panel.system._replace(uses=panel.system.uses[part], toeplitz=False)
        filters = Filters(system, panel.eigenvalues, observed[part].to(z))
        belief = _take(belief, panel.backend, filters, z, extra_precision[cells])
    return belief


def _stop(belief: Belief, before: numpy.ndarray, first: int) -> int:
    """The end of the rows that are taken together, given the gaps `before` each."""
    known, modes = belief.state.mean.shape[:2]
    scale = batch_scale(belief.state.mean.device)

    def too_many(stop: int) -> bool:
        gaps = before[stop] - before[first]
        numbers = (known + gaps) * (stop - first) * modes
        return gaps > max(known, _GAPS * scale) or numbers > _NUMBERS * scale

    return first + 1 + bisect_left(range(first + 2, len(before)), True, key=too_many)


def _take(
    belief: Belief, backend: Backend, filters: Filters, z: Tensor, extra_precision: Tensor
) -> Belief:
    """z holds the rotated series, zeros for each direction, and an impulse for each new gap."""
    state, count, rank = belief
    state = state._replace(mean=pad(state.mean, (0, 0, 0, 0, 0, len(extra_precision))))
    state, innovations = backend.resume(filters, z, state)
    if len(z) == count:
        return Belief(state, count, rank)
    # Innovations are linear in the multiples of the directions: least squares for those.
    data, effects = innovations.flatten(1).split([count, len(z) - count])
    precision = effects @ effects.mT
    precision.diagonal().add_(
        pad(extra_precision, (len(effects) - len(extra_precision), 0), value=1.0)
    )
    factor = cholesky(precision)
    means, directions = state.mean.flatten(1).split([count, len(effects)])
    directions = torch.linalg.solve_triangular(factor, directions, upper=False)
    multiples = torch.linalg.solve_triangular(factor, effects @ data.mT, upper=False)
    means = means - multiples.mT @ directions
    if len(directions) > 1.25 * rank + 8:
        directions = _reduce(directions)
        rank = len(directions)
    state = state._replace(mean=torch.cat([means, directions]).unflatten(1, (z.shape[2], -1)))
    return Belief(state, count, rank)


def _reduce(directions: Tensor) -> Tensor:
    """At most M r directions with the same covariance, without those that round-off has erased."""
    scale = directions.norm(dim=0).clamp(min=torch.finfo(directions.dtype).tiny ** 0.5)
    _, sizes, axes = torch.linalg.svd(directions / scale, full_matrices=False)
    keep = sizes > 1e-13 * sizes[0]
    return sizes[keep, None] * axes[keep] * scale


def lookouts(backend: Backend, system: StateSpace, steps: Tensor) -> Tensor:
    """The rows g (N*, r) with E[f at each of `steps`] = g @ x, for the state x at step 0."""
    identity = torch.ones_like(system.observation).diag()[None]
    shocks = pad(identity, (0, 0, 0, 0, 0, len(system.uses) - 1))
    return system.observation @ backend.propagate(system, shocks)[steps]


def forecast(belief: Belief, rows: Tensor, loadings: Loadings, directions: bool = False) -> Tensor:
    """The means (B, N*, M*), or the directions' effects, given `lookouts`."""
    vectors = (
        belief.state.mean[belief.series :] if directions else belief.state.mean[: belief.series]
    )
    return loadings.combine(rows @ vectors.mT)


def remaining(
    belief: Belief, prior: Tensor, rows: Tensor, loadings: Loadings, joint: bool
) -> Tensor:
    """What the data leave of `prior` variances (N*, M*), or of one matrix if `joint`."""
    reduction = ((rows @ belief.state.explained) * rows).sum(-1)  # (M, N*)
    effects = forecast(belief, rows, loadings, directions=True)
    added = effects[:, 0].mT @ effects[:, 0] if joint else effects.square().sum(0)
    return prior - loadings.combine_squares(reduction.mT, joint) + added


def explained_of_sums(belief: Belief, rows: Tensor, rotated: Tensor) -> Tensor:
    """(K,), for weighted sums whose weights times the loadings are `rotated` (K, N*, M)."""
    loads = rotated.mT @ rows  # (K, M, r), on the state
    effects = loads.flatten(1) @ belief.state.mean[belief.series :].flatten(1).mT
    learnt = torch.einsum("kma,mab,kmb->k", loads, belief.state.explained, loads)
    return learnt - effects.square().sum(1)


def state_covariance(belief: Belief, prior: Tensor, loadings: Loadings) -> Tensor:
    """What the data leave of the `prior` covariance (r M*, r M*) of the state at M* locations."""
    effects, c = loadings.combine(belief.state.mean[belief.series :].mT).flatten(1), loadings.matrix
    learnt = torch.einsum("iab,ix,iy->axby", belief.state.explained, c, c)
    return prior - learnt.reshape(prior.shape) + effects.mT @ effects
