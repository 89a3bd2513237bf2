"""Refuse at the start a job that cannot fit, and warn of one that takes hours."""

import torch

from torch_stgp.data.layout import layout_of
from torch_stgp.data.panel import Panel
from torch_stgp.learning.geometry import Geometry
from torch_stgp.learning.plan import LongJobWarning, Plan

__all__ = ["LongJobWarning", "checked_device", "plan_for"]


def checked_device(name: str) -> torch.device:
    """The named device. "auto" is a CUDA GPU if there is one, never MPS, which has no float64."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and (index or "0").isdigit()):
        raise ValueError(f"`device` must be cpu, cuda, cuda:N or auto, got {name!r}.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise ValueError(f"`device={name!r}` is not available here. Use `device='cpu'`.")
    return torch.device(name)


def plan_for(panel: Panel, geometry: Geometry) -> Plan:
    """With advice in the terms of a panel's options."""
    fewer_places = "Cut the area with `region`, or thin the places."
    if layout_of(panel):
        fewer_places = "These places form a grid, so learn a model with `basis='lattice'`."
    fewer_cells = (
        "Cut the span with `start` and `end` or the area with `region`, or set `learn_last`"
    )
    return Plan(geometry, panel.values, fewer_places, fewer_cells)
