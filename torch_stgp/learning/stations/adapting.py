"""Fit a learnt model's means to another panel: its new stations, moved levels and holidays."""

from typing import NamedTuple

import numpy
import torch
from torch import Tensor

from torch_stgp.kernels.stations import station_of
from torch_stgp.learning import settings
from torch_stgp.learning.geometry import Choices
from torch_stgp.learning.marginals import Answer, Question
from torch_stgp.learning.stations.profiles import Days, unusual_days
from torch_stgp.learning.stations.usual import Usual
from torch_stgp.means.stations import StationMeans
from torch_stgp.means.timetable import Timetable

_NIL = 1e-9  # the width at idle times, which can still be divided by


class Adapted(NamedTuple):
    mean: StationMeans
    moved: Tensor  # (M,): whether a station of the model has another level here
    factors: Tensor  # (M,): from the anomalies of each column to those that the model expects

    def rescaled(self, stations: Tensor, question: Question, choices: Choices) -> Question:
        """Without idle times, and with all anomalies on the scale that the model expects."""
        widths, values = self._widths(question, choices, question.times)[:, None], question.values
        if (widths == 1).all() and (self.factors == 1).all():
            return question
        idle = widths == 0
        if not (numpy.isnan(values) | idle).all():
            values = numpy.where(idle, numpy.nan, values)
        usual = self._mean_at(stations, question.times)
        factors = self.factors.numpy() / (widths + idle)
        excess = None if question.excess is None else question.excess * factors**2
        return question._replace(values=usual + (values - usual) * factors, excess=excess)

    def restored(
        self, stations: Tensor, question: Question, choices: Choices, found: Answer
    ) -> Answer:
        """What was `found` for the `rescaled` question, on the scale of this one."""
        widths = self._widths(question, choices, question.query)
        if (widths == 1).all() and (self.factors == 1).all():
            return found
        places = stations if question.locations is None else torch.tensor(question.locations)
        column, usual = station_of(places, stations), self._mean_at(places, question.query)
        sizes = widths[:, None].clip(_NIL) / self.factors[column].where(column >= 0, 1.0).numpy()
        mean = usual + (found.mean - usual) * sizes
        mean[widths == 0] = choices.get("idle_value", numpy.nan)
        return found._replace(mean=mean, variance=found.variance * sizes**2)

    def _widths(self, question: Question, choices: Choices, times: numpy.ndarray) -> numpy.ndarray:
        """At each of the `times`. An idle time of day stays so only if these readings agree."""
        if "widths_by_slot" not in choices:
            return numpy.ones(len(times))
        widths = numpy.array(choices["widths_by_slot"])
        if "idle_value" in choices:
            differs = (abs(question.values - choices["idle_value"]) > 0).any(1)
            busy = self._slots(question.times)[differs]
            widths[busy] += widths[busy] == 0
        return widths[self._slots(times)]

    def _mean_at(self, places: Tensor, times: numpy.ndarray) -> numpy.ndarray:
        return self.mean(places, torch.tensor(times)).detach().numpy()

    def _slots(self, times: numpy.ndarray) -> numpy.ndarray:
        return self.mean.cells(torch.tensor(times))[1].numpy()


def adapt(
    mean: StationMeans,
    locations: Tensor,
    times: Tensor,
    values: Tensor,
    deviations: Tensor,
    own_scales: bool,
) -> Adapted:
    """All are on the CPU. `deviations` (M,) are those that the model expects of anomalies."""
    found, counts = station_of(locations, mean.locations), (~values.isnan()).sum(0)
    known, long = found >= 0, counts >= settings.LEAST_ROWS
    trend = mean.trend(locations, times[:1]).expand(1, len(locations))
    if mean.kernel is None:  # a new series starts from nothing
        table = mean.table[..., found] * known
    else:
        table = mean.table_at(locations).clone()

    def departures() -> Tensor:
        return values - trend - table[mean.cells(times)]

    # What most stations share is weather, however unusual. What one has alone is another datum.
    offsets = departures().nanmedian(0).values / deviations
    shared = offsets[known & long].median() if (known & long).sum() > 2 else 0.0
    far = (offsets - shared).abs() > settings.MOVED_LEVEL
    moved = far & known & long
    measured = ~known & (counts > 0) & (far | long | (mean.kernel is None))
    table[..., moved] += ((offsets - shared) * deviations)[moved]
    table[..., measured] += departures().nanmean(0)[measured]
    if mean.timetable is not None and (profiled := measured & (counts >= 7 * table.shape[1])).any():
        own = Usual(table, None, mean.timetable).refitted(times, (values - trend)[:, profiled])
        table[..., profiled] = own.table

    factors = torch.ones_like(deviations)
    if own_scales:
        sizes = departures().square().nanmean(0).sqrt()
        factors = (deviations / sizes).where(measured & (sizes > 0), 1.0)
    added = measured | (~known & (mean.kernel is None))
    kept = mean.table.clone()
    kept[..., found[moved]] = table[..., moved]
    sizes = deviations / factors
    timetable = _with_holidays(mean.timetable, table / sizes, times, (values - trend) / sizes)
    stations = torch.cat([mean.locations, locations[added]])
    table = torch.cat([kept, table[..., added]], 2)
    return Adapted(
        StationMeans(mean.trend, stations, table, mean.kernel, timetable), moved, factors
    )


def _with_holidays(
    timetable: Timetable | None, table: Tensor, times: Tensor, values: Tensor
) -> Timetable | None:
    """With those that the `values` show on days which learning has not seen."""
    if timetable is None or timetable.kinds == 1:
        return timetable
    days, slots = timetable.clock.read(times)
    if not (unseen := (days < timetable.span[0]) | (days > timetable.span[1])).any():
        return timetable
    unusual = unusual_days(timetable, table.numpy(), Days.of(days, slots, values.numpy()))
    return timetable.with_exceptions(unusual[torch.isin(unusual, days[unseen])])
