"""What the stations' own levels and daily profiles assume of a panel."""

from collections.abc import Iterator
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp.data.calendar import HOUR, label, microseconds, wall_clock
from torch_stgp.data.panel import Panel
from torch_stgp.learning.geometry import Choices
from torch_stgp.means.stations import StationMeans
from torch_stgp.means.timetable import Timetable
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.encoding import Encoding
from torch_stgp.support.figures import counted, some_of


def notes_on_means(
    gp: SpatialTemporalGP, choices: Choices, encoding: Encoding, panel: Panel, values: numpy.ndarray
) -> list[str]:
    """`values` are the panel's, as `gp` takes them."""
    if not isinstance(gp.mean, StationMeans):
        return []
    stations: Any = encoding.geometry(panel)
    times, notes = encoding.time.numbers(panel.calendar), []
    if (adapted := stations.adapted(gp, choices, times, values)) is None:
        return []
    if (moved := adapted.moved.numpy()).any():
        notes.append(
            f"The level of {counted(moved.sum(), 'station')} is far from the one that the model "
            f"learnt, and is measured again: {some_of(panel.stations[moved])}."
        )
    if (timetable := adapted.mean.timetable) is not None:
        notes += _notes_on_days(timetable, choices, panel, torch.from_numpy(times))
    return notes


def _notes_on_days(
    timetable: Timetable, choices: Choices, panel: Panel, times: Tensor
) -> Iterator[str]:
    stamps: Any = panel.times
    days, slots = (each.numpy() for each in timetable.clock.read(times))
    daily = panel.calendar.unit == "hour" and timetable.day == 24
    if daily:
        hours = microseconds(wall_clock(stamps)) / HOUR
        ahead = ((slots + 0.5) * 24 / timetable.slots - hours + 12) % 24 - 12
        if (off := abs(ahead) > 12 / timetable.slots + 0.1).any():
            yield (
                "The model's daily profiles follow a clock that differs from that of these times, "
                f"as at {label(stamps[off.argmax()])}. That is right if they are in another zone. "
                "If not, read them with the `timezone` that it was learnt with."
            )
    if (unread := numpy.isin(slots, choices.get("unread_slots", []))).any():
        first = stamps[unread.argmax()]
        example = first.strftime("%H:%M") if daily else label(first)
        yield (
            f"At {len(set(slots[unread])):,} of the {timetable.slots:,} times of day there was "
            f"never a reading to learn from, as at {example}. The estimates there only bridge "
            "the hours around them."
        )
    unusual = numpy.isin(days, timetable.exceptions.numpy())
    if len(firsts := numpy.flatnonzero(unusual & (numpy.diff(days, prepend=numpy.nan) != 0))):
        dates = some_of([label(each).split()[0] for each in stamps[firsts]])
        yield f"By their readings, these workdays are days off, or the reverse: {dates}."
