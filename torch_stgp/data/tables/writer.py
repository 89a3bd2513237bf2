"""Fields over times and places as a long table. Its text is as pandas spells it, but faster."""

import os
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy
import pandas
import pyarrow
from pyarrow import compute

from torch_stgp.data.places import Places
from torch_stgp.support import progress

_CELLS = 2**18  # written at a time


Fields = Mapping[str, numpy.ndarray]  # each (N, M)
SPREAD = ("sd", "lower", "upper")  # the fields that say how uncertain an estimate is
QUANTILE = r"q\d[\d.e-]*"  # the name of a field that holds one, such as q0.05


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


def spelled(times: pandas.Index) -> list[str]:
    """ISO 8601, without the time of day if all are at midnight."""
    text = [each.isoformat() for each in times]
    return (
        [each[:-9] for each in text] if all(each.endswith("T00:00:00") for each in text) else text
    )


def stacked_table(
    places: Places, times: pandas.Index, parts: Mapping[str, Fields]
) -> pandas.DataFrame:
    """One quantity after the other, with their names in a column."""
    tables = [long_table(places, times, fields) for fields in parts.values()]
    for name, table in zip(parts, tables, strict=True):
        table.insert(2 + len(places.axes), "quantity", name)
    return pandas.concat(tables, ignore_index=True)


def write_text(
    file: Any,
    places: Places,
    times: pandas.Index,
    fields: Fields,
    separator: str,
    quantity: str | None = None,
) -> None:
    """To a binary `file`. Every number has the fewest digits that read back as itself.

    With a `quantity`, a column holds that name, and the rows may follow those of another.
    """

    def joined(*columns: Any) -> Any:
        return compute.binary_join_element_wise(*columns, separator)

    count = len(places.stations)
    ids = pyarrow.array([_quoted(kept_as_text(each), separator) for each in places.stations])
    stations = joined(ids, *map(_numbers, places.coordinates.T))
    moments, step = pyarrow.array(map(str, times.tolist())), max(1, _CELLS // count)
    header = ["time", "station", *places.axes]
    if quantity is not None:
        stations = joined(stations, _quoted(kept_as_text(quantity), separator))
        header.append("quantity")
    if not file.tell():
        file.write((separator.join([*header, *fields]) + os.linesep).encode())
    with ThreadPoolExecutor(min(pyarrow.cpu_count(), len(fields) or 1)) as pool:
        for first in progress.each(range(0, len(times), step)):
            cells = numpy.arange(first * count, min(first + step, len(times)) * count)
            columns = pool.map(_numbers, [f[first : first + step].ravel() for f in fields.values()])
            lines = joined(moments.take(cells // count), stations.take(cells % count), *columns)
            text = compute.binary_join(
                pyarrow.ListArray.from_arrays([0, len(lines)], lines), os.linesep
            )
            file.writelines([text[0].as_buffer(), os.linesep.encode()])


def _numbers(values: numpy.ndarray) -> Any:
    """Empty for NaN. A whole number keeps its point, so that its column is read as floats."""
    text = pyarrow.array(values, from_pandas=True).cast(pyarrow.string()).fill_null("")
    if (whole := values == numpy.trunc(values)).any():
        whole &= compute.utf8_is_digit(compute.ascii_ltrim(text, "-")).to_numpy(False)
        text = compute.binary_join_element_wise(text, compute.if_else(whole, ".0", ""), "")
    return text


def kept_as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running an id as a formula."""
    risky = name.startswith(tuple("=+-@\t\r")) and not re.fullmatch(r"-?\d+", name)
    return "'" + name if risky else name


def _quoted(text: str, separator: str) -> str:
    special = any(mark in text for mark in (separator, '"', "\n", "\r"))
    return '"' + text.replace('"', '""') + '"' if special else text
