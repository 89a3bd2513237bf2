"""The compiled gradients of the log determinant."""

from torch_stgp.kalman.numba_backend import chandrasekhar, steps
from torch_stgp.kalman.numba_backend.blocks import (
    CHUNK,
    Tables,
    block_table,
    compiled,
    flush,
    mask_at,
    pieces,
    there_and_back,
)
from torch_stgp.kalman.numba_backend.lanes import (
    constant,
    dual,
    load,
    result,
    store,
    zeros,
)
from torch_stgp.kalman.numba_backend.steps import Array, Lanes, Layout, inline


@compiled
def log_determinant_gradient(
    firsts: Array,
    layout: Layout,
    tables: Tables,
    eigenvalues: Array,
    observed: Array,
    weights: Array,
    direction: Array | None,
    trace: Array,
    transition_gradient: Array,
    noise_gradient: Array,
) -> None:
    """The backward pass needs every P. One is kept per chunk, and the rest are computed again."""
    size, uses = len(layout.h), tables[2]
    chunks = pieces(len(uses), CHUNK)
    real = load(eigenvalues, 0, 0)
    like = dual(real, load(direction, 0, 0))
    checkpoints, before = zeros((chunks + 1, size, size), like), zeros((CHUNK, size, size), like)
    gains, inverses = zeros((CHUNK, size), like), zeros((CHUNK,), like)
    covariance, information = zeros((size, size), like), zeros((size, size), like)
    work, sums = zeros((size, size), like), zeros((2, size, size), real)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        d, weight = load(eigenvalues, 0, first), load(weights, 0, first)
        steps.clear(information)
        variances = constant(like, 0.0)
        for turn in range(2 * chunks - 1):
            chunk, backwards = there_and_back(turn, chunks)
            start, stop = chunk * CHUNK, min((chunk + 1) * CHUNK, len(uses))
            steps.copy_lower(checkpoints[chunk], covariance)
            for n in range(start, stop):
                if backwards:
                    steps.copy_lower(covariance, before[n - start])
                precision = dual(d * mask_at(observed, n, first, d), load(direction, n, first))
                inverses[n - start] = steps.filter_covariance(
                    layout,
                    transitions[uses[n]],
                    noise[uses[n]],
                    precision,
                    covariance,
                    gains[n - start],
                    work,
                )
            if not backwards:
                steps.copy_lower(covariance, checkpoints[chunk + 1])
                continue
            for n in range(stop - 1, start - 1, -1):
                entry, k, mask = uses[n], n - start, mask_at(observed, n, first, d)
                precision = dual(d * mask, load(direction, n, first))
                later = steps.absorb(
                    layout, gains[k], precision, precision * inverses[k], information, work[0]
                )
                variances += mask * (steps.observe(layout, gains[k]) - later)
                _add_step_gradient(
                    layout, transitions[entry], information, before[k], sums, work[0]
                )
                steps.sandwich(layout, transitions[entry], information, work, True)
                if n == 0 or uses[n - 1] != entry:
                    flush(layout, sums[0], 2.0 * weight, transition_gradient, entry, first)
                    flush(layout, sums[1], weight, noise_gradient, entry, first)
        store(trace, 0, first, result(variances))


@inline
def _add_step_gradient(
    layout: Layout,
    transition: Array,
    information: Array,
    covariance: Array,
    sums: Array,
    column: Array,
) -> None:
    """Add L A P to sums[0] and L to sums[1], within the diagonal blocks."""
    for j in range(len(column)):
        for i in range(len(column)):
            value = constant(column, 0.0)
            for k in range(layout.start[i], layout.stop[i]):
                value += transition[i, k] * steps.at(covariance, k, j)
            column[i] = value
        for i in range(layout.start[j], layout.stop[j]):
            value = constant(column, 0.0)
            for k in range(len(column)):
                value += steps.at(information, i, k) * column[k]
            sums[0, i, j] += result(value)
            sums[1, i, j] += result(steps.at(information, i, j))


@compiled
def toeplitz_gradient(
    firsts: Array,
    layout: Layout,
    tables: Tables,
    eigenvalues: Array,
    observed: Array,
    weights: Array,
    direction: Array | None,
    trace: Array,
    transition_gradient: Array,
    noise_gradient: Array,
) -> None:
    """The same by Chandrasekhar's recursion, as a function of A and the initial covariance."""
    size, length = len(layout.h), len(tables[2])
    real = load(eigenvalues, 0, 0)
    like = dual(real, load(direction, 0, 0))
    checkpoints, pairs = (
        zeros((pieces(length, CHUNK), 2, size), like),
        zeros((CHUNK, 2, size), like),
    )
    adjoint, work = zeros((2, size), like), zeros((2, size), like)
    sums = zeros((2, size, size), real)
    for first in firsts:
        transition, initial = block_table(tables[0], first)[1], block_table(tables[1], first)[0]
        precision = dual(load(eigenvalues, 0, first), load(direction, 0, first))
        weight, in_precision = load(weights, 0, first), constant(like, 0.0)
        chandrasekhar.start(layout, transition, initial, checkpoints[0])
        for chunk in range(1, len(checkpoints)):
            steps.copy(checkpoints[chunk - 1], checkpoints[chunk])
            _skip(layout, transition, precision, checkpoints[chunk], work)
        steps.clear(adjoint)
        for chunk in range(len(checkpoints) - 1, -1, -1):
            steps.copy(checkpoints[chunk], pairs[0])
            held = pairs[: length - chunk * CHUNK]
            in_precision += _replay(layout, transition, precision, held, adjoint, sums[0], work)
        chandrasekhar.finish(layout, transition, pairs[0], adjoint, sums)
        flush(layout, sums[0], weight, transition_gradient, 1, first)
        flush(layout, sums[1], weight, noise_gradient, 0, first)
        store(trace, 0, first, result(in_precision))


@inline
def _skip(layout: Layout, transition: Array, precision: Lanes, pair: Array, work: Array) -> None:
    for _ in range(CHUNK):
        chandrasekhar.advance(layout, transition, precision, pair, pair, work[0], work[1])


@inline
def _replay(
    layout: Layout,
    transition: Array,
    precision: Lanes,
    pairs: Array,
    adjoint: Array,
    sums: Array,
    work: Array,
) -> Lanes:
    """Compute `pairs` from the first, and go back over them. Returns the gradient in p."""
    for k in range(1, len(pairs)):
        chandrasekhar.advance(
            layout, transition, precision, pairs[k - 1], pairs[k], work[0], work[1]
        )
    total = constant(pairs, 0.0)
    for k in range(len(pairs) - 1, -1, -1):
        total += chandrasekhar.retreat(
            layout, transition, precision, pairs[k], adjoint, sums, work[0]
        )
    return total
