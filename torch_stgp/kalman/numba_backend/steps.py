"""One step of each recursion, for one block of modes. `torch_backend` states the mathematics.

Symmetric matrices keep only their lower triangle, and products with a transition visit only its
diagonal blocks. A table entry is a number, or lanes if each mode has its own tables.
"""

from typing import Any, NamedTuple

from numba import intp, njit

from torch_stgp.kalman.numba_backend.lanes import constant

Array = Any  # of lanes or of numbers
Lanes = Any

# No reference counting, whose atomic operations would slow every loop over time.
inline = njit(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)  # type: ignore[call-overload]


class Layout(NamedTuple):
    """Where the tables and the observation vector are not zero.

    Indices are unsigned, or Numba would test each for counting from the end.
    """

    start: Array  # (r,): the first state in the block of each state
    stop: Array  # (r,): one past the last
    taps: Array  # the states that are observed
    h: Array  # (r,)


@inline
def at(symmetric: Array, i: int, j: int) -> Lanes:
    return symmetric[i, j] if i > j else symmetric[j, i]


@inline
def fill(vector: Array, number: float) -> None:
    for i in range(len(vector)):
        vector[i] = constant(vector, number)


@inline
def clear(matrix: Array) -> None:
    for i in range(len(matrix)):
        fill(matrix[i], 0.0)


@inline
def copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inline
def copy_lower(source: Array, target: Array) -> None:
    for i in range(len(source)):
        for j in range(i + 1):
            target[i, j] = source[i, j]


@inline
def observe(layout: Layout, vector: Array) -> Lanes:
    """hᵀ v."""
    value = constant(vector, 0.0)
    for j in layout.taps:
        value += layout.h[j] * vector[j]
    return value


@inline
def row_times(layout: Layout, table: Array, i: int, vector: Array, transposed: bool) -> Lanes:
    """Entry i of A v, or of Aᵀ v."""
    value = constant(vector, 0.0)
    for k in range(layout.start[i], layout.stop[i]):
        value += (table[k, i] if transposed else table[i, k]) * vector[k]
    return value


@inline
def transform(layout: Layout, table: Array, vector: Array, out: Array, transposed: bool) -> None:
    """out <- A v, or Aᵀ v. Blocks of one or two states, the usual ones, take no inner loop."""
    i = 0
    while i < len(vector):
        stop = layout.stop[i]
        if stop == i + 1:
            out[i] = table[i, i] * vector[i]
        elif stop == i + 2:
            a, b, c, d = _corners(table, i, transposed)
            upper, lower = vector[i], vector[i + 1]
            out[i], out[i + 1] = a * upper + b * lower, c * upper + d * lower
        else:
            for row in range(i, stop):
                out[row] = row_times(layout, table, row, vector, transposed)
        i = stop


@inline
def sandwich(layout: Layout, table: Array, matrix: Array, work: Array, transposed: bool) -> None:
    """P <- A P Aᵀ, or Aᵀ P A. Small blocks go as in `transform`."""
    size, i = len(matrix), 0
    while i < size:
        stop = layout.stop[i]
        if stop == i + 1:
            for j in range(stop):
                work[i, j] = table[i, i] * matrix[i, j]
        elif stop == i + 2:
            a, b, c, d = _corners(table, i, transposed)
            for j in range(stop):
                upper, lower = at(matrix, i, j), matrix[i + 1, j]
                work[i, j], work[i + 1, j] = a * upper + b * lower, c * upper + d * lower
        else:
            for row in range(i, stop):
                for j in range(stop):
                    value = constant(matrix, 0.0)
                    for k in range(i, stop):
                        value += (table[k, row] if transposed else table[row, k]) * at(matrix, k, j)
                    work[row, j] = value
        i = stop
    j = 0
    while j < size:
        stop = layout.stop[j]
        if stop == j + 1:
            for i in range(j, size):
                matrix[i, j] = table[j, j] * work[i, j]
        elif stop == j + 2:
            a, b, c, d = _corners(table, j, transposed)
            for i in range(j, size):
                left, right = work[i, j], work[i, j + 1]
                matrix[i, j], matrix[i, j + 1] = a * left + b * right, c * left + d * right
        else:
            for column in range(j, stop):
                for i in range(column, size):
                    matrix[i, column] = row_times(layout, table, column, work[i], transposed)
        j = stop


@inline
def _corners(table: Array, i: int, transposed: bool) -> tuple[Any, Any, Any, Any]:
    above, below = table[i, i + 1], table[i + 1, i]
    if transposed:
        above, below = below, above
    return table[i, i], above, below, table[i + 1, i + 1]


@inline
def add_outer(matrix: Array, vector: Array, weight: Lanes) -> None:
    """P <- P + weight v vᵀ."""
    for i in range(len(matrix)):
        scaled = weight * vector[i]
        for j in range(i + 1):
            matrix[i, j] += scaled * vector[j]


@inline
def filter_covariance(
    layout: Layout,
    transition: Array,
    noise: Array,
    precision: Lanes,
    covariance: Array,
    gain: Array,
    work: Array,
) -> Lanes:
    """Predict and condition P. Writes P h / s to `gain`, and returns 1 / s."""
    sandwich(layout, transition, covariance, work, False)
    for i in range(len(covariance)):
        for j in range(layout.start[i], i + 1):
            covariance[i, j] += noise[i, j]
    cross = work[0]
    for i in range(len(covariance)):
        value = constant(covariance, 0.0)
        for j in layout.taps:
            value += layout.h[j] * at(covariance, i, j)
        cross[i] = value
    inverse = 1.0 / (1.0 + precision * observe(layout, cross))
    add_outer(covariance, cross, (0.0 - precision) * inverse)
    for i in range(len(covariance)):
        gain[i] = cross[i] * inverse
    return inverse


@inline
def filter_explained(
    layout: Layout, transition: Array, gain: Array, weight: Lanes, explained: Array, work: Array
) -> Lanes:
    """E <- A E Aᵀ + weight gain gainᵀ. Returns hᵀ E h."""
    sandwich(layout, transition, explained, work, False)
    add_outer(explained, gain, weight)
    value = constant(explained, 0.0)
    for i in layout.taps:
        for j in layout.taps:
            value += layout.h[i] * layout.h[j] * at(explained, i, j)
    return value


@inline
def filter_mean(
    layout: Layout,
    transition: Array,
    gain: Array,
    precision: Lanes,
    z: Lanes,
    mean: Array,
    work: Array,
) -> Lanes:
    """Predict and condition m. Returns the innovation."""
    transform(layout, transition, mean, work, False)
    innovation = z - precision * observe(layout, work)
    for i in range(len(mean)):
        mean[i] = work[i] + gain[i] * innovation
    return innovation


@inline
def retreat(layout: Layout, transition: Array, value: Lanes, adjoint: Array, kept: Array) -> None:
    """kept <- l + h value, and l <- Aᵀ kept."""
    for i in range(len(adjoint)):
        kept[i] = adjoint[i] + layout.h[i] * value
    transform(layout, transition, kept, adjoint, True)


@inline
def absorb(
    layout: Layout, gain: Array, precision: Lanes, weight: Lanes, information: Array, pulled: Array
) -> Lanes:
    """L <- (I - k hᵀ)ᵀ L (I - k hᵀ) + weight h hᵀ, for k = p gain. Returns the old gainᵀ L gain."""
    later = constant(information, 0.0)
    for i in range(len(information)):
        value = constant(information, 0.0)
        for j in range(len(information)):
            value += at(information, i, j) * gain[j]
        later += value * gain[i]
        pulled[i] = precision * value
    half_corner = 0.5 * (weight + precision * precision * later)
    for i in layout.taps:
        pulled[i] -= layout.h[i] * half_corner
    for i in layout.taps:
        information[i, i] -= layout.h[i] * pulled[i]
        for j in range(len(information)):
            information[max(intp(i), j), min(intp(i), j)] -= layout.h[i] * pulled[j]
    return later
