"""Put in the times of a regular step, and the points of a grid, that the files lack."""

import numpy

from torch_stgp.data.assembly import limits
from torch_stgp.data.ids import IdsOfPositions
from torch_stgp.data.layout import large_layout_of, layout_of
from torch_stgp.data.places import changed
from torch_stgp.data.readings import Kind

_MOST_ABSENT, _FEW_ABSENT = 10, 10_000  # times: for each that is there, and in any case


def with_absent_cells(panel: Kind, asked: bool) -> Kind:
    """Of a table whose points form a grid. Unless `asked`, only if the grid is large."""
    if (layout := layout_of(panel) if asked else large_layout_of(panel)) is None:
        if asked:
            raise ValueError("`fill_empty` is for grids, but these places form none. Use `at`.")
        return panel
    absent = numpy.flatnonzero(numpy.bincount(layout.cells, minlength=layout.size) == 0)
    if not len(absent):
        return panel
    x, y, (row, column) = layout.x.copy(), layout.y.copy(), divmod(layout.cells, len(layout.x))
    if panel.geographic:  # as the table writes its longitudes
        x = x % 360 if panel.coordinates[:, 0].min() >= 0 else (x + 180) % 360 - 180
    x[column], y[row] = panel.coordinates.T
    points = numpy.stack([x[absent % len(x)], y[absent // len(x)]], 1)
    heights, blank = panel.elevations, numpy.full(len(absent), numpy.nan)
    return changed(
        panel,
        stations=numpy.append(panel.stations, IdsOfPositions(points, panel.geographic).text),
        coordinates=numpy.vstack([panel.coordinates, points]),
        elevations=None if heights is None else numpy.append(heights, blank),
        values=numpy.hstack([panel.values, numpy.tile(blank, (len(panel.times), 1))]),
        notes=(*panel.notes, f"{len(absent):,} points of the grid are absent, and are added."),
    )


def with_absent_rows(panel: Kind, always: bool = False, of_large_grid: bool = False) -> Kind:
    rows = panel.calendar.rows
    absent = int(rows[-1]) + 1 - len(rows)
    if not absent or panel.origin.keeps_stamps:
        return panel
    swamped = absent > max(_MOST_ABSENT * len(rows), _FEW_ABSENT)
    costly = absent > len(rows) and (of_large_grid or large_layout_of(panel))
    if not always and (swamped or costly):
        note = (
            f"{absent:,} absent times on the regular step outnumber the others, and are left out. "
            "Pass `all_times=True` to estimate them too."
        )
        return panel if note in panel.notes else changed(panel, notes=(*panel.notes, note))
    limits.require_table_fits(len(rows) + absent, len(panel.coordinates), panel.values.size)
    values = numpy.full((len(rows) + absent, len(panel.coordinates)), numpy.nan)
    values[rows] = panel.values
    notes = (*panel.notes, f"{absent:,} absent times on the regular step are taken as gaps.")
    errors = None if panel.errors is None else panel.errors[rows.searchsorted(range(len(values)))]
    times = panel.calendar.with_absent_rows()
    return changed(panel, times=times, values=values, errors=errors, notes=notes)
