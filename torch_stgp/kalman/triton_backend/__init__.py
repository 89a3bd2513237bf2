"""The CUDA back end: the time loop runs inside each kernel, with covariances in registers."""

import math
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from torch_stgp.kalman.interface import (
    Diagonal,
    Filtered,
    Filters,
    Smoothed,
    State,
    TableGradient,
    column_blocks,
)
from torch_stgp.kalman.repeated import Repeated
from torch_stgp.kalman.triton_backend import kernels
from torch_stgp.kalman.triton_backend.tiles import System
from torch_stgp.kernels.state_space import StateSpace

_MOST_SERIES = 65_535  # CUDA's limit on the second axis of a grid


def tuning(size: int) -> dict[str, int]:
    """Block sizes that give each thread at most 16 terms of a matrix product, up to 16 states."""
    padded = max(2, triton.next_power_of_2(size))
    block = max(1, min(32, 2048 // padded**3))
    return {
        "SIZE": size,
        "R": padded,
        "BLOCK": block,
        "num_warps": 8 if padded > 8 else 4 if padded > 2 else 1,
    }


def _launch(
    kernel: Any, system: StateSpace, modes: int, series: int, *arguments: Any, **flags: Any
) -> None:
    """Inputs are made contiguous here. Outputs must be so already."""
    if not series:
        return
    transitions, noise, uses, h = (each.detach().contiguous() for each in system[:4])
    stride = transitions[0].numel() if system.transitions.ndim == 4 else 0
    settings, device = tuning(len(system.observation)), system.uses.device
    arguments = tuple(a.detach().contiguous() if isinstance(a, Tensor) else a for a in arguments)
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[triton.cdiv(modes, settings["BLOCK"]), series](
            System(transitions, noise, uses, h, stride, len(uses), modes),
            *arguments,
            **flags,
            **settings,
        )


def _run(kernel: Any, filters: Filters, series: int, *arguments: Any, **flags: Any) -> None:
    system, d, observed = filters
    _launch(kernel, system, len(d), series, d, observed, observed.shape[1], *arguments, **flags)


def _gains(
    filters: Filters, z: Tensor | None = None, explained: bool = False, dual: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The record with its derivative, the sums and the state. One series `z` needs no record."""
    d, size = filters.eigenvalues, len(filters.system.observation)
    records = d.new_empty(1 + dual, len(filters.observed) if z is None else 1, size + 2, len(d))
    sums, state = d.new_empty(2, len(d)), d.new_empty(2, size, size, len(d))
    arguments = d if z is None else z, records[0], records[-1], sums, state
    _run(kernels.gains, filters, 1, *arguments, RECORD=z is None, EXPLAINED=explained, DUAL=dual)
    return records, sums, state


def _means(filters: Filters, record: Tensor, z: Tensor, solve: bool, draw: bool = False) -> Tensor:
    ends = z.new_empty(len(z), len(filters.system.observation) + 1, z.shape[2])
    for part, out in zip(z.split(_MOST_SERIES), ends.split(_MOST_SERIES), strict=True):
        _run(kernels.means, filters, len(part), record, part, out, SOLVE=solve, DRAW=draw)
    return ends


def _record_size(filters: Filters) -> int:
    return len(filters.observed) * (len(filters.system.observation) + 2)


def filter(filters: Filters, z: Tensor, keep_state: bool = False) -> Filtered:
    if len(z) == 1 and not keep_state:
        sums = _gains(filters, z)[1]
        return Filtered(sums[0], sums[1:], None)
    parts = []
    for block, part in filters.in_blocks(_record_size(filters)):
        records, sums, state = _gains(part, explained=keep_state)
        parts.append((sums, state, _means(part, records[0], z[..., block], solve=False)))
    sums, state, ends = (torch.cat(each, -1) for each in zip(*parts, strict=True))
    final = State(ends[:, :-1].mT, *state.movedim(-1, 1))
    return Filtered(sums[0], ends[:, -1], final if keep_state else None)


def smooth(
    filters: Filters, z: Tensor, diagonal: Diagonal | None = None, draw: bool = False
) -> Smoothed:
    dual, parts = diagonal == "explained_slope", []
    for block, part in filters.in_blocks((1 + dual) * _record_size(filters)):
        records = _gains(part, explained=dual or diagonal == "explained", dual=dual)[0]
        solution = z[..., block].clone(memory_format=torch.contiguous_format)
        _means(part, records[0], solution, solve=True, draw=draw)
        out = z.new_empty(z.shape[1] if diagonal else 0, solution.shape[2])
        if diagonal:
            _run(kernels.diagonals, part, 1, records[0], records[-1], out, KIND=diagonal)
        parts.append((solution, out))
    return Smoothed(*(torch.cat(each, -1) for each in zip(*parts, strict=True)))


def _share(gradient: TableGradient, block: slice) -> list[Tensor]:
    return [table[block] if table.ndim == 4 else table for table in gradient]


def log_determinant_gradient(
    filters: Filters, weights: Tensor, direction: Tensor | None = None
) -> tuple[TableGradient, Tensor]:
    steps, size, dual = (
        len(filters.observed),
        len(filters.system.observation),
        direction is not None,
    )
    chunk = math.isqrt(steps) + 1  # which makes checkpoints and chunk equally large
    gradient, trace = TableGradient.zero(filters.system), weights.new_empty(len(weights))
    for block, part in filters.in_blocks((1 + dual) * 2 * chunk * size**2):
        saved = weights.new_zeros(1 + dual, 2 * chunk, size, size, len(part.eigenvalues))
        along = weights if direction is None else direction[:, block].expand(steps, -1)
        arguments = (
            weights[block],
            along,
            saved[0],
            saved[-1],
            chunk,
            trace[block],
            *_share(gradient, block),
        )
        _run(kernels.log_determinant_gradient, part, 1, *arguments, DUAL=dual)
    return gradient, trace


def _adjoints(system: StateSpace, vectors: Tensor) -> Tensor:
    count, steps, modes = vectors.shape
    out = vectors.new_empty(count, steps, len(system.observation), modes)
    _launch(kernels.adjoints, system, modes, count, vectors, out)
    return out


def multiply(system: StateSpace, vectors: Tensor) -> Tensor:
    products = torch.empty_like(vectors)
    for series, target in zip(
        vectors.split(_MOST_SERIES), products.split(_MOST_SERIES), strict=True
    ):
        for block, part in column_blocks(system, series):
            out = series.new_empty(series[..., block].shape)
            _launch(
                kernels.respond,
                part,
                out.shape[2],
                len(out),
                _adjoints(part, series[..., block]),
                out,
            )
            target[..., block] = out
    return products


def multiply_gradient(system: StateSpace, left: Tensor, right: Tensor) -> TableGradient:
    gradient = TableGradient.zero(system)
    for pair in zip(left.split(_MOST_SERIES), right.split(_MOST_SERIES), strict=True):
        for block, part in column_blocks(system, pair[0]):
            sides = [_adjoints(part, side[..., block]) for side in pair]
            _launch(
                kernels.multiply_gradient,
                part,
                sides[0].shape[3],
                len(sides[0]),
                *sides,
                *_share(gradient, block),
            )
    return gradient


def filter_and_solve(filters: Filters, z: Tensor) -> tuple[Filtered, Tensor]:
    return filter(filters, z), smooth(filters, z).solution


def solver(filters: Filters, memory: float) -> Repeated:
    return Repeated(filters, smooth, multiply)


def square_gradient(
    system: StateSpace, vectors: Tensor, weights: Tensor
) -> tuple[TableGradient, Tensor]:
    return multiply_gradient(system, weights[:, None] * vectors, vectors), multiply(system, vectors)


def propagate(system: StateSpace, shocks: Tensor) -> Tensor:
    states = shocks.new_empty(shocks.shape)
    _launch(kernels.propagate, system, shocks.shape[2], 1, shocks, states)
    return states
