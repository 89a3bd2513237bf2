"""What a user can tell a reader. Each field is also a flag of the command line."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


def names_in(given: Any, option: str) -> tuple[str, ...]:
    """Of one name or path, or of several."""
    listed = (
        [given] if isinstance(given, str | os.PathLike) else list(() if given is None else given)
    )
    if not all(isinstance(each, str | os.PathLike) and str(each) for each in listed):
        raise ValueError(f"`{option}` must be a list of names, got {type(listed[0]).__name__}.")
    if len(set(names := tuple(map(str, listed)))) < len(names):
        raise ValueError(f"`{option}` names something twice: {', '.join(names)}.")
    return names


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `read`, which are also flags of `stgp`. An ordinary file needs none.

    Attributes:
        stations: A table (or a GHCN station list) of coordinates. It overrides any in the data.
        time: The column of times, or several joined by "+", such as "date+hour".
        station: The column of station ids.
        value: The column of values, the NetCDF variable, the GeoTIFF layer or the GHCN element.
        longitude: The column of longitudes, in degrees.
        latitude: The column of latitudes, in degrees.
        x: The first column of planar coordinates.
        y: The second column of planar coordinates.
        elevation: The column, or the NetCDF variable, of elevations.
        error: The column, or the NetCDF variable, of each value's known standard deviation.
        element: Keep the rows with this name in a column such as "parameter" or "element".
        level: Keep one level of a NetCDF variable, or the rows with one entry in a column: 850,
            "plev=850", {"plev": 850}, or a list of those.
        sheet: The sheet of a workbook.
        encoding: The encoding of a text file, such as "cp1250".
        decimal: The decimal mark, "." or ",".
        date_order: "dmy" or "mdy", for dates such as 03/04/2020.
        date_format: A `strptime` format, for any other spelling, also in the names of files.
        timezone: The zone of times that carry none, such as "Europe/Berlin".
        step: The step to put the times on, such as "10min", "1h", "8d" or "1month". "none" keeps
            them as they are stamped. By default, times near a step are put on it.
        missing: More spellings of "missing", such as -9999.
        keep: Numbers that look like codes for "missing" but are data. "flagged" keeps the values
            that their publisher marks as bad.
        quality: Keep only the values whose quality meets a condition, or each of several:
            "qa_value>=0.75", "flag=0,1", or "QC_Day[0-1]=0" for bits 0 to 1.
        duplicates: "mean" averages different values for one cell; "error" refuses them.
        region: West, east, south, north: keep the stations within.
        start: The first time to keep.
        end: The last time to keep. A year, a month or a day counts whole.
        fill_empty: Keep the cells of a grid that never have a value, so that they are estimated.
        all_times: Put in absent times even where they far outnumber the others.
        covariates: What is known wherever an estimate is wanted, for the model's mean. Each is a
            column or a variable of the data, a column of `stations`, or a file. "FILE:NAME" picks
            one of a file's variables.
    """

    stations: Any = None
    time: str | None = None
    station: str | None = None
    value: str | None = None
    longitude: str | None = None
    latitude: str | None = None
    x: str | None = None
    y: str | None = None
    elevation: str | None = None
    error: str | None = None
    element: str | None = None
    level: Any = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    step: Any = None
    missing: Sequence[str | float] = ()
    keep: Sequence[str | float] = ()
    quality: Sequence[str | float] = ()
    duplicates: str = "error"
    region: Sequence[float] | None = None
    start: Any = None
    end: Any = None
    fill_empty: bool = False
    all_times: bool = False
    covariates: Sequence[Any] = ()

    def __post_init__(self) -> None:
        for name, allowed in [
            ("decimal", (None, ".", ",")),
            ("date_order", (None, "dmy", "mdy")),
            ("duplicates", ("error", "mean")),
        ]:
            if getattr(self, name) not in allowed:
                choices = " or ".join(repr(each) for each in allowed if each)
                raise ValueError(f"{name} must be {choices}, got {getattr(self, name)!r}.")
        for name in ("missing", "keep", "quality"):
            if isinstance(given := getattr(self, name), str | int | float):
                object.__setattr__(self, name, (given,))
        object.__setattr__(self, "covariates", names_in(self.covariates, "covariates"))
        if self.region is not None and (len(self.region) != 4 or self.region[2] > self.region[3]):
            raise ValueError(f"region must be west, east, south, north, got {self.region}.")

    def levels(self) -> list[tuple[str, str]]:
        """Each with the name of its dimension or column, which may be empty."""
        given = [] if self.level is None else self.level
        if isinstance(given, Mapping):
            return [(str(name), str(entry)) for name, entry in given.items()]
        each = given if isinstance(given, list | tuple) else [given]
        parts = (str(one).rpartition("=") for one in each)
        return [(name.strip(), entry.strip()) for name, _, entry in parts]

    @property
    def reads_covariate(self) -> bool:
        return self.value in self.covariates

    @property
    def keeps_stamps(self) -> bool:
        return str(self.step).lower() == "none" and self.step is not None

    @property
    def keeps_flagged(self) -> bool:
        return "flagged" in self.keep


class WholeOnlyError(Exception):
    """The data are of a kind that cannot be read in parts."""


@dataclass(frozen=True, kw_only=True)
class PartOptions(ReadOptions):
    """With other last steps of reading, so that only a part is loaded. See `data/parts/`.

    Attributes:
        take: In place of `block_of`: from the contents of each data set to a `Block`.
        lay_out: In place of `assemble`: from all those as one to `Readings`.
        skipped: The names of files that hold nothing of the part.
    """

    take: Callable[..., Any]
    lay_out: Callable[..., Any]
    skipped: frozenset[str] = frozenset()
