"""Scores of Gaussian predictions, cell by cell."""

import math

from torch import Tensor

Z95 = 1.959963984540054  # half the width of a 95% interval, in standard deviations


def log_density(error: Tensor, variance: Tensor) -> Tensor:
    return -(error**2 / variance + (2 * math.pi * variance).log()) / 2


def covered(error: Tensor, variance: Tensor) -> Tensor:
    """Whether the 95% interval holds the observation."""
    return error**2 <= Z95**2 * variance
