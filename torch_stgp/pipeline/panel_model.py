"""A model together with what it takes to apply it to a panel."""

import os
from dataclasses import dataclass
from typing import Any

import numpy
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_stgp import kernels, means
from torch_stgp.data.limits import require_model_fits
from torch_stgp.data.panel import Panel, Places
from torch_stgp.inference.posterior import posterior_of
from torch_stgp.kernels.spatial import earth_centred
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.pipeline.default_model import default_model
from torch_stgp.pipeline.transforms import TRANSFORMS, transformed
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.solvers.progress import reporting_to
from torch_stgp.storage import files
from torch_stgp.training.search import Search, is_estimated
from torch_stgp.training.state import learning


def locations_of(places: Places) -> Tensor:
    """Earth-centred points in km, or the planar coordinates."""
    coordinates = places.coordinates
    return earth_centred(*coordinates.T) if places.geographic else torch.tensor(coordinates)


def tensors_of(panel: Panel, transform: str, device: Any = "cpu") -> tuple[Tensor, Tensor, Tensor]:
    values = torch.tensor(transformed(panel.values, transform)).contiguous()
    return (
        locations_of(panel).to(device),
        torch.tensor(panel.calendar.numbers(), device=device),
        values.to(device),
    )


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


def _settings(panel: Panel, seed: int, learning: bool) -> GapSettings:
    """Each exact gap costs a pass over the panel, so large panels go to iterations sooner."""
    work = panel.values.size * (1 + len(panel.stations) / 300)
    return GapSettings(
        exact_limit=int(min(2000, (1e7 if learning else 3e9) / work)),
        tolerance=1e-6,
        samples=int(numpy.clip(1e7 / work, 8, 256)),
        seed=seed,
    )


def require_memory(panel: Panel, queries: int = 0) -> None:
    missing = numpy.isnan(panel.values)
    gaps = int(missing[~missing.all(1)].sum())
    require_model_fits(len(panel.times), len(panel.stations), gaps, queries)


@dataclass(frozen=True, eq=False)
class PanelModel:
    """
    Attributes:
        gp: The Gaussian process, on transformed values.
        time_unit: "year", "month", "day", "hour", or "step" for plain numbers.
        axes: The names of the coordinates: longitude and latitude, or planar ones.
        transform: "none", "sqrt" or "log".
    """

    gp: SpatialTemporalGP
    time_unit: str
    axes: list[str]
    transform: str

    @classmethod
    def fit(
        cls,
        panel: Panel,
        *,
        transform: str = "none",
        period: float | None = None,
        learn_last: int | None = None,
        device: str = "cpu",
        seed: int = 0,
        progress: bool = True,
    ) -> "PanelModel":
        """Learn the default model.

        Args:
            period: The length of a cycle, in the panel's unit of time, if not the calendar's.
            learn_last: Learn from only so many of the last rows, to save time.
        """
        transformed(panel.values, transform)  # what cannot be applied later is refused now
        periods, unit = (
            panel.calendar.periods() if period is None else [period],
            panel.calendar.unit,
        )
        if learn_last is not None:
            if learn_last < 2:
                raise ValueError(f"`learn_last` must be at least 2, got {learn_last}.")
            panel = panel.select(slice(-learn_last, None))
        require_memory(panel)
        data = tensors_of(panel, transform, checked_device(device))
        gp = default_model(*data, periods=periods, gaps=_settings(panel, seed, learning=True))
        checked = prior_of(gp).admit(*data)
        tolerance = 1e-3 if is_estimated(gp, checked) else 1e-5
        with learning(gp, checked):  # as `fit`, without its costly estimate of the final loss
            Search(gp, checked, grid={}, tolerance=tolerance, progress=progress).run("mlm")
        gp.gaps = None
        return cls(gp, unit, panel.axes, transform)

    @torch.no_grad()
    def predict(
        self,
        panel: Panel,
        places: Places | None = None,
        steps: int = 0,
        seed: int = 0,
        progress: bool = False,
    ) -> tuple[numpy.ndarray, numpy.ndarray, Report]:
        """Means and variances of transformed observations, at the panel's times or `steps` more."""
        if panel.axes != self.axes:
            raise ValueError(
                f"The model has the coordinates {self.axes}, but these are {panel.axes}."
            )
        if panel.calendar.unit != self.time_unit and len(panel.times) > 1:
            raise ValueError(
                f"The model counts time in {self.time_unit}s, but these data count it in "
                f"{panel.calendar.unit}s. Fit a model to data like these."
            )
        prior = prior_of(self.gp, self.gp.gaps or _settings(panel, seed, learning=False))
        data = prior.admit(*tensors_of(panel, self.transform, self.gp.raw_noise.device))
        locations = None if places is None else locations_of(places).numpy()
        times = panel.calendar.numbers(steps)[-steps:]
        bar = tqdm(desc="Estimating", unit=" passes", disable=not progress, leave=False, delay=1)
        with bar, reporting_to(bar.update):
            posterior = posterior_of(prior, data)
            prediction = posterior.predict(locations, times, noisy=True)
            return (
                prediction.mean.cpu().numpy(),
                prediction.variance.cpu().numpy(),
                posterior.report,
            )

    def describe(self) -> list[str]:
        """The hyperparameters, with their units."""
        distance = "km" if self.axes[0] == "longitude" else "coordinate units"
        duration, lines = f"{self.time_unit}s" if self.time_unit != "step" else "time units", []
        for kernel in self.gp.spatial_kernel.modules():
            if getattr(kernel, "has_lengthscale", False):
                lines.append(f"space: lengthscale {kernel.lengthscale.mean():.4g} {distance}")
            elif isinstance(kernel, kernels.Nugget):
                lines.append(f"space: nugget {kernel.variance:.3g}")
        temporal: Any = self.gp.temporal_kernel
        for term in temporal.kernels if isinstance(temporal, kernels.Sum) else [temporal]:
            lines.append(_describe_term(term, self.gp.raw_noise.new_zeros(1), duration))
        last = f"noise: sd {self.gp.noise.mean().sqrt():.4g}"
        if isinstance(self.gp.mean, means.Constant):
            last += f", mean {self.gp.mean.value:.5g}"
        if self.transform != "none":
            last += f" (sds and mean are of the {self.transform} of the values)"
        return [*lines, last]

    def save(self, path: str | os.PathLike[str]) -> None:
        """`torch_stgp.load` reads the same file as the bare Gaussian process."""
        context = {"time_unit": self.time_unit, "axes": self.axes, "transform": self.transform}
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
        return cls(files.unpack(record).to(checked_device(device)), **context)


def _describe_term(term: kernels.TemporalKernel, start: Tensor, duration: str) -> str:
    role, words = "fresh each time", [f"sd {term.diagonal(start).sqrt().item():.4g}"]
    for name, meaning in [("lengthscale", "memory"), ("period", "cycle")]:
        if found := [getattr(k, name) for k in term.modules() if hasattr(k, f"raw_{name}")]:
            role = meaning
            words[1:1] = [f"{name} {value:.4g} {duration}" for value in found]
    return f"time, {role}: {', '.join(words)}"
