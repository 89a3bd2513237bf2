"""What the stations' own levels and daily profiles assume of a panel."""

from typing import Any

import numpy
import torch

from torch_stgp.data.calendar import label
from torch_stgp.data.panel import Panel
from torch_stgp.learning.geometry import Choices
from torch_stgp.means.stations import StationMeans
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.encoding import Encoding
from torch_stgp.support.figures import counted, some_of


def notes_on_means(
    gp: SpatialTemporalGP, choices: Choices, encoding: Encoding, panel: Panel
) -> list[str]:
    if not isinstance(gp.mean, StationMeans):
        return []
    stations: Any = encoding.geometry(panel)
    times, notes = encoding.time.numbers(panel.calendar), []
    values = encoding.values.transform_of(panel.values).forward(panel.values)
    if (adapted := stations.adapted(gp, choices, times, values)) is None:
        return []
    if (moved := adapted.moved.numpy()).any():
        notes.append(
            f"The level of {counted(moved.sum(), 'station')} is far from the one that the model "
            f"learnt, and is measured again: {some_of(panel.stations[moved])}."
        )
    if (timetable := adapted.mean.timetable) is None:
        return notes
    days, slots = (each.numpy() for each in timetable.clock.read(torch.from_numpy(times)))
    if (unread := numpy.isin(slots, choices.get("unread_slots", []))).any():
        notes.append(
            f"At {len(set(slots[unread])):,} of the {timetable.slots:,} times of day there was "
            f"never a reading to learn from, as at {label(panel.times[unread.argmax()])}. The "
            "estimates there only bridge the hours around them."
        )
    unusual = numpy.isin(days, timetable.exceptions.numpy())
    if len(firsts := numpy.flatnonzero(unusual & (numpy.diff(days, prepend=numpy.nan) != 0))):
        dates = [label(each).split()[0] for each in panel.times[firsts]]
        notes.append(
            f"By their readings, these workdays are days off, or the reverse: {some_of(dates)}."
        )
    return notes
