"""A complete panel's power in a hundred or so bands of time, and what a kernel expects there.

The level and each cycle are bands of their own, so that they leak into no other. What they leave is
split by a cosine transform. The expected power is that of these very projections of a finite
series, and not the kernel's spectrum, so short series and long memories bring no bias.
"""

from collections.abc import Sequence

import numpy
import scipy.fft
import torch
from torch import Tensor

from torch_stgp.learning.climate import regressors

_EXAMPLES = 8  # of a band's cosines, which stand for all


class Bands:
    """Of N `times` that lie whole steps apart. Times without a row are simply left out.

    Attributes:
        band: (P + N,) the band of each coefficient.
        cyclic: P, the coefficients of the level and the cycles, which come first.
        sizes: (B,) the degrees of freedom in each band.
        lags: (L,) every multiple of the step up to the span.
    """

    def __init__(self, times: Tensor, cycles: Sequence[float]) -> None:
        count, step = len(times), times.diff().min().item()
        self._ticks = ((times - times[0]) / step).round().long().numpy()
        self.step, self.lags = step, step * torch.arange(self._ticks[-1] + 1).double()
        design = regressors(times, cycles).numpy()
        owners = (numpy.arange(design.shape[1]) + 1) // 2
        distinct = abs(numpy.linalg.qr(design).R.diagonal()) > 1e-3 * count**0.5
        self._waves, self.cyclic = numpy.linalg.qr(design[:, distinct])[0], int(distinct.sum())
        peaks = [2 * count * step / length for length in cycles]
        self.band = numpy.concatenate([owners[distinct], 1 + len(cycles) + _split(count, peaks)])
        norms = 1 - (scipy.fft.dct(self._waves, axis=0, norm="ortho") ** 2).sum(1)
        norms = numpy.concatenate([numpy.ones(self.cyclic), norms.clip(0)])
        self.norms, sizes = torch.from_numpy(norms), numpy.bincount(self.band, norms)
        self._used = torch.from_numpy(sizes > 1e-3)
        windows = [self._window(int(band)) for band in numpy.flatnonzero(sizes > 1e-3)]
        self.sizes = self.sums(self.norms)
        self._windows = torch.from_numpy(numpy.stack(windows, 1))
        self._cosines: dict[float, Tensor] = {}

    def cosine(self, cycle: float) -> Tensor:
        """(L,): that of a cycle, at the `lags`."""
        if cycle not in self._cosines:
            self._cosines[cycle] = torch.cos(2 * numpy.pi / cycle * self.lags)
        return self._cosines[cycle]

    def variances(self, covariances: Tensor) -> Tensor:
        """(J, B): what each band expects of J kernels, from their values (J, L) at the `lags`."""
        return covariances @ self._windows

    def _window(self, band: int) -> numpy.ndarray:
        members, count = numpy.flatnonzero(self.band == band), len(self._waves)
        if members[0] < self.cyclic:
            vectors = self._waves[:, members]
        else:
            picks = numpy.unique((numpy.arange(_EXAMPLES) + 0.5) * len(members) // _EXAMPLES)
            orders = members[picks.astype(int)] - self.cyclic
            phases = numpy.pi / count * numpy.outer(numpy.arange(count) + 0.5, orders)
            vectors = torch.from_numpy(phases).cos().numpy()
            vectors -= self._waves @ (self._waves.T @ vectors)
        span = len(self.lags)
        series = numpy.zeros((vectors.shape[1], scipy.fft.next_fast_len(2 * span, real=True)))
        series[:, self._ticks] = vectors.T
        power = (abs(scipy.fft.rfft(series)) ** 2).sum(0)
        products = scipy.fft.irfft(power, series.shape[1])[:span]
        return products / products[0] * numpy.where(numpy.arange(span), 2, 1)

    def coefficients(self, values: Tensor) -> Tensor:
        """(P + N, M), of complete values (N, M)."""
        waves = torch.from_numpy(self._waves)
        cyclic = waves.mT @ values
        rest = scipy.fft.dct((values - waves @ cyclic).numpy(), axis=0, norm="ortho")
        return torch.cat([cyclic, torch.from_numpy(rest)])

    def sums(self, table: Tensor, rows: slice = slice(None)) -> Tensor:
        """(B, ...), of a table with a row for each coefficient, or for those in `rows`."""
        sums = table.new_zeros(len(self._used), *table.shape[1:])
        return sums.index_add_(0, torch.from_numpy(self.band)[rows], table)[self._used]

    def each(self, table: Tensor) -> Tensor:
        """The entry of a table (B,) for each coefficient."""
        return table[(self._used.cumsum(0) - 1)[self.band]]


def _split(count: int, peaks: Sequence[float]) -> numpy.ndarray:
    """The band of each cosine. Bands are narrow at the slow end and about each cycle."""
    near = [peak + side * width for peak in peaks for side in (-1, 1) for width in (2, 6, 20)]
    edges = [*numpy.geomspace(1, count, 40), *numpy.linspace(0, count, 16), *near]
    edges_within = numpy.unique(numpy.round(edges).clip(0, count))
    return edges_within.searchsorted(numpy.arange(count), side="right") - 1
