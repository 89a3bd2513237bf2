"""A `Panel` from whatever holds one."""

import os
from dataclasses import replace
from typing import Any

import numpy
import pandas

from torch_stgp.data import read
from torch_stgp.data.assembly.absent import with_absent_rows
from torch_stgp.data.graphs import Links
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import fields_of, unplaced
from torch_stgp.support.figures import counted, some_of


def is_xarray(data: Any) -> bool:
    return type(data).__module__.startswith("xarray")


def as_panel(data: Any, stations: Any = None) -> Panel:
    if isinstance(data, Panel):
        return with_absent_rows(data)
    try:
        return _read(data, stations)
    except ValueError as error:
        if "`" in str(error):
            error.add_note(
                "Options for reading go to data.read, Panel.from_pandas or Panel.from_xarray. "
                "Pass on the Panel that they return."
            )
        raise


def _read(data: Any, stations: Any) -> Panel:
    if isinstance(data, pandas.DataFrame):
        return Panel.from_pandas(data, stations=stations)
    if is_xarray(data):
        return Panel.from_xarray(data, stations=stations)
    paths = data if isinstance(data, list | tuple) else [data]
    if all(isinstance(each, str | os.PathLike) for each in paths):
        return read(data, stations=stations)
    raise ValueError(
        f"data must be a Panel, a DataFrame, xarray or paths, got {type(data).__name__}."
    )


def with_other_nodes(panel: Panel, links: Links, notes: list[str]) -> Panel:
    """Without coordinates, a graph's other nodes become stations, unless they outnumber those."""
    others = links.nodes[len(panel.stations) :]
    if panel.axes or not 0 < len(others) <= len(panel.stations):
        return panel
    notes.append(
        f"`graph` has {counted(len(others), 'node')} that the data do not name, which "
        f"{'is' if len(others) == 1 else 'are'} estimated too: {some_of(others)}."
    )
    gaps = numpy.full((len(panel.times), len(others)), numpy.nan)
    errors = None if panel.errors is None else numpy.hstack([panel.errors, gaps])
    values = numpy.hstack([panel.values, gaps])
    return replace(panel, values=values, errors=errors, **fields_of(unplaced(links.nodes)))
