"""Steady and local variances for the gaps of images, from a few draws of a stationary model."""

from functools import cache

import numpy
from scipy import ndimage

from torch_stgp.learning.grids.ground import carried
from torch_stgp.learning.grids.stack import Stack

_RADIUS = 4.0  # cells, over which sampled variances are averaged
_SCATTER = 0.1  # the squared relative scatter of true variances among cells that are alike
_INSIDE = 15  # cells from a gap, beyond which it adds nothing to a variance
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
    waits = stack.from_frame(_rows_to_a_value(stack.to_frame(missing, True)))[missing]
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


def pooled_between(variances: Array, times: Array, stack: Stack) -> Array:
    """Of `variances` (n, R, C) at `times` without an image, in a field that moves.

    Cells have about the same if they lie equally deep in what the image before did not show, once
    that has moved here, and likewise for the image after.
    """
    known, missing = stack.times.numpy(), stack.padded(stack.missing, True)
    (rows, columns), result = stack.layout.shape, numpy.empty_like(variances)
    depths_in = cache(lambda image: _depths_on_torus(missing[image]).clip(-_INSIDE))
    for k, (time, after) in enumerate(zip(times, known.searchsorted(times), strict=True)):
        keys = numpy.zeros((rows, columns), int)
        for near in range(max(after - 1, 0), min(after + 1, len(known))):
            shift = (time - known[near]) * (stack.velocity / stack.steps)
            depths = numpy.roll(depths_in(near), shift.round().astype(int), (1, 0))[:rows, :columns]
            rings = numpy.sign(depths) * 2 * numpy.log2(abs(depths) + 1)
            keys = 64 * keys + 32 + rings.astype(int)
        sums = numpy.bincount(keys.ravel(), variances[k].ravel())
        result[k] = (sums / numpy.bincount(keys.ravel()).clip(1))[keys]
    return _blurred(result, 1.0)


def _depths_on_torus(missing: Array) -> Array:
    """The cells from each gap to a value, and minus those from each value to a gap."""
    widths = [side // 2 for side in missing.shape]
    wrapped = numpy.pad(missing, [(width, width) for width in widths], "wrap")
    depths = ndimage.distance_transform_edt(wrapped) - ndimage.distance_transform_edt(~wrapped)
    return depths[widths[0] : -widths[0], widths[1] : -widths[1]]


def _less_their_mean(images: Array) -> Array:
    seen = ~numpy.isnan(images)
    return images - images.sum(0, where=seen) / seen.sum(0, dtype=images.dtype).clip(1)


def _roughness(stack: Stack, images: Array, steady: bool) -> tuple[Array, Array]:
    """Sums of absolute second differences in each cell of the frame, by lag; and their counts.

    What other images would tell of them is no error, and is left out. At rest that is their mean.
    In motion it is the image before, so a wrong velocity shows too.
    """
    shared = stack.velocity is None and len(images) > 2
    if stack.velocity is not None and len(images) > 1:
        above = images if stack.levels is None else images - stack.levels
        images = above - carried(stack.times.numpy(), above, stack.velocity / stack.steps)
        images[0] = images[1]
    elif shared:
        images = images - numpy.nanmean(images) if steady else _less_their_mean(images)
    images = stack.to_frame(images, numpy.nan).astype(numpy.float32)
    sums, counts = numpy.zeros((2, len(_LAGS), *images.shape), numpy.float32)
    for k, lag in enumerate(_LAGS):
        for axis in (1, 2):
            lines, total, count = (each.swapaxes(1, axis) for each in (images, sums[k], counts[k]))
            bends = lines[:, 2 * lag :] - 2 * lines[:, lag:-lag] + lines[:, : -2 * lag]
            bends = abs(_less_their_mean(bends) if shared and steady else bends)
            total[:, lag:-lag] += numpy.nan_to_num(bends)
            count[:, lag:-lag] += ~numpy.isnan(bends)
    return sums, counts.sum(0)


def contrast(stack: Stack, replicate: Array, steady: bool = False) -> Array:
    """(N, R, C): how much more each image and region varies than its `replicate`, squared.

    Regions move with the field. The mean of the images jumps at the edge of every cloud, by as much
    as their levels differ. That helps on real images, but it would differ by chance from tile to
    tile. So a `steady` contrast takes the mean of their second differences, which has no jumps.
    """
    replicate = numpy.where(stack.missing, numpy.nan, replicate)
    (real, counts), (simulated, _) = (
        _roughness(stack, each, steady) for each in (stack.images, replicate)
    )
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
    by_region = (found + prior * overall) / (expected + prior * overall)
    return stack.from_frame(by_image[:, None, None] * by_region) ** 2
