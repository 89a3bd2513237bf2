"""Lay readings out by time and place, and check them."""

from dataclasses import replace

import numpy
import pandas

from torch_stgp.data.assembly import codes, limits, repeats
from torch_stgp.data.assembly.absent import with_absent_cells, with_absent_rows
from torch_stgp.data.assembly.records import Block, Part, Records
from torch_stgp.data.assembly.selection import within_region, within_span
from torch_stgp.data.assembly.stepping import Stamps, may_move, on_step
from torch_stgp.data.calendar import distinct_times
from torch_stgp.data.ids import held_by
from torch_stgp.data.options import PartOptions, ReadOptions
from torch_stgp.data.places import NO_COORDINATES, changed, fields_of
from torch_stgp.data.readings import Quantity, Readings

Array = numpy.ndarray


def assemble(part: Part, options: ReadOptions, notes: list[str]) -> Readings:
    if isinstance(options, PartOptions):
        return options.lay_out(part, options, notes)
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
    if not readings.axes:
        notes.append(NO_COORDINATES)
    readings = with_notes(readings, options, notes)
    if readings.grid is None and (options.fill_empty or len(readings.times) == 1):
        readings = with_absent_cells(readings, options.fill_empty)
    return with_absent_rows(readings, options.all_times)


def with_notes(readings: Readings, options: ReadOptions, notes: list[str]) -> Readings:
    """The `notes` so far, and any on the times, which are checked."""
    limits.require_no_stray_time(readings.calendar)
    if composites := readings.calendar.composites:
        notes.append(
            f"The times start anew each {composites.span}, as those of composites do. They count "
            f"as {composites.per_year} even steps a year."
        )
    origin = replace(readings.origin, keeps_stamps=options.keeps_stamps and not options.all_times)
    return changed(readings, notes=tuple(notes), origin=origin)


def note_on_empty_cells(count: int) -> str:
    return (
        f"{count:,} grid cells never have a value (land, say), and are left empty. "
        "Pass `fill_empty=True` to estimate them."
    )


def _require_values(present: Array) -> None:
    if not present.any():
        raise ValueError("There is no value to work with: every one is missing.")


def moved_quantity(quantity: Quantity) -> Quantity:
    return quantity._replace(origin=replace(quantity.origin, time_bounds={}))


def _from_records(records: Records, options: ReadOptions, notes: list[str]) -> Readings:
    """With stations in the order of their ids."""
    places = records.places
    inside = within_region(places.coordinates, places.geographic, options)
    order = numpy.flatnonzero(inside)[numpy.argsort(held_by(places).sorting_keys()[inside])]
    moved = _moved(records, inside, options, notes)
    return _laid_out(records, moved, order, options, notes)


def _moved(
    records: Records, inside: Array, options: ReadOptions, notes: list[str]
) -> Stamps | None:
    judged = ~numpy.isnan(records.values)
    if not (wanted := within_span(records.times, options, required=False)).all():
        judged &= wanted[records.rows]
    if not inside.all():
        judged &= inside[records.columns]
    return on_step(Stamps(records.times, records.rows, records.columns), judged, options, notes)


def _laid_out(
    records: Records, moved: Stamps | None, order: Array, options: ReadOptions, notes: list[str]
) -> Readings:
    """At the places of `order`, and at the times to which the readings were `moved`, if any."""
    places, values, quantity = records.places, records.values, records.quantity
    times, rows = (moved or records)[:2]
    column_of = numpy.full(len(places.coordinates), -1, numpy.int32)
    column_of[order] = numpy.arange(len(order))
    columns, present = column_of[records.columns], ~numpy.isnan(values)
    counted = columns >= 0
    if moved:  # an empty cell beside another station's reading is no time of its own
        counted &= present | ~numpy.isin(records.rows, records.rows[present])
    used = numpy.zeros(len(times), bool)
    used[rows if counted.all() else rows[counted]] = True
    distinct = distinct_times(times[used & within_span(times, options)])
    rows = distinct.get_indexer(times)[rows]
    _require_values(keep := (rows >= 0) & counted & present)
    limits.require_table_fits(len(distinct), len(order), int(keep.sum()))
    table, cells = numpy.full((len(distinct), len(order)), numpy.nan), rows * len(order) + columns
    if moved is None:
        repeats.enter(table, cells, keep, records, options, notes)
        codes.check(table, quantity, options, notes)
    else:  # repeats of one stamp and codes are found first, since a mean would hide them
        once, index = repeats.once_per_stamp(records, keep, options, notes)
        codes.check(once, quantity, options, notes)
        cell_of = numpy.empty(len(once), numpy.int64)
        cell_of[index] = cells[keep]
        repeats.enter_means(table, cell_of, once, notes)
        quantity = moved_quantity(quantity)
    limits.note_growth(table, int(((rows >= 0) & (columns >= 0)).sum()), notes)
    return Readings(
        times=distinct,
        geographic=places.geographic,
        values=table,
        **places.columns(order),
        **quantity._asdict(),
    )


def _from_block(block: Block, options: ReadOptions, notes: list[str]) -> Readings:
    """With places in their own order."""
    times, places, values, quantity, _ = block
    keep = within_region(places.coordinates, places.geographic, options)
    if places.grid is None and may_move(times, values, options):
        records = block.records()
        if moved := _moved(records, keep, options, notes):
            return _laid_out(records, moved, numpy.flatnonzero(keep), options, notes)
    times, table = once_each(block, options, notes)
    _require_values(seen := ~numpy.isnan(table).all(0) & keep)
    masked = places.grid is not None and len(table) > 1 and not options.fill_empty
    if masked and (empty := int((keep & ~seen).sum())):
        notes.append(note_on_empty_cells(empty))
    readings = Readings(times=times, values=table, **fields_of(places), **quantity._asdict())
    keep = seen if masked else keep
    readings = readings if keep.all() else readings.select(stations=keep)
    codes.check(readings.values, quantity, options, notes)
    return readings if places.grid is None else _images_on_step(readings, options, notes)


def once_each(block: Block, options: ReadOptions, notes: list[str]) -> tuple[pandas.Index, Array]:
    """The times that are kept, in order, and a row of values for each."""
    times, kept = block.times, within_span(block.times, options)
    distinct = distinct_times(times[kept])
    rows, again = distinct.get_indexer(times), times.duplicated(keep=False) & kept
    source = numpy.empty(len(distinct), numpy.int64)
    source[rows[kept]] = numpy.flatnonzero(kept)
    table = numpy.ascontiguousarray(block.values[source])
    if again.any():
        table[rows[again]] = numpy.nan
        twice = block.rows(again).records()
        cells = rows[again][twice.rows] * table.shape[1] + twice.columns
        repeats.enter(table, cells, ~numpy.isnan(twice.values), twice, options, notes)
    return distinct, table


def _images_on_step(readings: Readings, options: ReadOptions, notes: list[str]) -> Readings:
    """All cells of an image have one stamp, and move together."""
    rows, values = numpy.arange(len(readings.times)), readings.values
    moved = on_step(Stamps(readings.times, rows, 0 * rows), rows >= 0, options, notes)
    if moved is None:
        return readings
    times = distinct_times(moved.times)
    limits.require_table_fits(2 * len(rows), values.shape[1], values.size)
    table = numpy.full((len(times), values.shape[1]), numpy.nan)
    rows, columns = (~numpy.isnan(values)).nonzero()
    cells = times.get_indexer(moved.times)[moved.rows][rows] * values.shape[1] + columns
    repeats.enter_means(table, cells, values[rows, columns], notes)
    return changed(
        readings, times=times, values=table, origin=moved_quantity(readings.quantity).origin
    )
