"""Put times that lie near a step on it: loggers are late, drift, or have a minute of their own."""

from typing import NamedTuple

import numpy
import pandas

from torch_stgp.data.assembly import rhythm
from torch_stgp.data.calendar import (
    DAY,
    HOUR,
    Calendar,
    distinct_times,
    is_calendar,
    microseconds,
    wall_clock,
)
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.steps import Step, duration

# The share of intervals that must be steady. Less will do if the stations share few times, since
# keeping their stamps would then multiply the table. Random times have about 0.4.
_STEADY, _STEADY_IF_APART = 0.95, 2 / 3

Array = numpy.ndarray


class Stamps(NamedTuple):
    """Readings k = 0, 1, ..., each at `times[rows[k]]` and at the station `columns[k]`."""

    times: pandas.Index
    rows: Array
    columns: Array


def on_step(stamps: Stamps, judged: Array, options: ReadOptions, notes: list[str]) -> Stamps | None:
    """All readings at their new times, or None if they stay. The `judged` ones show the step."""
    times, rows, columns = stamps
    if options.keeps_stamps or (options.step is None and not is_calendar(times)):
        return None
    step = None if options.step is None else Step.parse(options.step, times)
    used = numpy.zeros(len(times), bool)
    own = stamps if judged.all() else Stamps(times, rows[judged], columns[judged])
    used[own.rows] = True
    if not used.any():
        return None
    calendar = Calendar.of(distinct_times(times[used]))
    if _stays(calendar, step, busiest := numpy.bincount(own.columns).max()):
        return None
    intervals = rhythm.intervals_of(_ticks(times)[own.rows], own.columns)
    if step is None:
        least = _STEADY if len(calendar.times) <= 1.5 * busiest else _STEADY_IF_APART
        step = _found(own, intervals, calendar, least, notes)
        if step is None:
            return None

    positions = step.positions(times)
    if steady := rhythm.steadiness(intervals, step) >= _STEADY_IF_APART:
        centre, spread = rhythm.centre_of(positions[own.rows])
        phase, label = _phase(centre, spread, step, rounded=options.step is not None)
        scattered = spread > rhythm.NEAR
        numbers = rhythm.nearest_steps(positions[rows], columns, judged, phase, scattered) + label
    else:
        numbers = numpy.floor(positions + 1e-9)[rows]
    new_rows, distinct = pandas.factorize(numbers)
    moved = Stamps(step.stamps(distinct, times), new_rows, columns)
    if not (farthest := _farthest(stamps, moved, judged)):
        return None
    notes.append(_note(step, farthest, steady, is_calendar(times), options.step is not None))
    return moved


def may_move(times: pandas.Index, values: Array, options: ReadOptions) -> bool:
    """A quick test of a table (N, M), before its readings are listed one by one."""
    if options.step is not None or not is_calendar(times):
        return options.step is not None and not options.keeps_stamps
    busiest = len(values) - numpy.isnan(values).sum(0).min(initial=len(values))
    return not _stays(Calendar.of(distinct_times(times)), None, busiest)


def _stays(calendar: Calendar, step: Step | None, busiest: int) -> bool:
    """Whether the times plainly have their step already. This spares most files any search."""
    if calendar.composites:
        return step is None or abs(step.length / DAY / calendar.step - 1) < 0.1
    if step is not None or not calendar.regular:
        return False
    return calendar.unit in ("month", "year") or 3 * busiest > 2 * (calendar.rows[-1] + 1)


def _found(
    own: Stamps, intervals: pandas.Series, calendar: Calendar, least: float, notes: list[str]
) -> Step | None:
    """The step at which stations report, if their stamps should be moved onto it."""
    steps = [(step, rhythm.steadiness(intervals, step)) for step in rhythm.likely_steps(intervals)]
    if (step := next((step for step, share in steps if share >= least), None)) is None:
        nearly = next((step for step, share in steps if share >= _STEADY_IF_APART), None)
        if nearly and not calendar.regular:
            notes.append(
                f"Most times are {nearly.describe()} apart, but some lie between, so all stay as "
                f"they are. To put them on that step, pass `step={nearly.flag()!r}`."
            )
        return None
    positions = step.positions(own.times)[own.rows]
    offsets = abs(rhythm.offsets_from(positions, rhythm.centre_of(positions)[0]))
    if offsets.max() * step.length < 1 and calendar.regular:
        return None
    # Whole hours or days apart, stations that take turns follow a schedule, and are not late.
    scheduled = not (numpy.diff(microseconds(wall_clock(calendar.times))) % HOUR).any()
    return None if scheduled and offsets.max() >= rhythm.NEAR - 1e-9 else step


def _phase(centre: float, spread: float, step: Step, rounded: bool) -> tuple[float, float]:
    """The position within a step about which readings are gathered, and that which they get."""
    if step.months or (rounded and step.in_days):  # the month or the day that they lie in
        return centre, numpy.floor(centre + min(spread, rhythm.NEAR) + 1e-9)
    phase = round(centre) if rounded else rhythm.round_phase(centre, spread, step)
    return phase, phase


def _ticks(times: pandas.Index) -> Array:
    return microseconds(times) if is_calendar(times) else times.to_numpy()


def _farthest(old: Stamps, new: Stamps, judged: Array) -> float:
    moves = abs(_ticks(old.times)[old.rows[judged]] - _ticks(new.times)[new.rows[judged]])
    return float(moves.max())


def _note(step: Step, farthest: float, steady: bool, dated: bool, asked: bool) -> str:
    length = step.describe() if dated else f"{step.length:g}"
    by = duration(farthest) if dated else f"{farthest:g}"
    note = f"Times are put on a step of {length}, which moves readings by up to {by}."
    note += " Each goes to the start of the step that it lies in." * (not steady)
    return note + " Set another with `step`, or keep the stamps with `step='none'`." * (not asked)
