"""The compiled filter and smoother."""

from typing import NamedTuple

from torch_stgp.kalman.numba_backend import chandrasekhar, steps
from torch_stgp.kalman.numba_backend.blocks import (
    CHUNK,
    Tables,
    block_table,
    compiled,
    gather,
    mask_at,
    pieces,
    resume,
    scatter,
    there_and_back,
)
from torch_stgp.kalman.numba_backend.lanes import (
    constant,
    dual,
    load,
    log,
    result,
    sqrt,
    store,
    zeros,
)
from torch_stgp.kalman.numba_backend.steps import Array, Lanes, Layout, inline

NO_DIAGONAL, PRECISION, VARIANCE, EXPLAINED = range(4)


class Piece(NamedTuple):
    """One block of modes over some steps. The last four hold a row for each of those."""

    transitions: Array
    noise: Array
    d: Lanes
    entries: Array
    masks: Array
    gains: Array
    inverses: Array


@inline
def _find_masks(observed: Array, start: int, first: int, piece: Piece) -> None:
    for n in range(len(piece.entries)):
        piece.masks[n] = mask_at(observed, start + n, first, piece.masks)


@inline
def _find_gains(layout: Layout, piece: Piece, covariance: Array, work: Array) -> None:
    transitions, noise, d, entries, masks, gains, inverses = piece
    for n, entry in enumerate(entries):
        inverses[n] = steps.filter_covariance(
            layout, transitions[entry], noise[entry], d * masks[n], covariance, gains[n], work
        )


@inline
def _find_gains_fast(layout: Layout, piece: Piece, pair: Array, work: Array) -> None:
    transitions, _, d, entries, _, gains, inverses = piece
    for n in range(len(entries)):
        inverses[n] = chandrasekhar.advance(
            layout, transitions[1], d, pair, pair, gains[n], work[0]
        )


@inline
def _explain(layout: Layout, piece: Piece, explained: Array, out: Array, work: Array) -> None:
    """The variance that earlier steps explain."""
    transitions, _, _, entries, masks, gains, inverses = piece
    for n, entry in enumerate(entries):
        weight = masks[n] / inverses[n]
        out[n] = steps.filter_explained(
            layout, transitions[entry], gains[n], weight, explained, work
        )


@inline
def _innovate(layout: Layout, piece: Piece, mean: Array, data: Array, work: Array) -> Lanes:
    """Turn `data` into innovations over their variances. Returns the quadratic form."""
    transitions, _, d, entries, masks, gains, inverses = piece
    quadratic = constant(d, 0.0)
    for n, entry in enumerate(entries):
        innovation = steps.filter_mean(
            layout, transitions[entry], gains[n], d * masks[n], masks[n] * data[n], mean, work[0]
        )
        data[n] = result(innovation * inverses[n])
        quadratic += innovation * data[n]
    return quadratic


@inline
def _solve(layout: Layout, piece: Piece, adjoint: Array, data: Array, work: Array) -> None:
    """Go back from what `_innovate` left to C⁻¹ z."""
    transitions, _, d, entries, masks, gains, _ = piece
    for n in range(len(entries) - 1, -1, -1):
        pulled = constant(d, 0.0)
        for i in range(len(adjoint)):
            pulled += gains[n, i] * adjoint[i]
        data[n] -= result(d * masks[n] * pulled)
        steps.retreat(layout, transitions[entries[n]], data[n], adjoint, work[0])


@inline
def _find_diagonal(
    layout: Layout,
    piece: Piece,
    kind: int,
    earlier: Array,
    information: Array,
    out: Array,
    work: Array,
) -> None:
    transitions, _, d, entries, masks, gains, inverses = piece
    for n in range(len(entries) - 1, -1, -1):
        precision, weight = d * masks[n], masks[n] * inverses[n]
        later = steps.absorb(layout, gains[n], precision, weight, information, work[0])
        steps.sandwich(layout, transitions[entries[n]], information, work, True)
        if kind == PRECISION:
            out[n] = result(weight + precision * precision * later)
        elif kind == VARIANCE:
            out[n] = result(steps.observe(layout, gains[n]) - d * later)
        else:
            out[n] = result(earlier[n] + later)


@inline
def _log_product(factors: Array, count: int, stride: int) -> Lanes:
    """One logarithm serves `stride` factors, which must be too few to underflow."""
    total = constant(factors, 0.0)
    for start in range(0, count, stride):
        product = constant(factors, 1.0)
        for n in range(start, min(start + stride, count)):
            product *= factors[n]
        total += log(product)
    return total


@compiled
def filter(
    firsts: Array,
    layout: Layout,
    tables: Tables,
    eigenvalues: Array,
    observed: Array,
    fast: Array,  # (M,): whether a block may take Chandrasekhar's recursion
    z: Array,
    keep_state: bool,
    sums: Array,  # (1 + B, M): the log determinant, then the quadratic forms
    state: Array,  # (B + 2 r, r, M): the means, the covariance, the explained covariance
) -> None:
    size, uses, count, like = len(layout.h), tables[2], len(z), load(eigenvalues, 0, 0)
    masks, inverses, data = zeros((CHUNK,), like), zeros((CHUNK,), like), zeros((CHUNK,), like)
    gains, work = zeros((CHUNK, size), like), zeros((size, size), like)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        d = load(eigenvalues, 0, first)
        covariance, explained = zeros((size, size), d), zeros((size, size), d)
        pair, means, totals = zeros((2, size), d), zeros((count, size), d), zeros((1 + count,), d)
        if fast[first]:
            chandrasekhar.start(layout, transitions[1], noise[0], pair)
        for start in range(0, len(uses), CHUNK):
            stop = min(start + CHUNK, len(uses))
            piece = Piece(transitions, noise, d, uses[start:stop], masks, gains, inverses)
            _find_masks(observed, start, first, piece)
            if fast[first]:
                _find_gains_fast(layout, piece, pair, work)
            else:
                _find_gains(layout, piece, covariance, work)
            # A factor may be as small as 1e-38, or 1e-9 if fast.
            totals[0] -= _log_product(inverses, stop - start, 32 if fast[first] else 8)
            if keep_state:
                _explain(layout, piece, explained, data, work)
            for b in range(count):
                gather(z[b], start, stop, first, data)
                totals[1 + b] += _innovate(layout, piece, means[b], data, work)
        scatter(totals, sums, first)
        if keep_state:
            for b in range(count):
                scatter(means[b], state[b], first)
            for i in range(size):
                for j in range(size):
                    store(state[count + i], j, first, steps.at(covariance, i, j))
                    store(state[count + size + i], j, first, steps.at(explained, i, j))


@compiled
def smooth(
    firsts: Array,
    layout: Layout,
    tables: Tables,
    eigenvalues: Array,
    observed: Array,
    fast: Array,  # (M,): whether a block may take Chandrasekhar's recursion
    z: Array,
    kind: int,
    slope: float | None,  # the derivative of the eigenvalues, which turns on dual numbers
    draw: bool,
    span: int,  # the steps whose gains are held at once
    solution: Array,
    diagonal: Array,
) -> None:
    size, uses = len(layout.h), tables[2]
    count, held = pieces(len(uses), span), min(span, len(uses))
    real = load(eigenvalues, 0, 0)
    like = dual(real, slope)
    gains, inverses = zeros((held, size), like), zeros((held,), like)
    masks, data = zeros((held,), real), zeros((held,), real)
    earlier = zeros((held * (kind == EXPLAINED),), like)
    work, information = zeros((size, size), like), zeros((size, size), like)
    # Checkpoints. Where one piece is all, the right-hand sides take turns in one slot.
    slots, squares = len(z) if count > 1 else 1, (count + 1, size, size)
    covariances, explains = zeros(squares, like), zeros(squares, like)
    pairs, means = zeros((count + 1, 2, size), like), zeros((slots, count + 1, 1, size), like)
    adjoints = zeros((slots, size), like)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        d = dual(load(eigenvalues, 0, first), slope)
        steps.clear(information)
        if fast[first]:
            chandrasekhar.start(layout, transitions[1], noise[0], pairs[0])
        for turn in range(2 * count - 1):
            k, backwards = there_and_back(turn, count)
            start, stop = k * span, min((k + 1) * span, len(uses))
            piece = Piece(transitions, noise, d, uses[start:stop], masks, gains, inverses)
            _find_masks(observed, start, first, piece)
            if fast[first]:
                _find_gains_fast(layout, piece, resume(pairs, k), work)
            else:
                _find_gains(layout, piece, resume(covariances, k), work)
            if kind == EXPLAINED:
                _explain(layout, piece, resume(explains, k), earlier, work)

            for b in range(len(z)):  # never with dual numbers: `result` only settles the types
                gather(z[b], start, stop, first, data)
                if draw:
                    for n in range(stop - start):
                        data[n] *= masks[n] * sqrt(result(inverses[n]))
                else:
                    _innovate(layout, piece, resume(means[b % slots], k)[0], data, work)
                if backwards:
                    if stop == len(uses):
                        steps.fill(adjoints[b % slots], 0.0)
                    _solve(layout, piece, adjoints[b % slots], data, work)
                    scatter(data, solution[b, start:stop], first)

            if backwards and kind != NO_DIAGONAL:
                _find_diagonal(layout, piece, kind, earlier, information, data, work)
                scatter(data, diagonal[start:stop], first)
