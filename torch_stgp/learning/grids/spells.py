"""Split a long record of a moving field into spells, in each of which it travels only so far.

A lattice's margin must be as wide as that travel. Else what leaves it would come back.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy

from torch_stgp.learning.grids.stack import Stack

_TRAVEL = 0.5  # sides of the grid, in a spell
_USUAL_IMAGES = 24  # in a spell, even if the field then travels farther
_OVERLAP = 1 / 6  # of a spell, at each end, which is not estimated from it
_NEAREST = 4  # images on each side, which count however long ago they were
_REACH = 1.5  # sides of the grid. An image that has travelled farther says nothing of it

Array = numpy.ndarray


class Spell(NamedTuple):
    asked: Array  # the positions of some of the query's times
    rows: slice  # the images to estimate them from. There may be none


def spells_of(stack: Stack, query: Array) -> Iterator[Spell]:
    """They cover the `query` times. A field at rest has one spell, of all its images."""
    times, crossing = stack.times.numpy(), stack.crossing_time()
    if crossing == math.inf:
        yield Spell(numpy.arange(len(query)), slice(None))
        return
    step = numpy.median(numpy.diff(times)) if len(times) > 1 else 0.0
    reach = _REACH * crossing
    length = max(_TRAVEL * crossing, min(_USUAL_IMAGES * step, reach))

    after = times.searchsorted(query).clip(0, len(times) - 1)
    far = abs(times[[after, (after - 1).clip(0)]] - query).min(0) > reach
    if far.any():
        yield Spell(numpy.flatnonzero(far), slice(0))
    if far.all():
        return
    span, overlap = numpy.ptp(query[~far]), _OVERLAP * length
    count = max(1, math.ceil((span - 2 * overlap) / (length - 2 * overlap)))
    parts = ((query - query[~far].min()) * count / (span or 1.0)).astype(int).clip(max=count - 1)
    for part in numpy.unique(parts[~far]):
        asked = numpy.flatnonzero(~far & (parts == part))
        start, end = query[asked].min(), query[asked].max()
        first, stop = times.searchsorted(start), times.searchsorted(end, "right")
        first = min(
            times.searchsorted(start - overlap),
            max(first - _NEAREST, times.searchsorted(start - reach)),
        )
        stop = max(
            times.searchsorted(end + overlap, "right"),
            min(stop + _NEAREST, times.searchsorted(end + reach, "right")),
        )
        yield Spell(asked, slice(first, stop))
