"""Times of day at which nothing ever happens, as to sunshine at night or to a closed shop.

Their readings are known beforehand. They say nothing of the hours around them, so the model takes
them for gaps.
"""

from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor

from torch_stgp.learning import settings
from torch_stgp.means.timetable import Clock
from torch_stgp.model import SpatialTemporalGP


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


def idle_times(
    gp: SpatialTemporalGP, widths_by_slot: list[float], times: numpy.ndarray
) -> numpy.ndarray:
    """(N,): which of the `times` a learnt model takes to be idle."""
    if 0.0 not in widths_by_slot:
        return numpy.zeros(len(times), bool)
    mean: Any = gp.mean
    slots = mean.cells(torch.tensor(times, device=gp.raw_noise.device))[1]
    return numpy.array(widths_by_slot)[slots.cpu().numpy()] == 0
