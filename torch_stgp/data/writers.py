"""Fields over times and places as tables and data sets, and those as files."""

import gzip
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy
import pandas

from torch_stgp.data.panel import Places
from torch_stgp.data.text_writer import write_text
from torch_stgp.support.atomic import replacing

Fields = Mapping[str, numpy.ndarray]  # each (N, M)

SUFFIXES = (".csv", ".csv.gz", ".tsv", ".nc", ".parquet")


def long_table(places: Places, times: pandas.Index, fields: Fields) -> pandas.DataFrame:
    count = len(places.stations)
    columns: dict[str, Any] = {
        "time": pandas.Series(times).repeat(count).reset_index(drop=True),
        "station": numpy.tile(places.stations, len(times)),
    }
    columns |= {
        axis: numpy.tile(places.coordinates[:, k], len(times)) for k, axis in enumerate(places.axes)
    }
    return pandas.DataFrame(columns | {name: field.ravel() for name, field in fields.items()})


def dataset(places: Places, times: pandas.Index, fields: Fields, units: str) -> Any:
    import xarray

    if getattr(times, "tz", None):  # CF times are in UTC
        times = pandas.DatetimeIndex(times).tz_convert(None)
    attributes, labels = {"Conventions": "CF-1.8"}, {"units": units} if units else {}
    if places.grid is None:
        dims, attributes["featureType"] = ("time", "station"), "timeSeries"
        coords: dict[Any, Any] = {
            "station": ("station", places.stations.astype(str), {"cf_role": "timeseries_id"})
        }
        for k, axis in enumerate(places.axes):
            marks = (
                {"standard_name": axis, "units": f"degrees_{('east', 'north')[k]}"}
                if places.geographic
                else {}
            )
            coords[axis] = "station", places.coordinates[:, k], marks
        if places.elevations is not None and "elevation" not in fields:
            coords["elevation"] = "station", places.elevations
    else:
        dims, cells = ("time", *places.grid.dims), places.grid.values
        coords = {
            name: (
                coord.dims,
                coord.values,
                {k: v for k, v in coord.attrs.items() if k != "bounds"},
            )
            for name, coord in places.grid.coords.items()
        }
        fields = {
            name: numpy.where(cells < 0, numpy.nan, field[:, cells])
            for name, field in fields.items()
        }
    variables = {name: (dims, field, labels) for name, field in fields.items()}
    return xarray.Dataset(variables, {"time": times.rename("time"), **coords}, attributes)


def check_output(
    path: str | os.PathLike[str], inputs: Iterable[Any] = (), suffixes: Iterable[str] = ()
) -> None:
    """Fail now if `path` could not be written later, or would replace one of the `inputs`."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    for source in inputs:
        if source and target.exists() and Path(source).exists() and target.samefile(source):
            raise ValueError(f"Cannot write {path}: it is an input. Choose another name.")
    if suffixes and not target.name.lower().endswith(tuple(suffixes)):
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(suffixes)}.")
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}.") from None


def write(
    path: str | os.PathLike[str], places: Places, times: pandas.Index, fields: Fields, units: str
) -> None:
    """Write CSV, TSV, NetCDF or Parquet, by the extension: whole, or not at all."""
    check_output(path, suffixes=SUFFIXES)
    suffix = Path(path).suffix.lower()
    with replacing(path) as temporary:
        if suffix == ".nc":
            dataset(places, times, fields, units).to_netcdf(temporary, engine="netcdf4")
            return
        if hasattr(times, "calendar") or (suffix != ".parquet" and times.dtype.kind == "M"):
            times = pandas.Index(_spelled(times))
        if suffix == ".parquet":
            long_table(places, times, fields).to_parquet(temporary, index=False)
            return
        with (gzip.open if suffix == ".gz" else open)(temporary, "wb") as file:
            write_text(file, places, times, fields, "\t" if suffix == ".tsv" else ",")


def _spelled(times: pandas.Index) -> list[str]:
    """ISO 8601, without the time of day if all are at midnight."""
    text = [each.isoformat() for each in times]
    return (
        [each[:-9] for each in text] if all(each.endswith("T00:00:00") for each in text) else text
    )
