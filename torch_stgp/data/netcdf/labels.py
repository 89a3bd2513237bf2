"""Fields over times and places as a data set, with the names that CF and the input give them."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy
import pandas
from xarray import Dataset, Variable

from torch_stgp import __version__
from torch_stgp.data.calendar import is_calendar
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Layer, Quantity
from torch_stgp.data.tables.writer import QUANTILE, SPREAD, Fields

_MEANINGS = {
    "observed": "as read",
    "mean": "mean of an observation",
    "median": "median of an observation",
    "filled": "as read, or else the mean",
    "sd": "standard deviation",
    "lower": "lower end of the 95% interval",
    "upper": "upper end of the 95% interval",
    "mismatch": "range of the means of overlapping tiles",
}
_UDUNITS = {  # publishers' words for what CF spells otherwise
    "as stored|~|n/a": "",
    r"\(0 - 1\)|none|unitless|dimensionless|fraction": "1",
    "m of water equivalent|gpm": "m",
    "psu": "1e-3",
    "oktas?": "0.125",
    "parts per million": "ppm",
    "parts per billion": "ppb",
    r"micrograms/cubic meter.*|[uµμ]g/m3 (lc|sc)": "ug/m3",
    r"(deg(rees?)?\.? ?)?(c|celsius|centigrade)": "degC",
    r"(deg(rees?)?\.? ?)?(f|fahrenheit)": "degF",
    "percent relative humidity": "%",
    "10s deg": "10 degree",
    "mb": "mbar",
}
_OUTDATED = r"valid_.*|actual_range|coordinates|missing_value|_.*|cell_m.*|formula_terms|bounds"


def _cf_units(units: str) -> dict[str, str]:
    units = next((cf for own, cf in _UDUNITS.items() if re.fullmatch(own, units, re.I)), units)
    return {"units": units} if units else {}


def _copied(variable: Variable, **defaults: Any) -> Variable:
    attrs = {
        n: each
        for n, each in variable.attrs.items()
        if not re.fullmatch(_OUTDATED, n) and numpy.size(each) and str(each)
    }
    return Variable(variable.dims, variable.values, defaults | attrs)


def _axis_marks(places: Places, k: int, projected: bool, units: str = "") -> dict[str, str]:
    """The metre is the unit of a projection that names none."""
    name = places.axes[k]
    if places.geographic:
        return {"standard_name": name, "units": f"degrees_{('east', 'north')[k]}"}
    marks = {"long_name": name} | ({"units": units} if units else {})
    if projected and k < 2:
        marks |= {"standard_name": f"projection_{'xy'[k]}_coordinate", "units": units or "m"}
    return marks


def _station_coordinates(places: Places, projected: bool, units: str) -> dict[Any, Variable]:
    marks = {"cf_role": "timeseries_id", "long_name": "station"}
    coords = {"station": Variable("station", places.stations.astype(str), marks)}
    for k, axis in enumerate(places.axes):
        coords[axis] = Variable(
            "station", places.coordinates[:, k], _axis_marks(places, k, projected, units)
        )
    if places.elevations is not None:
        coords["elevation"] = Variable("station", places.elevations, {"long_name": "elevation"})
    return coords


def _grid_coordinates(places: Places, projected: bool, units: str) -> dict[Any, Variable]:
    grid, axes, coords = places.grid, places.grid.attrs.get("axes", []), {}
    for name, coord in grid.coords.items():
        marks = {"long_name": str(name)}
        if name in axes:
            marks |= _axis_marks(places, axes.index(name), projected or units in ("m", "km"), units)
            marks |= (
                {"axis": "XY"[axes.index(name)]} if name in grid.dims and "units" in marks else {}
            )
        coords[name] = _copied(coord.variable, **marks)
        if name in axes and places.geographic:
            coords[name].attrs |= _axis_marks(places, axes.index(name), False)
    return coords


def _is_quantile(field: str, fields: Fields) -> bool:
    """A lone field is a panel's values, whatever its name."""
    return len(fields) > 1 and bool(re.fullmatch(QUANTILE, field))


def _variable_name(field: str, fields: Fields) -> str:
    """CF's names have no points, so "q0.05" becomes "q0_05"."""
    return field.replace(".", "_") if _is_quantile(field, fields) else field


def _prefix(quantity: str) -> str:
    """CF's names start with a letter, and go on with letters, digits and underscores."""
    plain = unicodedata.normalize("NFKD", quantity).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", plain).strip("_")
    return name if name[:1].isalpha() else f"value_{name}".strip("_")


def _labels(
    field: str, quantity: Quantity, fields: Fields, shared: dict[str, str]
) -> dict[str, str]:
    labels = dict(shared)
    if _is_quantile(field, fields):
        return labels | {"long_name": f"{labels['long_name']}, {field[1:]} quantile"}
    if field not in _MEANINGS or (field == quantity.name and len(fields) == 1):
        return labels
    if field == "mismatch":
        labels.pop("standard_name", None)
    if field in (*SPREAD, "mismatch"):
        labels["long_name"] += f", {_MEANINGS[field]}"
    else:
        labels["comment"] = _MEANINGS[field].capitalize()
    if field == "sd" and "standard_name" in labels:
        labels["standard_name"] = labels["standard_name"].split()[0] + " standard_error"
    if field in ("mean", "median"):
        labels["ancillary_variables"] = " ".join(name for name in SPREAD if name in fields)
    return labels


def dataset(
    places: Places, times: pandas.Index, fields: Fields, quantity: Quantity, comment: str = ""
) -> Dataset:
    """Without bounds, whose extra dimension would be in the way of arithmetic and tables.

    The `fields` of a grid may have its shape already. They are then left as they are, even if lazy.
    """
    if getattr(times, "tz", None):  # CF times are in UTC
        times = pandas.DatetimeIndex(times).tz_convert(None)
    attrs = {"title": quantity.name, "history": f"torch_stgp {__version__}"}
    attrs |= {"comment": comment} if comment else {}
    marks = {"long_name": "step"}
    if is_calendar(times):  # CF has no place for times that are plain numbers
        marks, attrs["Conventions"] = {"standard_name": "time", "axis": "T"}, "CF-1.8"
        attrs |= {"featureType": "timeSeries"} if places.grid is None else {}

    scalars = {n: _copied(v) for n, v in quantity.origin.companions.items() if not v.ndim}
    mappings = {n: scalars.pop(n) for n in list(scalars) if "grid_mapping_name" in scalars[n].attrs}
    kinds = [str(each.attrs["grid_mapping_name"]) for each in mappings.values()]
    projected = any("latitude_longitude" not in kind for kind in kinds)
    lengths = quantity.origin.planar_units
    if places.grid is None:
        dims, coords = ("time", "station"), _station_coordinates(places, projected, lengths)
        mappings = {} if projected and places.geographic else mappings
    else:
        dims, cells = ("time", *places.grid.dims), places.grid.values
        coords = _grid_coordinates(places, projected, lengths)
        fields = {
            n: each if each.ndim > 2 else numpy.where(cells < 0, numpy.nan, each[:, cells])
            for n, each in fields.items()
        }
    coords = {n: _copied(each, long_name=n) for n, each in scalars.items()} | coords
    coords = {name: each for name, each in coords.items() if name not in (*fields, "time")}

    shared = {"long_name": quantity.name} | quantity.origin.attributes | _cf_units(quantity.units)
    shared.pop("grid_mapping", None)
    if not re.fullmatch(r"(?!unknown)[a-z][a-z\d_]+( \w+)?", shared.get("standard_name", "")):
        shared.pop("standard_name", None)
    shared |= {"grid_mapping": next(iter(mappings))} if mappings else {}
    axes = re.findall(r"(\w+):", re.sub(r"\(.*?\)", "", shared.get("cell_methods", "")))
    if not set(axes) <= {"area", *dims, *coords}:
        del shared["cell_methods"]
    variables = {
        _variable_name(n, fields): Variable(dims, f, _labels(n, quantity, fields, shared))
        for n, f in fields.items()
    }
    time = Variable("time", times.rename("time"), marks)
    return Dataset(variables | mappings, {"time": time, **coords}, attrs)


def joint_dataset(
    places: Places, times: pandas.Index, parts: Mapping[str, Layer], comment: str = ""
) -> Dataset:
    """Each quantity's variables have its name before theirs, and its own units."""
    prefixes = [_prefix(name) for name in parts]
    if len(set(prefixes)) < len(parts):
        prefixes = [f"{prefix}_{k}" for k, prefix in enumerate(prefixes, 1)]
    sets = []
    for prefix, (fields, quantity) in zip(prefixes, parts.values(), strict=True):
        own = dataset(places, times, fields, quantity, comment)
        names = [_variable_name(field, fields) for field in fields]
        for attrs in (own[n].attrs for n in names if "ancillary_variables" in own[n].attrs):
            attrs["ancillary_variables"] = " ".join(
                f"{prefix}_{n}" for n in attrs["ancillary_variables"].split()
            )
        sets.append(own.rename({name: f"{prefix}_{name}" for name in names}))
    variables = {n: each.variable for own in sets for n, each in own.data_vars.items()}
    coords = {n: each.variable for own in sets for n, each in own.coords.items()}
    return Dataset(variables, coords, sets[0].attrs | {"title": ", ".join(parts)})
