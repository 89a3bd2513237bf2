"""How a program addresses its block of modes.

All arrays are contiguous, with the mode as the last axis, except the tables (M or 1, T, r, r). The
filters have r = SIZE states, and R is the next power of two.
"""

from typing import NamedTuple

import triton
import triton.language as tl


class System(NamedTuple):
    """A state space and its sizes, as every kernel takes them."""

    transitions: tl.tensor
    noise: tl.tensor
    uses: tl.tensor
    observation: tl.tensor
    table_stride: int  # between the tables of two modes: 0 if they share them
    steps: int
    modes: int


class Tile(NamedTuple):
    """Offsets and masks of one program."""

    mode: tl.tensor  # (BLOCK,)
    live: tl.tensor
    vector: tl.tensor  # (BLOCK, R), into (r, M)
    in_vector: tl.tensor
    matrix: tl.tensor  # (BLOCK, R, R), into (r, r, M)
    in_matrix: tl.tensor
    table: tl.tensor  # (BLOCK, R, R), into one entry of the tables
    h: tl.tensor  # (BLOCK, R)
    row: tl.tensor  # M, in 64 bits


@triton.jit
def tile_of(system: System, SIZE: tl.constexpr, R: tl.constexpr, BLOCK: tl.constexpr) -> Tile:
    mode, state = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.arange(0, R)
    row, live = tl.cast(system.modes, tl.int64), mode < system.modes
    in_vector = live[:, None] & (state < SIZE)[None, :]
    in_matrix = in_vector[:, :, None] & in_vector[:, None, :]
    cell = state[None, :, None] * SIZE + state[None, None, :]
    return Tile(
        mode,
        live,
        mode[:, None] + state[None, :] * system.modes,
        in_vector,
        mode[:, None, None] + cell * system.modes,
        in_matrix,
        tl.cast(mode[:, None, None], tl.int64) * system.table_stride + cell,
        tl.load(system.observation + state[None, :] + 0 * mode[:, None], in_vector, 0.0),
        row,
    )


@triton.jit
def table_at(
    table: tl.tensor, system: System, tile: Tile, n: tl.tensor, SIZE: tl.constexpr
) -> tl.tensor:
    return tl.load(
        table + tl.load(system.uses + n) * (SIZE * SIZE) + tile.table, tile.in_matrix, 0.0
    )


@triton.jit
def row_at(array: tl.tensor, tile: Tile, n: tl.tensor) -> tl.tensor:
    return tl.load(array + n * tile.row + tile.mode, tile.live, 0.0)


@triton.jit
def set_row(array: tl.tensor, tile: Tile, n: tl.tensor, value: tl.tensor) -> None:
    tl.store(array + n * tile.row + tile.mode, value, tile.live)


@triton.jit
def vector_at(array: tl.tensor, tile: Tile, n: tl.tensor) -> tl.tensor:
    """Rows n to n + r."""
    return tl.load(array + n * tile.row + tile.vector, tile.in_vector, 0.0)


@triton.jit
def set_vector(array: tl.tensor, tile: Tile, n: tl.tensor, value: tl.tensor) -> None:
    tl.store(array + n * tile.row + tile.vector, value, tile.in_vector)


@triton.jit
def matrix_at(array: tl.tensor, tile: Tile, n: tl.tensor) -> tl.tensor:
    """Rows n to n + r²."""
    return tl.load(array + n * tile.row + tile.matrix, tile.in_matrix, 0.0)


@triton.jit
def set_matrix(array: tl.tensor, tile: Tile, n: tl.tensor, value: tl.tensor) -> None:
    tl.store(array + n * tile.row + tile.matrix, value, tile.in_matrix)


@triton.jit
def mask_at(observed: tl.tensor, width: tl.tensor, tile: Tile, n: tl.tensor) -> tl.tensor:
    """Row n of a mask that is 1 or M wide."""
    return tl.load(observed + n * tl.cast(width, tl.int64) + tile.mode % width, tile.live, 0.0)


@triton.jit
def flush(
    gradient: tl.tensor,
    system: System,
    tile: Tile,
    n: tl.tensor,
    sums: tl.tensor,
    SIZE: tl.constexpr,
    R: tl.constexpr,
) -> None:
    """Add sums to the entry of step n in a gradient table: over modes if the table is shared."""
    entry = gradient + tl.load(system.uses + n) * (SIZE * SIZE)
    if system.table_stride == 0:
        i, j = tl.arange(0, R)[:, None], tl.arange(0, R)[None, :]
        tl.atomic_add(entry + i * SIZE + j, tl.sum(sums, 0), (i < SIZE) & (j < SIZE), sem="relaxed")
    else:
        tl.atomic_add(entry + tile.table, sums, tile.in_matrix, sem="relaxed")
