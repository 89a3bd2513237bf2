"""Transforms for amounts that cannot be negative, and the way back to the data's units."""

from typing import NamedTuple

import numpy

from torch_stgp.support.gaussian import Z95

TRANSFORMS = ("none", "sqrt", "log")


class Summary(NamedTuple):
    """A predictive distribution in the data's units, with its central 95% interval."""

    mean: numpy.ndarray
    sd: numpy.ndarray
    lower: numpy.ndarray
    upper: numpy.ndarray


def transformed(values: numpy.ndarray, transform: str) -> numpy.ndarray:
    if transform not in TRANSFORMS:
        raise ValueError(f"transform must be one of {TRANSFORMS}, got {transform!r}.")
    if transform == "none":
        return values
    least = numpy.nanmin(values)
    if least < 0 or (least == 0 and transform == "log"):
        way_out = "Use `transform='sqrt'`, which allows zeros." if least == 0 else "Leave it out."
        raise ValueError(f"`transform={transform!r}` cannot take the value {least:g}. {way_out}")
    return numpy.sqrt(values) if transform == "sqrt" else numpy.log(values)


def quantile(
    mean: numpy.ndarray, variance: numpy.ndarray, z: float, transform: str
) -> numpy.ndarray:
    """In the data's units, the quantile that lies `z` deviations above the model's mean."""
    point = mean + z * numpy.sqrt(variance)
    if transform == "sqrt":
        return point.clip(0) ** 2
    return numpy.exp(point) if transform == "log" else point


def summarise(mean: numpy.ndarray, variance: numpy.ndarray, transform: str) -> Summary:
    """The moments are those of the square or the exponential of a Gaussian, and so unbiased."""
    if transform == "sqrt":
        centre, spread = mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2
    elif transform == "log":
        centre = numpy.exp(mean + variance / 2)
        spread = centre**2 * numpy.expm1(variance)
    else:
        centre, spread = mean, variance
    return Summary(
        centre, numpy.sqrt(spread), *(quantile(mean, variance, z, transform) for z in (-Z95, Z95))
    )
