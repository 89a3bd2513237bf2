"""Differentiable operations along time, each linear in the number of steps."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kalman.interface import Backend, Filters
from torch_stgp.kernels.base import TemporalKernel
from torch_stgp.kernels.by_scale import state_space_by_term, variances_by_term, varies_by_scale
from torch_stgp.kernels.state_space import StateSpace, block_diagonal
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.spectral import square_root
from torch_stgp.support.devices import batch_scale


class Timeline(NamedTuple):
    """Training times with query times merged in, as steps without a measurement."""

    system: StateSpace
    data: Tensor  # (N,): the step of each training time
    query: Tensor  # (N*,): the step of each query time
    variances: Tensor  # (N*, J): of each term of the kernel, at each query time
    times: Tensor  # of all steps

    def spread(self, rows: Tensor) -> Tensor:
        """Put rows (B, N, M) at their steps, with zeros between."""
        steps = len(self.system.uses)
        if steps == rows.shape[1]:
            return rows
        return rows.new_zeros(len(rows), steps, rows.shape[2]).index_copy(1, self.data, rows)

    def carry(self, backend: Backend, weights: Tensor) -> Tensor:
        """Kt(query, data) times weights (B, N, M), rotated if Kt has weights. Differentiable."""
        return multiply(backend, self.system, self.spread(weights))[:, self.query]

    def isolating(self, blocks: list[bool], variances: Tensor) -> "Timeline":
        """One whose queries see only some `blocks` of the state, which have these `variances`.

        The output is one for all steps. So each query gets a step of its own, which scales the
        other blocks down to nothing by a power of two, and the next step undoes that exactly.
        """
        system, pairs = self.system, zip(blocks, self.system.blocks, strict=True)
        scale = variances.new_tensor(
            [1 if kept else 2.0**-80 for kept, n in pairs for _ in range(n)]
        )
        asked, entries = torch.zeros_like(system.uses).index_fill(0, self.query, 1), len(system[0])
        steps = (asked + 1).cumsum(0) - asked - 1
        uses = steps.new_full((len(steps) + int(asked.sum()),), 2 * entries)
        uses[steps] = system.uses + entries * torch.nn.functional.pad(asked, (1, -1))
        transitions, noise = system[:2]
        longer = system._replace(
            transitions=torch.cat([transitions, transitions / scale, scale.diag()[None]]),
            process_noise=torch.cat([noise, noise, torch.zeros_like(noise[:1])]),
            uses=uses,
            toeplitz=False,
        )
        times = self.times.repeat_interleave(asked + 1, output_size=len(uses))
        return Timeline(longer, steps[self.data], steps[self.query] + 1, variances, times)

    def filters(self, eigenvalues: Tensor) -> Filters:
        observed = self.spread(eigenvalues.new_ones(1, len(self.data), 1))[0]
        return Filters(self.system, eigenvalues, observed)


def realise(kernel: TemporalKernel, times: Tensor) -> StateSpace:
    """Over sorted `times`, and ready for any weights."""
    if varies_by_scale(kernel):
        return state_space_by_term(kernel, times)
    return kernel.state_space(times)


def merge(
    kernel: TemporalKernel, times: Tensor, query: Tensor, system: StateSpace | None = None
) -> Timeline:
    """Merge `query` times, in any order, into sorted training `times`, whose `system` may serve."""
    if times.dtype != query.dtype:
        times, query = times.double(), query.double()
    extra = query[~torch.isin(query, times)].unique()
    merged, order = torch.cat([times, extra]).sort(stable=True)
    data, steps = order.argsort()[: len(times)], torch.searchsorted(merged, query.contiguous())
    if system is None or len(extra):
        system = realise(kernel, merged).weighted(system and system.weights)
    return Timeline(system, data, steps, variances_by_term(kernel, query), merged)


def merge_windows(
    kernel: TemporalKernel, times: Tensor, query: Tensor, system: StateSpace
) -> Timeline:
    """As `merge`, for stacked windows with `times` (B, N) and `query` (B, N*).

    All windows get the same number of steps, so some of those may have the length zero.
    """
    if times.dtype != query.dtype:
        times, query = times.double(), query.double()
    query, rows = query.contiguous(), times.shape[1]
    known = times.gather(1, torch.searchsorted(times, query).clamp(max=rows - 1)) == query
    merged, order = torch.cat([times, query[:, ~known.all(0)]], 1).sort(stable=True)
    steps = torch.cat([order.argsort()[:, :rows], torch.searchsorted(merged, query)], 1)
    if merged.shape[1] > rows:
        system = realise(kernel, merged).weighted(system.weights)
    if not (steps == steps[0]).all():
        system = system._replace(repeats=1)
    steps += merged.shape[1] * torch.arange(len(steps), device=steps.device)[:, None]
    variances = variances_by_term(kernel, query.flatten())
    data, asked = steps[:, :rows].flatten(), steps[:, rows:].flatten()
    return Timeline(system, data, asked, variances, merged.flatten())


def multiply(backend: Backend, system: StateSpace, vectors: Tensor) -> Tensor:
    """Kt times each column of (B, N, M)."""

    def rule(upstream: Tensor) -> Gradients:
        tables = backend.multiply_gradient(system, upstream, vectors)
        return backend.multiply(system, upstream), *tables

    with torch.no_grad():
        product = backend.multiply(system, vectors)
    return with_gradient(product, [vectors, *system.inputs], rule)


def propagate(backend: Backend, system: StateSpace, shocks: Tensor) -> Tensor:
    """The states x[n] = A[n] x[n - 1] + shocks[n], for shocks (N, r, columns)."""
    with torch.no_grad():
        states = backend.propagate(system, shocks)

    def rule(upstream: Tensor) -> Gradients:
        # The adjoint is the same recursion, transposed and backwards in time.
        reverse = system._replace(
            transitions=system.transitions.mT, uses=system.uses.flip(0).roll(1)
        )
        adjoints = backend.propagate(reverse, upstream.flip(0)).flip(0)
        terms = adjoints[1:] @ states[:-1].mT
        return adjoints, torch.zeros_like(system.transitions).index_add(0, system.uses[1:], terms)

    return with_gradient(states, [shocks, system.transitions], rule)


def noise_roots(system: StateSpace) -> Tensor:
    """A square root of the process noise of every step, (N, r, r)."""
    blocks, first = [], 0
    for size in system.blocks:
        block = system.process_noise[:, first : first + size, first : first + size]
        blocks.append(square_root(block, block.detach().abs().max()))
        first += size
    return block_diagonal(blocks)[system.uses]


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Standard normal numbers, drawn where the generator lives and moved to `like`."""
    device = like.device if generator is None else generator.device
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=device).to(like.device)


def coarse_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """As `normal`, with the digits of float32. An estimate needs no more, and they come sooner."""
    return normal(shape, like.new_empty(0, dtype=torch.float32), generator).to(like.dtype)


class Root(NamedTuple):
    """Of a spatial covariance: it colours white noise (..., size) into (..., M)."""

    size: int
    colour: Callable[[Tensor], Tensor]


def draw_prior(
    backend: Backend,
    system: StateSpace,
    spatial_roots: list[Root],
    count: int,
    generator: torch.Generator | None,
) -> Tensor:
    """Draws (count, N, M) of the sum of terms Kt ⊗ Ks, given a root of each Ks."""
    terms = zip(system.by_term(), spatial_roots, strict=True)
    draws = (
        colour(_draw_series(backend, term, count, size, generator))
        for term, (size, colour) in terms
    )
    return reduce(add, draws)


def _draw_series(
    backend: Backend, system: StateSpace, count: int, places: int, generator: torch.Generator | None
) -> Tensor:
    """(count, N, places), with independent columns."""
    roots, columns = noise_roots(system), count * places
    steps, size = roots.shape[:2]
    width, series = max(16, 2**22 * batch_scale(roots.device) // (steps * size)), []
    for first in range(0, columns, width):
        shocks = roots @ normal((steps, size, min(width, columns - first)), roots, generator)
        series.append(system.observation @ propagate(backend, system, shocks))
    return torch.cat(series, 1).unflatten(1, (count, -1)).movedim(1, 0)
