"""Refuse what cannot fit, before allocating it."""

import numpy

from torch_stgp.data.calendar import Calendar, label
from torch_stgp.support.memory import TooLargeError, available_memory, gigabytes

_MANY = 5  # times as many cells as readings


def require_table_fits(rows: int, stations: int, observed: int) -> None:
    cells = rows * stations
    if observed <= 2 * stations and observed < 0.02 * cells and cells > 10_000:
        raise ValueError(
            f"These {observed:,} values form no panel: they are scattered over {stations:,} places "
            f"and {rows:,} times, with hardly a place measured twice. Round the coordinates and "
            "times to a grid first, or name the column of station ids with `station`."
        )
    if 24 * cells > (free := available_memory()):
        raise TooLargeError(
            f"A panel of {rows:,} times by {stations:,} stations needs {gigabytes(24 * cells)} to "
            f"read, but {gigabytes(free)} is free. Cut it with `region`, `start` or `end`."
        )


def note_growth(table: numpy.ndarray, count: int, notes: list[str]) -> None:
    """Of a `table` that was made from `count` rows of a file."""
    if table.size > _MANY * count:
        notes.append(
            f"The {count:,} readings share few times, and spread over {table.size:,} cells: "
            f"{len(table):,} times by {table.shape[1]:,} places. A longer `step` joins times."
        )


def require_no_stray_time(calendar: Calendar) -> None:
    """A few times far from all others are most likely mistyped."""
    ticks, times = calendar.ticks.astype(float), calendar.times
    few = max(1, len(ticks) // 50)
    if len(ticks) < 4 * few:
        return
    body = ticks[-1 - few] - ticks[few]
    far = numpy.flatnonzero(numpy.diff(ticks) > max(8 * body, 100 * calendar.stride))
    for jump in far.tolist():
        stray, other, flag = (
            (jump, jump + 1, "`start`") if jump < few else (jump + 1, jump, "`end`")
        )
        raise ValueError(
            f"The time {label(times[stray])} lies far from all others (the nearest is "
            f"{label(times[other])}), and would stretch the panel by "
            f"{(ticks[jump + 1] - ticks[jump]) / calendar.stride:,.0f} empty steps. Correct it, or "
            f"leave it out with {flag}."
        )
