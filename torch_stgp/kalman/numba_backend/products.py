"""The compiled products with Kt, and the plain state recursion."""

from torch_stgp.kalman.numba_backend import steps
from torch_stgp.kalman.numba_backend.blocks import (
    Tables,
    block_table,
    compiled,
    flush,
    gather,
    pieces,
    resume,
    scatter,
    there_and_back,
)
from torch_stgp.kalman.numba_backend.lanes import constant, load, store, zeros
from torch_stgp.kalman.numba_backend.steps import Array, Layout, inline


@inline
def _adjoints(
    layout: Layout, transitions: Array, entries: Array, data: Array, carried: Array, adjoints: Array
) -> None:
    """l[n] = Aᵀ l[n + 1] + h v[n] over one piece of time, from what later pieces have `carried`."""
    for n in range(len(entries) - 1, -1, -1):
        steps.retreat(layout, transitions[entries[n]], data[n], carried, adjoints[n])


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
    firsts: Array,
    layout: Layout,
    tables: Tables,
    vectors: Array,
    span: int,  # the steps whose adjoints are held at once
    products: Array,
    weights: Array | None,  # with these, the same sweep sums the gradient of weights * vᵀ Kt v
    transition_gradient: Array | None,
    noise_gradient: Array | None,
) -> None:
    size, uses, like = len(layout.h), tables[2], load(vectors[0], 0, 0)
    count, held = pieces(len(uses), span), min(span, len(uses))
    data, adjoints = zeros((held,), like), zeros((held, size), like)
    checkpoints, sums = zeros((count + 1, 1, size), like), zeros((2, size, size), like)
    states = zeros((2, size), like)  # the old and the new state take turns
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        for b in range(len(vectors)):
            weight = load(weights, b, first)
            steps.clear(states)
            for turn in range(2 * count - 1):
                piece, forwards = there_and_back(turn, count)  # counted from the end
                start, stop = (count - 1 - piece) * span, min((count - piece) * span, len(uses))
                gather(vectors[b], start, stop, first, data)
                carried = resume(checkpoints, piece)[0]
                _adjoints(layout, transitions, uses[start:stop], data, carried, adjoints)
                if not forwards:
                    continue
                for n in range(start, stop):
                    entry, adjoint = uses[n], adjoints[n - start]
                    old, new = states[n % 2], states[1 - n % 2]
                    _respond(layout, transitions[entry], noise[entry], adjoint, old, new)
                    data[n - start] = steps.observe(layout, new)
                    if weights is not None:
                        for i in range(size):
                            left = weight * adjoint[i]
                            for j in range(layout.start[i], layout.stop[i]):
                                sums[0, i, j] += (left + left) * old[j]
                                sums[1, i, j] += left * adjoint[j]
                        if n == len(uses) - 1 or uses[n + 1] != entry:
                            flush(layout, sums[0], transition_gradient, entry, first)
                            flush(layout, sums[1], noise_gradient, entry, first)
                scatter(data, products[b, start:stop], first)


@compiled
def multiply_gradient(
    firsts: Array,
    layout: Layout,
    tables: Tables,
    sides: tuple[Array, Array],
    span: int,
    transition_gradient: Array,
    noise_gradient: Array,
) -> None:
    size, uses, like = len(layout.h), tables[2], load(sides[0][0], 0, 0)
    count, held = pieces(len(uses), span), min(span, len(uses))
    data, adjoints = zeros((held,), like), zeros((2, held, size), like)
    checkpoints = zeros((count + 1, 2, size), like)
    states, sums = zeros((2, 2, size), like), zeros((2, size, size), like)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        for b in range(len(sides[0])):
            steps.clear(states[0])
            for turn in range(2 * count - 1):
                piece, forwards = there_and_back(turn, count)  # counted from the end
                start, stop = (count - 1 - piece) * span, min((count - piece) * span, len(uses))
                entries, carried = uses[start:stop], resume(checkpoints, piece)
                for side in range(2):
                    gather(sides[side][b], start, stop, first, data)
                    _adjoints(layout, transitions, entries, data, carried[side], adjoints[side])
                if not forwards:
                    continue
                for n in range(start, stop):
                    entry, k, old, new = uses[n], n - start, states[n % 2], states[1 - n % 2]
                    for i in range(size):
                        left, right = adjoints[0, k, i], adjoints[1, k, i]
                        for j in range(layout.start[i], layout.stop[i]):
                            sums[0, i, j] += left * old[1, j] + right * old[0, j]
                            sums[1, i, j] += left * adjoints[1, k, j]
                    for side in range(2):
                        _respond(
                            layout,
                            transitions[entry],
                            noise[entry],
                            adjoints[side, k],
                            old[side],
                            new[side],
                        )
                    if n == len(uses) - 1 or uses[n + 1] != entry:
                        flush(layout, sums[0], transition_gradient, entry, first)
                        flush(layout, sums[1], noise_gradient, entry, first)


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
