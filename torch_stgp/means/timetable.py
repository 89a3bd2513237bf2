"""Where a time falls on the local clock: its day, the kind of that day, and its time of day."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_stgp.kernels.stations import KeepsDigits

WORKDAY, DAY_OFF = 0, 1  # kinds of day. From 2 on, each weekday may be a kind of its own
_MOST_SLOTS = 1440
_SLACK = 1e-3  # of a slot: a time so little before its start was meant to be at it


class Clock(NamedTuple):
    """The local time is a time plus its offset. It is 0 at the start of a Monday.

    Attributes:
        day: The length of a day, or of any cycle that takes its place.
        slots: The equal parts of a day, which as a rule are the data's steps.
        changes: (C,): the rising times at which the offset changes, as for daylight saving.
        offsets: (C + 1,): before, between and after them.
    """

    day: float
    slots: int
    changes: Tensor
    offsets: Tensor

    def read(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The number of each time's day, and the slot in which the time falls."""
        times, slots = times.double().contiguous(), self.slots
        slack = _SLACK * self.day / slots
        local = times + self.offsets[torch.searchsorted(self.changes, times + slack)] + slack
        counted = (local * (slots / self.day)).floor().long()
        return counted // slots, counted % slots


def slots_in(day: float, step: float) -> int:
    """0 if a step is longer than the day."""
    return min(_MOST_SLOTS, int(day / step + 1e-6))


def cycle_clock(periods: Sequence[float], step: float, start: float = 0.0) -> Clock | None:
    """With the shortest of the `periods` that is a whole number of steps as its day, if any is.

    Its times count from `start`, and its days from 0.
    """
    whole = [
        each for each in periods if math.isclose(each / step, round(each / step), rel_tol=1e-6)
    ]
    offsets = torch.tensor([start], dtype=torch.float64)
    return Clock(min(whole), slots_in(min(whole), step), offsets[:0], offsets) if whole else None


class Timetable(KeepsDigits, nn.Module):
    """A `Clock` whose days have kinds.

    Attributes:
        week: (7,): the kind of each weekday, from Monday.
        off: (7,): whether it is a day off.
        span: (2,): the first and the last day among which the `exceptions` were sought.
        exceptions: (E,): the days that are unlike their weekday. Such a workday is a holiday.
    """

    day: Tensor
    changes: Tensor
    offsets: Tensor
    week: Tensor
    off: Tensor
    span: Tensor
    exceptions: Tensor

    def __init__(
        self, clock: Clock, week: Tensor, off: Tensor, span: Tensor, exceptions: Tensor
    ) -> None:
        super().__init__()
        self.slots = clock.slots
        tables = {
            "day": clock.offsets.new_tensor(clock.day),
            "changes": clock.changes,
            "offsets": clock.offsets,
        }
        tables |= {"week": week, "off": off, "span": span, "exceptions": exceptions}
        for name, table in tables.items():
            self.register_buffer(name, table.clone())

    @property
    def clock(self) -> Clock:
        return Clock(self.day.item(), self.slots, self.changes, self.offsets)

    @property
    def kinds(self) -> int:
        return 1 + int(self.week.max())

    def kinds_of(self, days: Tensor) -> Tensor:
        other = torch.where(self.off[days % 7], WORKDAY, DAY_OFF)
        return torch.where(torch.isin(days, self.exceptions), other, self.week[days % 7])

    def with_exceptions(self, days: Tensor) -> "Timetable":
        exceptions = torch.cat([self.exceptions, days.to(self.exceptions)]).unique()
        return Timetable(self.clock, self.week, self.off, self.span, exceptions)

    def forward(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The kind of day and the slot of each time."""
        days, slots = self.clock.read(times)
        return self.kinds_of(days), slots
