"""One quantity at M places over N times, as the readers of all formats build it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy
import pandas

from torch_stgp.data.calendar import Calendar, as_index, is_calendar, label
from torch_stgp.data.covariates import Covariate
from torch_stgp.data.places import Places, as_floats, changed
from torch_stgp.support.figures import counted


class Raster(NamedTuple):
    """How a GeoTIFF stored its values, so that estimates are stored likewise."""

    transform: tuple[float, ...]  # from column and row to x and y, as rasterio's `Affine` takes it
    nodata: float | None
    scale: float
    offset: float
    dtype: str


@dataclass(frozen=True, eq=False)
class Origin:
    """What files say beside their readings, for `stgp describe` and for NetCDF output."""

    roles: dict[str, str] = field(default_factory=dict)  # such as "Times", and its columns
    attributes: dict[str, Any] = field(default_factory=dict)  # of the quantity, in CF's terms
    time_bounds: dict[Any, tuple[Any, Any]] = field(default_factory=dict)
    companions: dict[str, Any] = field(default_factory=dict)  # projection, cell bounds, level
    # What the text above a table says of the quantity, and the readings that only look like codes.
    legend: str = field(default="", repr=False)
    genuine: tuple[float, ...] = field(default=(), repr=False)
    planar_units: str = field(default="", repr=False)  # of coordinates that are not in degrees
    raster: Raster | None = field(default=None, repr=False)
    keeps_stamps: bool = field(default=False, repr=False)  # so that no absent time is put in
    classes: tuple[str, ...] = field(default=(), repr=False)  # if the values are their positions


class Quantity(NamedTuple):
    name: str = "value"
    units: str = ""
    origin: Origin = Origin()


class Layer(NamedTuple):
    """What is written of one quantity among several."""

    fields: Mapping[str, numpy.ndarray]
    quantity: Quantity


@dataclass(frozen=True, eq=False, kw_only=True)
class Readings(Places):
    """`Places`, with values over time.

    Attributes:
        times: (N,) sorted and distinct: a pandas index of dates, of cftime dates, or of numbers.
        values: (N, M) float64, NaN where missing.
        name: Of the quantity.
        units: Of the values, if known.
        notes: What a reader decided or left out.
        errors: (N, M): the known standard deviation of each value, if there are any.
        origin: What else the files said.
        covariates: Each at its own times and places. Several may share a name.
    """

    times: pandas.Index
    values: numpy.ndarray
    name: str = "value"
    units: str = ""
    notes: tuple[str, ...] = ()
    errors: numpy.ndarray | None = field(default=None, repr=False)
    origin: Origin = field(default=Origin(), repr=False)
    covariates: tuple[Covariate, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if numpy.ma.is_masked(self.times):
            raise ValueError("times must have none missing, but some are masked.")
        times = as_index(self.times)
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", as_floats(self.values, "values"))
        if not is_calendar(times) and times.dtype.kind not in "iuf":
            raise ValueError(f"times must be dates or numbers, got {times.dtype}.")
        if not (len(times) and times.is_monotonic_increasing and times.is_unique):
            raise ValueError("times must be sorted and distinct, with none missing.")
        if self.values.shape != (expected := (len(times), len(self.coordinates))):
            raise ValueError(
                f"values has shape {self.values.shape}, expected (times, stations) = {expected}."
            )

        if self.errors is not None:
            object.__setattr__(self, "errors", errors := as_floats(self.errors, "errors"))
            given = errors[~numpy.isnan(self.values)] if errors.shape == expected else numpy.nan
            if not numpy.all((given >= 0) & (given < numpy.inf)):
                raise ValueError(
                    f"errors must be {expected} finite numbers from 0 up, but in gaps."
                )

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.times)

    @property
    def quantity(self) -> Quantity:
        return Quantity(self.name, self.units, self.origin)

    def select(self, times: Any = slice(None), stations: Any = slice(None)) -> Self:
        """Keep some times and stations.

        Args:
            times: The rows to keep: a slice, a boolean mask or positions.
            stations: The columns to keep, in the same forms.

        Returns:
            A new panel.
        """
        kept, grid = numpy.arange(len(self.coordinates))[stations], self.grid
        if grid is not None:
            position = numpy.full(len(self.coordinates) + 1, -1)
            position[kept] = numpy.arange(len(kept))
            grid = grid.copy(data=position[grid.values])
        return changed(
            self,
            times=self.times[times],
            values=self.values[times].take(kept, 1),
            errors=None if self.errors is None else self.errors[times].take(kept, 1),
            grid=grid,
            **self.columns(kept),
        )

    def describe(self) -> str:
        """Summarise the panel.

        Returns:
            One line, with the quantity, the places, the times and the share of gaps.
        """
        units = f" ({self.units})" if self.units else ""
        places = counted(len(self.coordinates), "station" if self.grid is None else "grid cell")
        return (
            f"{self.name}{units} at {places}"
            f"{' with elevations' * (self.elevations is not None)}, "
            f"{label(self.times[0])} to {label(self.times[-1])} "
            f"({counted(len(self.times), 'time')}, {self.calendar.describe()}), "
            f"{numpy.isnan(self.values).mean():.1%} missing"
        )


Kind = TypeVar("Kind", bound=Readings)  # as `Panel` is
