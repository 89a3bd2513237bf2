"""What filling and forecasting return."""

import os
from dataclasses import dataclass
from typing import Any

import numpy
import pandas

from torch_stgp.data import writers
from torch_stgp.data.panel import Places
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.solvers.gaps.settings import Report


@dataclass(frozen=True, eq=False)
class Estimates:
    """Fields of shape (times, places), in the data's units.

    `fields` holds "observed"; "mean", "sd", "lower" and "upper" (95%) of an observation there; and
    after filling, "filled": the observed value where there is one, and else the mean.
    Last comes "median". `notes` say what was assumed about bounds and elevations.
    """

    places: Places
    times: pandas.Index
    fields: dict[str, numpy.ndarray]
    units: str
    model: PanelModel
    report: Report
    notes: tuple[str, ...] = ()

    @property
    def _remarks(self) -> dict[Any, str]:
        return {"comment": " ".join(self.notes)} if self.notes else {}

    def to_pandas(self) -> pandas.DataFrame:
        table = writers.long_table(self.places, self.times, self.fields)
        table.attrs |= self._remarks
        return table

    def to_xarray(self) -> Any:
        return writers.dataset(self.places, self.times, self.fields, self.units).assign_attrs(
            self._remarks
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """As CSV, TSV, NetCDF or Parquet, by the extension."""
        writers.write(path, self.places, self.times, self.fields, self.units)
