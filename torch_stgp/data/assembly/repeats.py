"""Several readings for one cell: with one stamp, or with stamps that lie within one step."""

import numpy
import pandas

from torch_stgp.data.assembly.records import Records
from torch_stgp.data.calendar import Calendar, distinct_times, label
from torch_stgp.data.options import ReadOptions
from torch_stgp.support.figures import counted


def enter(
    table: numpy.ndarray,
    cells: numpy.ndarray,
    keep: numpy.ndarray,
    records: Records,
    options: ReadOptions,
    notes: list[str],
) -> None:
    """Put the `records` to `keep` into their `cells` of `table`, which are empty so far."""
    flat, values, before = table.reshape(-1), records.values, (~numpy.isnan(table)).sum()
    if not keep.all():
        cells, values = cells[keep], values[keep]
    flat[cells] = values
    if not (repeats := len(values) + before - (~numpy.isnan(table)).sum()):
        return
    if not (clash := flat[cells] != values).any():
        notes.append(f"{repeats:,} repeated readings were merged.")
        return
    first = clash.argmax()
    second = ((cells == cells[first]) & (values != values[first])).argmax()
    one, other = numpy.flatnonzero(keep)[[first, second]].tolist()
    column, advice = records.difference(one, other) or ("", "")
    if options.duplicates == "error":
        if not advice:
            hourly = Calendar.of(distinct_times(records.times)).unit == "hour"
            zoneless = getattr(records.times, "tz", True) is None
            advice = "Remove one, or average them with `duplicates='mean'`."
            advice += " If the clocks went back then, give `timezone`." * (hourly and zoneless)
        raise ValueError(
            f"Station {records.places.stations[records.columns[one]]} has two values at "
            f"{label(records.times[records.rows[one]])}: {values[first]:g} and "
            f"{values[second]:g}. {advice}"
        )
    means = pandas.Series(values).groupby(cells).mean()
    flat[means.index] = means.to_numpy()
    over = f", though they differ in {column!r}" * bool(column)
    notes.append(f"{repeats:,} repeated readings were averaged{over}.")


def once_per_stamp(
    records: Records, keep: numpy.ndarray, options: ReadOptions, notes: list[str]
) -> tuple[numpy.ndarray, numpy.ndarray]:
    """One value for each station and stamp, and which of those each reading to `keep` has."""
    stamps = records.times.factorize()[0][records.rows]
    pairs = stamps * len(records.places.coordinates) + records.columns
    pairs[keep], distinct = pandas.factorize(pairs[keep])
    enter(values := numpy.full(len(distinct), numpy.nan), pairs, keep, records, options, notes)
    return values, pairs[keep]


def enter_means(
    table: numpy.ndarray, cells: numpy.ndarray, values: numpy.ndarray, notes: list[str]
) -> None:
    """Give each cell of `table` the mean of the `values` that were moved into it."""
    counts = numpy.bincount(cells, minlength=table.size)
    filled = counts > 0
    table.reshape(-1)[filled] = numpy.bincount(cells, values, table.size)[filled] / counts[filled]
    if (shared := counts > 1).any():
        notes.append(
            f"{counts[shared].sum():,} readings share a step with others of their place, and are "
            f"averaged into {counted(shared.sum(), 'value')}. Totals, as of rain, are not added up."
        )
