"""What filling and forecasting return."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy
import pandas

from torch_stgp.data import output
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Quantity
from torch_stgp.data.tables.writer import long_table
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.validation import Validation
from torch_stgp.solvers.gaps.settings import Report


@dataclass(frozen=True, eq=False)
class Estimates:
    """Fields of shape (times, places), in the data's units.

    `fields` holds "observed"; "mean", "sd", "lower" and "upper" (95%) of an observation there; and
    after filling, "filled": the observed value where there is one, and else the mean.
    Last comes "median". `notes` say what was assumed about bounds, stations and elevations.
    `validation` says how a fill did on cells that it hid.
    """

    places: Places
    times: pandas.Index
    fields: dict[str, numpy.ndarray]
    units: str
    model: PanelModel
    report: Report
    notes: tuple[str, ...] = ()
    quantity: Quantity = field(default=Quantity(), repr=False)
    validation: Validation | None = None

    @property
    def _labels(self) -> tuple[Quantity, str]:
        return self.quantity._replace(units=self.units), " ".join(self.notes)

    @property
    def _scores(self) -> dict[str, str]:
        return {"validation": str(self.validation)} if self.validation else {}

    def to_pandas(self) -> pandas.DataFrame:
        table = long_table(self.places, self.times, self.fields)
        table.attrs |= {"comment": " ".join(self.notes)} if self.notes else {}
        table.attrs |= self._scores
        return table

    def to_xarray(self) -> Any:
        from torch_stgp.data.netcdf.labels import dataset

        return dataset(self.places, self.times, self.fields, *self._labels).assign_attrs(
            self._scores
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """As CSV, TSV, NetCDF or Parquet, by the extension."""
        output.write(path, self.places, self.times, self.fields, *self._labels)
