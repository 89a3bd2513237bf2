"""A panel in, estimates out: the default model, with calendars and transforms around it."""

from torch_stgp.pipeline.checking import check
from torch_stgp.pipeline.estimates import Estimates, JointEstimates
from torch_stgp.pipeline.jobs import fill, fit, forecast
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.station_fill import fill_by_station
from torch_stgp.pipeline.validation import ValidationWarning

__all__ = [
    "Estimates",
    "JointEstimates",
    "PanelModel",
    "ValidationWarning",
    "check",
    "fill",
    "fill_by_station",
    "fit",
    "forecast",
]
