"""The compiled smoother in two parts: record the gains once, and replay them on any data."""

from torch_stgp.kalman.numba_backend import chandrasekhar, steps, sweeps
from torch_stgp.kalman.numba_backend.blocks import Tables, block_table, compiled, gather, scatter
from torch_stgp.kalman.numba_backend.lanes import WIDTH, as_lanes, constant, load, zeros
from torch_stgp.kalman.numba_backend.steps import Array, Layout, inline
from torch_stgp.kalman.numba_backend.sweeps import Piece

Record = tuple[Array, Array, Array]  # masks, gains and inverses: (blocks, N, ..., WIDTH)


@compiled
def record(
    firsts: Array,
    layout: Layout,
    tables: Tables,
    eigenvalues: Array,
    observed: Array,
    fast: Array,
    out: Record,
) -> None:
    size, like = len(layout.h), load(eigenvalues, 0, 0)
    masks, gains, inverses = as_lanes(out[0], like), as_lanes(out[1], like), as_lanes(out[2], like)
    work = zeros((size, size), like)
    for first in firsts:
        transitions, noise = block_table(tables[0], first), block_table(tables[1], first)
        d, k = load(eigenvalues, 0, first), first // WIDTH
        piece = Piece(transitions, noise, d, tables[2], masks[k], gains[k], inverses[k])
        sweeps.find_masks(observed, 0, first, piece)
        if fast[first]:
            pair = zeros((2, size), like)
            chandrasekhar.start(layout, transitions[1], noise[0], pair)
            sweeps.find_gains_fast(layout, piece, pair, work)
        else:
            sweeps.find_gains(layout, piece, zeros((size, size), like), work)


@inline
def _spread(layout: Layout, piece: Piece, data: Array, out: Array, work: Array) -> None:
    """The smoothed process, if `data` are information at every step, observed or not."""
    transitions, _, d, entries, masks, gains, inverses = piece
    for n, entry in enumerate(entries):
        data[n] = inverses[n] * steps.filter_mean(
            layout, transitions[entry], gains[n], d * masks[n], data[n], work[1], work[0]
        )
        out[n] = steps.observe(layout, work[1])
    adjoint = work[2]
    for n in range(len(entries) - 1, -1, -1):
        pulled = constant(d, 0.0)
        for i in range(len(adjoint)):
            pulled += gains[n, i] * adjoint[i]
        out[n] += pulled
        value = data[n] - d * masks[n] * pulled
        steps.retreat(layout, transitions[entries[n]], value, adjoint, work[0])


@compiled
def replay(
    turns: Array,  # each is block * B + series
    layout: Layout,
    transitions: Array,
    uses: Array,
    eigenvalues: Array,
    kept: Record,
    z: Array,
    spread: bool,
    out: Array,
) -> None:
    like = load(eigenvalues, 0, 0)
    masks, gains, inverses = (
        as_lanes(kept[0], like),
        as_lanes(kept[1], like),
        as_lanes(kept[2], like),
    )
    data, work = zeros((1 + spread, len(uses)), like), zeros((3, len(layout.h)), like)
    for turn in turns:
        k, b = divmod(turn, len(z))
        d = load(eigenvalues, 0, k * WIDTH)
        piece = Piece(transitions, transitions, d, uses, masks[k], gains[k], inverses[k])
        gather(z[b], 0, len(uses), k * WIDTH, data[0])
        steps.clear(work)
        if spread:
            _spread(layout, piece, data[0], data[1], work)
        else:
            sweeps.innovate(layout, piece, work[1], data[0], work)
            sweeps.solve(layout, piece, work[2], data[0], work)
        scatter(data[-1], out[b], k * WIDTH)
