"""A `Panel` from whatever holds one."""

import os
from typing import Any

import pandas

from torch_stgp.data import read
from torch_stgp.data.assembly.absent import with_absent_rows
from torch_stgp.data.panel import Panel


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
