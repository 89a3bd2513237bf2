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
    """

    places: Places
    times: pandas.Index
    fields: dict[str, numpy.ndarray]
    units: str
    model: PanelModel
    report: Report

    def to_pandas(self) -> pandas.DataFrame:
        return writers.long_table(self.places, self.times, self.fields)

    def to_xarray(self) -> Any:
        return writers.dataset(self.places, self.times, self.fields, self.units)

    def write(self, path: str | os.PathLike[str]) -> None:
        """As CSV, TSV, NetCDF or Parquet, by the extension."""
        writers.write(path, self.places, self.times, self.fields, self.units)
