"""Eigendecompositions of covariance matrices. No eigenvector is ever differentiated."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import with_gradient

# Distances from inner products, as GPyTorch takes them, leave relative errors up to about here.
_ROUND_OFF = 1e-6


class Spectrum(NamedTuple):
    """W and d with Wᵀ Kn W = I and Wᵀ Ks W = diag(d), for a diagonal noise covariance Kn."""

    eigenvalues: Tensor  # (M,)
    vectors: Tensor  # (M, M)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if not torch.isfinite(matrix.sum()):
        raise ValueError(
            "spatial_kernel gave NaN or infinity at these locations. Check its parameters."
        )
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    if eigenvalues[0] < -_ROUND_OFF * eigenvalues.abs().sum():
        raise ValueError(
            "spatial_kernel must be positive semi-definite, but at these locations its eigenvalues "
            f"run from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}."
        )
    return eigenvalues, vectors


class Decomposer:
    """Decomposes kernel matrices, and remembers the last so as not to decompose it again."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Decomposer, ()  # copies and pickles start empty

    def forget(self) -> None:
        self._last = None

    def __call__(self, spatial: Tensor, noise: Tensor) -> Spectrum:
        """`spatial` is (M, M). `noise` is (M,), or () and then free to change between calls."""
        scale = noise.detach().rsqrt()
        matrix = spatial.detach()
        if noise.ndim:
            matrix = scale[:, None] * matrix * scale
        last = self._last
        if last is None or not _same(last[0], matrix):
            last = self._last = None  # free it first
            last = self._last = (matrix, *_eigh(matrix))
        if noise.ndim:
            return Spectrum(last[1].clone(), scale[:, None] * last[2])
        return Spectrum(last[1] * scale**2, last[2] * scale)


def _same(old: Tensor, new: Tensor) -> bool:
    """Storage that a kernel hands out twice may have changed in place, so it never counts."""
    comparable = old.device == new.device and old.data_ptr() != new.data_ptr()
    return comparable and torch.equal(old, new)


def without_tails(matrix: Tensor) -> Tensor:
    """With zeros for entries below 1e-100 of the largest, and the gradient left as it is.

    A squared exponential fades into denormal numbers, and those slow a matrix product twentyfold.
    """
    sizes = matrix.detach().abs()
    return matrix - matrix.detach().masked_fill(sizes >= 1e-100 * sizes.max(), 0.0)


def covariance_root(matrix: Tensor) -> Tensor:
    """`square_root` of one covariance matrix, at its own scale."""
    return square_root(matrix, matrix.detach().abs().sum(1).max())


def square_root(matrices: Tensor, scale: Tensor) -> Tensor:
    """The symmetric root of positive semi-definite matrices (..., n, n).

    Eigenvalues within round-off of zero, next to entries of size `scale`, count as zero. Unlike a
    Cholesky factor, this root is smooth in the parameters where a matrix stays singular.
    """
    with torch.no_grad():
        eigenvalues, vectors = torch.linalg.eigh(matrices)
        floor = 4 * matrices.shape[-1] * torch.finfo(matrices.dtype).eps * scale
        roots = torch.where(eigenvalues > floor, eigenvalues, 0.0).sqrt()
        value = vectors * roots[..., None, :] @ vectors.mT

    def rule(upstream: Tensor) -> list[Tensor]:
        sums = roots[..., :, None] + roots[..., None, :]
        inner = torch.where(sums > 0, vectors.mT @ upstream @ vectors / sums, 0.0)
        return [vectors @ (inner + inner.mT) @ vectors.mT / 2]

    return with_gradient(value, [matrices], rule)
