"""Small made-up images with clouds."""

import numpy
import xarray
from scipy import ndimage

from torch_stgp.learning.hiding import clouds


def field(random, shape, reach=6.0):
    """Smooth, with a variance of one, and joined round at its edges."""
    waves = numpy.hypot(numpy.fft.fftfreq(shape[0])[:, None], numpy.fft.rfftfreq(shape[1]))
    white = numpy.fft.rfft2(random.standard_normal(shape))
    image = numpy.fft.irfft2(white / (1 + (6.28 * reach * waves) ** 2), shape)
    return image / image.std()


def images(count=6, shape=(24, 30), seed=0):
    """The truth, and where 30% of it is hidden."""
    random = numpy.random.default_rng(seed)
    ground, weather, stack = field(random, shape), field(random, shape), []
    for _ in range(count):
        weather = 0.7 * weather + 0.7 * field(random, shape)
        stack.append(280 + ground + 0.5 * weather + 0.02 * random.standard_normal(shape))
    coords = {
        "time": xarray.date_range("2020-06-01", periods=count),
        "lat": 40 - 0.1 * numpy.arange(shape[0]),
        "lon": -1 + 0.125 * numpy.arange(shape[1]),
    }
    truth = xarray.DataArray(numpy.array(stack), coords, name="warmth")
    return truth, clouds(truth.shape, 0.3, random)


def drifting(velocity=(1.3, -0.6), count=12, shape=(28, 36), memory=0.97, seed=0, joined=False):
    """Weather that crosses the grid by so many columns and rows a day, and never comes back.

    If the grid is `joined`, it comes round in x. `count` may also be the days themselves.
    """
    random = numpy.random.default_rng(seed)
    days = numpy.arange(count) if numpy.isscalar(count) else numpy.array(count)
    size = [
        side + 20 + int(abs(v) * days[-1]) for side, v in zip(shape, velocity[::-1], strict=True)
    ]
    size[1] = shape[1] if joined else size[1]
    weather, stack = field(random, size, 2.0), []
    for day, step in zip(days, numpy.diff(days, prepend=0), strict=True):
        kept = memory**step
        weather = kept * weather + (1 - kept**2) ** 0.5 * field(random, size, 2.0)
        moved = ndimage.shift(weather, day * numpy.array(velocity[::-1]), mode="grid-wrap")
        stack.append(moved[: shape[0], : shape[1]] + 0.03 * random.standard_normal(shape))
    coords = {
        "time": numpy.datetime64("2020-06-01", "ns") + days * numpy.timedelta64(1, "D"),
        "y": ("y", 5.0 * numpy.arange(shape[0]), {"units": "km"}),
        "x": ("x", 2.0 * numpy.arange(shape[1]), {"units": "km"}),
    }
    return xarray.DataArray(numpy.array(stack), coords, ("time", "y", "x"), name="haze")
