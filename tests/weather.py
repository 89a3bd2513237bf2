"""Made-up daily panels, each with one trait that the default model should find."""

from dataclasses import replace

import numpy
import pandas
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from torch_stgp.data import Panel


def panel(days=200, count=24, *, smooth=False, stretch=1.0, elevated=False, seed=0):
    """A field with a variance of one. It reaches `stretch` times as far eastwards as northwards."""
    random = numpy.random.default_rng(seed)
    places = 3 * random.random((count, 2))
    distances = cdist(*[places / [2 * stretch, 2]] * 2)
    shape = (
        numpy.exp(-(distances**2)) + 1e-4 * numpy.eye(count) if smooth else numpy.exp(-distances)
    )
    shocks = random.normal(size=(days, count)) @ numpy.linalg.cholesky(shape).T
    heights = 2000 * random.random(count) if elevated else None
    return Panel(
        times=pandas.date_range("2020-01-01", periods=days),
        stations=numpy.arange(count),
        coordinates=places,
        elevations=heights,
        values=lfilter([0.8], [1, -0.6], shocks, axis=0) - (0.006 * heights if elevated else 0),
    )


def with_gaps(whole, share=0.1, seed=1):
    """The panel without runs of four rows, and where those are."""
    rows, columns = whole.values.shape
    hidden = (numpy.random.default_rng(seed).random((rows // 4, columns)) < share).repeat(4, 0)
    return replace(whole, values=numpy.where(hidden, numpy.nan, whole.values)), hidden


def instruments(days=240, count=14):
    """Three quantities at the same stations. The haze follows the dust, and the noise does not."""
    dust, random = panel(days, count), numpy.random.default_rng(7)
    places = dust.coordinates
    root = numpy.linalg.cholesky(numpy.exp(-cdist(places, places) / 2))
    own = lfilter([0.8], [1, -0.6], random.normal(size=(2, days, count)) @ root.T, axis=1)
    fields = {"dust": dust.values, "haze": 5 * own[0] - 20 * dust.values, "noise": own[1]}
    return {name: replace(dust, values=each, geographic=False) for name, each in fields.items()}
