"""Panels, and the files that they come from."""

from typing import Any

from torch_stgp.data import reading
from torch_stgp.data.files.sources import Paths
from torch_stgp.data.ghcn import select_stations
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import Panel, panel_of

__all__ = ["Panel", "read", "select_stations"]


def read(path: Paths, **options: Any) -> Panel:
    """Read one panel from tables, NetCDF files, Zarr stores or GHCN-Daily files.

    `path` is a file, an archive, a folder, a pattern such as "years/*.nc", or a list of those. The
    format is told from the content. "dataset:colorado" and "dataset:ostia" name the example data.
    `options` are the fields of `torch_stgp.data.options.ReadOptions`.
    """
    return panel_of(reading.from_files(path, ReadOptions(**options)))
