"""The kernels. Each runs a whole time loop, for one block of modes and one right-hand side.

`record` (N, r + 2, M) holds each step's gain, then 1 / s, then the variance explained so far.
"""

import triton
import triton.language as tl

from torch_stgp.kalman.triton_backend.steps import (
    absorb,
    dot,
    filter_covariance,
    filter_mean,
    outer,
    product,
    sandwich,
    times,
    transposed_times,
)
from torch_stgp.kalman.triton_backend.tiles import (
    System,
    flush,
    mask_at,
    matrix_at,
    row_at,
    set_matrix,
    set_row,
    set_vector,
    table_at,
    tile_of,
    vector_at,
)


@triton.jit
def gains(
    system: System,
    eigenvalues: tl.tensor,
    observed: tl.tensor,
    width: int,
    z: tl.tensor,
    record: tl.tensor,
    d_record: tl.tensor,
    sums: tl.tensor,  # (2, M): the log determinant, and the quadratic form of z
    state: tl.tensor,  # (2, r, r, M): the covariance, and the explained covariance
    RECORD: tl.constexpr,  # keep the gains; otherwise filter the one series z in passing
    EXPLAINED: tl.constexpr,
    DUAL: tl.constexpr,  # along d
    SIZE: tl.constexpr,
    R: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    tile = tile_of(system, SIZE, R, BLOCK)
    d, zero = row_at(eigenvalues, tile, 0), tl.zeros((BLOCK, R, R), tl.float64)
    covariance, d_covariance, explained, d_explained = zero, zero, zero, zero
    mean = tl.zeros((BLOCK, R), tl.float64)
    log_determinant, quadratic = tl.zeros((BLOCK,), tl.float64), tl.zeros((BLOCK,), tl.float64)
    for n in range(system.steps):
        transition, mask = (
            table_at(system.transitions, system, tile, n, SIZE),
            mask_at(observed, width, tile, n),
        )
        noise, at = table_at(system.noise, system, tile, n, SIZE), n * (SIZE + 2)
        covariance, d_covariance, gain, d_gain, inverse, d_inverse = filter_covariance(
            covariance, d_covariance, transition, noise, tile.h, d * mask, mask, DUAL
        )
        log_determinant -= tl.log(inverse)
        if RECORD:
            set_vector(record, tile, at, gain)
            set_row(record, tile, at + SIZE, inverse)
        else:
            mean, innovation = filter_mean(
                mean, transition, tile.h, gain, d * mask, mask * row_at(z, tile, n)
            )
            quadratic += innovation * innovation * inverse
        if EXPLAINED:
            scaled = (mask / inverse)[:, None] * gain
            explained = sandwich(transition, explained) + outer(scaled, gain)
            set_row(record, tile, at + SIZE + 1, dot(times(explained, tile.h), tile.h))
            if DUAL:
                half = d_gain - (0.5 * d_inverse / inverse)[:, None] * gain
                d_explained = (
                    sandwich(transition, d_explained) + outer(scaled, half) + outer(half, scaled)
                )
                set_vector(d_record, tile, at, d_gain)
                set_row(d_record, tile, at + SIZE, d_inverse)
                set_row(d_record, tile, at + SIZE + 1, dot(times(d_explained, tile.h), tile.h))
    set_row(sums, tile, 0, log_determinant)
    set_row(sums, tile, 1, quadratic)
    set_matrix(state, tile, 0, covariance)
    set_matrix(state, tile, SIZE * SIZE, explained)


@triton.jit
def means(
    system: System,
    eigenvalues: tl.tensor,
    observed: tl.tensor,
    width: int,
    record: tl.tensor,
    z: tl.tensor,  # (B, N, M). With SOLVE it is overwritten by the solution
    ends: tl.tensor,  # (B, r + 1, M): the last mean, and the quadratic form
    SOLVE: tl.constexpr,
    DRAW: tl.constexpr,
    SIZE: tl.constexpr,
    R: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    tile, series = tile_of(system, SIZE, R, BLOCK), tl.program_id(1)
    d, z = row_at(eigenvalues, tile, 0), z + series * tile.row * system.steps
    mean, quadratic = tl.zeros((BLOCK, R), tl.float64), tl.zeros((BLOCK,), tl.float64)
    for n in range(system.steps):
        mask, inverse = (
            mask_at(observed, width, tile, n),
            row_at(record, tile, n * (SIZE + 2) + SIZE),
        )
        innovation = mask * row_at(z, tile, n)
        if DRAW:
            innovation /= tl.sqrt(tl.where(tile.live, inverse, 1.0))
        else:
            transition, gain = (
                table_at(system.transitions, system, tile, n, SIZE),
                vector_at(record, tile, n * (SIZE + 2)),
            )
            mean, innovation = filter_mean(mean, transition, tile.h, gain, d * mask, innovation)
        quadratic += innovation * innovation * inverse
        if SOLVE:
            tl.debug_barrier()  # several threads read each number that one of them replaces
            set_row(z, tile, n, innovation * inverse)
    set_vector(ends, tile, series * (SIZE + 1), mean)
    set_row(ends, tile, series * (SIZE + 1) + SIZE, quadratic)
    if SOLVE:
        tl.debug_barrier()
        adjoint = tl.zeros((BLOCK, R), tl.float64)
        for back in range(system.steps):
            m = system.steps - 1 - back
            pulled = dot(vector_at(record, tile, m * (SIZE + 2)), adjoint)
            solution = row_at(z, tile, m) - d * mask_at(observed, width, tile, m) * pulled
            adjoint = transposed_times(
                table_at(system.transitions, system, tile, m, SIZE),
                adjoint + solution[:, None] * tile.h,
            )
            tl.debug_barrier()
            set_row(z, tile, m, solution)


@triton.jit
def diagonals(
    system: System,
    eigenvalues: tl.tensor,
    observed: tl.tensor,
    width: int,
    record: tl.tensor,
    d_record: tl.tensor,
    out: tl.tensor,
    KIND: tl.constexpr,
    SIZE: tl.constexpr,
    R: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    DUAL: tl.constexpr = KIND == "explained_slope"
    tile = tile_of(system, SIZE, R, BLOCK)
    d = row_at(eigenvalues, tile, 0)
    information, d_information = (
        tl.zeros((BLOCK, R, R), tl.float64),
        tl.zeros((BLOCK, R, R), tl.float64),
    )
    for back in range(system.steps):
        n = system.steps - 1 - back
        mask, at = mask_at(observed, width, tile, n), n * (SIZE + 2)
        gain, weight, p = (
            vector_at(record, tile, at),
            mask * row_at(record, tile, at + SIZE),
            d * mask,
        )
        d_gain, d_weight = gain, weight
        if DUAL:
            d_gain, d_weight = (
                vector_at(d_record, tile, at),
                mask * row_at(d_record, tile, at + SIZE),
            )
        information, d_information, later, d_later = absorb(
            information, d_information, tile.h, gain, d_gain, p, mask, weight, d_weight, DUAL
        )
        reverse = tl.permute(table_at(system.transitions, system, tile, n, SIZE), (0, 2, 1))
        information = sandwich(reverse, information)
        if KIND == "precision":
            set_row(out, tile, n, weight + p * p * later)
        elif KIND == "variance":
            set_row(out, tile, n, dot(gain, tile.h) - d * later)
        elif KIND == "explained":
            set_row(out, tile, n, row_at(record, tile, at + SIZE + 1) + later)
        else:
            d_information = sandwich(reverse, d_information)
            set_row(out, tile, n, row_at(d_record, tile, at + SIZE + 1) + d_later)


@triton.jit
def log_determinant_gradient(
    system: System,
    eigenvalues: tl.tensor,
    observed: tl.tensor,
    width: int,
    weights: tl.tensor,
    direction: tl.tensor,
    saved: tl.tensor,  # (chunk + chunks, r, r, M): P before each step of a chunk, then checkpoints
    d_saved: tl.tensor,
    chunk: int,
    trace: tl.tensor,
    transition_gradient: tl.tensor,
    noise_gradient: tl.tensor,
    DUAL: tl.constexpr,
    SIZE: tl.constexpr,
    R: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Chunks are visited forwards to place checkpoints, then backwards, each computed again."""
    tile, zero = tile_of(system, SIZE, R, BLOCK), tl.zeros((BLOCK, R, R), tl.float64)
    d, weight = row_at(eigenvalues, tile, 0), row_at(weights, tile, 0)[:, None, None]
    information, d_information, in_transition, in_noise = zero, zero, zero, zero
    variances, chunks = tl.zeros((BLOCK,), tl.float64), (system.steps + chunk - 1) // chunk
    for visit in range(2 * chunks - 1):
        which = tl.minimum(visit, 2 * chunks - 2 - visit)
        start, length = which * chunk, tl.minimum(chunk, system.steps - which * chunk)
        covariance, d_covariance = matrix_at(saved, tile, (chunk + which) * SIZE * SIZE), zero
        if DUAL:
            d_covariance = matrix_at(d_saved, tile, (chunk + which) * SIZE * SIZE)
        for k in range(length):
            set_matrix(saved, tile, k * SIZE * SIZE, covariance)
            p = d * mask_at(observed, width, tile, start + k)
            d_p = p
            if DUAL:
                set_matrix(d_saved, tile, k * SIZE * SIZE, d_covariance)
                d_p = row_at(direction, tile, start + k)
            transition, noise = (
                table_at(system.transitions, system, tile, start + k, SIZE),
                table_at(system.noise, system, tile, start + k, SIZE),
            )
            step = filter_covariance(
                covariance, d_covariance, transition, noise, tile.h, p, d_p, DUAL
            )
            covariance, d_covariance = step[0], step[1]
        if visit < chunks - 1:
            set_matrix(saved, tile, (chunk + which + 1) * SIZE * SIZE, covariance)
            if DUAL:
                set_matrix(d_saved, tile, (chunk + which + 1) * SIZE * SIZE, d_covariance)
            length = 0 * length
        tl.debug_barrier()  # what one thread saved, another reads
        for back in range(length):
            n, slot = start + length - 1 - back, (length - 1 - back) * SIZE * SIZE
            mask, before = mask_at(observed, width, tile, n), matrix_at(saved, tile, slot)
            p, d_p, d_before = d * mask, mask, before
            if DUAL:
                d_p, d_before = row_at(direction, tile, n), matrix_at(d_saved, tile, slot)
            transition, noise = (
                table_at(system.transitions, system, tile, n, SIZE),
                table_at(system.noise, system, tile, n, SIZE),
            )
            step = filter_covariance(before, d_before, transition, noise, tile.h, p, d_p, DUAL)
            gain, d_gain, inverse, d_inverse = step[2], step[3], step[4], step[5]
            information, d_information, later, d_later = absorb(
                information,
                d_information,
                tile.h,
                gain,
                d_gain,
                p,
                d_p,
                p * inverse,
                d_p * inverse + p * d_inverse,
                DUAL,
            )
            moved, reverse = product(transition, before), tl.permute(transition, (0, 2, 1))
            if DUAL:
                variances += mask * (dot(d_gain, tile.h) - d_later)
                in_transition += product(d_information, moved) + product(
                    information, product(transition, d_before)
                )
                in_noise += d_information
                d_information = sandwich(reverse, d_information)
            else:
                variances += mask * (dot(gain, tile.h) - later)
                in_transition += product(information, moved)
                in_noise += information
            information = sandwich(reverse, information)
            if tl.load(system.uses + n - 1, n > 0, -1) != tl.load(system.uses + n):
                flush(transition_gradient, system, tile, n, 2.0 * weight * in_transition, SIZE, R)
                flush(noise_gradient, system, tile, n, weight * in_noise, SIZE, R)
                in_transition, in_noise = zero, zero
        tl.debug_barrier()
    set_row(trace, tile, 0, variances)


@triton.jit
def adjoints(
    system: System,
    vectors: tl.tensor,
    out: tl.tensor,
    SIZE: tl.constexpr,
    R: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """l[n] = Aᵀ l[n + 1] + h v[n], from (B, N, M) to (B, N, r, M)."""
    tile = tile_of(system, SIZE, R, BLOCK)
    first, adjoint = (
        tl.cast(tl.program_id(1), tl.int64) * system.steps,
        tl.zeros((BLOCK, R), tl.float64),
    )
    for back in range(system.steps):
        n = system.steps - 1 - back
        adjoint += row_at(vectors, tile, first + n)[:, None] * tile.h
        set_vector(out, tile, (first + n) * SIZE, adjoint)
        adjoint = transposed_times(table_at(system.transitions, system, tile, n, SIZE), adjoint)


@triton.jit
def respond(
    system: System,
    lefts: tl.tensor,
    out: tl.tensor,
    SIZE: tl.constexpr,
    R: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """hᵀ x[n] for x[n] = A x[n - 1] + Q l[n]."""
    tile = tile_of(system, SIZE, R, BLOCK)
    first, state = (
        tl.cast(tl.program_id(1), tl.int64) * system.steps,
        tl.zeros((BLOCK, R), tl.float64),
    )
    for n in range(system.steps):
        shock = times(
            table_at(system.noise, system, tile, n, SIZE),
            vector_at(lefts, tile, (first + n) * SIZE),
        )
        state = times(table_at(system.transitions, system, tile, n, SIZE), state) + shock
        set_row(out, tile, first + n, dot(state, tile.h))


@triton.jit
def multiply_gradient(
    system: System,
    lefts: tl.tensor,
    rights: tl.tensor,
    transition_gradient: tl.tensor,
    noise_gradient: tl.tensor,
    SIZE: tl.constexpr,
    R: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    tile, zero = tile_of(system, SIZE, R, BLOCK), tl.zeros((BLOCK, R, R), tl.float64)
    first, in_transition, in_noise = tl.cast(tl.program_id(1), tl.int64) * system.steps, zero, zero
    left_state, right_state = tl.zeros((BLOCK, R), tl.float64), tl.zeros((BLOCK, R), tl.float64)
    for n in range(system.steps):
        left, right = (
            vector_at(lefts, tile, (first + n) * SIZE),
            vector_at(rights, tile, (first + n) * SIZE),
        )
        in_transition += outer(left, right_state) + outer(right, left_state)
        in_noise += outer(left, right)
        transition, noise = (
            table_at(system.transitions, system, tile, n, SIZE),
            table_at(system.noise, system, tile, n, SIZE),
        )
        left_state = times(transition, left_state) + times(noise, left)
        right_state = times(transition, right_state) + times(noise, right)
        if tl.load(system.uses + n + 1, n + 1 < system.steps, -1) != tl.load(system.uses + n):
            flush(transition_gradient, system, tile, n, in_transition, SIZE, R)
            flush(noise_gradient, system, tile, n, in_noise, SIZE, R)
            in_transition, in_noise = zero, zero


@triton.jit
def propagate(
    system: System,
    shocks: tl.tensor,
    out: tl.tensor,
    SIZE: tl.constexpr,
    R: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    tile, state = tile_of(system, SIZE, R, BLOCK), tl.zeros((BLOCK, R), tl.float64)
    for n in range(system.steps):
        state = times(table_at(system.transitions, system, tile, n, SIZE), state) + vector_at(
            shocks, tile, n * SIZE
        )
        set_vector(out, tile, n * SIZE, state)
