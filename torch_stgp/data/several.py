"""Read several things from one source: each of some quantities, and their covariates."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from torch_stgp.data.assembly.errors import with_errors
from torch_stgp.data.assembly.records import NotHeldError
from torch_stgp.data.covariates import Covariate
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import changed
from torch_stgp.data.readings import Readings
from torch_stgp.data.tables.station_lists import listed_covariate

Reader = Callable[[ReadOptions], Readings]
FileReader = Callable[[str, ReadOptions], Readings]

_SPELLING = ("encoding", "decimal", "date_order", "date_format", "timezone", "missing", "keep")


def read_named(
    read: Reader, options: ReadOptions, name: str, option: str
) -> tuple[Readings, ReadOptions]:
    """What a column or a variable is called; or an entry of a column or a dimension of names.

    Also gives the options that read it.
    """
    errors: list[ValueError] = []
    for way, own in _ways(options, name):
        try:
            found = read(own)
        except ValueError as error:
            errors.append(error)
            continue
        # With a list of stations, `value` merely names whatever a wide table holds.
        if way != "value" or "wide" not in _format(found) or not own.stations:
            return changed(found, name=name if way != "value" else found.name), own
    telling = [e for e in errors if not isinstance(e, NotHeldError) and not _asks_for_choice(e)]
    if telling:
        raise ValueError(f"In {name}, which `{option}` names: {telling[0]}") from telling[0]
    held = [str(each).partition(", only ")[2].split(". Choose")[0] for each in errors]
    listing = re.sub(r"[][']", "", max(held, key=len)).rstrip(".")
    there = f" They hold {listing}." if listing else ""
    raise NotHeldError(f"`{option}` names {name!r}, which the data do not hold.{there}")


def _ways(options: ReadOptions, name: str) -> Iterator[tuple[str, ReadOptions]]:
    yield "value", replace(options, value=name)
    yield "element", replace(options, element=name)
    levels = [f"{axis}={entry}" if axis else entry for axis, entry in options.levels()]
    yield "level", replace(options, level=[*levels, f"quantity={name}"])
    yield "level", replace(options, level=[*levels, name])  # the one dimension that is left


def _asks_for_choice(error: ValueError) -> bool:
    """Such an error says only that this was not the way in which the source holds its names."""
    return any(f"`{option}" in str(error) for option in ("value", "element", "level"))


def _format(readings: Readings) -> str:
    return readings.origin.roles.get("Format", "")


def read_quantities(
    read: Reader, read_file: FileReader, options: ReadOptions, names: Sequence[str]
) -> dict[str, Readings]:
    """Each with all covariates."""
    if both := set(names) & set(options.covariates):
        raise ValueError(f"{both.pop()} is among both `quantities` and `covariates`.")
    if options.element:
        raise ValueError("`element` and `quantities` both say what to read. Leave one out.")

    def one(own: ReadOptions) -> Readings:
        found = with_errors(read, own)
        if own.error and own.value != options.value and len(names) > 1:
            raise ValueError("One column of errors cannot serve several. Read each quantity apart.")
        return found

    found = {name: read_named(one, options, name, "quantities") for name in names}
    # In a table with a column of names, each quantity's rows hold covariates of their own.
    elements = dict.fromkeys(own.element for _, own in found.values())
    rows = {e: read_covariates(read, read_file, replace(options, element=e)) for e in elements}
    return {
        name: changed(each, covariates=_with_those_that_agree(rows[own.element], rows.values()))
        for name, (each, own) in found.items()
    }


def _with_those_that_agree(
    own: tuple[Covariate, ...], all_rows: Iterable[tuple[Covariate, ...]]
) -> tuple[Covariate, ...]:
    """A holiday in the rows of one quantity serves the others too. A model of that one does not."""
    pairs = (
        pair for other in all_rows if other is not own for pair in zip(own, other, strict=True)
    )
    return (*own, *(other for mine, other in pairs if mine.agrees_with(other)))


def read_one(read: Reader, read_file: FileReader, options: ReadOptions) -> Readings:
    """One quantity, with any known errors and covariates."""
    if options.reads_covariate:
        raise ValueError(f"`value` and `covariates` both name {options.value}.")
    readings = with_errors(read, options)
    if not options.covariates:
        return readings
    return changed(readings, covariates=read_covariates(read, read_file, options))


def read_covariates(
    read: Reader, read_file: FileReader, options: ReadOptions
) -> tuple[Covariate, ...]:
    # A covariate is also needed after the last reading, and where there never is one.
    own = replace(options, error=None, quality=(), end=None)
    return tuple(_covariate(read, read_file, own, name) for name in options.covariates)


def _covariate(read: Reader, read_file: FileReader, options: ReadOptions, name: str) -> Covariate:
    if source := file_in(name):
        return _from_file(read_file, *source, options)
    try:
        return covariate_of(read_named(read, options, name, "covariates")[0], name)
    except NotHeldError as error:
        listed = (
            None if options.stations is None else listed_covariate(options.stations, options, name)
        )
        if listed is None and re.search(r"\.[a-zA-Z]{2,7}(:|$)", name):
            raise NotHeldError(f"{error} Nor is there such a file.") from None
        if listed is None:
            raise
        return listed


def file_in(name: str) -> tuple[str, str | None] | None:
    """The file that a covariate's `name` stands for, and any variable that it picks."""
    path, _, variable = name.rpartition(":")
    for source, picked in [(name, None), (path, variable)]:
        if Path(source).suffix and (Path(source).exists() or "*" in source):
            return source, picked
    return None


def _from_file(
    read_file: FileReader, path: str, name: str | None, options: ReadOptions
) -> Covariate:
    spelling = {each: getattr(options, each) for each in _SPELLING if ".nc" not in path}
    own = ReadOptions(value=name, covariates=[name] if name else [], **spelling)
    try:
        found = read_file(path, own)
    except ValueError as error:
        if name and (listed := listed_covariate(path, options, name)):
            return listed
        advice = "" if name else f" To pick a column or a variable, write {path}:NAME."
        raise ValueError(f"In {path}, which `covariates` names: {error}{advice}") from error
    single = not found.axes and len(found.stations) == 1
    unnamed = found.name == "value" or "GeoTIFF" in _format(found)
    return covariate_of(
        found, name or (found.stations[0] if single else Path(path).stem if unnamed else found.name)
    )


def covariate_of(readings: Readings, name: str) -> Covariate:
    everywhere = not readings.axes and len(readings.stations) == 1 and "wide" in _format(readings)
    undated = readings.grid is not None and len(readings.times) == 1  # a map, whatever its date
    return Covariate(
        name=name,
        places=None if everywhere else readings,
        times=None if undated else readings.times,
        values=readings.values,
        classes=readings.origin.classes,
    )
