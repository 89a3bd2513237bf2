"""Small made-up images with clouds."""

import numpy
import xarray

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
