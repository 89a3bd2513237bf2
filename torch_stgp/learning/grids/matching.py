"""Find the velocity with which images best match those a few steps later."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy
import scipy.fft
import scipy.optimize
from scipy import ndimage

_LAGS = (1, 2, 4)  # images. The first finds fast motion, and the last slow motion
_BLUR = 1.0  # cells, over which noise is averaged before slopes are taken
_LEAST_OVERLAP = 0.3  # of two images, below which they may match by chance
_PERFECT = 1.02  # in place of a squared correlation of 1, which would have an infinite score

Array = numpy.ndarray


class _Surface(NamedTuple):
    """Of all pairs of images that lie `lag` apart in time: their correlation for each shift."""

    lag: float
    cells: float  # that the pairs have in common
    spline: Array  # its coefficients, with the shift of zero in the middle


def like_lags(lags: Array) -> Iterator[tuple[float, Array]]:
    """Groups of `lags` that agree to half a percent: the mean of each, and its positions."""
    kinds = (numpy.log(lags) * 200).round()
    for kind in numpy.unique(kinds):
        yield lags[kinds == kind].mean(), numpy.flatnonzero(kinds == kind)


class Matches:
    """Of `images` (N, R, C) with NaN in their gaps. Velocities are in columns and rows.

    It compares slopes, since the largest patterns say least about where they are.
    """

    def __init__(self, times: Array, images: Array) -> None:
        self._reach = numpy.array(images.shape[1:]) // 2
        self._shape = [scipy.fft.next_fast_len(side + side // 2 + 1) for side in images.shape[1:]]
        slopes, known = _slopes(images)
        spectra = [self._spectra(each) for each in (*slopes, (slopes**2).sum(0), known)]
        pairs = numpy.array([(k, k + lag) for lag in _LAGS for k in range(len(times) - lag)])
        lags = numpy.diff(times[pairs], axis=1)[:, 0]
        surfaces = (self._surface(spectra, pairs[own], lag) for lag, own in like_lags(lags))
        self._surfaces = [each for each in surfaces if each.cells >= 1]
        self._step = float(numpy.median(numpy.diff(times)))

    def _spectra(self, images: Array) -> Array:
        return scipy.fft.rfft2(images.astype(numpy.float32), self._shape)

    def _surface(self, spectra: list[Array], pairs: Array, lag: float) -> _Surface:
        early, late = pairs.T

        def summed(before: Array, after: Array) -> Array:
            sums = scipy.fft.irfft2((before[early].conj() * after[late]).sum(0), self._shape)
            rows, columns = 2 * self._reach + 1
            return numpy.roll(sums, self._reach, (0, 1))[:rows, :columns].astype(float)

        along, across, squares, known = spectra
        counts, products = summed(known, known), summed(along, along) + summed(across, across)
        sizes = summed(squares, known).clip(0) * summed(known, squares).clip(0)
        enough = (counts > _LEAST_OVERLAP * counts.max()) & (sizes > 1e-6 * sizes.max())
        correlations = numpy.divide(products, sizes**0.5, out=0 * sizes, where=enough)
        return _Surface(lag, counts.max(), ndimage.spline_filter(correlations))

    def score(self, velocity: Array) -> Array:
        """(...), for a `velocity` (2, ...): -log of the variance that an earlier image leaves."""
        points = numpy.reshape(velocity, (2, -1))[::-1]
        total = numpy.zeros(points.shape[1])
        for lag, cells, spline in self._surfaces:
            shifts = lag * points + self._reach[:, None]
            correlations = ndimage.map_coordinates(spline, shifts, prefilter=False).clip(0, 1)
            total -= cells * numpy.log1p(-(correlations**2) / _PERFECT)
        cells = max(sum(each.cells for each in self._surfaces), 1.0)
        return total.reshape(numpy.shape(velocity)[1:]) / cells

    def best(self) -> Array:
        """(2,): the best of all whole shifts in a step, and then of those around it."""
        lines = (numpy.arange(-reach, reach + 1) for reach in self._reach[::-1])
        shifts = numpy.reshape(numpy.meshgrid(*lines), (2, -1))
        shifts = shifts[:, (shifts**2).sum(0).argsort()]  # of equal scores the slowest wins
        start = shifts[:, self.score(shifts / self._step).argmax()]
        fine = numpy.linspace(-0.75, 0.75, 7)
        shifts = start[:, None] + numpy.reshape(numpy.meshgrid(fine, fine), (2, -1))
        start = shifts[:, self.score(shifts / self._step).argmax()]
        found = scipy.optimize.minimize(
            lambda shift: -self.score(shift / self._step),
            start,
            method="Nelder-Mead",
            options={"initial_simplex": start + 0.1 * numpy.eye(3, 2), "xatol": 2e-3, "fatol": 1},
        )
        return found.x / self._step


def _slopes(images: Array) -> tuple[Array, Array]:
    """(2, N, R - 2, C - 2), with zeros where they are not known, and where they are."""
    seen = ~numpy.isnan(images)
    centred = numpy.where(seen, images - numpy.nanmean(images), 0.0)
    sums, cover = (
        ndimage.gaussian_filter(each.astype(numpy.float32), _BLUR, axes=(1, 2), mode="constant")
        for each in (centred / max(abs(centred).max(), 1e-300), seen)
    )
    blurred = numpy.divide(sums, cover, out=numpy.full_like(sums, numpy.nan), where=cover > 0.3)
    inner = slice(1, -1)
    slopes = numpy.stack(
        [
            blurred[:, inner, 2:] - blurred[:, inner, :-2],
            blurred[:, 2:, inner] - blurred[:, :-2, inner],
        ]
    )
    known = ~numpy.isnan(slopes).any(0)
    slopes = numpy.where(known, slopes, 0.0)
    # A plane is the same wherever it is moved to.
    means = slopes.sum((2, 3), keepdims=True) / known.sum((1, 2), keepdims=True).clip(1)
    return (slopes - means) * known, known
