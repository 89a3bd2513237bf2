"""A fitted model in plain words."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_stgp import kernels, means
from torch_stgp.kernels.anisotropic import Anisotropic
from torch_stgp.kernels.spatial import Shared
from torch_stgp.learning.geometry import Choices, Heading
from torch_stgp.means.cells import CellMeans
from torch_stgp.means.stations import StationMeans
from torch_stgp.means.timetable import Timetable
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.support.compass import heading
from torch_stgp.support.figures import figure

_SMOOTHNESS = {
    0.5: "rough (Matérn-1/2)",
    1.5: "smooth (Matérn-3/2)",
    2.5: "very smooth (Matérn-5/2)",
}
_NOTICEABLE = 0.02  # of the variance at some scale, for a term to be named
_TRANSFORMS = {"sqrt": "square root", "log": "logarithm"}
_WEEKDAYS = "Mondays Tuesdays Wednesdays Thursdays Fridays Saturdays Sundays".split()
_CALENDAR_CYCLES = [  # the unit of time, the shortest and the longest period in it, and the name
    ("month", 12, 12, "a yearly cycle"),
    ("day", 360, 366, "a yearly cycle"),
    ("hour", 24 * 360, 24 * 366, "a yearly cycle"),
    ("hour", 24, 24, "a daily cycle"),
]


def in_brief(gp: SpatialTemporalGP, transform: str, unit: str, choices: Choices) -> str:
    """What a newcomer needs to know of a model, to follow a word such as "Learnt"."""
    kind = "a simple model" if "separable" in choices else "a model"
    values = "the values as they are"
    if transform in _TRANSFORMS:
        values = f"the {_TRANSFORMS[transform]} of the values"
    cycles = " and ".join(_cycle(period, unit) for period in _periods(gp)) or "no cycle"
    if timetable := getattr(gp.mean, "timetable", None):
        profile = _profile(timetable, unit)
        cycles = f"{cycles}, and {profile}" if _periods(gp) else profile
    reason = f" It is simple because {choices['separable']}." if "separable" in choices else ""
    motion = (
        f"\nThe field moves {in_motion(choices['heading'], unit)}." if "heading" in choices else ""
    )
    return f"{kind} of {values}, with {cycles}.{reason}{motion}"


def in_motion(motion: Heading, unit: str) -> str:
    return heading(time="time unit" if unit == "step" else unit, **motion)


def describe_motion(gp: SpatialTemporalGP, unit: str, choices: Choices) -> Iterator[str]:
    if "heading" in choices:
        yield f"motion: {in_motion(choices['heading'], unit)}"
        gain = f"{choices['gain']:.0%}"
        yield f"chosen on hidden cells: moving took {gain} off the error of a model at rest"
    if isinstance(gp.mean, CellMeans):
        yield "chosen on hidden cells: each cell has a level of its own, which stands still"


def _periods(gp: SpatialTemporalGP) -> list[float]:
    """Without those that are the second harmonic of another."""
    terms: Any = gp.temporal_kernel.modules()
    periods = {round(term.period.item(), 6) for term in terms if hasattr(term, "raw_period")}
    return sorted(
        p for p in periods if not any(math.isclose(2 * p, q, rel_tol=1e-4) for q in periods)
    )


def _cycle(period: float, unit: str) -> str:
    for own_unit, shortest, longest, name in _CALENDAR_CYCLES:
        if unit == own_unit and shortest <= period <= longest:
            return name
    return f"a cycle of {figure(period)} {_plural(unit)}"


def _plural(unit: str) -> str:
    return "time units" if unit == "step" else f"{unit}s"


def stations_in_brief(spatial_kernel: Any, choices: Choices) -> str:
    ways = []
    for kernel in spatial_kernel.modules():
        if isinstance(kernel, kernels.Graph):
            ways.append("by the graph")
        elif isinstance(kernel, Anisotropic) or getattr(kernel, "has_lengthscale", False):
            ways.append(f"by their distance{' and elevation' * getattr(kernel, 'elevated', False)}")
    if choices.get("weight") or not ways:
        ways.append("by how they have varied together")
    return f"It relates places {', and '.join(ways)}."


def describe_stations(spatial_kernel: Any, geographic: bool) -> Iterator[str]:
    unit = "km" if geographic else "coordinate units"
    for kernel in spatial_kernel.modules():
        if isinstance(kernel, Anisotropic):
            line = f"space: {_SMOOTHNESS[kernel.nu]}, lengthscale {figure(kernel.reach)} {unit}"
            yield f"{line}, {_direction(kernel.stretch, geographic)}"
            if kernel.elevated:
                rise = figure(kernel.height)
                yield f"space: a rise of {rise} in elevation counts as one lengthscale"
        elif isinstance(kernel, kernels.Graph):
            edges = figure(kernel.lengthscale.item() / kernel.extent()[0])
            yield f"space: on the graph, {_SMOOTHNESS[kernel.nu]}, lengthscale {edges} usual edges"
        elif isinstance(kernel, Shared):
            yield f"space: all places share a variance of {kernel.variance:.3g}"
        elif getattr(kernel, "has_lengthscale", False):
            yield f"space: lengthscale {figure(kernel.lengthscale.mean())} {unit}"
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
    duration, start = _plural(unit), gp.raw_noise.new_zeros(1)
    temporal: Any = gp.temporal_kernel
    terms = temporal.kernels if isinstance(temporal, kernels.Sum) else [temporal]
    if choices.get("window", [0])[0] == 1:
        yield "time: a single image, which says nothing of any other time"
        return
    if not all(isinstance(term, kernels.ByScale) for term in terms):
        for term in terms:
            yield _term(term, duration, f"sd {figure(term.diagonal(start).sqrt().item())}")
        return
    ends = torch.stack([term.weights[[-1, 1]] * term.diagonal(start) for term in terms])
    for term, (large, small) in zip(terms, (ends / ends.sum(0)).tolist(), strict=True):
        if max(large, small) >= _NOTICEABLE:
            size = f"{large:.0%} of the largest pattern's variance, {small:.0%} of the finest's"
            yield _term(term, duration, size)


def _term(term: kernels.TemporalKernel, duration: str, size: str) -> str:
    role, words = "no memory", [size]
    for name, meaning in [("lengthscale", "memory"), ("period", "cycle")]:
        if found := [getattr(k, name) for k in term.modules() if hasattr(k, f"raw_{name}")]:
            role = meaning
            words[:0] = [f"{name} {figure(value)} {duration}" for value in found]
    return f"time, {role}: {', '.join(words)}"


def describe_level(gp: SpatialTemporalGP, unit: str) -> Iterator[str]:
    own = gp.mean if isinstance(gp.mean, StationMeans) else None
    line, trend = (
        f"noise: sd {figure(gp.noise.median().sqrt().item())}",
        own.trend if own else gp.mean,
    )
    if isinstance(trend, means.Constant):
        line += f", mean {figure(trend.value.item(), 5)}"
    if isinstance(trend, means.Linear) and trend.columns in ([-1], [-2]):
        line += f", changing by {1000 * trend.coefficients[0]:+.3g} for each 1,000 of elevation"
    yield line
    if own:
        scale = ", and a scale" * gp.raw_noise.ndim
        yield f"stations: each has a level of its own{scale}"
    if own and own.timetable:
        yield f"chosen on hidden days: each station has {_profile(own.timetable, unit)}"


def _profile(timetable: Timetable, unit: str) -> str:
    day, off = timetable.day.item(), timetable.off.nonzero()[:, 0].tolist()
    if (unit, day) not in [("hour", 24), ("day", 1)]:
        return f"a profile over {figure(day)} {_plural(unit)}"
    what = "a daily profile" if timetable.slots > 1 else "a level"
    if timetable.kinds > 2:
        return f"{what} for each weekday"
    days_off = " and ".join(_WEEKDAYS[each] for each in off)
    return what + f" for workdays and one for {days_off}" * bool(off)


def describe_transform(name: str, origin: float, chosen: bool) -> str:
    shifted = (
        f"the values {'plus' if origin < 0 else 'less'} {abs(origin):.3g}"
        if origin
        else "the values"
    )
    what = (
        f"all below is of the {_TRANSFORMS[name]} of {shifted}"
        if name in _TRANSFORMS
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
        yield "learnt from {:,} by {:,} by {:,} cells".format(*choices["window"])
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
