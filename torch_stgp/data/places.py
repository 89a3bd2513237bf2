"""Locations, with their ids."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy
import pandas

from torch_stgp.data.ids import IdsField, held_by
from torch_stgp.support.arrays import as_array, with_quiet_nans

_SAME_SITE = 0.01  # degrees, by which one station's positions may differ

TO_GIVE_COORDINATES = (
    "To give coordinates, pass `stations=FILE`, or name their columns with `longitude` and "
    "`latitude`, or `x` and `y`."
)
NO_COORDINATES = f"The stations have no coordinates, so there can be no map. {TO_GIVE_COORDINATES}"

Some = TypeVar("Some", bound="Places")


def as_floats(numbers: Any, name: str) -> numpy.ndarray:
    """NaN where masked. A plain array of floats is not copied, and one of text is parsed."""
    plain = type(numbers) is numpy.ndarray
    return numpy.asarray(with_quiet_nans(numbers) if plain else as_array(numbers, name), float)


@dataclass(frozen=True, eq=False, kw_only=True)
class Places:
    """M locations with their ids.

    Attributes:
        stations: (M,) distinct ids, as text.
        coordinates: (M, D): longitude and latitude in degrees, or planar coordinates, or none.
        geographic: Whether they are longitude and latitude.
        elevations: (M,) in any unit, NaN where unknown. None if none is known.
        grid: For cells of a grid, an `xarray.DataArray` of each cell's index here, or -1.
    """

    stations: IdsField = IdsField()  # noqa: RUF009
    coordinates: numpy.ndarray
    geographic: bool = True
    elevations: numpy.ndarray | None = None
    grid: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        count = len(held_by(self))
        given = numpy.zeros((count, 0)) if self.coordinates is None else self.coordinates
        object.__setattr__(self, "coordinates", coordinates := as_floats(given, "coordinates"))
        if coordinates.shape == (count, 0):
            object.__setattr__(self, "geographic", False)
        widths = (2,) if self.geographic else (0, 1, 2, 3)
        if coordinates.shape not in [(count, width) for width in widths]:
            raise ValueError(f"coordinates has shape {coordinates.shape}, expected ({count}, 2).")
        if self.elevations is not None:
            heights = as_floats(self.elevations, "elevations")
            if heights.shape != (count,) or numpy.isinf(heights).any():
                raise ValueError(
                    f"elevations must be {count} numbers or NaN, got shape {heights.shape}."
                )
            object.__setattr__(self, "elevations", heights)
        if not (known := numpy.isfinite(coordinates)).all():
            raise ValueError(
                f"Station {self.stations[~known.all(1)][0]} has no position. Give it one in "
                "`stations=FILE`."
            )
        if self.geographic and (beyond := abs(coordinates) > [360, 90]).any():
            station, axis = numpy.argwhere(beyond)[0]
            raise ValueError(
                f"Station {self.stations[station]} has {self.axes[axis]} "
                f"{coordinates[station, axis]:g}, beyond ±{(360, 90)[axis]}. If the columns are "
                "swapped, name them with `longitude` and `latitude`; "
                "if they are planar, with `x` and `y`."
            )

    @property
    def axes(self) -> list[str]:
        return (
            ["longitude", "latitude"]
            if self.geographic
            else ["x", "y", "z"][: self.coordinates.shape[1]]
        )

    def columns(self, kept: Any) -> dict[str, Any]:
        """The fields that have an entry for each place, at the positions `kept`."""
        return {
            "stations": held_by(self).at(kept),
            "coordinates": self.coordinates[kept],
            "elevations": None if self.elevations is None else self.elevations[kept],
        }


def unplaced(ids: Any) -> Places:
    return Places(stations=ids, coordinates=numpy.zeros((len(ids), 0)))


def fields_of(places: Places) -> dict[str, Any]:
    """The keywords that make them again, with the ids as they are held."""
    return {each.name: vars(places).get(each.name, each.default) for each in fields(places)}


def changed(places: Some, **changes: Any) -> Some:
    """As `dataclasses.replace`, but the ids are neither spelled nor checked again."""
    return type(places)(**fields_of(places) | changes)


def one_position_each(
    ids: numpy.ndarray,
    stations: numpy.ndarray,
    axes: Iterable[tuple[str, numpy.ndarray]],
    geographic: bool,
    notes: list[str],
    where: Callable[[int], str],
) -> numpy.ndarray:
    """(M, D), from rows that each give one of the `stations` and a number on each named axis."""
    stations = stations.astype(numpy.intp)  # or NumPy would do so at each use
    columns, wandering = [], numpy.zeros(len(ids), bool)
    for name, values in axes:
        position, blank = numpy.full(len(ids), numpy.nan), numpy.isnan(values)
        given: Any = ~blank if blank.any() else slice(None)
        position[stations[given]] = values[given]
        if (position[stations[given]] != values[given]).any():
            differs = (position[stations] != values) & ~blank
            with numpy.errstate(invalid="ignore"):  # of an infinite one, which is near no other
                near = abs((position[stations] - values + 180) % 360 - 180) <= _SAME_SITE
            if (moved := differs & ~(near & geographic)).any():
                row = int(moved.argmax())
                raise ValueError(
                    f"{where(row)}: station {ids[stations[row]]} has two positions, with {name} "
                    f"{values[row]:.10g} and {position[stations[row]]:.10g}. Give each site its "
                    "own id, or list one position for each in `stations=FILE`."
                )
            middle = pandas.Series(values).groupby(stations).quantile(0.5, "lower")
            position[middle.index], wandering[stations[differs]] = middle, True
        columns.append(position)
    if wandering.any():
        notes.append(
            f"{wandering.sum():,} stations have positions that differ by up to {_SAME_SITE}°. "
            "The median of each is used."
        )
    return numpy.stack(columns, 1) if columns else numpy.zeros((len(ids), 0))
