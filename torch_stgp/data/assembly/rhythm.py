"""Whether stations report at a steady step, and which step each reading then belongs to.

A station is judged by the intervals between its own readings, which neither its offset from other
stations nor a slow drift disturbs.
"""

from collections.abc import Iterator

import numpy
import pandas

from torch_stgp.data.calendar import DAY, HOUR, MINUTE, SECOND
from torch_stgp.data.steps import Step

NEAR = 0.25  # of a step
_PUNCTUAL = 0.01  # of a step, by which a station may be early without being nearly a step late
_SAMPLE = 200_000  # readings, of the busiest stations
_FEW, _FEW_NEAR = 8, 0.05  # so few intervals must be nearer, or they might be near by chance
_MOST_MULTIPLES = 12  # of the step in the median interval: readings every 5 minutes and hourly

Array = numpy.ndarray


def intervals_of(ticks: Array, stations: Array) -> pandas.Series:
    """Between successive readings of the busiest stations, with the station as the index."""
    counts = numpy.bincount(stations)
    busiest = numpy.argsort(-counts, kind="stable")
    chosen = numpy.zeros(len(counts), bool)
    chosen[busiest[: counts[busiest].cumsum().searchsorted(_SAMPLE) + 1]] = True
    ticks, stations = ticks[chosen[stations]], stations[chosen[stations]]
    order = numpy.lexsort((ticks, stations))
    intervals, stations = numpy.diff(ticks[order]), stations[order]
    own = (stations[1:] == stations[:-1]) & (intervals > 0)
    return pandas.Series(intervals[own], stations[1:][own], float)


def steadiness(intervals: pandas.Series, step: Step) -> float:
    """The share of `intervals` that are near a whole number of steps.

    One near zero is a reading sent twice, and counts as steady unless most are like that.
    """
    multiples = intervals.to_numpy() / step.length
    if not len(multiples) or not 1 - NEAR < numpy.median(multiples) < _MOST_MULTIPLES + NEAR:
        return 0.0
    near = NEAR if len(multiples) >= _FEW else _FEW_NEAR
    return float((abs(multiples - multiples.round()) < near).mean())


def likely_steps(intervals: pandas.Series) -> Iterator[Step]:
    """Round steps near the usual intervals, from the shortest up."""
    if len(intervals) < 3:
        return
    by_station = intervals.groupby(level=0)
    fastest = by_station.median()[by_station.size() >= _FEW].nsmallest(1)
    for length in sorted({*fastest, *intervals.quantile([0.25, 0.5], "lower")}):
        for _ in range(3):
            multiples = (intervals / length).round()
            steady = (abs(intervals / length - multiples) < NEAR) & (multiples > 0)
            if steady.any():  # a sum, in which the jitter of successive readings cancels
                length = intervals[steady].sum() / multiples[steady].sum()
        if step := Step.near(length):
            yield step


def offsets_from(positions: Array, centre: float) -> Array:
    """From the nearest time that lies whole steps from `centre`: between -1/2 and 1/2."""
    return (positions - centre + 0.5) % 1 - 0.5


def centre_of(positions: Array) -> tuple[float, float]:
    """Where within a step readings gather, from 0 to 1, and how far nearly all lie from there."""
    centre = numpy.angle(numpy.exp(2j * numpy.pi * positions).sum()) / (2 * numpy.pi)
    centre += numpy.median(offsets_from(positions, centre))
    return centre % 1, numpy.quantile(abs(offsets_from(positions, centre)), 0.95)


def round_phase(centre: float, spread: float, step: Step) -> float:
    """The roundest time among readings about `centre`, or a little beside them, as a position."""
    reach = spread + min(1 / 6, HOUR / 2 / step.length)
    for unit in (min(step.length, DAY), HOUR, 10 * MINUTE, MINUTE, SECOND, 1000):
        phase = round(centre * step.length / unit) * unit / step.length
        if abs(phase - centre) <= reach and (unit < DAY or abs(phase - centre) < NEAR):
            break
    return phase


def nearest_steps(
    positions: Array, stations: Array, judged: Array, phase: float, scattered: bool
) -> Array:
    """The number of steps from `phase` to each reading, after its station's usual offset.

    So a station that reports half-way between two steps does not fall to either side by chance.
    The offset is the circular mean of its `judged` readings. If offsets are `scattered` over the
    step, all stations count as late, provided that this lines their records up better.
    """
    turns = numpy.exp(2j * numpy.pi * (positions - phase)) * judged
    sums = numpy.bincount(stations, turns.real) + 1j * numpy.bincount(stations, turns.imag)
    has_offset = abs(sums) > 0.2 * numpy.bincount(stations, judged)  # or it drifts all round
    offsets = numpy.angle(sums) / (2 * numpy.pi) * has_offset
    offsets[offsets < 1e-6 - 0.5] += 1  # exactly half-way, all stations go back
    nearest = (positions - phase - offsets[stations]).round()
    if not scattered:
        return nearest
    late = nearest - (offsets < -_PUNCTUAL)[stations]
    return late if numpy.ptp(late[judged]) < numpy.ptp(nearest[judged]) else nearest
