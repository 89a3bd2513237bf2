"""Write fields over times and places, in the format that the name of the file asks for."""

import gzip
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas

from torch_stgp.data.places import Places
from torch_stgp.data.readings import Quantity
from torch_stgp.data.tables.writer import Fields, kept_as_text, long_table, spelled, write_text
from torch_stgp.support.atomic import replacing

TABLES = (".csv", ".csv.gz", ".tsv", ".parquet")
SUFFIXES = (*TABLES, ".nc")


def check_output(
    path: str | os.PathLike[str], inputs: Iterable[Any] = (), suffixes: Iterable[str] = ()
) -> None:
    """Fail now if `path` could not be written later, or would replace one of the `inputs`."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    for source in inputs if target.exists() else ():
        if source and Path(source).exists() and target.samefile(source):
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
    path: str | os.PathLike[str],
    places: Places,
    times: pandas.Index,
    fields: Fields,
    quantity: Quantity,
    comment: str = "",
) -> None:
    """Write CSV, TSV, NetCDF or Parquet, by the extension: whole, or not at all."""
    check_output(path, suffixes=SUFFIXES)
    suffix = Path(path).suffix.lower()
    with replacing(path) as temporary:
        if suffix == ".nc":
            from torch_stgp.data.netcdf.writer import write_netcdf

            write_netcdf(temporary, places, times, fields, quantity, comment)
            return
        if hasattr(times, "calendar") or (suffix != ".parquet" and times.dtype.kind == "M"):
            times = pandas.Index(spelled(times))
        if suffix == ".parquet":
            long_table(places, times, fields).to_parquet(temporary, index=False)
            return
        with (gzip.open if suffix == ".gz" else open)(temporary, "wb") as file:
            write_text(file, places, times, fields, "\t" if suffix == ".tsv" else ",")


def write_rows(path: str | os.PathLike[str], rows: pandas.DataFrame) -> None:
    """A table with a column of stations, as CSV, TSV or Parquet: whole, or not at all."""
    check_output(path, suffixes=TABLES)
    suffix = Path(path).suffix.lower()
    rows = rows.astype({"time": str}) if rows.time.dtype == object else rows
    with replacing(path) as temporary:
        if suffix == ".parquet":
            rows.to_parquet(temporary, index=False)
        else:
            rows = rows.assign(station=rows.station.map(kept_as_text))
            rows.to_csv(temporary, sep="\t" if suffix == ".tsv" else ",", index=False)
