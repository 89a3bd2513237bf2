"""Impulse responses of spatially distributed systems."""

from torch_stgp.sysid.damped_sine import DampedSine
from torch_stgp.sysid.identify import Identification, identify

__all__ = ["DampedSine", "Identification", "identify"]
