"""The compiled filter and smoother."""

from torch_stgp.kalman.numba_backend import chandrasekhar, steps, sweeps
from torch_stgp.kalman.numba_backend.blocks import (
    CHUNK,
    Tables,
    block_table,
    compiled,
    gather,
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
from torch_stgp.kalman.numba_backend.sweeps import Piece

NO_DIAGONAL, PRECISION, VARIANCE, EXPLAINED = range(4)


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
            sweeps.find_masks(observed, start, first, piece)
            if fast[first]:
                sweeps.find_gains_fast(layout, piece, pair, work)
            else:
                sweeps.find_gains(layout, piece, covariance, work)
            # A factor may be as small as 1e-38, or 1e-9 if fast.
            totals[0] -= _log_product(inverses, stop - start, 32 if fast[first] else 8)
            if keep_state:
                sweeps.explain(layout, piece, explained, data, work)
            for b in range(count):
                gather(z[b], start, stop, first, data)
                totals[1 + b] += sweeps.innovate(layout, piece, means[b], data, work)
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
            sweeps.find_masks(observed, start, first, piece)
            if fast[first]:
                sweeps.find_gains_fast(layout, piece, resume(pairs, k), work)
            else:
                sweeps.find_gains(layout, piece, resume(covariances, k), work)
            if kind == EXPLAINED:
                sweeps.explain(layout, piece, resume(explains, k), earlier, work)

            for b in range(len(z)):  # never with dual numbers: `result` only settles the types
                gather(z[b], start, stop, first, data)
                if draw:
                    for n in range(stop - start):
                        data[n] *= masks[n] * sqrt(result(inverses[n]))
                else:
                    sweeps.innovate(layout, piece, resume(means[b % slots], k)[0], data, work)
                if backwards:
                    if stop == len(uses):
                        steps.fill(adjoints[b % slots], 0.0)
                    sweeps.solve(layout, piece, adjoints[b % slots], data, work)
                    scatter(data, solution[b, start:stop], first)

            if backwards and kind != NO_DIAGONAL:
                _find_diagonal(layout, piece, kind, earlier, information, data, work)
                scatter(data, diagonal[start:stop], first)
