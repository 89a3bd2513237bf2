"""Exact filtering, row by row, at a cost that does not grow with the history.

Complete rows leave the modes independent. A gap couples them, but only along one direction of the
joint state, so the belief is that of M small filters plus a low-rank term. Missing values enter as
unknowns with a flat prior, which the rest of their row then pins down. Extra noise on a value
is such an unknown too, with that variance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kalman import torch_backend
from torch_stgp.kalman.interface import State
from torch_stgp.kernels.state_space import StateSpace
from torch_stgp.solvers.bases import Basis, Loadings
from torch_stgp.solvers.gaps.cells import cholesky


class Belief(NamedTuple):
    """The joint state of B series. `state.mean` holds their B means, then K directions.

    The state of the modes is its mean, plus a standard normal multiple of each direction, plus
    independent errors with `state.covariance`.
    """

    state: State
    series: int  # B
    rank: int  # K just after it was last reduced


def advance(
    belief: Belief, basis: Basis, system: StateSpace, rows: Tensor, extra: Tensor
) -> Belief:
    """Take `rows` (B, n, M) at steps 1 to n of `system`. Their `extra` noise is infinite at NaN."""
    (state, count, rank), d = belief, basis.eigenvalues
    one = d.new_ones(1)
    missing, empty = extra > 0, extra.isinf().all(1).tolist()
    firmness = 1 / extra.clamp(min=1e-12 * basis.noise)
    rotated, gaps = basis.rotate(rows.nan_to_num(0.0)), missing.sum(1).tolist()
    for n, entry in enumerate(system.uses[1:].tolist()):
        state = torch_backend.predict(state, system.transitions[entry], system.noise_by_mode(entry))
        if empty[n]:
            continue
        old = len(state.mean) - count
        z = torch.cat([rotated[:, n], d.new_zeros(old, len(d))])
        if gaps[n]:
            z = torch.cat([z, basis.rows(unknown := missing[n].nonzero()[:, 0])])
        state = state._replace(mean=torch.nn.functional.pad(state.mean, (0, 0, 0, 0, 0, gaps[n])))
        state, update = torch_backend.condition(state, system.observation, d, one, z)
        if len(z) == count:
            continue
        # Innovations are linear in the multiples of the directions: least squares for those.
        data, effects = (update.innovation * update.variance.rsqrt()).split([count, len(z) - count])
        precision = effects @ effects.mT
        precision.diagonal()[:old] += 1.0
        if gaps[n]:
            precision.diagonal()[old:] += firmness[n, unknown]
        factor = cholesky(precision)
        means, directions = state.mean.flatten(1).split([count, len(effects)])
        directions = torch.linalg.solve_triangular(factor, directions, upper=False)
        multiples = torch.linalg.solve_triangular(factor, effects @ data.mT, upper=False)
        means = means - multiples.mT @ directions
        if len(directions) > 1.25 * rank + 8:
            directions = _reduce(directions)
            rank = len(directions)
        state = state._replace(mean=torch.cat([means, directions]).unflatten(1, (len(d), -1)))
    return Belief(state, count, rank)


def _reduce(directions: Tensor) -> Tensor:
    """At most M r directions with the same covariance, without those that round-off has erased."""
    scale = directions.norm(dim=0).clamp(min=torch.finfo(directions.dtype).tiny ** 0.5)
    _, sizes, axes = torch.linalg.svd(directions / scale, full_matrices=False)
    keep = sizes > 1e-13 * sizes[0]
    return sizes[keep, None] * axes[keep] * scale


def lookouts(system: StateSpace, steps: Tensor) -> Tensor:
    """The rows g (N*, r) with E[f at each of `steps`] = g @ x, for the state x at step 0."""
    carry = torch.diag(torch.ones_like(system.observation))
    rows = [system.observation]
    for entry in system.uses[1:].tolist():
        carry = system.transitions[entry] @ carry
        rows.append(system.observation @ carry)
    return torch.stack(rows)[steps]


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
