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
    """What `fill` and `forecast` return for a `Panel`.

    Attributes:
        places: The M places, with their `stations` and `coordinates` as in a `Panel`.
        times: The N times.
        fields: Arrays (N, M) in the data's units, by name. "observed" is the input, with NaN in its
            gaps. "mean", "sd" and "median" describe an observation there, and "lower" and "upper"
            are the ends of its 95% interval. After a fill there is also "filled": the observed
            value where there is one, and else the mean.
        units: The units of the values, if known.
        model: The model that made the estimates.
        report: How the gaps were solved.
        notes: What was assumed about bounds, stations and elevations.
        quantity: The name and the attributes of the quantity, for NetCDF output.
        validation: How a fill did on cells that it hid. A forecast has none.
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
        """Convert to a table.

        Returns:
            A row for each time and place. `attrs` holds any "comment" and "validation", as text.
        """
        table = long_table(self.places, self.times, self.fields)
        table.attrs |= {"comment": " ".join(self.notes)} if self.notes else {}
        table.attrs |= self._scores
        return table

    def to_xarray(self) -> Any:
        """Convert to xarray data that follow the CF conventions.

        Returns:
            A `Dataset` with a variable for each field, on a grid if the places form one.
        """
        from torch_stgp.data.netcdf.labels import dataset

        return dataset(self.places, self.times, self.fields, *self._labels).assign_attrs(
            self._scores
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates to a file, whole or not at all.

        Args:
            path: The file. Its extension chooses CSV, TSV, NetCDF, Parquet or GeoTIFF. A GeoTIFF
                has a band for each time, and files for "sd", "lower" and "upper" go beside it. With
                "{date}" in its name, there is a file for each time instead.

        Raises:
            ValueError: If the extension is none of those, or asks for images of no grid.
            OSError: If the file cannot be written.
        """
        output.write(path, self.places, self.times, self.fields, *self._labels)
