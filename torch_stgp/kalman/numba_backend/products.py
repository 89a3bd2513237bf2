"""The compiled products with Kt, and the plain state recursion."""

from torch_stgp.kalman.numba_backend import steps
from torch_stgp.kalman.numba_backend.blocks import (
    Tables,
    block_table,
    compiled,
    flush,
    gather,
    scatter,
)
from torch_stgp.kalman.numba_backend.lanes import constant, load, store, zeros
from torch_stgp.kalman.numba_backend.steps import Array, Layout, inline


@inline
def _adjoints(
    layout: Layout, transitions: Array, uses: Array, data: Array, adjoints: Array, work: Array
) -> None:
    steps.fill(work, 0.0)
    for n in range(len(uses) - 1, -1, -1):
        steps.retreat(layout, transitions[uses[n]], data[n], work, adjoints[n])


@inline
def _respond(
    layout: Layout, transition: Array, noise: Array, adjoint: Array, old: Array, new: Array
) -> None:
    """new <- A old + Q l."""
    for i in range(len(old)):
        value = constant(old, 0.0)
        for k in range(layout.start[i], layout.stop[i]):
            value += transition[i, k] * old[k] + noise[i, k] * adjoint[k]
        new[i] = value


@compiled
def multiply(
    firsts: Array, layout: Layout, tables: Tables, vectors: Array, products: Array
) -> None:
    size, uses, like = len(layout.h), tables[2], load(vectors[0], 0, 0)
    data, adjoints = zeros((len(uses),), like), zeros((len(uses), size), like)
    states = zeros((2, size), like)  # the old and the new state take turns
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        for b in range(len(vectors)):
            gather(vectors[b], 0, len(uses), first, data)
            _adjoints(layout, transitions, uses, data, adjoints, states[0])
            steps.clear(states)
            for n, entry in enumerate(uses):
                old, new = states[n % 2], states[1 - n % 2]
                _respond(layout, transitions[entry], noise[entry], adjoints[n], old, new)
                data[n] = steps.observe(layout, new)
            scatter(data, products[b], first)


@compiled
def multiply_gradient(
    firsts: Array,
    layout: Layout,
    tables: Tables,
    sides: tuple[Array, Array],
    transition_gradient: Array,
    noise_gradient: Array,
) -> None:
    size, uses, like = len(layout.h), tables[2], load(sides[0][0], 0, 0)
    data, adjoints = zeros((len(uses),), like), zeros((2, len(uses), size), like)
    states, sums = zeros((2, 2, size), like), zeros((2, size, size), like)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        for b in range(len(sides[0])):
            for side in range(2):
                gather(sides[side][b], 0, len(uses), first, data)
                _adjoints(layout, transitions, uses, data, adjoints[side], states[0, 0])
            steps.clear(states[0])
            for n, entry in enumerate(uses):
                old, new = states[n % 2], states[1 - n % 2]
                for i in range(size):
                    left, right = adjoints[0, n, i], adjoints[1, n, i]
                    for j in range(layout.start[i], layout.stop[i]):
                        sums[0, i, j] += left * old[1, j] + right * old[0, j]
                        sums[1, i, j] += left * adjoints[1, n, j]
                for side in range(2):
                    _respond(
                        layout,
                        transitions[entry],
                        noise[entry],
                        adjoints[side, n],
                        old[side],
                        new[side],
                    )
                if n == len(uses) - 1 or uses[n + 1] != entry:
                    flush(layout, sums[0], transition_gradient, entry, first)
                    flush(layout, sums[1], noise_gradient, entry, first)


@compiled
def square_gradient(
    firsts: Array,
    layout: Layout,
    tables: Tables,
    vectors: Array,
    weights: Array,
    products: Array,
    transition_gradient: Array,
    noise_gradient: Array,
) -> None:
    """`multiply` and `multiply_gradient` in one sweep, where both sides are alike."""
    size, uses, like = len(layout.h), tables[2], load(weights, 0, 0)
    data, adjoints = zeros((len(uses),), like), zeros((len(uses), size), like)
    states, sums = zeros((2, size), like), zeros((2, size, size), like)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        for b in range(len(vectors)):
            gather(vectors[b], 0, len(uses), first, data)
            _adjoints(layout, transitions, uses, data, adjoints, states[0])
            steps.clear(states)
            weight = load(weights, b, first)
            for n, entry in enumerate(uses):
                old, new, adjoint = states[n % 2], states[1 - n % 2], adjoints[n]
                for i in range(size):
                    left, value = weight * adjoint[i], constant(like, 0.0)
                    for j in range(layout.start[i], layout.stop[i]):
                        sums[0, i, j] += (left + left) * old[j]
                        sums[1, i, j] += left * adjoint[j]
                        value += transitions[entry, i, j] * old[j] + noise[entry, i, j] * adjoint[j]
                    new[i] = value
                data[n] = steps.observe(layout, new)
                if n == len(uses) - 1 or uses[n + 1] != entry:
                    flush(layout, sums[0], transition_gradient, entry, first)
                    flush(layout, sums[1], noise_gradient, entry, first)
            scatter(data, products[b], first)


@compiled
def propagate(firsts: Array, layout: Layout, tables: Tables, states: Array) -> None:
    """Turn shocks (N, r, columns) into states, in place."""
    transitions, _, uses = tables
    state = zeros((len(layout.h),), load(states[0], 0, 0))
    for n in range(1, len(uses)):
        for first in firsts:
            gather(states[n - 1], 0, len(state), first, state)
            for i in range(len(state)):
                moved = steps.row_times(layout, transitions[uses[n]], i, state, False)
                store(states[n], i, first, moved + load(states[n], i, first))
