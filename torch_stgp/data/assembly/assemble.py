"""Lay readings out by time and place, and check them."""

import numpy
import pandas

from torch_stgp.data.assembly import codes, limits
from torch_stgp.data.assembly.absent import with_absent_cells, with_absent_rows
from torch_stgp.data.assembly.records import Block, Part, Records
from torch_stgp.data.assembly.selection import within_region, within_span
from torch_stgp.data.calendar import Calendar, as_index, label
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import changed, fields_of
from torch_stgp.data.readings import Readings


def assemble(part: Part, options: ReadOptions, notes: list[str]) -> Readings:
    values = codes.without_codes(part.values, options)
    if isinstance(part, Block):
        readings = _from_block(part._replace(values=values), options, notes)
    else:
        readings = _from_records(part._replace(values=values), options, notes)
    if options.elevation is not None and readings.elevations is None:
        raise ValueError(
            f"`elevation={options.elevation!r}` names no elevations of these stations, in the data "
            "or in `stations`."
        )
    codes.refuse_likely_codes(readings.values, readings.name, options, notes)
    limits.require_no_stray_time(readings.calendar)
    readings = changed(readings, notes=tuple(notes))
    if readings.grid is None and (options.fill_empty or len(readings.times) == 1):
        readings = with_absent_cells(readings, options.fill_empty)
    return with_absent_rows(readings, options.all_times)


def _require_values(present: numpy.ndarray) -> None:
    if not present.any():
        raise ValueError("There is no value to work with: every one is missing.")


def _from_records(records: Records, options: ReadOptions, notes: list[str]) -> Readings:
    """With stations in the order of their ids."""
    times, rows, places, columns, values, quantity, _ = records
    inside = within_region(places.coordinates, places.geographic, options)
    order = numpy.flatnonzero(inside)[numpy.argsort(places.stations[inside].astype(str))]
    column_of = numpy.full(len(inside), -1, numpy.int32)
    column_of[order] = numpy.arange(len(order))
    used = numpy.zeros(len(times), bool)
    used[rows if inside.all() else rows[inside[columns]]] = True
    distinct = as_index(times[used & within_span(times, options)].unique().sort_values())
    rows, columns = distinct.get_indexer(times)[rows], column_of[columns]
    _require_values(keep := (rows >= 0) & (columns >= 0) & ~numpy.isnan(values))
    limits.require_table_fits(len(distinct), len(order), int(keep.sum()))
    table = numpy.full((len(distinct), len(order)), numpy.nan)
    _enter(table, rows * len(order) + columns, keep, records, options, notes)
    return Readings(
        times=distinct,
        geographic=places.geographic,
        values=table,
        **places.columns(order),
        **quantity._asdict(),
    )


def _from_block(block: Block, options: ReadOptions, notes: list[str]) -> Readings:
    """With places in their own order."""
    times, places, values, quantity = block
    kept = within_span(times, options)
    distinct = as_index(times[kept].unique().sort_values())
    rows, again = distinct.get_indexer(times), times.duplicated(keep=False) & kept
    source = numpy.empty(len(distinct), numpy.int64)
    source[rows[kept]] = numpy.flatnonzero(kept)
    table = numpy.ascontiguousarray(values[source])
    if again.any():
        table[rows[again]] = numpy.nan
        twice = block._replace(times=times[again], values=values[again]).records()
        cells = rows[again][twice.rows] * table.shape[1] + twice.columns
        _enter(table, cells, ~numpy.isnan(twice.values), twice, options, notes)

    keep, seen = within_region(places.coordinates, places.geographic, options), ~numpy.isnan(table)
    _require_values(seen := seen.any(0) & keep)
    masked = places.grid is not None and len(table) > 1 and not options.fill_empty
    if masked and (empty := int((keep & ~seen).sum())):
        notes.append(
            f"{empty:,} grid cells never have a value (land, say), and are left empty. "
            "Pass `fill_empty=True` to estimate them."
        )
    readings = Readings(times=distinct, values=table, **fields_of(places), **quantity._asdict())
    keep = seen if masked else keep
    return readings if keep.all() else readings.select(stations=keep)


def _enter(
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
            hourly = Calendar.of(as_index(records.times.unique().sort_values())).unit == "hour"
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
