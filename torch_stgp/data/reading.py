"""From files, or from data in memory, to checked readings: each by the reader of its format."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas

from torch_stgp.data import datasets, geotiff, ghcn, names, sample
from torch_stgp.data.assembly.assemble import assemble
from torch_stgp.data.assembly.merging import Named, merged
from torch_stgp.data.assembly.records import NotHeldError, Part
from torch_stgp.data.covariates import Covariate
from torch_stgp.data.files import sources
from torch_stgp.data.files.archives import NETCDF, TIFF
from torch_stgp.data.files.content import head_of
from torch_stgp.data.files.dated_names import dates_in
from torch_stgp.data.options import PartOptions, ReadOptions, WholeOnlyError
from torch_stgp.data.places import changed
from torch_stgp.data.readings import Readings
from torch_stgp.data.several import Reader, read_covariates, read_one, read_quantities
from torch_stgp.data.tables.cells import Table, stacked
from torch_stgp.data.tables.preambles import with_position_from_above
from torch_stgp.data.tables.reader import from_table
from torch_stgp.data.tables.sheets import open_table, without_blanks
from torch_stgp.data.tables.station_lists import StationList, open_list
from torch_stgp.support import progress
from torch_stgp.support.figures import some_of

_STARTS = {
    "NetCDF files": NETCDF,
    "GeoTIFF files": TIFF,
    "Parquet files": (b"PAR1",),
    "workbooks": (b"PK\x03\x04",),
}
_UNREAD = {  # by their first bytes: the format, and a program with the command that converts it
    b"GRIB": ("GRIB", "CDO", "cdo -f nc4 -setgridtype,regular"),
    b"\x0e\x03\x13\x01": ("HDF4", "GDAL", "gdalmdimtranslate"),
}
_COLUMNS = {"station", "longitude", "latitude", "x", "y"}
_OF_PLACES = {*_COLUMNS, "encoding", "decimal", "date_order", "date_format"}  # apply to lists too
_OF_COLUMNS = {"sheet", "time", "level", *_OF_PLACES}
_NO_USE = {  # the options that mean nothing for a format
    "text tables": {"sheet"},
    "workbooks": {"encoding"},
    "Parquet files": {"sheet", "encoding"},
    "data frames": {"sheet", "encoding"},
    "NetCDF files": {"sheet", "decimal"},
    "GeoTIFF files": {*_OF_COLUMNS, "element", "elevation", "stations"} - {"date_format"},
    "GHCN-Daily files": {*_OF_COLUMNS, "error", "quality"},
    "dataset:colorado": {*_OF_COLUMNS, "error", "quality", "value", "element", "stations"},
}
_READ_TOGETHER = ("GHCN-Daily files", "GeoTIFF files")
_LIST = re.compile(r"(?i)station|sites?\b|locations|geographie|inventory|isd-history")


def _refuse_useless(formats: Iterable[str], options: ReadOptions, more_places: bool) -> None:
    useless = set.intersection(*(_NO_USE[name] for name in formats))
    if more_places or options.stations is not None:
        useless -= _OF_PLACES
    if given := sorted(name for name in useless if _is_set(getattr(options, name))):
        raise ValueError(f"`{given[0]}` is not for {' or '.join(formats)}. Leave it out.")


def _is_set(option: Any) -> bool:
    return option is not None and not (isinstance(option, tuple | list) and not option)


def _listed(options: ReadOptions) -> StationList | None:
    return None if options.stations is None else StationList(options.stations, options)


def from_pandas(frame: pandas.DataFrame, options: ReadOptions) -> Readings:
    return read_one(reader_of(frame), _from_files, options)


def from_xarray(data: Any, options: ReadOptions) -> Readings:
    return read_one(_xarray_reader(data), _from_files, options)


def from_files(paths: sources.Paths, options: ReadOptions, more_places: bool = False) -> Readings:
    """With `more_places`, the options also serve a table of places that is read elsewhere."""
    return one_in(sources.as_list(paths), options, more_places)


def one_in(source: Any, options: ReadOptions, more_places: bool = False) -> Readings:
    """From a `DataFrame`, xarray data or files."""
    return read_one(reader_of(source, more_places), _from_files, options)


def quantities_in(
    source: Any, options: ReadOptions, quantities: Sequence[str], more_places: bool = False
) -> dict[str, Readings]:
    return read_quantities(reader_of(source, more_places), _from_files, options, quantities)


def covariates_in(source: Any, options: ReadOptions) -> tuple[Covariate, ...]:
    return read_covariates(reader_of(source), _from_files, options)


def is_xarray(data: Any) -> bool:
    return type(data).__module__.startswith("xarray")


def reader_of(source: Any, more_places: bool = False) -> Reader:
    if isinstance(source, pandas.DataFrame):
        return partial(
            _in_memory, partial(from_table, without_blanks(Table.of(source))), "data frames"
        )
    if is_xarray(source):
        return _xarray_reader(source)
    return partial(_from_files, source, more_places=more_places)


def _xarray_reader(data: Any) -> Reader:
    from torch_stgp.data.netcdf.reader import from_dataset

    return partial(_in_memory, partial(from_dataset, data), "NetCDF files")


def _in_memory(reader: Callable[..., Part], kind: str, options: ReadOptions) -> Readings:
    _refuse_useless([kind], options, False)
    notes: list[str] = []
    return assemble(reader(_listed(options), options, notes), options, notes)


def _from_files(paths: sources.Paths, options: ReadOptions, more_places: bool = False) -> Readings:
    notes: list[str] = []
    if sources.as_list(paths) == ["dataset:colorado"]:
        _refuse_useless(["dataset:colorado"], options, more_places)
        return assemble(datasets.colorado(options), options, notes)
    if sources.as_list(paths) == ["dataset:rain"]:
        _refuse_useless(["data frames"], options, more_places)
        notes.append(sample.NOTICE)
        table = from_table(Table.of(sample.long_rain()), _listed(options), options, notes)
        return assemble(table, options, notes)
    with sources.unpacked([datasets.path_of(each) for each in sources.as_list(paths)]) as found:
        files, left_out = found.files, found.left_out
        formats = {path: _format_of(path) for path in files}
        lists = [p for p in files if len(files) > 1 and _is_list(p, formats, options)]
        if "GHCN-Daily files" in formats.values():
            left_out += [
                path
                for path in files
                if formats[path] != "GHCN-Daily files"
                and path not in (*lists, *map(Path, sources.as_list(paths)))
                and not path.name.endswith((".csv", ".gz", ".dly"))
            ]
        formats = {p: formats[p] for p in sorted(set(files) - {*lists, *left_out}, key=str)}
        if not formats:
            raise ValueError(
                f"There is no file of data in {', '.join(sources.as_list(paths))}. Those in a "
                "folder or an archive need a name that ends in .csv, .nc, .tif or the like."
            )
        if lists and options.stations is None:
            notes.append(f"Positions are taken from {_some(lists)}.")
            options = replace(options, stations=lists)
        else:
            left_out += [path for path in lists if not _is_given(path, options)]
        if left_out:
            notes.append(f"These are not taken for data, and are not read: {_some(left_out)}.")
        _refuse_useless(sorted(set(formats.values())), options, more_places)
        if isinstance(options, PartOptions) and not _has_parts(formats, found.scratch):
            raise WholeOnlyError
        with _naming_images(left_out):
            part = merged(_parts(formats, options, notes), notes)
        readings = assemble(part, options, _summed(notes))
    roles = {"Files": _some(list(formats))} | readings.origin.roles
    return changed(readings, origin=replace(readings.origin, roles=roles))


def _has_parts(formats: dict[Path, str], scratch: Path) -> bool:
    """Whether they hold arrays, and need no unpacking."""
    packed = any(path.is_relative_to(scratch) for path in formats)
    return not packed and set(formats.values()) <= {"NetCDF files", "GeoTIFF files"}


@contextmanager
def _naming_images(left_out: list[Path]) -> Iterator[None]:
    """Images often come with tables about them, which are then what fails."""
    try:
        yield
    except ValueError as error:
        if suffixes := sorted({path.suffix for path in left_out if sources.is_image(path)}):
            error.args = (f"{error} To read the images beside it, name them: '*{suffixes[0]}'.",)
        raise


def _some(paths: list[Path] | list[str]) -> str:
    return some_of([os.path.basename(path) for path in paths])


def _format_of(path: Path) -> str:
    if path.is_dir():
        return "NetCDF files"
    if not (head := head_of(path, 8)):
        raise ValueError(f"{path} is empty.")
    if head[:4] in _UNREAD:
        kind, program, command = _UNREAD[head[:4]]
        command += " " + shlex.join([str(path), str(path.with_suffix(".nc"))])
        raise ValueError(
            f"{path} is in {kind}, which is not read. {program} converts it: {command}"
        )
    known = (name for name, starts in _STARTS.items() if head.startswith(starts))
    return next(known, None) or ("GHCN-Daily files" if ghcn.is_ghcn(path) else "text tables")


def _is_given(path: Path, options: ReadOptions) -> bool:
    return isinstance(options.stations, str | os.PathLike) and path.samefile(options.stations)


def _is_list(path: Path, formats: dict[Path, str], options: ReadOptions) -> bool:
    """Whether it lists stations: by its name, if it has coordinates and no times."""
    if formats[path] in ("NetCDF files", "GeoTIFF files", "GHCN-Daily files"):
        return False
    if _is_given(path, options) or not _LIST.search(path.name):
        return _is_given(path, options)
    table = open_list(path, options)
    if table.named(names.DATE) or table.called(options.time or ""):
        return False
    return bool(table.named(names.LATITUDE + names.Y)) and not _is_one_of_a_series(path, formats)


def _is_one_of_a_series(path: Path, files: Iterable[Path]) -> bool:
    """Whether the name of another file differs from its own by a date alone."""
    if not dates_in([path.name]):  # as for a file of each station, of which there may be thousands
        return False
    pairs = (dates_in([path.name, other.name]) for other in files if other != path)
    return any(pair and pair[0].rest == pair[1].rest for pair in pairs)


def _parts(formats: dict[Path, str], options: ReadOptions, notes: list[str]) -> Named:
    """Files that lack the quantity are passed over, unless all do."""
    parts, lacking = [], []
    for name, reader in _readers(formats, options, notes):
        if isinstance(options, PartOptions) and name in options.skipped:
            continue
        try:
            parts.append((name, reader()))
        except NotHeldError as error:
            lacking.append((name, error))
    if not parts:
        raise lacking[0][1]
    if lacking:
        notes.append(f"These lack what was asked for: {_some([name for name, _ in lacking])}.")
    return parts


def _readers(
    formats: dict[Path, str], options: ReadOptions, notes: list[str]
) -> Iterator[tuple[str, Callable[[], Part]]]:
    """Tables with one header are read as one, so that all their dates and numbers are evidence."""
    listed, many = _listed(options), len(formats) > 1
    groups: dict[tuple[str, ...], list[Table]] = defaultdict(list)
    daily, images = ([p for p in formats if formats[p] == kind] for kind in _READ_TOGETHER)
    single = [path for path in formats if formats[path] not in _READ_TOGETHER]
    dates = _dates_of(single, options) if many else {}
    one_date = len(set(dates.values())) == 1
    for path in progress.each(single):
        if formats[path] == "NetCDF files":
            date = dates.get(path.name)
            yield path.name, partial(_netcdf, path, listed, options, notes, date, one_date, many)
            continue
        table = open_table(path, options, notes)
        table = table if listed else with_position_from_above(table, options, notes)
        groups[tuple(column.name for column in table.columns)].append(table)
    while groups:
        table = stacked(groups.pop(next(iter(groups))))
        yield table.source, partial(from_table, table, listed, options, notes, dates)
    if images:
        geotiff.require_packages()
        from torch_stgp.data.geotiff.reader import readers

        yield from readers(images, options, notes)
    if daily:
        yield daily[0].name, partial(ghcn.read_ghcn, daily, listed, options, notes)


def _dates_of(paths: list[Path], options: ReadOptions) -> dict[str, datetime]:
    """By the name of each file that has one."""
    files = [path.name for path in paths]
    if together := dates_in(files, options.date_format):
        return {name: each.time for name, each in zip(files, together, strict=True)}
    alone = {name: dates_in([name], options.date_format) for name in files}
    return {name: found[0].time for name, found in alone.items() if found}


def _netcdf(
    path: Path,
    listed: StationList | None,
    options: ReadOptions,
    notes: list[str],
    date: datetime | None,
    one_date: bool,
    many: bool,
) -> Part:
    """`date` is that in its name. `one_date` for all, as of a download, yields to an attribute."""
    from torch_stgp.data.netcdf.files import opened
    from torch_stgp.data.netcdf.reader import from_dataset

    with opened(path) as data:
        try:
            date = None if one_date and "time_coverage_start" in data.attrs else date
            return from_dataset(data, listed, options, notes, date, many)
        except ValueError as error:
            error.args = (f"{path.name}: {error}",) if many else error.args
            raise


def _summed(notes: list[str]) -> list[str]:
    """What many files say, once, with the sum of the counts that it starts with."""
    counts: dict[str, int] = defaultdict(int)
    for note in notes:
        count, _, text = note.partition(" ")
        counted = re.fullmatch(r"[\d,]+", count)
        counts[text if counted else note] += int(count.replace(",", "")) if counted else 0
    return [f"{count:,} {text}" if count else text for text, count in counts.items()]
