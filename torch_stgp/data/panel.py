"""Readings, with their ways from and to pandas and xarray."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy
import pandas

from torch_stgp.data import reading
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import Places, fields_of
from torch_stgp.data.readings import Readings
from torch_stgp.data.tables.writer import long_table

__all__ = ["Panel", "Places"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel(Readings):
    """One quantity at M places over N times.

    `read`, `from_pandas` and `from_xarray` make one. You can also pass these fields as keywords, of
    which the first four are needed.

    Attributes:
        stations (numpy.ndarray): (M,): distinct ids, as text.
        coordinates (numpy.ndarray): (M, D): longitude and latitude in degrees, or one to three
            planar coordinates. None, or a D of 0, stands for series without coordinates.
        times (pandas.Index): (N,): sorted and distinct dates, cftime dates or numbers.
        values (numpy.ndarray): (N, M), in float64, with NaN where missing.
        geographic (bool): Whether the coordinates are longitude and latitude, as by default.
        elevations (numpy.ndarray): (M,), in any unit, with NaN where unknown; or None.
        errors (numpy.ndarray): (N, M): the known standard deviation of each value; or None.
        name (str): The name of the quantity.
        units (str): The units of the values, if known.
        notes (tuple): What the reader assumed or left out.
        grid (xarray.DataArray): For a grid, the column of `values` of each cell, or -1; or None.
        origin (Origin): What else the files said, which is kept for NetCDF output.
        covariates (tuple): What the option `covariates` has read, for the model's mean.

    Raises:
        ValueError: If the fields are not as described.
    """

    @staticmethod
    def from_pandas(frame: pandas.DataFrame, **options: Any) -> "Panel":
        """Read a panel from a table.

        Args:
            frame: A row for each reading; or a column for each station.
            **options: The fields of `ReadOptions`.

        Returns:
            The panel.

        Raises:
            ValueError: As `read` does.
        """
        return panel_of(reading.from_pandas(frame, ReadOptions(**options)))

    @staticmethod
    def from_xarray(data: Any, **options: Any) -> "Panel":
        """Read a panel from xarray data.

        Args:
            data: A `Dataset` or `DataArray` of stations or of a grid, labelled as CF NetCDF is.
            **options: The fields of `ReadOptions`.

        Returns:
            The panel.

        Raises:
            ValueError: As `read` does.
        """
        return panel_of(reading.from_xarray(data, ReadOptions(**options)))

    def to_pandas(self) -> pandas.DataFrame:
        """Convert to a table.

        Returns:
            A row for each time and station, with NaN in the gaps.
        """
        columns = {self.name: self.values}
        if self.elevations is not None:
            columns.setdefault("elevation", numpy.broadcast_to(self.elevations, self.values.shape))
        return long_table(self, self.times, columns)

    def to_xarray(self) -> Any:
        """Convert to xarray data that follow the CF conventions.

        Returns:
            A `Dataset`, on the grid if the panel came from one.
        """
        from torch_stgp.data.netcdf.labels import dataset

        return dataset(self, self.times, {self.name: self.values}, self.quantity)


def panel_of(readings: Readings) -> Panel:
    return Panel(**fields_of(readings))


def panels_in(
    source: Any, options: ReadOptions, quantities: Sequence[str], more_places: bool = False
) -> dict[str, Panel]:
    """By name: each of the `quantities`, or without any the one that the `source` holds."""
    if quantities:
        found = reading.quantities_in(source, options, quantities, more_places)
        return {name: panel_of(each) for name, each in found.items()}
    panel = panel_of(reading.one_in(source, options, more_places))
    return {panel.name: panel}
