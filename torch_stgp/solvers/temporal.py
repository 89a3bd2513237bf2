"""Differentiable operations along time, each linear in the number of steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kalman.interface import Backend, Filters
from torch_stgp.kernels.base import TemporalKernel
from torch_stgp.kernels.state_space import StateSpace, block_diagonal
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.spectral import square_root


class Timeline(NamedTuple):
    """Training times with query times merged in, as steps without a measurement."""

    system: StateSpace
    data: Tensor  # (N,): the step of each training time
    query: Tensor  # (N*,): the step of each query time
    variances: Tensor  # (N*,): the kernel's variance at each query time

    def spread(self, rows: Tensor) -> Tensor:
        """Put rows (B, N, M) at their steps, with zeros between."""
        steps = len(self.system.uses)
        if steps == rows.shape[1]:
            return rows
        return rows.new_zeros(len(rows), steps, rows.shape[2]).index_copy(1, self.data, rows)

    def carry(self, backend: Backend, weights: Tensor) -> Tensor:
        """Kt(query, data) times weights (B, N, M), differentiable."""
        return multiply(backend, self.system, self.spread(weights))[:, self.query]

    def filters(self, eigenvalues: Tensor) -> Filters:
        observed = self.spread(eigenvalues.new_ones(1, len(self.data), 1))[0]
        return Filters(self.system, eigenvalues, observed)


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
        system = kernel.state_space(merged)
    return Timeline(system, data, steps, kernel.diagonal(query))


def multiply(backend: Backend, system: StateSpace, vectors: Tensor) -> Tensor:
    """Kt times each column of (B, N, M)."""

    def rule(upstream: Tensor) -> Gradients:
        tables = backend.multiply_gradient(system, upstream, vectors)
        return backend.multiply(system, upstream), *tables

    with torch.no_grad():
        product = backend.multiply(system, vectors)
    return with_gradient(product, [vectors, *system[:2]], rule)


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


def draw_prior(
    backend: Backend,
    system: StateSpace,
    spatial_root: Tensor,
    count: int,
    generator: torch.Generator | None,
) -> Tensor:
    """Draws (count, N, M) with covariance Kt ⊗ Ks, given a symmetric root of Ks."""
    roots, columns = noise_roots(system), count * len(spatial_root)
    steps, size = roots.shape[:2]
    width, series = max(16, 2**22 // (steps * size)), []
    for first in range(0, columns, width):
        shocks = roots @ normal((steps, size, min(width, columns - first)), roots, generator)
        series.append(system.observation @ propagate(backend, system, shocks))
    return torch.cat(series, 1).unflatten(1, (count, -1)).movedim(1, 0) @ spatial_root
