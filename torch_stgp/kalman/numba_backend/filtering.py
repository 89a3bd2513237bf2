"""The compiled filter and smoother."""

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
from torch_stgp.kalman.numba_backend.steps import Array, Layout

NO_DIAGONAL, PRECISION, VARIANCE, EXPLAINED = range(4)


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
    size, uses, count = len(layout.h), tables[2], len(z)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        d = load(eigenvalues, 0, first)
        covariance, explained = zeros((size, size), d), zeros((size, size), d)
        work, means, gains = (
            zeros((size, size), d),
            zeros((count, size), d),
            zeros((CHUNK, size), d),
        )
        inverses, data, totals = zeros((CHUNK,), d), zeros((CHUNK,), d), zeros((1 + count,), d)
        # One logarithm serves as many factors as cannot underflow: 1e-38 each, or 1e-9 if fast.
        stride = 32 if fast[first] else 8
        product, pair = constant(d, 1.0), zeros((2, size), d)
        if fast[first]:
            chandrasekhar.start(layout, transitions[1], noise[0], pair)
        for start in range(0, len(uses), CHUNK):
            stop = min(start + CHUNK, len(uses))
            for n in range(start, stop):
                entry, gain, mask = uses[n], gains[n - start], mask_at(observed, n, first, d)
                if fast[first]:
                    inverse = chandrasekhar.advance(layout, transitions[1], d, pair, gain, work[0])
                else:
                    inverse = steps.filter_covariance(
                        layout, transitions[entry], noise[entry], d * mask, covariance, gain, work
                    )
                inverses[n - start] = inverse
                if keep_state:
                    steps.filter_explained(
                        layout, transitions[entry], gain, mask / inverse, explained, work
                    )
                product *= inverse
                if (n + 1) & (stride - 1) == 0 or n == len(uses) - 1:
                    totals[0] -= log(product)
                    product = constant(d, 1.0)
            for b in range(count):
                gather(z[b], start, stop, first, data)
                for n in range(start, stop):
                    k, mask = n - start, mask_at(observed, n, first, d)
                    innovation = steps.filter_mean(
                        layout,
                        transitions[uses[n]],
                        gains[k],
                        d * mask,
                        mask * data[k],
                        means[b],
                        work[0],
                    )
                    totals[1 + b] += innovation * innovation * inverses[k]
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
    data, earlier = zeros((held,), real), zeros((held * (kind == EXPLAINED),), like)
    work, information = zeros((size, size), like), zeros((size, size), like)
    # Checkpoints. Where one piece is all, the right-hand sides take turns in one slot.
    slots = len(z) if count > 1 else 1
    covariances, explains = (
        zeros((count + 1, size, size), like),
        zeros((count + 1, size, size), like),
    )
    pairs, means = zeros((count + 1, 2, size), like), zeros((slots, count + 1, 1, size), like)
    adjoints = zeros((slots, size), like)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        d = dual(load(eigenvalues, 0, first), slope)
        steps.clear(information)
        if fast[first]:
            chandrasekhar.start(layout, transitions[1], noise[0], pairs[0])
        for turn in range(2 * count - 1):
            piece, backwards = there_and_back(turn, count)
            start, stop = piece * span, min((piece + 1) * span, len(uses))
            entries, masks = uses[start:stop], observed[start:stop]
            covariance, explained = resume(covariances, piece), resume(explains, piece)
            pair = resume(pairs, piece)
            for n, entry in enumerate(entries):
                mask = mask_at(masks, n, first, real)
                if fast[first]:
                    inverses[n] = chandrasekhar.advance(
                        layout, transitions[1], d, pair, gains[n], work[0]
                    )
                else:
                    inverses[n] = steps.filter_covariance(
                        layout,
                        transitions[entry],
                        noise[entry],
                        d * mask,
                        covariance,
                        gains[n],
                        work,
                    )
                if kind == EXPLAINED:
                    earlier[n] = steps.filter_explained(
                        layout, transitions[entry], gains[n], mask / inverses[n], explained, work
                    )

            for b in range(len(z)):  # never with dual numbers: `result` only settles the types
                mean, adjoint = resume(means[b % slots], piece)[0], adjoints[b % slots]
                gather(z[b], start, stop, first, data)
                for n, entry in enumerate(entries):
                    mask = mask_at(masks, n, first, real)
                    if draw:
                        data[n] *= mask * sqrt(result(inverses[n]))
                    else:
                        innovation = steps.filter_mean(
                            layout,
                            transitions[entry],
                            gains[n],
                            d * mask,
                            mask * data[n],
                            mean,
                            work[0],
                        )
                        data[n] = result(innovation * inverses[n])
                if not backwards:
                    continue
                if stop == len(uses):
                    steps.fill(adjoint, 0.0)
                for n in range(len(entries) - 1, -1, -1):
                    pulled = constant(like, 0.0)
                    for i in range(size):
                        pulled += gains[n, i] * adjoint[i]
                    data[n] -= result(d * mask_at(masks, n, first, real) * pulled)
                    steps.retreat(layout, transitions[entries[n]], data[n], adjoint, work[0])
                scatter(data, solution[b, start:stop], first)

            if backwards and kind != NO_DIAGONAL:
                for n in range(len(entries) - 1, -1, -1):
                    mask = mask_at(masks, n, first, real)
                    precision, weight = d * mask, mask * inverses[n]
                    later = steps.absorb(layout, gains[n], precision, weight, information, work[0])
                    steps.sandwich(layout, transitions[entries[n]], information, work, True)
                    if kind == PRECISION:
                        data[n] = result(weight + precision * precision * later)
                    elif kind == VARIANCE:
                        data[n] = result(steps.observe(layout, gains[n]) - d * later)
                    else:
                        data[n] = result(earlier[n] + later)
                scatter(data, diagonal[start:stop], first)
