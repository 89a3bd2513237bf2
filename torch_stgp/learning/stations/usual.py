"""What is usual at each station: its level, its daily profile, and the scale of its changes."""

from dataclasses import dataclass, replace

import numpy
import pandas
import torch
from torch import Tensor

from torch_stgp.learning import settings
from torch_stgp.learning.geometry import Choices, Task
from torch_stgp.learning.idle import Idle
from torch_stgp.learning.stations.profile_choice import choose_timetable
from torch_stgp.learning.stations.profiles import Days, fit_profiles, unusual_days
from torch_stgp.means.timetable import Timetable


@dataclass(frozen=True, eq=False)
class Usual:
    """Anomalies are the values less the `table`, over the `scales` and the `widths`.

    Attributes:
        table: (K, S, M), for the kinds of day and the slots of the `timetable`, or (1, 1, M).
        scales: (M,), with a median of 1. None if all stations share one.
        widths: (S,): the size of anomalies at each time of day, next to their overall size.
    """

    table: Tensor
    scales: Tensor | None = None
    timetable: Timetable | None = None
    widths: Tensor | None = None
    idle: Idle | None = None

    @classmethod
    def of(cls, task: Task, values: Tensor, own_units: bool) -> "Usual":
        """From those of the task's `values` that are shown."""
        usual, times = cls(values.nanmean(0)[None, None], idle=task.idle), task.times
        if task.clock is not None:
            centred = values - usual.table[0]
            standard = (centred / step_sizes(centred)).numpy()
            timetable = choose_timetable(task.clock, times, standard, task.idle is not None)
            usual = replace(usual, timetable=timetable).refitted(times, values)
        steps = step_sizes(values - usual.at(times), 2 if own_units else settings.LEAST_ROWS)
        scales = own_scales(steps, own_units)
        usual = replace(usual, scales=scales if own_units or (scales != 1).any() else None)
        return usual if task.bare else replace(usual, widths=usual._widths_of(times, values))

    def at(self, times: Tensor) -> Tensor:
        """(N, M), or (M,) if it is the same at all times."""
        return self.table[(0, 0) if self.timetable is None else self.timetable(times)]

    def scales_or_ones(self) -> Tensor:
        return torch.ones_like(self.table[0, 0]) if self.scales is None else self.scales

    def units(self, times: Tensor) -> Tensor:
        """Of the anomalies. They broadcast to (N, M)."""
        if self.timetable is None or self.widths is None:
            return self.scales_or_ones()
        return self.widths[self.timetable(times)[1], None] * self.scales_or_ones()

    def anomalies(self, times: Tensor, values: Tensor) -> Tensor:
        return (values - self.at(times)) / self.units(times)

    def swings(self) -> Tensor:
        """(K S, M): how each kind of day differs from their mean, on the scale of anomalies."""
        return ((self.table - self.table.mean(0)) / self.scales_or_ones()).flatten(0, 1)

    def noise(self, of_anomalies: Tensor) -> Tensor:
        return of_anomalies if self.scales is None else of_anomalies * self.scales**2

    def refitted(self, times: Tensor, values: Tensor) -> "Usual":
        """To other `values`, with the same scales and kinds of day."""
        levels, timetable = values.nanmean(0), self.timetable
        if timetable is None:
            return replace(self, table=levels[None, None])
        sizes = step_sizes(values - levels) if self.scales is None else self.scales
        standard = ((values - levels) / sizes).numpy()
        days = Days.of(*timetable.clock.read(times), standard).detrended()
        profiles = fit_profiles(timetable, days)
        if timetable.kinds > 1 and len(found := unusual_days(timetable, profiles, days)):
            timetable = timetable.with_exceptions(found)
            profiles = fit_profiles(timetable, days)
        table = torch.from_numpy(profiles) * sizes
        table += (values - table[timetable(times)]).nanmean(0)
        if self.idle:
            table[:, self.idle.slots] = self.idle.value
        return replace(self, table=table, timetable=timetable)

    def _widths_of(self, times: Tensor, values: Tensor) -> Tensor | None:
        """Where there is never a reading, the profile itself is unknown. An idle slot has none."""
        if self.timetable is None:
            return None
        slots, anomalies = self.timetable(times)[1], self.anomalies(times, values)
        counts, squares = (
            slots.bincount(each.sum(1), self.timetable.slots)
            for each in ((~anomalies.isnan()).double(), anomalies.square().nan_to_num(0.0))
        )
        overall = (squares.sum() / counts.sum()).clamp(min=1e-300)
        ratios = (squares / counts / overall).clamp(min=settings.NARROWEST_SLOT**2)
        swing = (self.table / self.scales_or_ones()).var((0, 1)).mean()
        trust = counts / (counts + settings.LEAST_ROWS)
        widths = torch.where(counts > 0, ratios**trust, 1 + swing / overall).sqrt()
        return widths.where(~self.idle.slots, 0.0) if self.idle else widths

    def choices(self, times: Tensor, variance: float) -> Choices:
        """What estimating needs beside the model, whose anomalies have that `variance`."""
        choices: Choices = {"anomaly_variance": variance}
        if self.timetable is not None and self.widths is not None:
            unread = self.timetable(times)[1].bincount(minlength=self.timetable.slots) == 0
            choices["widths_by_slot"] = self.widths.tolist()
            choices["unread_slots"] = (unread & (self.widths > 0)).nonzero()[:, 0].tolist()
        if self.idle:
            choices["idle_value"] = self.idle.value
        return choices


def own_scales(sizes: Tensor, own_units: bool) -> Tensor:
    """(M,): the stations' `sizes` next to their median.

    Stations that share their units get 1, unless they are far from the rest.
    """
    scales = (sizes / sizes.median()).where((sizes > 0) & (sizes.median() > 0), 1.0)
    return scales.where((scales.log().abs() > numpy.log(settings.LIKE_SCALES)) | own_units, 1.0)


def steps_of(values: Tensor) -> Tensor:
    """(N, M): the change of each reading from the one before it at its station."""
    return values - torch.tensor(pandas.DataFrame(values.numpy()).ffill().shift().to_numpy())


def step_sizes(anomalies: Tensor, least_values: int = 2) -> Tensor:
    """(M,): the mean change from one reading to the next. It is the scale that noise has.

    A station with fewer than `least_values`, or with no change, gets the median of the others.
    """
    sizes = steps_of(anomalies).abs().nanmean(0)
    largest = anomalies.abs().nan_to_num(0.0).amax(0)
    known = (sizes > 1e-9 * largest) & ((~anomalies.isnan()).sum(0) >= least_values)
    return sizes.where(known, sizes[known].median() if known.any() else 1.0)
