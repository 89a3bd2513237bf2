"""A fitted model in plain words."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_stgp import kernels, means
from torch_stgp.kernels.anisotropic import Anisotropic
from torch_stgp.learning.geometry import Choices
from torch_stgp.model import SpatialTemporalGP

_SMOOTHNESS = {
    0.5: "rough (Matérn-1/2)",
    1.5: "smooth (Matérn-3/2)",
    2.5: "very smooth (Matérn-5/2)",
}
_NOTICEABLE = 0.02  # of the variance at some scale, for a term to be named


def describe_stations(spatial_kernel: Any, geographic: bool) -> Iterator[str]:
    unit = "km" if geographic else "coordinate units"
    for kernel in spatial_kernel.modules():
        if isinstance(kernel, Anisotropic):
            line = f"space: {_SMOOTHNESS[kernel.nu]}, lengthscale {kernel.reach:.4g} {unit}"
            yield f"{line}, {_direction(kernel.stretch, geographic)}"
            if kernel.elevated:
                yield f"space: a rise of {kernel.height:.4g} in elevation counts as one lengthscale"
        elif getattr(kernel, "has_lengthscale", False):
            yield f"space: lengthscale {kernel.lengthscale.mean():.4g} {unit}"
        elif isinstance(kernel, kernels.Nugget):
            yield f"space: nugget {kernel.variance:.3g}"


def _direction(stretch: Tensor, geographic: bool) -> str:
    if not stretch.any():
        return "the same in all directions (isotropic)"
    angle = math.degrees(math.atan2(*stretch.flip(0).tolist())) / 2 % 180
    compass = ["west-east", "southwest-northeast", "south-north", "southeast-northwest"]
    way = compass[round(angle / 45) % 4] if geographic else f"at {angle:.0f}° from the x axis"
    return f"{math.exp(2 * stretch.norm()):.2g} times as far {way} as across (anisotropic)"


def describe_time(gp: SpatialTemporalGP, unit: str, choices: Choices) -> Iterator[str]:
    duration, start = f"{unit}s" if unit != "step" else "time units", gp.raw_noise.new_zeros(1)
    temporal: Any = gp.temporal_kernel
    terms = temporal.kernels if isinstance(temporal, kernels.Sum) else [temporal]
    if choices.get("window", [0])[0] == 1:
        yield "time: a single image, which says nothing of any other time"
        return
    if not all(isinstance(term, kernels.ByScale) for term in terms):
        for term in terms:
            yield _term(term, duration, f"sd {term.diagonal(start).sqrt().item():.4g}")
        return
    ends = torch.stack([term.weights[[-1, 1]] * term.diagonal(start) for term in terms])
    for term, (large, small) in zip(terms, (ends / ends.sum(0)).tolist(), strict=True):
        if max(large, small) >= _NOTICEABLE:
            yield _term(
                term, duration, f"{large:.0%} of the largest pattern, {small:.0%} of the finest"
            )


def _term(term: kernels.TemporalKernel, duration: str, size: str) -> str:
    role, words = "fresh each time", [size]
    for name, meaning in [("lengthscale", "memory"), ("period", "cycle")]:
        if found := [getattr(k, name) for k in term.modules() if hasattr(k, f"raw_{name}")]:
            role = meaning
            words[:0] = [f"{name} {value:.4g} {duration}" for value in found]
    return f"time, {role}: {', '.join(words)}"


def describe_level(gp: SpatialTemporalGP) -> str:
    line = f"noise: sd {gp.noise.mean().sqrt():.4g}"
    if isinstance(gp.mean, means.Constant):
        line += f", mean {gp.mean.value:.5g}"
    if isinstance(gp.mean, means.Linear) and gp.mean.columns == [-1]:
        line += f", changing by {1000 * gp.mean.coefficients[0]:+.3g} for each 1,000 of elevation"
    return line


def describe_transform(name: str, origin: float, chosen: bool) -> str:
    shifted = (
        f"the values {'plus' if origin < 0 else 'less'} {abs(origin):.3g}"
        if origin
        else "the values"
    )
    meaning = {"sqrt": "square root", "log": "logarithm"}
    what = (
        f"all below is of the {meaning[name]} of {shifted}"
        if name in meaning
        else "the values as they are"
    )
    return f"transform: {name}{', chosen on hidden cells' * chosen} ({what})"


def describe_choices(choices: Choices, widths: Sequence[float]) -> Iterator[str]:
    if "separable" in choices:
        yield f"chosen: a simple, separable model, because {choices['separable']}"
    if "weight" in choices:
        weight = choices["weight"]
        use = "is not used" if weight is None else f"has a weight of {weight:.0%}"
        yield f"chosen on hidden cells: the covariance learnt from the stations' history {use}"
    if "patterns" in choices:
        use = "is learnt freely" if choices["patterns"] else "follows from the time between them"
        yield f"chosen on hidden cells: the covariance of the images {use}"
    if "slant" in choices:
        yield "chosen: each row is shifted by a cell, to follow streaks along a diagonal"
    if "window" in choices:
        yield "learnt from {:,} by {:,} by {:,} cells, about a plane".format(*choices["window"])
        yield "variances in gaps are then pooled over similar cells, and follow the local contrast"
    if "weight" in choices or "window" in choices:
        yield (
            f"chosen on hidden cells: intervals are {widths[0]:.2f} times as wide as the model's "
            f"own, and {widths[1]:.2f} times in forecasts"
        )
    if "usual_error" in choices:
        yield "learnt without readings whose known error is over twice the median"
    if "rows" in choices:
        yield f"learnt from the last {choices['rows']:,} times"
