"""What a reader finds in a file: in any order, possibly repeated, and not yet checked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy
import pandas

from torch_stgp.data.places import Places
from torch_stgp.data.readings import Quantity

FILE_NAMES, NO_TIME = "the names of the files", "nowhere"  # where times may come from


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
    files: numpy.ndarray | None = None  # the name of the file of each time, if there are several

    def rows(self, kept: numpy.ndarray) -> "Block":
        files = None if self.files is None else self.files[kept]
        return self._replace(times=self.times[kept], values=self.values[kept], files=files)

    def records(self) -> Records:
        """A time with no value keeps one empty reading, so that it stays a time of the panel."""
        present = ~numpy.isnan(self.values)
        present[:, 0] |= ~present.any(1)
        rows, columns = present.nonzero()

        def difference(one: int, other: int) -> tuple[str, str] | None:
            times_from = self.quantity.origin.roles.get("Times from")
            if self.files is None:
                return None
            first, second = self.files[rows[[one, other]]]
            if first == second and times_from not in (FILE_NAMES, NO_TIME):
                return None
            return in_two_files(first, second, times_from)

        values = self.values[present]
        return Records(self.times, rows, self.places, columns, values, self.quantity, difference)


def in_two_files(one: str, other: str, times_from: str | None) -> tuple[str, str]:
    """What to do about two values for one cell, as `Records.difference` says it."""
    advice = "Leave one file out, or average them with `duplicates='mean'`."
    if times_from in (FILE_NAMES, NO_TIME):
        advice = (
            "Their names must tell their times apart. If they do, spell out how with "
            "`date_format`, as in %d%m%Y or %Y%j_%H."
        )
    return "", f"They are in {one} and {other}. {advice}"


Part = Records | Block
