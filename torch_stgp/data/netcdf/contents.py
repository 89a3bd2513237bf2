"""A data set whose roles are known, and what every layout takes from it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy
import pandas
from xarray import Dataset, Variable

from torch_stgp.data.netcdf import levels, places
from torch_stgp.data.netcdf.flags import screened
from torch_stgp.data.netcdf.times import times_of, with_bounds
from torch_stgp.data.netcdf.values import readings_of
from torch_stgp.data.netcdf.variables import Roles, attribute
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.readings import Origin, Quantity
from torch_stgp.data.tables.station_lists import StationList

_KEPT = ("long_name", "standard_name", "cell_methods", "grid_mapping")  # for the output


@dataclass(frozen=True)
class Contents:
    data: Dataset
    roles: Roles
    listed: StationList | None
    options: ReadOptions
    notes: list[str]
    times_from: str

    @property
    def variable(self) -> Variable:
        return self.data.variables[self.roles.value]

    @property
    def time(self) -> Variable:
        return self.data.variables[self.roles.time]

    @property
    def dims(self) -> list[Hashable]:
        """Those of place, in the quantity's order."""
        own = {dim for name in self.roles.axes for dim in self.data[name].dims}
        if self.roles.ids and (self.listed or not own):
            own |= set(self.data[self.roles.ids].dims)
        return [dim for dim in dict.fromkeys([*self.variable.dims, *self.data.dims]) if dim in own]

    def is_orthogonal(self) -> bool:
        """Whether there is a value for every time at every place."""
        both = [*self.time.dims, *self.dims]
        return len(set(both)) == len(both) and set(both) <= set(self.variable.dims)

    def times(self) -> tuple[pandas.Index, numpy.ndarray, dict[Any, tuple[Any, Any]]]:
        """Those that are there, which one each element of `time` is or -1, and their bounds."""
        name, options, notes = str(self.roles.time), self.options, self.notes
        times, codes = times_of(name, self.time, options, notes)
        times, bounds = with_bounds(self.data, name, times, codes, options, notes)
        return times, codes, {} if options.timezone else bounds

    def classes(self) -> dict[str, float]:
        """Those of a covariate that declares them as CF's flags, each with its code."""
        codes = numpy.ravel(self.variable.attrs.get("flag_values", []))
        words = attribute(self.variable, "flag_meanings").split()
        declared = self.options.reads_covariate and len(words) == len(codes) > 1
        return dict(zip(words, codes.astype(float), strict=True)) if declared else {}

    def values(self) -> Variable:
        name, options, notes = self.roles.value, self.options, self.notes
        readings = readings_of(self.variable, name, options, notes)
        if codes := list(self.classes().values()):
            positions = pandas.Index(codes).get_indexer(readings.ravel()).reshape(readings.shape)
            readings = numpy.where(positions < 0, numpy.nan, positions)
        values = Variable(self.variable.dims, screened(self.data, name, readings, options, notes))
        if (dim := levels.MERGED) not in levels.spare_dimensions(self.data, self.roles):
            return values
        self.notes.append(f"The versions in {dim} are joined. Of two values, the first counts.")
        merged, *later = (values.isel({dim: k}) for k in self.data[dim].values.argsort())
        for each in later:
            merged = merged.fillna(each)
        return merged

    def ids(self, dims: places.Dims) -> numpy.ndarray:
        """At each place of `dims`, as text."""
        ids = places.ids_of(self.data.variables[self.roles.ids], self.options, self.notes)
        return places.flat(self.data, ids, dims)

    def require_empty(self, values: numpy.ndarray, lacking: str) -> None:
        if count := int((~numpy.isnan(values)).sum()):
            raise ValueError(
                f"{count:,} values of {self.roles.value} have no {lacking}. Add it, or drop them."
            )

    def quantity(self, layout: str, bounds: dict[Any, tuple[Any, Any]]) -> Quantity:
        data, roles, variable = self.data, self.roles, self.variable
        used = (roles.value, roles.time, roles.ids, *roles.axes)
        alike = [str(name) for name, each in data.data_vars.items() if each.dims == variable.dims]
        described = {
            "Format": f"NetCDF, {layout}",
            "Values from": roles.value,
            "Times from": self.times_from,
            "Stations from": roles.ids if "grid" not in layout else None,
            "Positions from": self.listed.table.source if self.listed else ", ".join(roles.axes),
            "Not read": ", ".join(name for name in alike if name not in used),
        }
        kept = {name: attribute(variable, name) for name in _KEPT if attribute(variable, name)}
        for dim in (*self.time.dims, roles.time) if "cell_methods" in kept else ():
            kept["cell_methods"] = f" {kept['cell_methods']}".replace(f" {dim}:", " time:").strip()
        companions = places.companions_of(data, roles, self.dims, self.options.level is not None)
        given = {role: text for role, text in described.items() if text}
        lengths = "" if roles.geographic else places.planar_units(data, roles)
        origin = Origin(
            given, kept, bounds, companions, planar_units=lengths, classes=tuple(self.classes())
        )
        return Quantity(roles.value, attribute(variable, "units"), origin)
