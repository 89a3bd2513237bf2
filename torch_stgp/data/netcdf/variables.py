"""Which variables are the quantity, its times, its coordinates and its stations' ids."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy
from xarray import Dataset, Variable

from torch_stgp.data import names
from torch_stgp.data.assembly.records import NotHeldError
from torch_stgp.data.names import key
from torch_stgp.data.netcdf.layouts import reach_of
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.quality.filters import looks_like_quality

_POINTERS = "bounds climatology ancillary_variables grid_mapping coordinates cell_measures".split()
_MARKS = {  # attributes that give a coordinate away, and its usual names
    "longitude": (
        {"standard_name": "longitude", "units": "degrees?[_ ]?e(ast)?"},
        [*names.LONGITUDE, "navlon", "xlong"],
    ),
    "latitude": (
        {"standard_name": "latitude", "units": "degrees?[_ ]?n(orth)?"},
        [*names.LATITUDE, "navlat", "xlat"],
    ),
    "x": ({"standard_name": "projection_x_coordinate|grid_longitude", "axis": "X"}, names.X),
    "y": ({"standard_name": "projection_y_coordinate|grid_latitude", "axis": "Y"}, names.Y),
    "station": ({"cf_role": "timeseries_id", "standard_name": "platform_(id|name)"}, names.STATION),
}
_TIME = {"standard_name": "time", "axis": "T"}


class Roles(NamedTuple):
    value: str
    time: str | None
    axes: list[str]
    geographic: bool
    ids: str | None


def attribute(variable: Variable, name: str) -> str:
    """Wherever xarray has put it."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def named_in(variable: Variable, pointer: str) -> list[str]:
    return attribute(variable, pointer).replace(":", " ").split()


def is_quality(name: str, variable: Variable) -> bool:
    """A field of readings may also declare a few of its values to be flags. It has units."""
    standard, units = attribute(variable, "standard_name"), attribute(variable, "units")
    declared = "flag_meanings" in variable.attrs and "scale_factor" not in variable.encoding
    # "Quality-controlled temperature" is a description of readings, too.
    unitless = bool(re.fullmatch(r"(?i)1?|none|n/?a|unitless|.*(bit|flag|rank|class).*", units))
    described = unitless and (declared or looks_like_quality(attribute(variable, "long_name")))
    named = looks_like_quality(name) and (unitless or not attribute(variable, "standard_name"))
    return standard.endswith("_flag") or described or named


def _marked(variable: Variable, marks: dict[str, str]) -> bool:
    return any(re.fullmatch(mark, attribute(variable, name), re.I) for name, mark in marks.items())


def _is_dated(name: str, variable: Variable) -> bool:
    if variable.dtype.kind in "iuf":
        return bool(re.search(r"(?i)\s(since|after|as\s+%Y)", attribute(variable, "units")))
    if variable.dtype.kind == "M" or not variable.size:
        return variable.dtype.kind == "M"
    first = variable[(0,) * variable.ndim].values.item()
    text = first.decode("latin-1") if isinstance(first, bytes) else str(first)
    return hasattr(first, "calendar") or bool(
        key(name) in names.DATE and re.match(r"\d{4}-\d\d", text)
    )


def given_variable(data: Dataset, name: str, option: str) -> str:
    """By its name, or in another case, or by its standard name."""
    every = {str(each): variable for each, variable in data.variables.items()}
    found = [name] * (name in every) or [
        each
        for each, variable in every.items()
        if name.lower() in (each.lower(), attribute(variable, "standard_name"))
    ]
    if len(found) != 1:
        raise (NotHeldError if option in ("value", "element") else ValueError)(
            f"There is no variable {name!r} for `{option}`, only {list(every)}."
        )
    return found[0]


def _times(data: Dataset, among: dict[str, Variable], listed: list[str]) -> list[str]:
    """The best first: one that varies, and is the time at which values hold."""

    def merits(name: str) -> tuple[Any, ...]:
        variable = among[name]
        dated, marked = _is_dated(name, variable), _marked(variable, _TIME)
        usual = key(name) in names.DATE and (variable.ndim < 2 or key(name) == "time")
        declared = marked or usual or (dated and (name in data.dims or name in listed))
        return (
            declared or (dated and variable.ndim < 2),
            declared,
            variable.size > 1 and (dated or marked or name in data.dims),
            dated,
            variable.ndim > 0,
            attribute(variable, "standard_name") != "forecast_reference_time",
            marked,
            usual,
            name in data.dims,
            -names.DATE.index(key(name)) if usual else 0,
        )

    scores = {name: merits(name) for name in among}
    return sorted((n for n in among if scores[n][0]), key=scores.__getitem__, reverse=True)


def _candidates(among: dict[str, Variable], role: str) -> list[str]:
    marks, usual = _MARKS[role]
    rotated = {"standard_name": "grid_l.*|projection_.*", "units": "k?m|met(er|re)s?"}
    found = [name for name, variable in among.items() if _marked(variable, marks)]
    found += [n for wanted in usual for n in among if key(n) == wanted and n not in found]
    return [n for n in found if role[0] != "l" or not _marked(among[n], rotated)]


def _coordinate(
    data: Dataset, among: dict[str, Variable], listed: list[str], role: str
) -> str | None:
    """The one that the quantity names, or else the one that tells the most places apart."""
    found = _candidates(among, role)
    preferences: list[Callable[[str], Any]] = [
        lambda name: name in listed or name in data.dims,
        lambda name: among[name].ndim > 0,
        lambda name: _marked(among[name], _MARKS[role][0]),
        lambda name: key(name) in _MARKS[role][1],
    ]
    for preference in preferences[role == "station" :]:
        found = list(filter(preference, found)) or found
    rivals = [name for name in found[1:] if not among[name].equals(among[found[0]])]
    if rivals and role != "station":
        raise ValueError(f"There are several of {role}: {found}. Choose one with `{role}`.")
    return found[0] if found else None


def _quantity(data: Dataset, every: dict[str, Variable], given: Iterable[str]) -> str:
    taken = {name for v in every.values() for pointer in _POINTERS for name in named_in(v, pointer)}
    taken |= {*given, *_candidates(every, "longitude"), *_candidates(every, "latitude")}
    lines = {name: variable for name, variable in every.items() if variable.ndim < 2}
    times = _times(data, every, [])
    taken |= {*times[:1], *_candidates(lines, "station")[:1]}
    fields = {
        name: variable
        for name, variable in every.items()
        if name in data.data_vars
        and name not in taken
        and variable.dtype.kind in "iuf"
        and variable.ndim
        and not {"instance_dimension", "sample_dimension", "cf_role"} & set(variable.attrs)
        and not re.search("(bnds|bounds)$|^forecast_", name)
        and not _is_dated(name, variable)
    }
    over_time = {dim for name in [*times[:1], *given] if name in times for dim in every[name].dims}
    vertical = {"axis": "[XYZ]", "positive": ".+", "standard_name": "altitude|height|projection_.*"}
    preferences: list[Callable[[str], Any]] = [
        lambda name: over_time <= reach_of(data, fields[name]),
        lambda name: not is_quality(name, fields[name]),
        lambda name: not _marked(fields[name], vertical),
        lambda name: fields[name].ndim > 1 or reach_of(data, fields[name]) > set(fields[name].dims),
        lambda name: (
            key(name) not in names.ELEVATION + (names.X + names.Y) * (fields[name].ndim < 3)
        ),
    ]
    found = list(fields)
    for preference in preferences:
        found = list(filter(preference, found)) or found
    if len(found) != 1:
        raise ValueError(
            f"The variables over time are {found or 'none'}. Choose one with `value`"
            f"{', or several with `quantities`' * bool(found)}."
        )
    return found[0]


def roles_in(data: Dataset, options: ReadOptions, listed_stations: bool) -> Roles:
    """With `listed_stations`, names that the data lack may be meant for that list."""
    every = {str(name): variable for name, variable in data.variables.items()}
    given = {
        role: given_variable(data, name, role)
        for role in ("value", "element", "error", "time", *_MARKS)
        if (name := getattr(options, role))
        and (name in every or not listed_stations or role not in _MARKS)
    }
    value = given.get("value") or given.get("element") or _quantity(data, every, given.values())
    if every[value].dtype.kind not in "iufb":
        raise ValueError(f"{value} holds no numbers. Choose another variable with `value`.")
    reach, listed = reach_of(data, every[value]), named_in(every[value], "coordinates")
    among = {n: v for n, v in every.items() if set(v.dims) <= reach and n != value}
    for role, name in given.items():
        if name != value and name not in among:
            raise ValueError(
                f"`{role}={name!r}` lies along {every[name].dims}, but {value} along "
                f"{every[value].dims}."
            )

    def find(role: str) -> str | None:
        return given.get(role) or _coordinate(data, among, listed, role)

    planar = "x" in given or "y" in given
    axes = [] if planar else [find("longitude"), find("latitude")]
    geographic = not planar and all(axes)
    if not geographic and ("longitude" in given or "latitude" in given):
        raise ValueError("Name both `longitude` and `latitude`, or both `x` and `y`.")
    axes = axes if geographic else [find("x"), find("y")]
    time = given.get("time") or next(iter(_times(data, among, listed)), None)
    return Roles(
        value, time, [a for a in axes if a] if all(axes) else [], geographic, find("station")
    )


def in_degrees(variable: Variable) -> Variable:
    if not re.fullmatch(r"(?i)rad(ian)?s?", attribute(variable, "units")):
        return variable
    kept = {name: each for name, each in variable.attrs.items() if name != "units"}
    return Variable(variable.dims, numpy.degrees(variable.values.astype(float)).round(12), kept)
