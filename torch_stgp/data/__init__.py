"""Panels, and the files that they come from."""

from typing import Any

from torch_stgp.data import reading
from torch_stgp.data.files.sources import Paths
from torch_stgp.data.ghcn import select_stations
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import Panel, panel_of

__all__ = ["Panel", "read", "select_stations"]


def read(path: Paths, **options: Any) -> Panel:
    """Read one panel from tables, NetCDF files, Zarr stores, GeoTIFF images or GHCN-Daily files.

    The format is told from the content. Whatever was assumed or left out is in the panel's `notes`.

    Args:
        path: A file, an archive, a folder, a pattern such as `"years/*.nc"`, or a list of those.
            "dataset:rain" is the made-up sample, and "dataset:ostia" and "dataset:colorado" are
            real data.
        **options: The fields of `ReadOptions`. An ordinary file needs none.

    Returns:
        The panel.

    Raises:
        ValueError: If the input holds no panel, or could mean two things. The message names the
            option that settles it.
        OSError: If a file is missing or cannot be opened.

    Examples:
        >>> from torch_stgp import data
        >>> panel = data.read("dataset:rain", start="2016")
        >>> panel.values.shape, panel.coordinates.shape
        ((60, 40), (40, 2))
    """
    return panel_of(reading.from_files(path, ReadOptions(**options)))
