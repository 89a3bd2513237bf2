"""What filling and forecasting return."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy
import pandas

from torch_stgp.data import output
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Layer, Quantity
from torch_stgp.data.tables.writer import long_table, stacked_table
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.validation import Validation
from torch_stgp.solvers.gaps.settings import Report
from torch_stgp.support.figures import by_quantity


def quantile_names(levels: Any) -> dict[str, float]:
    """The name of the field for each of these probabilities."""
    try:
        numbers = numpy.array(() if levels is None else levels, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = numpy.array([numpy.nan])
    if numbers.ndim > 1 or not ((numbers > 0) & (numbers < 1)).all():
        raise ValueError(
            f"`quantiles` must lie strictly between 0 and 1, as 0.05 does, got {levels!r}."
        )
    return {f"q{numpy.format_float_positional(each, 12)}": each for each in numbers.tolist()}


@dataclass(frozen=True, eq=False)
class Estimates:
    """What `fill` and `forecast` return for a `Panel`.

    Attributes:
        places: The M places, with their `stations` and `coordinates` as in a `Panel`.
        times: The N times.
        fields: Arrays (N, M) in the data's units, by name. "observed" is the input, with NaN in its
            gaps. "mean", "sd" and "median" describe an observation there, and "lower" and "upper"
            are the ends of its 95% interval. After a fill there is also "filled": the observed
            value where there is one, and else the mean. Any `quantiles` follow, such as "q0.05".
        units: The units of the values, if known.
        model: The model that made the estimates.
        report: How the gaps were solved.
        notes: What was assumed about bounds, stations and elevations, and any covariates' worth.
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
            A `Dataset` with a variable for each field, on a grid if the places form one. As
            CF's names have no points, the field "q0.05" is called "q0_05".
        """
        from torch_stgp.data.netcdf.labels import dataset

        return dataset(self.places, self.times, self.fields, *self._labels).assign_attrs(
            self._scores
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates to a file, whole or not at all.

        Args:
            path: The file. Its extension chooses CSV, TSV, NetCDF, Zarr, Parquet or GeoTIFF. A
                GeoTIFF has a band for each time, and files for "sd", "lower" and "upper" go beside
                it. With "{date}" in its name, there is a file for each time instead.

        Raises:
            ValueError: If the extension is none of those, or asks for images of no grid.
            OSError: If the file cannot be written.
        """
        output.write(path, self.places, self.times, self.fields, *self._labels)


@dataclass(frozen=True, eq=False)
class JointEstimates(Mapping[str, Estimates]):
    """The `Estimates` of several quantities, by name. All have the same places and times.

    Attributes:
        parts: Those estimates. This is also a read-only dictionary of them.
        model: The model of all the quantities.
        findings: Which quantities help each other, and what any covariates were worth.
    """

    parts: Mapping[str, Estimates]
    model: PanelModel
    findings: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Estimates:
        return self.parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def notes(self) -> tuple[str, ...]:
        """The `findings`, and the notes of each quantity."""
        return (*self.findings, *by_quantity({n: each.notes for n, each in self.parts.items()}))

    @property
    def _frame(self) -> tuple[Places, pandas.Index]:
        first = next(iter(self.parts.values()))
        return first.places, first.times

    @property
    def _layers(self) -> dict[str, Layer]:
        return {name: Layer(each.fields, each._labels[0]) for name, each in self.parts.items()}

    @property
    def _scores(self) -> dict[str, str]:
        scores = [f"{n}: {each.validation}" for n, each in self.parts.items() if each.validation]
        return {"validation": " ".join(scores)} if scores else {}

    def to_pandas(self) -> pandas.DataFrame:
        """Convert to a table.

        Returns:
            That of each quantity, one after the other, with its name in the column "quantity".
        """
        table = stacked_table(
            *self._frame, {name: each.fields for name, each in self.parts.items()}
        )
        table.attrs |= {"comment": " ".join(self.notes), **self._scores}
        return table

    def to_xarray(self) -> Any:
        """Convert to xarray data that follow the CF conventions.

        Returns:
            A `Dataset` with variables such as "PM25_mean", each in the units of its quantity.
        """
        from torch_stgp.data.netcdf.labels import joint_dataset

        data = joint_dataset(*self._frame, self._layers, " ".join(self.notes))
        return data.assign_attrs(self._scores)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates to a file, whole or not at all.

        Args:
            path: As in `Estimates.write`. Each quantity gets GeoTIFF files of its own, with its
                name after that of the file.

        Raises:
            ValueError: If the extension is unknown, or asks for images of no grid.
            OSError: If the file cannot be written.
        """
        output.write_several(path, *self._frame, self._layers, " ".join(self.notes))
