"""One quantity at M places over N times."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy
import pandas

from torch_stgp.data.calendar import Calendar, as_index, is_calendar, label
from torch_stgp.data.options import ReadOptions
from torch_stgp.support.arrays import as_array


def _as_floats(numbers: Any, name: str) -> numpy.ndarray:
    """NaN where masked. A plain array of floats is not copied, and one of text is parsed."""
    plain = type(numbers) is numpy.ndarray
    return numpy.asarray(numbers if plain else as_array(numbers, name), dtype=float)


@dataclass(frozen=True, eq=False, kw_only=True)
class Places:
    """M locations with their ids.

    Attributes:
        stations: (M,) distinct ids, as text.
        coordinates: (M, D): longitude and latitude in degrees, or planar coordinates.
        geographic: Which of the two.
        elevations: (M,) in any unit, NaN where unknown. None if none is known.
        grid: For cells of a grid, an `xarray.DataArray` of each cell's index here, or -1.
    """

    stations: numpy.ndarray
    coordinates: numpy.ndarray
    geographic: bool = True
    elevations: numpy.ndarray | None = None
    grid: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        stations = numpy.array([str(each) for each in self.stations], dtype=object)
        coordinates = _as_floats(self.coordinates, "coordinates")
        object.__setattr__(self, "stations", stations)
        object.__setattr__(self, "coordinates", coordinates)
        widths = (2,) if self.geographic else (1, 2, 3)
        if coordinates.shape not in [(len(stations), width) for width in widths]:
            raise ValueError(
                f"coordinates has shape {coordinates.shape}, expected ({len(stations)}, 2)."
            )
        if self.elevations is not None:
            heights = _as_floats(self.elevations, "elevations")
            if heights.shape != stations.shape or numpy.isinf(heights).any():
                raise ValueError(
                    f"elevations must be {len(stations)} numbers or NaN, got shape {heights.shape}."
                )
            object.__setattr__(self, "elevations", heights)
        if (again := pandas.Index(stations).duplicated()).any():
            raise ValueError(f"Station {stations[again][0]} is listed twice.")
        if (unknown := ~numpy.isfinite(coordinates).all(1)).any():
            raise ValueError(
                f"Station {stations[unknown][0]} has no position. Give it one in `stations=FILE`."
            )
        if self.geographic and (beyond := abs(coordinates) > [360, 90]).any():
            station, axis = numpy.argwhere(beyond)[0]
            raise ValueError(
                f"Station {stations[station]} has {self.axes[axis]} "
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
            "stations": self.stations[kept],
            "coordinates": self.coordinates[kept],
            "elevations": None if self.elevations is None else self.elevations[kept],
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel(Places):
    """`Places`, with values over time.

    Attributes:
        times: (N,) sorted and distinct: a pandas index of dates, of cftime dates, or of numbers.
        values: (N, M) float64, NaN where missing.
        name: Of the quantity.
        units: Of the values, if known.
        notes: What a reader decided or left out.
    """

    times: pandas.Index
    values: numpy.ndarray
    name: str = "value"
    units: str = ""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if numpy.ma.is_masked(self.times):
            raise ValueError("times must have none missing, but some are masked.")
        times = as_index(self.times)
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", _as_floats(self.values, "values"))
        if not is_calendar(times) and times.dtype.kind not in "iuf":
            raise ValueError(f"times must be dates or numbers, got {times.dtype}.")
        if not (len(times) and times.is_monotonic_increasing and times.is_unique):
            raise ValueError("times must be sorted and distinct, with none missing.")
        if self.values.shape != (expected := (len(times), len(self.stations))):
            raise ValueError(
                f"values has shape {self.values.shape}, expected (times, stations) = {expected}."
            )

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.times)

    def select(self, times: Any = slice(None), stations: Any = slice(None)) -> "Panel":
        """Some rows and columns, each by a slice, a mask or positions."""
        kept, grid = numpy.arange(len(self.stations))[stations], self.grid
        if grid is not None:
            position = numpy.full(len(self.stations) + 1, -1)
            position[kept] = numpy.arange(len(kept))
            grid = grid.copy(data=position[grid.values])
        return replace(
            self,
            times=self.times[times],
            values=self.values[times][:, stations],
            grid=grid,
            **self.columns(kept),
        )

    def describe(self) -> str:
        units = f" ({self.units})" if self.units else ""
        places = f"{len(self.stations):,} {'station' if self.grid is None else 'grid cell'}"
        return (
            f"{self.name}{units} at {places}{'s' * (len(self.stations) != 1)}"
            f"{' with elevations' * (self.elevations is not None)}, "
            f"{label(self.times[0])} to {label(self.times[-1])} ({len(self.times):,} times, "
            f"{self.calendar.describe()}), {numpy.isnan(self.values).mean():.1%} missing"
        )

    @staticmethod
    def from_pandas(frame: pandas.DataFrame, **options: Any) -> "Panel":
        """From a long table, or a wide one with `stations=`. Takes the options of `read`."""
        from torch_stgp.data.tables import from_frame

        return from_frame(frame, ReadOptions(**options))

    @staticmethod
    def from_xarray(data: Any, **options: Any) -> "Panel":
        """From a CF `Dataset` or `DataArray`, of stations or a grid. Options as in `read`."""
        from torch_stgp.data.netcdf import from_xarray

        return from_xarray(data, ReadOptions(**options))

    def to_pandas(self) -> pandas.DataFrame:
        """A long table with a row for each time and station."""
        from torch_stgp.data.writers import long_table

        fields = {self.name: self.values}
        if self.elevations is not None:
            fields.setdefault("elevation", numpy.broadcast_to(self.elevations, self.values.shape))
        return long_table(self, self.times, fields)

    def to_xarray(self) -> Any:
        """A CF `Dataset`, on the grid if the panel came from one."""
        from torch_stgp.data.writers import dataset

        return dataset(self, self.times, {self.name: self.values}, self.units)
