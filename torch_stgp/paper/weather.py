"""The weather studies: fill station by station, learn by each objective, forecast, score."""

import copy
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import gpytorch
import numpy
import torch
from gpytorch.constraints import Interval
from torch import Tensor

from torch_stgp.data.panel import Panel
from torch_stgp.evaluation.scores import fit_percent
from torch_stgp.kernels import Constant, Cosine, Exponential, Matern, TaylorPeriodic, TemporalKernel
from torch_stgp.kernels.spatial import earth_centred
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.station_fill import fill_by_station
from torch_stgp.training.fit import fit

# Where each of the paper's symbols lives in the model. `ratio` is h / delta.
_SHARED = {
    "alpha": "spatial_kernel.lengthscale",
    "noise": "noise",
    "delta": "temporal_kernel.kernels.0.variance",
}
_SYMBOLS = {
    "te2": {
        **_SHARED,
        "c": "temporal_kernel.kernels.1.kernels.0.kernels.0.c",
        "ratio": "temporal_kernel.kernels.1.kernels.1.variance",
        "theta": "temporal_kernel.kernels.1.kernels.1.lengthscale",
    },
    "pd": {**_SHARED, "sigma": "temporal_kernel.kernels.1.lengthscale"},
}


def _temporal_kernel(name: str, period: float, delta: float) -> TemporalKernel:
    if name == "pd":
        return Cosine(variance=delta, period=period) * Exponential(
            lengthscale=period, fixed=("variance",)
        )
    if name != "te2":
        raise ValueError(f"kernel must be 'te2' or 'pd', got {name!r}.")
    seasons = TaylorPeriodic(c=0.4, period=period, fixed=("variance",))
    drift = Exponential(lengthscale=5000.0, fixed=("variance", "lengthscale"))
    # With delta factored out, 0.01 delta <= h <= 0.1 delta is a plain interval.
    variation = Matern(nu=1.5, variance=0.03, constraints={"variance": Interval(0.01, 0.1)})
    return Constant(variance=delta) * (seasons * drift + variation)


def weather_model(kernel: str, period: float) -> SpatialTemporalGP:
    """Build a model of the paper's weather studies: a squared exponential in space, and zero mean.

    Args:
        kernel: In time, "te2" (a drifting cycle plus a Matérn term) or "pd" (a damped cosine).
        period: The length of the cycle, in the units of the times.

    Returns:
        A model that is not yet fitted.

    Raises:
        ValueError: If `kernel` is neither.
    """
    return SpatialTemporalGP(gpytorch.kernels.RBFKernel(), _temporal_kernel(kernel, period, 1.0))


def _read_symbols(gp: SpatialTemporalGP, kernel: str) -> dict[str, float]:
    values = {}
    for symbol, name in _SYMBOLS[kernel].items():
        path, _, attribute = name.rpartition(".")
        values[symbol] = getattr(gp.get_submodule(path), attribute).item()
    values["alpha"] = 2 * values["alpha"] ** 2
    if "ratio" in values:
        values["h"] = values.pop("ratio") * values["delta"]
    return values


@dataclass(frozen=True, eq=False)
class WeatherResult:
    """One row of the results of `weather_study`.

    Attributes:
        kernel: "te2" or "pd".
        objective: "mlm", "gcv" or "sure".
        cost: The objective at its optimum.
        hyperparameters: The values found, by the paper's symbols.
        fits: The fit at each test time, scoring filled cells as if they were data, as the paper
            does.
        observed_fits: The same, on the test cells that were really observed.
        observed_rmse: The root mean square error on those cells.
        seconds: The time spent on the "fill" and on the "fit".
    """

    kernel: str
    objective: str
    cost: float
    hyperparameters: dict[str, float]
    fits: numpy.ndarray
    observed_fits: numpy.ndarray
    observed_rmse: float
    seconds: dict[str, float]


def weather_study(
    panel: Panel,
    *,
    period: float,
    test_steps: int,
    grid: Mapping[str, Sequence[float]],
    distances: str = "10km",
    kernels: Sequence[str] = ("te2", "pd"),
    objectives: Sequence[str] = ("mlm", "gcv", "sure"),
    starts: int = 5,
    tolerance: float | None = None,
    progress: bool = True,
) -> Iterator[WeatherResult]:
    """Run the paper's weather study: fill station by station, learn, forecast and score.

    Args:
        panel: The data.
        period: The length of the cycle, in steps of the panel.
        test_steps: How many of the last times to forecast.
        grid: Starting values for alpha, noise, delta, and c, ratio (h / delta), theta or sigma.
        distances: "10km" for earth-centred coordinates in that unit, or "raw" for the panel's own.
        kernels: Which of "te2" and "pd" to try.
        objectives: Which of "mlm", "gcv" and "sure" to try.
        starts: As in `fit`.
        tolerance: As in `fit`.
        progress: Whether to show progress on standard error.

    Yields:
        One result for each kernel and objective, as it is ready.

    Raises:
        ValueError: If an option is unknown, or `test_steps` leaves nothing to learn from.
    """
    if distances not in ("10km", "raw") or not 0 < test_steps < len(panel.times):
        raise ValueError(
            f"Expected distances '10km' or 'raw' and 0 < test_steps < {len(panel.times)}, got "
            f"{distances!r} and {test_steps}."
        )
    if unknown := set(grid) - {*_SYMBOLS["te2"], *_SYMBOLS["pd"]}:
        raise ValueError(f"grid names {sorted(unknown)}, which the kernels do not have.")
    locations = (
        torch.tensor(panel.coordinates)
        if distances == "raw"
        else earth_centred(*panel.coordinates.T) / 10
    )
    times, values = (
        torch.tensor(panel.calendar.numbers() / panel.calendar.step),
        torch.tensor(panel.values),
    )
    grid = {**grid, "alpha": [(alpha / 2) ** 0.5 for alpha in grid["alpha"]]}
    for kernel in kernels:
        started = time.perf_counter()
        filled = _filled(kernel, period, times, values)
        fill_seconds, training = (
            time.perf_counter() - started,
            (locations, times[:-test_steps], filled[:-test_steps]),
        )
        points = {name: grid[symbol] for symbol, name in _SYMBOLS[kernel].items() if symbol in grid}
        first = weather_model(kernel, period)
        for objective in dict.fromkeys(["mlm", *objectives]):
            started, gp = time.perf_counter(), first if objective == "mlm" else copy.deepcopy(first)
            if objective != "mlm":
                gp.raw_noise.requires_grad = False
                points.pop("noise", None)
            result = fit(
                gp,
                *training,
                objective,
                starts,
                grid=points,
                tolerance=tolerance,
                progress=progress,
            )
            seconds = {"fill": fill_seconds, "fit": time.perf_counter() - started}
            with torch.no_grad():
                forecast = gp(*training).predict(times=times[-test_steps:]).mean.numpy()
            truth = panel.values[-test_steps:]
            fits = fit_percent(filled[-test_steps:].numpy(), forecast), fit_percent(truth, forecast)
            rmse = float(numpy.sqrt(numpy.nanmean((truth - forecast) ** 2)))
            if objective in objectives:
                yield WeatherResult(
                    kernel, objective, result.loss, _read_symbols(gp, kernel), *fits, rmse, seconds
                )


def _filled(kernel: str, period: float, times: Tensor, values: Tensor) -> Tensor:
    """As in the paper, the fill sees the test rows too."""
    filled, holed = values.clone(), values.isnan().any(0)
    if holed.any():
        power = values.square().nanmean().item()
        start = _temporal_kernel(kernel, period, power)
        filled[:, holed] = fill_by_station(start, times, values[:, holed], power / 5).filled
    return filled
