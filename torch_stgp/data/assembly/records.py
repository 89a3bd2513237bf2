"""What a reader finds in a file: in any order, possibly repeated, and not yet checked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy
import pandas

from torch_stgp.data.places import Places
from torch_stgp.data.readings import Quantity


class NotHeldError(ValueError):
    """A file does not hold the quantity that was asked for. Another may."""


class Records(NamedTuple):
    """Readings k = 0, 1, ..., each at `times[rows[k]]` and station `columns[k]`."""

    times: pandas.Index
    rows: numpy.ndarray
    places: Places
    columns: numpy.ndarray
    values: numpy.ndarray
    quantity: Quantity
    # For two readings of one cell: a column that tells them apart, and what to do about it.
    difference: Callable[[int, int], tuple[str, str] | None] = lambda *_: None


class Block(NamedTuple):
    """Readings (N, M) at all `times` and `places`."""

    times: pandas.Index
    places: Places
    values: numpy.ndarray
    quantity: Quantity

    def records(self) -> Records:
        """A time with no value keeps one empty reading, so that it stays a time of the panel."""
        present = ~numpy.isnan(self.values)
        present[:, 0] |= ~present.any(1)
        rows, columns = present.nonzero()
        return Records(self.times, rows, self.places, columns, self.values[present], self.quantity)


Part = Records | Block
