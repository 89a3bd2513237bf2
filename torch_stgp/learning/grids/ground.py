"""What stands still beneath a moving field, such as terrain or a radar's clutter.

A cell's mean over time would hold a streak of all that has passed over it. So the levels are fitted
by generalised least squares: what they leave should follow from the image before, moved along.
"""

import numpy
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg

from torch_stgp.learning.baselines import coarse_to_fine
from torch_stgp.learning.grids.matching import like_lags

# The correlation of the moving part from one image to the next, in its detail and in its large
# patterns. The levels are unbiased whatever the true ones are.
_IN_DETAIL, _IN_LARGE = 0.9, 0.995
_LARGE = 4.0  # cells: the radius of the blur that parts the two
_WHOLE = 1 - 1e-6  # the weight of known cells in an interpolation that has all that it needs

Array = numpy.ndarray


def shift_matrix(shape: tuple[int, ...], shift: Array) -> sparse.csr_array:
    """(R C, R C): it moves an image by a `shift` in columns and rows, by linear interpolation."""

    def along(size: int, cells: float) -> sparse.csr_array:
        distances = abs(numpy.arange(1 - size, size) + cells)
        near = numpy.flatnonzero(distances < 1)
        if not len(near):
            return sparse.csr_array((size, size))
        return sparse.diags_array(1 - distances[near], offsets=near + 1 - size, shape=(size, size))

    return sparse.kron(along(shape[0], shift[1]), along(shape[1], shift[0]), "csr")


def carried(times: Array, images: Array, velocity: Array) -> Array:
    """(N, R, C): at each time the image before, moved along. It is NaN where that is not known."""
    result = numpy.full(images.shape, numpy.nan)
    for k, lag in enumerate(numpy.diff(times)):
        shift = lag * velocity[::-1]
        result[k + 1] = ndimage.shift(images[k], shift, order=1, cval=numpy.nan)
    return result


def levels_beneath(times: Array, images: Array, velocity: Array) -> Array:
    """(R, C), linear in `images` (N, R, C). Cells that never have a value are interpolated."""
    fine, coarse = (_levels(times, images, velocity, each) for each in (_IN_DETAIL, _IN_LARGE))
    return fine + ndimage.gaussian_filter(coarse - fine, _LARGE)


def _levels(times: Array, images: Array, velocity: Array, correlation: float) -> Array:
    seen, shape = ~numpy.isnan(images).reshape(len(images), -1), images.shape[1:]
    means = numpy.nansum(images, 0).ravel() / seen.sum(0).clip(1)
    rest = numpy.where(seen, images.reshape(seen.shape) - means, 0.0)

    # The normal equations, for the levels less the means. A value counts by its difference from
    # the moved image before, or where that is not known by itself.
    alone, matrix, pull = seen.copy(), sparse.csr_array((len(means),) * 2), numpy.zeros(len(means))
    for lag, earlier in like_lags(numpy.diff(times)):
        later, shift = earlier + 1, shift_matrix(shape, lag * velocity)
        paired = seen[later] & (seen[earlier] @ shift.T > _WHOLE)
        step = sparse.eye_array(len(means)) - correlation * shift
        changes = (rest[later] - correlation * rest[earlier] @ shift.T) * paired
        matrix += step.T @ sparse.diags_array(paired.sum(0) / (1 - correlation**2)) @ step
        pull += changes.sum(0) @ step / (1 - correlation**2)
        alone[later] = seen[later] & ~paired
    never = ~seen.any(0)
    matrix += sparse.diags_array(alone.sum(0) + 1.0 * never)
    pull += (rest * alone).sum(0)
    found = cg(matrix, pull, rtol=1e-6, M=sparse.diags_array(1 / matrix.diagonal()))[0]
    return coarse_to_fine(numpy.where(never, numpy.nan, means + found).reshape(1, *shape))[0]


def unseen_variances(levels: Array, never: Array) -> Array:
    """(R, C): of interpolated `levels`, in the cells that `never` have a value.

    It is the mean squared difference of known levels that lie as far apart as the cell lies from
    the nearest of them.
    """
    known, lags, squares = numpy.where(never, numpy.nan, levels), [0], [0.0]
    for lag in (2**power for power in range(int(numpy.log2(max(levels.shape))))):
        steps = [(each[lag:] - each[:-lag]).ravel() for each in (known, known.T)]
        if len(found := (every := numpy.concatenate(steps))[~numpy.isnan(every)]):
            lags.append(lag)
            squares.append(max(squares[-1], (found**2).mean()))
    return numpy.interp(ndimage.distance_transform_edt(never), lags, squares)
