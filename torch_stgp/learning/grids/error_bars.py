"""Steady and local variances for the gaps of images, from a few draws of a stationary model."""

import numpy
from scipy import ndimage

from torch_stgp.learning.grids.stack import Stack

_RADIUS = 4.0  # cells, over which sampled variances are averaged
_SCATTER = 0.1  # the squared relative scatter of true variances among cells that are alike
_LAGS = (1, 2, 4, 8)  # cells
_REGION = 10.0  # cells, over which the contrast is taken to hold
_TRUSTED = 200.0  # values, from which a contrast counts by half

Array = numpy.ndarray


def _blurred(images: Array, radius: float) -> Array:
    return ndimage.gaussian_filter(images, radius, axes=(-2, -1), truncate=3.0)


def _rows_to_a_value(missing: Array) -> Array:
    """At each cell's own place. It is at least N where there is none."""
    rows, far = numpy.arange(len(missing), dtype=numpy.int32)[:, None, None], 2 * len(missing)
    before = rows - numpy.maximum.accumulate(numpy.where(missing, -far, rows))
    after = numpy.minimum.accumulate(numpy.where(missing, far, rows)[::-1])[::-1] - rows
    return numpy.minimum(numpy.minimum(before, after), len(missing))


def pooled(variances: Array, stack: Stack, samples: int) -> Array:
    """Of `variances` (N, R, C), each from so many `samples`.

    Cells that lie equally far from a value, in space and in time, have about the same. So each gap
    gets their mean, times what its image and its neighbourhood show beyond chance.
    """
    missing = stack.missing
    depths = numpy.stack([ndimage.distance_transform_edt(image) for image in missing])[missing]
    waits = _rows_to_a_value(missing)[missing]
    waits = numpy.where(waits == len(missing), 7, numpy.log2(waits).clip(0, 6).astype(int))
    keys = 8 * (3 * numpy.log2(depths)).astype(int) + waits
    own, image = variances[missing].clip(1e-300), missing.nonzero()[0]
    usual = (numpy.bincount(keys, own) / numpy.bincount(keys).clip(1))[keys]

    def trust(patches: Array) -> Array:
        return _SCATTER / (_SCATTER + 2 / (samples * patches))

    # A draw's errors hang together over about a cell's depth, so deep cells are few patches.
    shares = depths**-2.0 / 4
    patches = numpy.bincount(image, shares).clip(1e-9)
    usual *= (1 + trust(patches) * (numpy.bincount(image, shares * own / usual) / patches - 1))[
        image
    ]
    ratios = numpy.zeros(missing.shape, numpy.float32)
    ratios[missing] = own / usual
    cover = _blurred(missing.astype(numpy.float32), _RADIUS)[missing]
    local = _blurred(ratios, _RADIUS)[missing] / cover
    patches = (4 * numpy.pi * _RADIUS**2 * cover * shares).clip(1)
    result = variances.copy()
    result[missing] = usual * (1 + trust(patches) * (local - 1))
    return result


def _roughness(images: Array) -> tuple[Array, Array]:
    """Sums of absolute second differences in each cell, for each lag, and their counts."""
    if len(images) > 2:  # what all images share is no error
        seen = ~numpy.isnan(images)
        images = images - images.sum(0, where=seen) / seen.sum(0).clip(1)
    images = images.astype(numpy.float32)
    sums, counts = numpy.zeros((2, len(_LAGS), *images.shape), numpy.float32)
    for k, lag in enumerate(_LAGS):
        for axis in (1, 2):
            lines, total, count = (each.swapaxes(1, axis) for each in (images, sums[k], counts[k]))
            bends = abs(lines[:, 2 * lag :] - 2 * lines[:, lag:-lag] + lines[:, : -2 * lag])
            total[:, lag:-lag] += numpy.nan_to_num(bends)
            count[:, lag:-lag] += ~numpy.isnan(bends)
    return sums, counts.sum(0)


def contrast(stack: Stack, replicate: Array) -> Array:
    """(N, R, C): how much more each image and region varies than its `replicate`, squared."""
    real, counts = _roughness(stack.images)
    simulated = _roughness(numpy.where(stack.missing, numpy.nan, replicate))[0]
    weights = (1 / simulated.sum((1, 2, 3), dtype=float).clip(1e-30)).astype(numpy.float32)
    real, simulated = (numpy.tensordot(weights, each, 1) for each in (real, simulated))
    if not (real.any() and simulated.any()):
        return numpy.ones(replicate.shape)
    prior = _TRUSTED * 2 * len(_LAGS) * simulated.sum(dtype=float) / counts.sum(dtype=float)
    overall = real.sum(dtype=float) / simulated.sum(dtype=float)
    by_image = (real.sum((1, 2)) + prior * overall) / (simulated.sum((1, 2)) + prior)
    found, expected = (
        _blurred(each, _REGION) * 4 * numpy.pi * _REGION**2
        for each in (real.sum(0), numpy.tensordot(by_image, simulated, 1))
    )
    return (by_image[:, None, None] * (found + prior * overall) / (expected + prior * overall)) ** 2
