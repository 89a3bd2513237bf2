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
from torch_stgp.kalman.numba_backend.lanes import load, store, zeros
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
    layout: Layout, transition: Array, noise: Array, adjoint: Array, state: Array, work: Array
) -> None:
    """x <- A x + Q l."""
    steps.transform(layout, transition, state, work, False)
    steps.transform(layout, noise, adjoint, state, False)
    for i in range(len(state)):
        state[i] += work[i]


@inline
def _run_end(entries: Array, start: int) -> int:
    """Where the steps from `start` on cease to use the same table entry."""
    for n in range(start + 1, len(entries)):
        if entries[n] != entries[start]:
            return n
    return len(entries)


@inline
def _respond_over(
    layout: Layout,
    transition: Array,
    noise: Array,
    adjoints: Array,
    out: Array,
    states: Array,
    sums: Array | None,
) -> None:
    """Write Kt v to `out` over a run of steps, and add l xᵀ and l lᵀ to any `sums`."""
    for n in range(len(adjoints)):
        if sums is not None:
            for i in range(adjoints.shape[1]):
                left = adjoints[n, i]
                for j in range(layout.start[i], layout.stop[i]):
                    sums[0, i, j] += left * states[0, j]
                    sums[1, i, j] += left * adjoints[n, j]
        _respond(layout, transition, noise, adjoints[n], states[0], states[1])
        out[n] = steps.observe(layout, states[0])


@inline
def _pair_over(
    layout: Layout,
    transition: Array,
    noise: Array,
    lefts: Array,
    rights: Array,
    states: Array,
    sums: Array,
) -> None:
    """Add the gradient of uᵀ Kt v over a run of steps, given the adjoints of u and of v."""
    for n in range(len(lefts)):
        for i in range(lefts.shape[1]):
            left, right = lefts[n, i], rights[n, i]
            for j in range(layout.start[i], layout.stop[i]):
                sums[0, i, j] += left * states[1, j] + right * states[0, j]
                sums[1, i, j] += left * rights[n, j]
        _respond(layout, transition, noise, lefts[n], states[0], states[2])
        _respond(layout, transition, noise, rights[n], states[1], states[2])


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
    states = zeros((2, size), like)  # x, and room to work
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        for b in range(len(vectors)):
            steps.clear(states)
            for turn in range(2 * count - 1):
                piece, forwards = there_and_back(turn, count)  # counted from the end
                start, stop = (count - 1 - piece) * span, min((count - piece) * span, len(uses))
                entries, carried = uses[start:stop], resume(checkpoints, piece)[0]
                gather(vectors[b], start, stop, first, data)
                _adjoints(layout, transitions, entries, data, carried, adjoints)
                if not forwards:
                    continue
                n = 0
                while n < len(entries):
                    entry, end = entries[n], _run_end(entries, n)
                    run = layout, transitions[entry], noise[entry], adjoints[n:end], data[n:end]
                    if weights is None:
                        _respond_over(*run, states, None)
                    else:
                        _respond_over(*run, states, sums)
                        weight = load(weights, b, first)
                        flush(layout, sums[0], 2.0 * weight, transition_gradient, entry, first)
                        flush(layout, sums[1], weight, noise_gradient, entry, first)
                    n = end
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
    states, sums = zeros((3, size), like), zeros((2, size, size), like)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        for b in range(len(sides[0])):
            steps.clear(states)
            for turn in range(2 * count - 1):
                piece, forwards = there_and_back(turn, count)  # counted from the end
                start, stop = (count - 1 - piece) * span, min((count - piece) * span, len(uses))
                entries, carried = uses[start:stop], resume(checkpoints, piece)
                for side in range(2):
                    gather(sides[side][b], start, stop, first, data)
                    _adjoints(layout, transitions, entries, data, carried[side], adjoints[side])
                n = 0
                while forwards and n < len(entries):
                    entry, end = entries[n], _run_end(entries, n)
                    run = transitions[entry], noise[entry], adjoints[0, n:end], adjoints[1, n:end]
                    _pair_over(layout, *run, states, sums)
                    flush(layout, sums[0], 1.0, transition_gradient, entry, first)
                    flush(layout, sums[1], 1.0, noise_gradient, entry, first)
                    n = end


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
