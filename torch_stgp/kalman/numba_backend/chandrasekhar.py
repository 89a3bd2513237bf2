"""Gains in O(r) a step, for a stationary kernel at even steps with everything observed.

There the predicted covariance changes by a rank-one matrix, P[n + 1] = P[n] - p y yᵀ / s, so it is
enough to carry the vectors u = P h and y:

    s = 1 + p hᵀu,    c = p hᵀy / s,    u <- u - c y,    y <- A (y - c u).

Unlike the full recursion this does not correct its own round-off, which acts like an error in the
entries of Kt. `exact_below` says for which eigenvalues that is negligible.
"""

import math

import numpy

from torch_stgp.kalman.interface import Filters
from torch_stgp.kalman.numba_backend import steps
from torch_stgp.kalman.numba_backend.lanes import constant, result
from torch_stgp.kalman.numba_backend.steps import Array, Lanes, Layout, inline

_CONDITION = 1e7  # of C, at most: results are then right to about 1e-10


def exact_below(filters: Filters) -> float | numpy.ndarray:
    """The largest eigenvalue d that may take this recursion, for all modes or for each.

    The condition of C is about d times the variance times the steps that the kernel remembers.
    """
    system, observed = filters.system, filters.observed
    if not (system.toeplitz and observed.shape[1] == 1 and observed.all()):
        return -math.inf
    transitions, noise, h = (each.detach().numpy() for each in (*system[:2], system.observation))
    memory = float(len(observed))
    if transitions.ndim == 4 and not transitions.strides[0]:  # one table, seen by all modes
        transitions = transitions[0]
    if memory > 2000 and numpy.isfinite(transitions).all():
        slowest = abs(numpy.linalg.eigvals(transitions[..., 1, :, :])).max()
        memory = min(memory, 2 / max(1 - slowest, 1e-16))
    return _CONDITION / numpy.maximum(memory * (h @ noise[..., 0, :, :] @ h), 1e-300)


@inline
def start(layout: Layout, transition: Array, initial: Array, pair: Array) -> None:
    """Set pair (2, r) to u and y of the first step."""
    for i in range(len(layout.h)):
        value = constant(pair, 0.0)
        for j in range(layout.start[i], layout.stop[i]):
            value += initial[i, j] * layout.h[j]
        pair[0, i] = value
    steps.transform(layout, transition, pair[0], pair[1], False)


@inline
def advance(
    layout: Layout,
    transition: Array,
    precision: Lanes,
    pair: Array,
    after: Array,
    gain: Array,
    work: Array,
) -> Lanes:
    """As `steps.filter_covariance`: writes u / s to `gain`, and returns 1 / s.

    The next pair goes to `after`, which may be `pair` itself.
    """
    inverse = 1.0 / (1.0 + precision * steps.observe(layout, pair[0]))
    reflection = precision * steps.observe(layout, pair[1]) * inverse
    for i in range(len(gain)):
        u, y = pair[0, i], pair[1, i]
        gain[i], after[0, i] = u * inverse, u - reflection * y
        # y fades. This rounds it to zero before it turns denormal, which would be slow.
        work[i] = y - reflection * u + 1e-120 - 1e-120
    steps.transform(layout, transition, work, after[1], False)
    return inverse


@inline
def retreat(
    layout: Layout,
    transition: Array,
    precision: Lanes,
    pair: Array,
    adjoint: Array,
    sums: Array,
    work: Array,
) -> Lanes:
    """The adjoint of `advance` from `pair`, with log s added to the output.

    Moves `adjoint` (2, r) one step back, adds the gradient in A to `sums`, and returns that in p.
    """
    variance, overlap = steps.observe(layout, pair[0]), steps.observe(layout, pair[1])
    inverse = 1.0 / (1.0 + precision * variance)
    reflection = precision * overlap * inverse
    in_reflection = constant(pair, 0.0)
    steps.transform(layout, transition, adjoint[1], work, True)
    for j in range(len(work)):
        moved = pair[1, j] - reflection * pair[0, j]
        for i in range(layout.start[j], layout.stop[j]):
            sums[i, j] += result(adjoint[1, i] * moved)
        in_reflection -= adjoint[0, j] * pair[1, j] + work[j] * pair[0, j]
    in_s, in_overlap = (1.0 - in_reflection * reflection) * inverse, in_reflection * inverse
    for i in range(len(work)):
        in_u, tap = adjoint[0, i], layout.h[i] * precision
        adjoint[0, i] = in_u - reflection * work[i] + tap * in_s
        adjoint[1, i] = work[i] - reflection * in_u + tap * in_overlap
    return in_s * variance + in_overlap * overlap


@inline
def finish(layout: Layout, transition: Array, pair: Array, adjoint: Array, sums: Array) -> None:
    """The adjoint of `start`. Adds the gradient in A to sums[0], and that in P[0] to sums[1]."""
    for i in range(len(layout.h)):
        in_u = adjoint[0, i] + steps.row_times(layout, transition, i, adjoint[1], True)
        for j in range(layout.start[i], layout.stop[i]):
            sums[0, i, j] += result(adjoint[1, i] * pair[0, j])
            sums[1, i, j] += result(in_u * layout.h[j])
