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
