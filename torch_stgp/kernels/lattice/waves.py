"""Transform images along one axis: by a matrix product, or by an FFT if that is quicker."""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import scipy.fft
import torch
from torch import Tensor

from torch_stgp.support.products import times_left, times_right
from torch_stgp.support.threads import parallel_map

# An FFT of n cells takes as long as a product with so many waves, and so many more for each unit in
# the sum of n's prime factors. Beyond the greatest sum, it goes by way of a better length.
_LEAST_FOR_FFT, _FOR_EACH_FACTOR, _GREATEST_SUM = 100, 5, 160
_BY_TENSORS = 2.5  # times as long as SciPy's, for an FFT that has a gradient or runs on a GPU
_CELLS_FOR_THREAD = 2**15


class Waves(NamedTuple):
    """Orthonormal vectors (n, k) along one axis of images, the last or the one before."""

    vectors: Tensor
    cosines: bool = False  # whether they are the first k of the cosine transform

    @property
    def cost(self) -> float:
        """Of a transform on the CPU, in multiplications for each cell."""
        nodes, waves = self.vectors.shape
        return min(waves, _cost_of_fft(nodes)) if self.cosines else waves

    def _by_fft(self, images: Tensor) -> bool:
        nodes, waves = self.vectors.shape
        cost = _cost_of_fft(nodes) * (1 if _is_plain(images) else _BY_TENSORS)
        return self.cosines and waves >= cost and images.numel() > 0

    def analyse(self, images: Tensor, axis: int) -> Tensor:
        vectors = self.vectors
        if not self._by_fft(images):
            return times_right(images, vectors) if axis == -1 else times_left(vectors.mT, images)
        if _is_plain(images):
            return _by_scipy(scipy.fft.dct, images, axis, *vectors.shape)
        amplitudes = _cosine_transform(images.transpose(axis, -1))
        return amplitudes[..., : vectors.shape[1]].transpose(axis, -1)

    def synthesise(self, amplitudes: Tensor, axis: int) -> Tensor:
        vectors = self.vectors
        if not self._by_fft(amplitudes):
            if axis == -1:
                return times_right(amplitudes, vectors.mT)
            return times_left(vectors, amplitudes)
        if _is_plain(amplitudes):
            return _by_scipy(scipy.fft.idct, amplitudes, axis, len(vectors), len(vectors))
        rows = amplitudes.transpose(axis, -1)
        if left_out := len(vectors) - rows.shape[-1]:
            rows = torch.nn.functional.pad(rows, (0, left_out))
        return _inverse_cosine_transform(rows).transpose(axis, -1)


@cache
def _sum_of_factors(number: int) -> int:
    least = next((k for k in range(2, math.isqrt(number) + 1) if not number % k), number)
    return number if least == number else least + _sum_of_factors(number // least)


def _cost_of_fft(nodes: int) -> float:
    return _LEAST_FOR_FFT + _FOR_EACH_FACTOR * min(_sum_of_factors(nodes), _GREATEST_SUM)


def _is_plain(images: Tensor) -> bool:
    """Whether NumPy can stand in for torch."""
    return images.is_cpu and not (images.requires_grad and torch.is_grad_enabled())


def _by_scipy(
    transform: Callable[..., Any], images: Tensor, axis: int, nodes: int, kept: int
) -> Tensor:
    """The first `kept` results of a `transform` of so many `nodes`. Threads share out the lines."""
    lines = images.detach().transpose(axis, -1).numpy()
    shape = list(images.shape)
    shape[axis] = kept
    results = (out := images.new_empty(shape)).transpose(axis, -1).numpy()
    threads = max(1, min(torch.get_num_threads(), images.numel() // _CELLS_FOR_THREAD))

    def work(own: slice) -> None:
        part, place = (each[..., own, :].swapaxes(axis, -1) for each in (lines, results))
        found = transform(part, n=nodes, axis=axis, norm="ortho")
        place[...] = found[..., :kept] if axis == -1 else found[..., :kept, :]

    cuts = [lines.shape[-2] * k // threads for k in range(threads + 1)]
    parallel_map(work, [slice(*ends) for ends in pairwise(cuts)])
    return out


def _twiddles(like: Tensor) -> Tensor:
    count = like.shape[-1]
    orders = torch.arange(count // 2 + 1, dtype=like.dtype, device=like.device)
    sizes = ((orders > 0).to(like) + 1).div(count).sqrt()
    return torch.polar(sizes, orders * (-math.pi / (2 * count)))


def _cosine_transform(rows: Tensor) -> Tensor:
    """Makhoul's way: one real FFT of the even entries, followed by the odd ones in reverse."""
    folded = torch.cat([rows[..., ::2], rows[..., 1::2].flip(-1)], -1)
    turned = torch.fft.rfft(folded).mul_(_twiddles(rows))
    return torch.cat(
        [turned.real, turned.imag[..., 1 : (rows.shape[-1] + 1) // 2].flip(-1).neg_()], -1
    )


def _inverse_cosine_transform(amplitudes: Tensor) -> Tensor:
    count = amplitudes.shape[-1]
    late = torch.nn.functional.pad(amplitudes[..., (count + 1) // 2 :], (0, 1)).flip(-1).neg_()
    turned = torch.complex(amplitudes[..., : count // 2 + 1], late).mul_(1 / _twiddles(amplitudes))
    folded = torch.fft.irfft(turned, count)
    rows = torch.empty_like(folded)
    rows[..., ::2] = folded[..., : (count + 1) // 2]
    rows[..., 1::2] = folded[..., (count + 1) // 2 :].flip(-1)
    return rows
