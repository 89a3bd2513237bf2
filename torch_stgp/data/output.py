"""Write fields over times and places, in the format that the name of the file asks for."""

import gzip
import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas

from torch_stgp.data import geotiff, stores
from torch_stgp.data.calendar import is_calendar
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Layer, Origin, Quantity
from torch_stgp.data.tables.writer import (
    QUANTILE,
    SPREAD,
    Fields,
    kept_as_text,
    long_table,
    spelled,
    stacked_table,
    write_text,
)
from torch_stgp.support.atomic import replacing

TABLES = (".csv", ".csv.gz", ".tsv", ".parquet")
IMAGES = (".tif", ".tiff")
STORE = ".zarr"
SUFFIXES = (*TABLES, ".nc", STORE, *IMAGES)
DATE = "{date}"  # in the name of an image, for a file for each time


def check_output(
    path: str | os.PathLike[str], inputs: Iterable[Any] = (), suffixes: Iterable[str] = ()
) -> None:
    """Fail now if `path` could not be written later, or would replace one of the `inputs`."""
    target = Path(path)
    if STORE in suffixes and target.suffix.lower() == STORE:
        stores.check(target)
    elif target.is_dir():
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
    """Write CSV, TSV, NetCDF, Zarr, Parquet or GeoTIFF, by the extension: whole, or not at all."""
    check_output(path, suffixes=SUFFIXES)
    suffix = Path(path).suffix.lower()
    if suffix in IMAGES:
        _write_images({Path(path): Layer(fields, quantity)}, places, times, comment)
        return
    if suffix in (".nc", STORE):
        from torch_stgp.data.netcdf.labels import dataset

        data = dataset(places, times, fields, quantity, comment)
        _write_dataset(Path(path), data, places, quantity.origin)
        return
    with replacing(path) as temporary:
        if suffix == ".parquet":
            long_table(places, _for_tables(times, suffix), fields).to_parquet(
                temporary, index=False
            )
        else:
            _write_texts(temporary, suffix, places, times, {None: fields})


def write_several(
    path: str | os.PathLike[str],
    places: Places,
    times: pandas.Index,
    parts: Mapping[str, Layer],
    comment: str = "",
) -> None:
    """As `write`, for several quantities. Each gets images of its own, named by `paths_of`."""
    check_output(path, suffixes=SUFFIXES)
    suffix, fields = Path(path).suffix.lower(), {name: part.fields for name, part in parts.items()}
    if suffix in IMAGES:
        layers = {own: parts[name] for name, own in paths_of(path, parts).items()}
        _write_images(layers, places, times, comment)
        return
    if suffix in (".nc", STORE):
        from torch_stgp.data.netcdf.labels import joint_dataset

        data = joint_dataset(places, times, parts, comment)
        _write_dataset(Path(path), data, places, next(iter(parts.values())).quantity.origin)
        return
    with replacing(path) as temporary:
        if suffix == ".parquet":
            stacked_table(places, _for_tables(times, suffix), fields).to_parquet(
                temporary, index=False
            )
        else:
            _write_texts(temporary, suffix, places, times, fields)


def _write_dataset(path: Path, data: Any, places: Places, origin: Origin) -> None:
    from torch_stgp.data.netcdf.writer import encoded, write_netcdf

    if path.suffix.lower() == STORE:
        stores.write(path, encoded(data, places, origin))
    else:
        with replacing(path) as temporary:
            write_netcdf(temporary, data, places, origin)


def _for_tables(times: pandas.Index, suffix: str) -> pandas.Index:
    as_text = hasattr(times, "calendar") or (suffix != ".parquet" and times.dtype.kind == "M")
    return pandas.Index(spelled(times)) if as_text else times


def _write_texts(
    path: Path, suffix: str, places: Places, times: pandas.Index, parts: Mapping[Any, Fields]
) -> None:
    times, separator = _for_tables(times, suffix), "\t" if suffix == ".tsv" else ","
    with (gzip.open if suffix == ".gz" else open)(path, "wb") as file:
        for name, fields in parts.items():
            write_text(file, places, times, fields, separator, name)


def folder_of(out: str | os.PathLike[str]) -> Path:
    """Where a job in tiles keeps its work until it has finished."""
    return Path(f"{os.path.realpath(out)}.unfinished")


def file_names(quantities: Iterable[str]) -> dict[str, str]:
    """For each, a name that any file system takes. They are numbered if two would be alike."""
    names = {each: re.sub(r"[^\w+-]+", "_", each) for each in quantities}
    if len({name.casefold() for name in names.values()}) == len(names):
        return names
    return {each: f"{name}_{k}" for k, (each, name) in enumerate(names.items(), 1)}


def paths_of(path: str | os.PathLike[str], quantities: Iterable[str]) -> dict[str, Path]:
    """Where each of several quantities goes. Formats other than images hold all in one file."""
    target = Path(path)
    apart = target.suffix.lower() in IMAGES
    return {
        each: target.with_stem(f"{target.stem}_{name}") if apart else target
        for each, name in file_names(quantities).items()
    }


def files_of(
    path: str | os.PathLike[str], times: pandas.Index, quantiles: Iterable[str] = ()
) -> list[Path]:
    """Those that `write` makes. Images come in one for each field, or for each time."""
    target = Path(path)
    if target.suffix.lower() not in IMAGES:
        return [target]
    if DATE not in target.name:
        return [
            target,
            *(target.with_stem(f"{target.stem}_{name}") for name in (*SPREAD, *quantiles)),
        ]
    labels = (re.sub(r"[+-]\d\d:\d\d$", "Z", text).replace(":", "") for text in _labels(times))
    return [target.with_name(target.name.replace(DATE, label)) for label in labels]


def check_images(path: str | os.PathLike[str], places: Places, origin: Origin) -> None:
    """Fail now if `path` asks for images, which these places cannot give."""
    if Path(path).suffix.lower() in IMAGES:
        _georeference(places, origin)


def _georeference(places: Places, origin: Origin) -> Any:
    geotiff.require_packages()
    from torch_stgp.data.geotiff.georeference import georeference_of

    return georeference_of(places, origin)


def _labels(times: pandas.Index) -> list[str]:
    """Times of day in a zone are given in UTC, in which none comes twice."""
    if not is_calendar(times):
        return [str(each) for each in times]
    if isinstance(times, pandas.DatetimeIndex) and times.tz:
        daily = (times == times.normalize()).all()
        times = times.tz_localize(None) if daily else times.tz_convert("UTC")
    return spelled(times)


def _write_images(
    layers: Mapping[Path, Layer], places: Places, times: pandas.Index, comment: str
) -> None:
    geotiff.require_packages()
    from torch_stgp.data.geotiff.writer import Image, write_geotiffs

    files = {}
    for path, (fields, quantity) in layers.items():
        quantiles = [name for name in fields if re.fullmatch(QUANTILE, name)]
        names = ["filled" if "filled" in fields else "mean", *SPREAD, *quantiles]
        if DATE in path.name:
            bands = [[(n, fields[n][k], n == "sd") for n in names] for k in range(len(times))]
        else:
            labels = _labels(times)
            bands = [[(t, fields[n][k], n == "sd") for k, t in enumerate(labels)] for n in names]
        where = _georeference(places, quantity.origin)
        for file, own in zip(files_of(path, times, quantiles), bands, strict=True):
            files[file] = Image(own, where, quantity)
    write_geotiffs(files, comment)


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
