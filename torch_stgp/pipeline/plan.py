"""Refuse at the start a job that cannot fit, and warn of one that takes hours."""

from torch_stgp.data.layout import layout_of
from torch_stgp.data.panel import Panel
from torch_stgp.learning.geometry import Geometry
from torch_stgp.learning.plan import LongJobWarning, Plan

__all__ = ["LongJobWarning", "plan_for"]


def plan_for(panel: Panel, geometry: Geometry) -> Plan:
    """With advice in the terms of a panel's options."""
    fewer_places = "Cut the area with `region`, or thin the places."
    if layout_of(panel):
        fewer_places = "These places form a grid, so learn a model with `basis='lattice'`."
    fewer_cells = (
        "Cut the span with `start` and `end` or the area with `region`, or set `learn_last`"
    )
    return Plan(geometry, panel.values, fewer_places, fewer_cells)
