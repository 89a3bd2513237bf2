"""Times of day at which nothing ever happens, as to sunshine at night or to a closed shop.

Their readings are known beforehand. They say nothing of the hours around them, so the model takes
them for gaps.
"""

from typing import NamedTuple

import numpy
from torch import Tensor

from torch_stgp.learning import settings
from torch_stgp.means.timetable import Clock


class Idle(NamedTuple):
    slots: Tensor  # (S,): whether each is idle
    value: float  # of every reading in those


def idle_slots(clock: Clock, times: Tensor, values: Tensor) -> Idle | None:
    """Those in which, day after day, every reading is the least of all.

    Rare events such as rain leave such slots by chance. So other slots must be busy on most days.
    """
    least, slots = float(numpy.nanmin(values.numpy())), clock.read(times)[1]
    rows, busy = (
        slots[each.any(1)].bincount(minlength=clock.slots)
        for each in (~values.isnan(), values > least)
    )
    idle = (busy == 0) & (rows >= settings.IDLE_DAYS)
    regular = (busy >= settings.BUSY_SHARE * rows) & (rows >= settings.IDLE_DAYS)
    return Idle(idle, least) if idle.any() and regular.sum() > 1 else None
