"""Daily profiles of any shape: each station's mean by kind of day and time of day.

Plain means are noisy. So they are split into cosines of the time of day and into the stations'
modes, and each part is kept as far as it stands out from its own noise (a Wiener filter).
"""

from dataclasses import dataclass, replace

import numpy
import scipy.fft
import torch
from torch import Tensor

from torch_stgp.means.timetable import DAY_OFF, WORKDAY, Timetable
from torch_stgp.support.arrays import mean_of

_BLOCKS = 11  # of cosines, and of modes, within which parts share a gain
_HOLIDAY = 0.1  # of a usual day's weight in a profile, since a holiday has ways of its own
_CLEARLY = 25.0  # variances of a reading, by which the other kind must suit an unusual day better
_TELLING = 0.25  # of a usual day's evidence on its kind, which such a day must hold

Array = numpy.ndarray


@dataclass(frozen=True, eq=False)
class Days:
    """A panel folded into `values` (days, slots, M), at the days and slots that have a reading."""

    numbers: Array
    slots: Array
    values: Array

    @classmethod
    def of(cls, days: Tensor, slots: Tensor, values: Array) -> "Days":
        """From the day and the slot of each row. Rows that share both give their mean."""
        rows = ~numpy.isnan(values).all(1)
        (numbers, day), (used, slot) = (
            numpy.unique(each.cpu().numpy()[rows], return_inverse=True) for each in (days, slots)
        )
        table, cells = torch.from_numpy(values[rows]), torch.from_numpy(day * len(used) + slot)
        sums, counts = (
            table.new_zeros(len(numbers) * len(used), table.shape[1]).index_add_(0, cells, each)
            for each in (table.nan_to_num(0.0), (~table.isnan()).double())
        )
        return cls(numbers, used, (sums / counts).numpy().reshape(len(numbers), len(used), -1))

    def at(self, days: Array | slice) -> "Days":
        return replace(self, numbers=self.numbers[days], values=self.values[days])

    def detrended(self, usual: Array | None = None) -> "Days":
        """Less a moving week's mean departure from what is `usual`, or from the slots' means."""
        departures = self.values - (mean_of(self.values, 0) if usual is None else usual)
        first, after = (self.numbers.searchsorted(self.numbers + shift) for shift in (-3, 4))
        sums, counts = (
            numpy.pad(each.sum(1).cumsum(0), [(1, 0), (0, 0)])
            for each in (numpy.nan_to_num(departures), ~numpy.isnan(departures))
        )
        trend = (sums[after] - sums[first]) / (counts[after] - counts[first]).clip(1)
        return replace(self, values=self.values - trend[:, None])


def fit_profiles(timetable: Timetable, days: Days) -> Array:
    """(kinds, slots, M), from detrended `days`. Slots without a reading are interpolated."""
    values, seen = numpy.nan_to_num(days.values), ~numpy.isnan(days.values)
    kinds = timetable.kinds_of(torch.from_numpy(days.numbers)).numpy()
    is_off = numpy.array([False, True, *timetable.off.tolist()])[: timetable.kinds]
    flat, off = values.reshape(-1, values.shape[2]), is_off[kinds][:, None, None]
    modes = numpy.linalg.eigh(flat.T @ flat)[1][:, ::-1].copy()

    trust = numpy.where(numpy.isin(days.numbers, timetable.exceptions), _HOLIDAY, 1.0)[
        :, None, None
    ]

    def weights(cells: Array, chosen: Array | slice = slice(None)) -> Array:
        """Of the `cells` of the `chosen` days, in their mean over those."""
        shares = cells[chosen] * trust[chosen]
        return shares / shares.sum(0).clip(1e-300)

    def shrunk(means: Array, errors: Array) -> Array:
        """`errors` are each day's part in those of the `means`."""
        parts, noise = (scipy.fft.dct(t @ modes, axis=-2, norm="ortho") for t in (means, errors))
        gains = 1 - _block_sums((noise**2).sum(0)) / _block_sums(parts**2).clip(1e-300)
        return scipy.fft.idct(parts * gains.clip(0), axis=0, norm="ortho") @ modes.T

    work, rest = weights(seen & ~off), weights(seen & off)
    own = numpy.where(off, (rest * values).sum(0), (work * values).sum(0))
    residuals = seen * (values - own) / numpy.sqrt(1 - (work + rest).clip(max=0.5))
    contrast, share = numpy.zeros_like(values[0]), off.mean()
    if off.any():
        signed = (rest - work) * (rest.any(0) & work.any(0))
        contrast = shrunk((signed * values).sum(0), signed * residuals)

    even = weights(seen)
    overall = (even * (values - (off - share) * contrast)).sum(0)
    overall = shrunk(_completed(overall, seen.sum(0) > 1), even * residuals)
    table = overall + (is_off - share)[:, None, None] * contrast
    for kind in range(DAY_OFF + 1, timetable.kinds):
        chosen = kinds == kind
        own_weights = weights(seen, chosen) * (seen[chosen].sum(0) > 1)
        errors = own_weights * (values[chosen] - table[kind])
        table[kind] += shrunk(errors.sum(0), errors)
    return _round_the_clock(table, days.slots, timetable.slots)


def _block_sums(table: Array) -> Array:
    """In each entry, the sum of its block. Blocks grow from the first row and column on."""
    for axis, size in enumerate(table.shape):
        edges = numpy.unique(numpy.geomspace(1, size + 1, _BLOCKS + 1).round().astype(int)) - 1
        table = numpy.add.reduceat(table, edges[:-1], axis).repeat(numpy.diff(edges), axis)
    return table


def _completed(means: Array, sure: Array) -> Array:
    """Where `means` (S, M) are not `sure`, a station follows the others, at its own distance."""
    common = mean_of(numpy.where(sure, means, numpy.nan), 1)
    means, slots = means.copy(), numpy.arange(len(means))
    for station in numpy.flatnonzero(~sure.all(0)):
        known = sure[:, station]
        own = (means[:, station] - common)[known]
        means[:, station] = common + (numpy.interp(slots, slots[known], own) if len(own) else 0)
    return means


def _round_the_clock(table: Array, used: Array, slots: int) -> Array:
    """(K, slots, M), from a `table` at the `used` ones."""
    ends = numpy.append(used, used[0] + slots)
    wanted = (numpy.arange(slots) - used[0]) % slots + used[0]
    position = numpy.interp(wanted, ends, numpy.arange(len(ends)))
    before, share = position.astype(int), (position % 1)[:, None]
    return (1 - share) * table[:, before] + share * table[:, (before + 1) % len(used)]


def unusual_days(timetable: Timetable, table: Array, days: Days) -> Tensor:
    """The workdays that look like days off under the profiles in `table`, and the reverse."""
    kinds = timetable.kinds_of(torch.from_numpy(days.numbers)).numpy()
    table, off = table[:, days.slots], timetable.off.numpy()[days.numbers % 7]
    departures = days.detrended(table[kinds]).values - table[kinds]
    towards = numpy.where(off, -1, 1)[:, None, None] * (table[DAY_OFF] - table[WORKDAY])
    gains = numpy.nansum(departures**2 - (departures - towards) ** 2, (1, 2))
    clear = gains > _CLEARLY * mean_of(departures**2, (0, 1, 2))
    telling = (towards**2 * ~numpy.isnan(departures)).sum((1, 2))  # little, for a night alone
    clear &= telling >= _TELLING * numpy.median(telling)
    return torch.from_numpy(numpy.setdiff1d(days.numbers[clear], timetable.exceptions))
