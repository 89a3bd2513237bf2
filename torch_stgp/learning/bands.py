"""A complete panel's power in a hundred or so bands of time, and what a kernel expects there.

The level and each cycle are bands of their own, so that they leak into no other. What they leave is
split by a cosine transform. The expected power is that of these very projections of a finite
series, and not the kernel's spectrum, so short series and long memories bring no bias.
"""

from collections.abc import Sequence

import numpy
import scipy.fft
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torch_stgp.learning.climate import regressors

_EXAMPLES = 8  # of a band's cosines, which stand for all
_NEAR = 128  # lags that each count by themselves
_NODES = 20  # in each doubling beyond them, between which a decay is interpolated to round-off


class Bands:
    """Of N `times` that lie whole steps apart. Times without a row are simply left out.

    Attributes:
        band: (P + N,) the band of each coefficient.
        cyclic: P, the coefficients of the level and the cycles, which come first.
        sizes: (B,) the degrees of freedom in each band.
        lags: (L,) those at which a kernel is needed: every near one, and a few beyond.
    """

    def __init__(self, times: Tensor, cycles: Sequence[float]) -> None:
        count, step = len(times), times.diff().min().item()
        self._ticks = ((times - times[0]) / step).round().long().numpy()
        self._step, self._span = step, self._ticks[-1] + 1
        ticks, self._interpolations = _telling_lags(self._span)
        self.lags = step * torch.from_numpy(ticks)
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
        self._windows = numpy.stack(windows, 1)
        self._weights: dict[tuple[float | None, ...], Tensor] = {}

    def variances(self, decays: Tensor, cycles: Sequence[float | None]) -> Tensor:
        """(..., J, B): what each band expects of J kernels.

        Each is a smooth decay, whose values at the `lags` are (..., J, L), times a cosine if it has
        one of the `cycles`.
        """
        if (key := tuple(cycles)) not in self._weights:
            distinct = {cycle: self._weights_with(cycle) for cycle in set(key)}
            self._weights[key] = torch.stack([distinct[cycle] for cycle in key])
        return (decays[..., None, :] @ self._weights[key])[..., 0, :]

    def _weights_with(self, cycle: float | None) -> Tensor:
        """(L, B): those of a decay at the `lags`."""
        angles = numpy.arange(self._span) * (2 * numpy.pi * self._step / cycle if cycle else 0.0)
        ends = numpy.cumsum([len(each) for each in self._interpolations])
        parts = numpy.split(self._windows * numpy.cos(angles)[:, None], ends[:-1])
        pairs = zip(self._interpolations, parts, strict=True)
        return torch.from_numpy(numpy.vstack([each.T @ part for each, part in pairs]))

    def _window(self, band: int) -> numpy.ndarray:
        members, count = numpy.flatnonzero(self.band == band), len(self._waves)
        if members[0] < self.cyclic:
            vectors = self._waves.T[members]
        else:
            picks = numpy.unique((numpy.arange(_EXAMPLES) + 0.5) * len(members) // _EXAMPLES)
            orders = members[picks.astype(int)] - self.cyclic
            phases = numpy.pi / count * numpy.outer(orders, numpy.arange(count) + 0.5)
            vectors = torch.from_numpy(phases).cos().numpy()
            vectors -= vectors @ self._waves @ self._waves.T
        span = self._span
        series = numpy.zeros((len(vectors), scipy.fft.next_fast_len(2 * span, real=True)))
        series[:, self._ticks] = vectors
        spectra = scipy.fft.rfft(series)
        power = (spectra.real**2 + spectra.imag**2).sum(0)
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


def _telling_lags(span: int) -> tuple[numpy.ndarray, list[numpy.ndarray]]:
    """Lags in steps, and for each stretch of all `span` lags the matrix that interpolates it."""
    first = span if span < 2 * _NEAR else _NEAR
    lags, matrices = [numpy.arange(float(first))], [numpy.eye(first)]
    nodes = chebyshev.chebpts1(_NODES)
    to_series = numpy.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    while first < span:
        points = 2 * numpy.arange(first, min(2 * first, span)) / first - 3
        lags.append((nodes + 3) * first / 2)
        matrices.append(chebyshev.chebvander(points, _NODES - 1) @ to_series)
        first *= 2
    return numpy.concatenate(lags), matrices


def _split(count: int, peaks: Sequence[float]) -> numpy.ndarray:
    """The band of each cosine. Bands are narrow at the slow end and about each cycle."""
    near = [peak + side * width for peak in peaks for side in (-1, 1) for width in (2, 6, 20)]
    edges = [*numpy.geomspace(1, count, 40), *numpy.linspace(0, count, 16), *near]
    edges_within = numpy.unique(numpy.round(edges).clip(0, count))
    return edges_within.searchsorted(numpy.arange(count), side="right") - 1
