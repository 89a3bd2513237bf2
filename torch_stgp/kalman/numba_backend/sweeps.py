"""Loops over a piece of time, which the filter, the smoother and its replays share."""

from typing import NamedTuple

from torch_stgp.kalman.numba_backend import chandrasekhar, steps
from torch_stgp.kalman.numba_backend.blocks import mask_at
from torch_stgp.kalman.numba_backend.lanes import constant, result
from torch_stgp.kalman.numba_backend.steps import Array, Lanes, Layout, inline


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
def find_masks(observed: Array, start: int, first: int, piece: Piece) -> None:
    for n in range(len(piece.entries)):
        piece.masks[n] = mask_at(observed, start + n, first, piece.masks)


@inline
def find_gains(layout: Layout, piece: Piece, covariance: Array, work: Array) -> None:
    transitions, noise, d, entries, masks, gains, inverses = piece
    for n, entry in enumerate(entries):
        inverses[n] = steps.filter_covariance(
            layout, transitions[entry], noise[entry], d * masks[n], covariance, gains[n], work
        )


@inline
def find_gains_fast(layout: Layout, piece: Piece, pair: Array, work: Array) -> None:
    transitions, _, d, entries, _, gains, inverses = piece
    for n in range(len(entries)):
        inverses[n] = chandrasekhar.advance(
            layout, transitions[1], d, pair, pair, gains[n], work[0]
        )


@inline
def explain(layout: Layout, piece: Piece, explained: Array, out: Array, work: Array) -> None:
    """The variance that earlier steps explain."""
    transitions, _, _, entries, masks, gains, inverses = piece
    for n, entry in enumerate(entries):
        weight = masks[n] / inverses[n]
        out[n] = steps.filter_explained(
            layout, transitions[entry], gains[n], weight, explained, work
        )


@inline
def innovate(layout: Layout, piece: Piece, mean: Array, data: Array, work: Array) -> Lanes:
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
def solve(layout: Layout, piece: Piece, adjoint: Array, data: Array, work: Array) -> None:
    """Go back from what `innovate` left to C⁻¹ z."""
    transitions, _, d, entries, masks, gains, _ = piece
    for n in range(len(entries) - 1, -1, -1):
        pulled = constant(d, 0.0)
        for i in range(len(adjoint)):
            pulled += gains[n, i] * adjoint[i]
        data[n] -= result(d * masks[n] * pulled)
        steps.retreat(layout, transitions[entries[n]], data[n], adjoint, work[0])
