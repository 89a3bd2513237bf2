"""A model together with what it takes to apply it to a panel."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.learning.grids import learner as image_learner
from torch_stgp.learning.grids.estimate import Estimator, on_lattice
from torch_stgp.learning.grids.slant import shifted, slant_of, slanted
from torch_stgp.learning.grids.stack import Stack
from torch_stgp.learning.marginals import Given, marginals
from torch_stgp.learning.settings import estimating_settings, lattice_settings
from torch_stgp.learning.stations.geometry import Job, learn
from torch_stgp.learning.stations.spatial_kernel import Sites
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.pipeline import description, known_errors
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.plan import Plan
from torch_stgp.pipeline.terrain import (
    apart,
    is_instructive,
    located,
    locations_of,
    same_stations,
    terrain_of,
)
from torch_stgp.pipeline.transform_choice import candidates
from torch_stgp.pipeline.transforms import TRANSFORMS, Transform
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.storage import files
from torch_stgp.support.entry import entry_point
from torch_stgp.support.progress import job

_MOST_ROWS = 100_000  # to learn from, unless told otherwise

Array = numpy.ndarray


def checked_device(name: str) -> torch.device:
    """ "auto" is a CUDA GPU if there is one, and never MPS, which has no float64."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and (index or "0").isdigit()):
        raise ValueError(f"`device` must be cpu, cuda, cuda:N or auto, got {name!r}.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise ValueError(f"`device={name!r}` is not available here. Use `device='cpu'`.")
    return torch.device(name)


@dataclass(frozen=True, eq=False)
class PanelModel:
    """
    Attributes:
        gp: The Gaussian process, on transformed values.
        time_unit: "year", "month", "day", "hour", or "step" for plain numbers.
        axes: The names of the coordinates: longitude and latitude, or planar ones.
        transform: "none", "sqrt" or "log".
        origin: What is taken from the values before the transform.
        bounds: Of the values, if they were given. Otherwise each panel's own values settle them.
        widths: The factors on standard deviations: within the record, and in forecasts.
        terrain: If elevation is used, the stations' points with it as their last column.
        spacing: How far stations that share a position are moved apart, to be told apart.
        choices: What learning chose.
    """

    gp: SpatialTemporalGP
    time_unit: str
    axes: list[str]
    transform: str
    origin: float = 0.0
    bounds: Sequence[float] | None = None
    widths: Sequence[float] = (1.0, 1.0)
    terrain: Tensor | None = field(default=None, repr=False)
    spacing: float = 0.0
    choices: dict[str, Any] | None = None

    @classmethod
    @entry_point
    def fit(
        cls,
        panel: Panel,
        *,
        transform: str = "auto",
        bounds: Sequence[float | None] | None = None,
        period: float | None = None,
        learn_last: int | None = None,
        basis: str = "auto",
        device: str = "cpu",
        seed: int = 0,
        progress: bool = True,
    ) -> "PanelModel":
        """Learn the default model.

        Args:
            transform: "none", "sqrt", "log", or "auto" to choose one on hidden cells.
            bounds: The least and the most that a value can be, or None for either.
            period: The length of a cycle, in the panel's unit of time, if not the calendar's.
            learn_last: Learn from only so many of the last rows, to save time.
            basis: "dense", "lattice", or "auto" for a lattice if the places are a large grid.
        """
        if learn_last is not None and learn_last < 2:
            raise ValueError(f"`learn_last` must be at least 2, got {learn_last}.")
        if period is not None and not 0 < period < numpy.inf:
            raise ValueError(f"`period` must be a positive number, got {period}.")
        rows = known_errors.for_learning(panel).select(slice(-(learn_last or _MOST_ROWS), None))
        if not (used := ~numpy.isnan(rows.values).all(0)).any():
            raise ValueError("The times to learn from have no value: every one is missing.")
        (plan := Plan.of(rows, basis)).require_memory(where := checked_device(device))
        limits = None if bounds is None else Bounds.checked(bounds)
        options = candidates(panel.values, transform, limits)  # all rows are transformed later
        periods = panel.calendar.periods() if period is None else [period]
        times = rows.calendar.numbers()
        terrain, spacing = None, 0.0
        with job(progress):
            if plan.layout:
                slant = slant_of(Stack.of(plan.layout, times, rows.values))
                stack = Stack.of(slanted(plan.layout, slant), times, rows.values)
                learnt = image_learner.learn(stack, options, periods, where, seed)
                learnt.choices.update({"slant": slant} if slant else {})
            else:
                terrain = terrain_of(rows) if is_instructive(rows.select(stations=used)) else None
                spacing = 1e-9 * (locations_of(rows).abs().max().item() or 1.0)
                stations = apart(located(rows, terrain), spacing)[torch.from_numpy(used)]
                sites = Sites(stations, panel.geographic, terrain is not None)
                present = ~numpy.isnan(rows.values).all(1)
                values = numpy.ascontiguousarray(rows.values[present][:, used])
                task = Job(
                    sites, torch.tensor(times[present]), values, periods, where, seed, progress
                )
                learnt = learn(task, options)
        gp, chosen, widths, choices = learnt
        choices |= {"rows": len(rows.times)} if len(rows.times) < len(panel.times) else {}
        if panel.errors is not None:
            choices["usual_error"] = known_errors.variances_of(panel, chosen)[1]
        kind, given = (panel.calendar.unit, panel.axes, chosen.name), limits and list(limits)
        return cls(gp, *kind, float(chosen.origin), given, widths, terrain, spacing, choices)

    @property
    def basis(self) -> str:
        return "lattice" if isinstance(self.gp.spatial_kernel, kernels.Lattice) else "dense"

    def transform_of(self, values: Array) -> Transform:
        """For a panel with these values."""
        bounds = None if self.bounds is None else Bounds.checked(self.bounds)
        return Transform.of(values, self.transform, bounds, self.origin)

    def predict(
        self,
        panel: Panel,
        places: Places | None = None,
        steps: int = 0,
        seed: int = 0,
        progress: bool = False,
        leave_out: bool = False,
    ) -> tuple[Array, Array, Report]:
        """Means and variances of transformed observations, at the panel's times or `steps` more.

        With `leave_out`, each reading of the panel is estimated from all the others.
        """
        values = self.transform_of(panel.values).forward(panel.values)
        times, settings = panel.calendar.numbers(steps), estimating_settings(values.shape, seed)
        if layout := Plan.of(panel, self.basis).layout:
            cells = layout.size * int((~numpy.isnan(values).all(1)).sum())
            settings = lattice_settings(cells, seed, pooled=places is None and not steps)
        with job(progress):
            return self.estimate(
                panel, times[: len(values)], values, places, times[-steps:], settings, leave_out
            )

    @entry_point
    @torch.no_grad()
    def estimate(
        self,
        panel: Panel,
        times: Array,
        values: Array,
        places: Places | None,
        query: Array,
        settings: GapSettings,
        leave_out: bool = False,
    ) -> tuple[Array, Array, Report]:
        """As `predict`, from transformed `values` at the panel's stations and numbered `times`."""
        if panel.axes != self.axes:
            raise ValueError(
                f"The model has the coordinates {self.axes}, but these are {panel.axes}."
            )
        if panel.calendar.unit != self.time_unit and len(panel.times) > 1:
            raise ValueError(
                f"The model counts time in {self.time_unit}s, but these data count it in "
                f"{panel.calendar.unit}s. Fit a model to data like these."
            )
        settings, width = self.gp.gaps or settings, self.widths[int(query[0] > times[-1])]
        choices, excess = self.choices or {}, None
        if panel.errors is not None:
            known, usual = known_errors.variances_of(panel, self.transform_of(panel.values))
            excess = (known[: len(values)] - choices.get("usual_error", usual)) / self.widths[
                0
            ] ** 2
        if layout := Plan.of(panel, self.basis).layout:
            slant = choices.get("slant", 0)
            stack = Stack.of(slanted(layout, slant), times, values)
            points = None if places is None else on_lattice(layout, panel, places)
            points = None if points is None else shifted(points, layout, slant)
            if excess is not None:
                excess = stack.layout.images(excess[~numpy.isnan(values).all(1)])
            estimator = Estimator(self.gp, stack, choices, settings, excess, leave_out)
            mean, variance, report = estimator.estimate(points, query)
        else:
            prior, kept = prior_of(self.gp, settings), numpy.arange(values.shape[1])
            (stations, locations), empty = self._points(panel, places), numpy.isnan(values).all(0)
            given = Given(stations, times, values, excess)
            if prior.by_scale and not prior.raw_noise.ndim and empty.any():
                # A station without values is a new place, which costs less than a column of gaps.
                locations, kept = stations if locations is None else locations, kept[~empty]
                excess = None if excess is None else excess[:, kept]
                given = Given(stations[kept], times, values[:, kept], excess)
            own = numpy.s_[:, kept] if leave_out else None
            mean, variance, report = marginals(prior, given, locations, query, own)
        variance *= width**2
        return mean, variance, report

    def _points(self, panel: Panel, places: Places | None) -> tuple[Array, Array | None]:
        terrain = None if self.terrain is None else torch.cat([terrain_of(panel), self.terrain])
        stations = apart(located(panel, terrain), self.spacing).numpy()
        if places is None:
            return stations, None
        same = same_stations(panel, places)[:, None]
        return stations, numpy.where(same >= 0, stations[same[:, 0]], located(places, terrain))

    @torch.no_grad()
    def describe(self) -> list[str]:
        """What was chosen, and the hyperparameters with their units."""
        choices = self.choices or {}
        return [
            description.describe_transform(
                self.transform, self.origin, choices.get("transform", False)
            ),
            *description.describe_space(self.gp, self.axes[0] == "longitude"),
            *description.describe_time(self.gp, self.time_unit),
            description.describe_level(self.gp),
            *description.describe_choices(choices, self.widths),
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """`torch_stgp.load` reads the same file as the bare Gaussian process."""
        context = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        files.write(files.pack(self.gp, {"panel": context}), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: str = "cpu") -> "PanelModel":
        record = files.record_in(files.read(path), str(path))
        context = record["extra"].get("panel")
        if not isinstance(context, dict) or context.get("transform") not in TRANSFORMS:
            raise ValueError(
                f"{path} holds a bare Gaussian process, without its unit of time or its kind of "
                "coordinates. Make a model with 'stgp fit' or pipeline.fit."
            )
        if set(context) != {each.name for each in fields(cls)[1:]}:
            raise ValueError(f"{path} is damaged: parts of the model are missing.")
        return cls(files.unpack(record).to(checked_device(device)), **context)
