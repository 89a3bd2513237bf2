"""What the compiled time loops share: moving a block of modes in and out of lanes.

Each loop runs the blocks of modes that start at `firsts`. It writes into arrays that the caller
provides, always with the mode as the last axis.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path

from numba import njit
from numba.extending import overload

from torch_stgp.kalman.numba_backend.lanes import constant, load, store, total, zeros
from torch_stgp.kalman.numba_backend.steps import Array, Lanes, Layout, copy, inline

Tables = tuple[Array, Array, Array]  # transitions, process noise, and the entry of each step

# Steps whose gains or covariances are held at once; 64 keep them within the L2 cache.
CHUNK = 64

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    # Numba notices changes to a function's own file alone, so name the cache after them all.
    function.__qualname__ += "_" + hashlib.sha256(_SOURCES).hexdigest()[:8]
    try:
        return njit(nogil=True, cache=True)(function)
    except RuntimeError:  # no folder is writable, so compile in every process
        return njit(nogil=True)(function)


def block_table(table: Array, first: int) -> Array:
    """A shared table (T, r, r) as it is, or one block of a table (T, r, r, M) as lanes."""
    raise TypeError("compiled code only")


@overload(block_table)
def _block_table_for(table, first):  # type: ignore[no-untyped-def]
    def as_lanes(table, first):  # type: ignore[no-untyped-def]
        lanes = zeros(table.shape[:3], load(table[0, 0], 0, first))
        for entry in range(len(table)):
            for i in range(table.shape[1]):
                for j in range(table.shape[2]):
                    lanes[entry, i, j] = load(table[entry, i], j, first)
        return lanes

    return as_lanes if table.ndim == 4 else lambda table, first: table


@inline
def flush(layout: Layout, sums: Array, weight: Lanes, table: Array, entry: int, first: int) -> None:
    """Move `weight` times sums (r, r) into a gradient table: over modes if the table is shared."""
    for i in range(len(sums)):
        for j in range(layout.start[i], layout.stop[i]):
            value = weight * sums[i, j]
            if table.ndim == 4:
                store(table[entry, i], j, first, load(table[entry, i], j, first) + value)
            else:
                table[entry, i, j] += total(value)
            sums[i, j] = constant(sums, 0.0)


@inline
def pieces(length: int, span: int) -> int:
    return (length + span - 1) // span


@inline
def there_and_back(turn: int, count: int) -> tuple[int, bool]:
    """Of 2 count - 1 turns, the piece of time to visit, and whether this is the way back.

    The way there places a checkpoint before each piece. The way back computes the piece again from
    it, so that only one piece is ever held.
    """
    back = turn >= count - 1
    return 2 * count - 2 - turn if back else turn, back


@njit(inline="always")  # only a function that is inlined this early may return a view
def resume(checkpoints: Array, piece: int) -> Array:
    """A copy of the matrix before a piece, in the place of that after it: advance it there."""
    copy(checkpoints[piece], checkpoints[piece + 1])
    return checkpoints[piece + 1]


@inline
def mask_at(observed: Array, n: int, first: int, like: Lanes) -> Lanes:
    return constant(like, observed[n, 0]) if observed.shape[1] == 1 else load(observed, n, first)


@inline
def gather(matrix: Array, start: int, stop: int, first: int, lanes: Array) -> None:
    """A loop of its own, so that the cache misses of strided rows overlap."""
    for n in range(start, stop):
        lanes[n - start] = load(matrix, n, first)


@inline
def scatter(lanes: Array, matrix: Array, first: int) -> None:
    for n in range(len(matrix)):
        store(matrix, n, first, lanes[n])
