"""Panels, and the files that they come from."""

import os
from pathlib import Path
from typing import Any

from torch_stgp.data import ghcn
from torch_stgp.data.datasets import DATASETS
from torch_stgp.data.ghcn import select_stations
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import Panel
from torch_stgp.data.sheets import head_of, open_table
from torch_stgp.data.tables import from_table

__all__ = ["Panel", "read", "select_stations"]


def read(path: str | os.PathLike[str], **options: Any) -> Panel:
    """Read a panel from a table, a NetCDF file, a GHCN-Daily file, or a folder of those last.

    The format is told from the content. "dataset:colorado" and "dataset:ostia" name the example
    data. `options` are the fields of `torch_stgp.data.options.ReadOptions`.
    """
    settings, file = ReadOptions(**options), Path(path)
    if str(path).startswith("dataset:"):
        if str(path) not in DATASETS:
            raise ValueError(f"There is no {path}, only {' and '.join(DATASETS)}.")
        return DATASETS[str(path)](settings)
    if file.is_dir():
        files = sorted(
            each for each in file.iterdir() if each.name.endswith((".dly", ".csv", ".gz"))
        )
        others = [each.name for each in files if not ghcn.is_ghcn(each)]
        if others or not files:
            raise ValueError(
                f"{path} is a folder, which must hold GHCN-Daily files and no other tables"
                + (f", but has {others[0]}." if files else ", but has none.")
            )
        return ghcn.read_ghcn(files, settings)
    head = head_of(file, 8)
    if not head:
        raise ValueError(f"{path} is empty.")
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        from torch_stgp.data.netcdf import read_netcdf

        return read_netcdf(file, settings)
    if ghcn.is_ghcn(file):
        return ghcn.read_ghcn([file], settings)
    notes: list[str] = []
    return from_table(open_table(file, settings, notes), settings, notes)
