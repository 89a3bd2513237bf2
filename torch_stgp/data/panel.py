"""Readings, with their ways from and to pandas and xarray."""

from dataclasses import dataclass, fields
from typing import Any

import numpy
import pandas

from torch_stgp.data import reading
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Readings
from torch_stgp.data.tables.writer import long_table

__all__ = ["Panel", "Places"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel(Readings):
    """One quantity at M places over N times. `Readings` and `Places` describe its fields."""

    @staticmethod
    def from_pandas(frame: pandas.DataFrame, **options: Any) -> "Panel":
        """From a long table, or a wide one with `stations=`. Takes the options of `read`."""
        return panel_of(reading.from_pandas(frame, ReadOptions(**options)))

    @staticmethod
    def from_xarray(data: Any, **options: Any) -> "Panel":
        """From a CF `Dataset` or `DataArray`, of stations or a grid. Options as in `read`."""
        return panel_of(reading.from_xarray(data, ReadOptions(**options)))

    def to_pandas(self) -> pandas.DataFrame:
        """A long table with a row for each time and station."""
        columns = {self.name: self.values}
        if self.elevations is not None:
            columns.setdefault("elevation", numpy.broadcast_to(self.elevations, self.values.shape))
        return long_table(self, self.times, columns)

    def to_xarray(self) -> Any:
        """A CF `Dataset`, on the grid if the panel came from one."""
        from torch_stgp.data.netcdf.labels import dataset

        return dataset(self, self.times, {self.name: self.values}, self.quantity)


def panel_of(readings: Readings) -> Panel:
    return Panel(**{each.name: getattr(readings, each.name) for each in fields(readings)})
