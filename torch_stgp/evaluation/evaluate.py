"""Test a model on what was hidden from it, beside plain baselines."""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy
import pandas

from torch_stgp.data.panel import Panel
from torch_stgp.evaluation import baselines, scores
from torch_stgp.evaluation.forecasts import backtest
from torch_stgp.evaluation.holdout import Holdout, grid_of
from torch_stgp.evaluation.scores import Method
from torch_stgp.learning.baselines import interpolated_anomalies, linear_in_time, seasonal_mean
from torch_stgp.learning.geometry import Geometry
from torch_stgp.pipeline.inputs import as_panel
from torch_stgp.pipeline.jobs import Learning, Model, model_for, planned
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.transforms import Summary, Transform
from torch_stgp.pipeline.validation import seasons
from torch_stgp.solvers.gaps.settings import Report
from torch_stgp.support import progress
from torch_stgp.support.arrays import mean_of
from torch_stgp.support.atomic import replacing

FILES = ("scores.csv", "leads.csv", "forecast.png", "series.png", "maps.png", "calibration.png")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` found.

    Attributes:
        panel: The data, with nothing hidden.
        model: The model that filled the hidden gaps and stations.
        scores: A row for each test and method: cells, RMSE, CRPS and the coverage of 95% intervals.
        calibration: For each test, the share of values within intervals of each probability.
        masks: Boolean arrays (N, M): for each test the cells that it scores, and under "all" those
            that were hidden. Under "forecast" are those of the last origin.
        estimates: `mean`, `sd`, `lower` and `upper` of an observation in every cell, each (N, M),
            from the cells that were not hidden.
        report: How the gaps were solved.
        seconds: The time spent on learning, on estimating, and on any forecasts.
        leads: The RMSE of each method's forecasts, for each number of steps ahead.
        notes: What was assumed about bounds and elevations.
    """

    panel: Panel
    model: PanelModel
    scores: pandas.DataFrame
    calibration: pandas.DataFrame
    masks: dict[str, numpy.ndarray]
    estimates: Summary
    report: Report
    seconds: dict[str, float]
    leads: pandas.DataFrame | None = None
    notes: tuple[str, ...] = ()

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the scores as CSV files, and the plots as PNG files.

        Args:
            folder: Where to put them. It is made if need be.

        Raises:
            OSError: If a file cannot be written.
        """
        from torch_stgp.evaluation import plots

        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / "scores.csv") as temporary:
            self.scores.to_csv(temporary, index=False)
        if self.leads is not None:
            with replacing(folder / "leads.csv") as temporary:
                self.leads.to_csv(temporary)
        shown = self.panel, self.estimates, self.masks
        if "forecast" in self.masks:
            plots.save(plots.held_out_forecast(*shown), folder / "forecast.png")
        plots.save(plots.held_out_series(*shown), folder / "series.png")
        layout = grid_of(self.panel)
        maps = plots.before_and_after(*shown, layout) if layout else plots.held_out_maps(*shown)
        plots.save(maps, folder / "maps.png")
        plots.save(plots.calibration(self.calibration), folder / "calibration.png")


def evaluate(
    data: Any,
    holdout: Holdout | None = None,
    *,
    model: Model = None,
    stations: Any = None,
    **learning: Unpack[Learning],
) -> Evaluation:
    """Test the model on data hidden from it, beside simple baselines, as `stgp evaluate` does.

    It hides gaps, whole stations and the last times, and learns from the rest. Forecasts start from
    many origins, with a model learnt from the times before the first of them.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        holdout: What to hide, if not the defaults of `Holdout`.
        model: A `PanelModel` or its file, to test in place of learning one. If it was learnt from
            these data, the scores flatter it.
        stations: A table of the stations' ids and coordinates, or its file, if `data` has none.
        **learning: The options of `PanelModel.fit`.

    Returns:
        The scores, with the estimates and masks behind them.

    Raises:
        ValueError: As `pipeline.fill` does, or if nothing is left to test on or to learn from.
    """
    panel, seed = as_panel(data, stations), learning.get("seed", 0)
    holdout, notes = holdout or Holdout(), list[str]()
    if panel.axes or planned(panel, model, learning).related:
        masks = holdout.masks(panel, seed)
    else:
        if holdout.stations:
            notes.append("No station is hidden whole, since that takes coordinates or `graph`.")
        masks = replace(holdout, stations=0.0).masks(panel, seed)
        keeps_some = (~numpy.isnan(panel.values) & ~masks["all"]).any(0)
        masks = {name: mask & keeps_some for name, mask in masks.items()}
    training = replace(panel, values=numpy.where(masks["all"], numpy.nan, panel.values))
    geometry = planned(training, model, learning)

    started = time.perf_counter()
    fitted = model_for(training, model, learning)
    learnt = time.perf_counter()
    mean, variance, report = fitted.predict(
        training, seed=seed, progress=learning.get("progress", True)
    )
    seconds = {"learning": learnt - started, "estimating": time.perf_counter() - learnt}

    transform = fitted.transform_of(training.values)
    ours, leads, trials = Method(mean, variance, transform), None, dict[str, Any]()
    with (
        progress.job(learning.get("progress", True)),
        progress.stage("Running the baselines", timed_as="baselines"),
    ):
        for test in progress.each([name for name in ("gaps", "stations") if name in masks]):
            methods = {"gp": ours, **_baselines(training, masks[test], transform, test, geometry)}
            trials[test] = _scored(panel.values, methods, masks[test])
    if "forecast" in masks:
        truth, methods = backtest(
            panel, holdout.origin_rows(panel), holdout.lead(panel), model, learning
        )
        trials["forecast"] = _scored(truth, methods, ~numpy.isnan(truth))
        leads = _by_lead(truth, methods)
        seconds["forecasting"] = time.perf_counter() - started - sum(seconds.values())
    rows = [
        {"test": test, "method": name, "cells": len(truth), **scores.score(truth, method)}
        for test, (truth, methods) in trials.items()
        for name, method in methods.items()
    ]
    calibration = {
        test: [scores.coverage(truth, methods["gp"], level) for level in scores.LEVELS]
        for test, (truth, methods) in trials.items()
    }
    tables = pandas.DataFrame(rows), pandas.DataFrame(calibration, scores.LEVELS)
    estimates = transform.summarise(mean, variance)
    notes += fitted.notes(training)
    return Evaluation(
        panel, fitted, *tables, masks, estimates, report, seconds, leads, tuple(notes)
    )


def _baselines(
    training: Panel, mask: numpy.ndarray, transform: Transform, test: str, geometry: Geometry
) -> dict[str, Method]:
    season, groups = seasons(training)
    usual = seasonal_mean(training.values, groups)
    if not training.axes:
        return {
            season: Method(*usual),
            **_baselines_of_series(training, mask, usual[0], test, geometry),
        }
    nearest = baselines.nearest_station(training, mask, usual[0])
    methods = {season: Method(*usual), "nearest station": Method(nearest)}
    if test == "gaps" and not geometry.affords_kriging:
        smooth = usual[0].copy()
        smooth[mask] = interpolated_anomalies(geometry.interpolate, training.values, mask, usual[0])
        methods["interpolated anomalies"] = Method(smooth)
    elif test == "gaps":
        kriged = baselines.kriged_anomalies(training, transform.forward(training.values), groups)
        methods["kriged anomalies"] = Method(*kriged, transform)
    return methods


def _baselines_of_series(
    training: Panel, mask: numpy.ndarray, usual: numpy.ndarray, test: str, geometry: Geometry
) -> dict[str, Method]:
    """Those that need no coordinates."""
    estimate, values = usual.copy(), training.values
    if test == "gaps":
        estimate[mask] = linear_in_time(training.calendar.numbers(), values, mask, usual)
        return {"linear interpolation": Method(estimate)}
    overall = mean_of(values, 1)[:, None].repeat(values.shape[1], 1)
    estimate[mask] = interpolated_anomalies(geometry.interpolate, values, mask, overall)
    return {"mean of neighbours": Method(estimate)}


def _scored(
    truth: numpy.ndarray, methods: dict[str, Method], cells: Any
) -> tuple[numpy.ndarray, dict[str, Method]]:
    return truth[cells], {name: method.at(cells) for name, method in methods.items()}


def _by_lead(truth: numpy.ndarray, methods: dict[str, Method]) -> pandas.DataFrame:
    leads, rows = 1 + numpy.arange(truth.shape[1]), {}
    for lead in leads:
        if (cells := ~numpy.isnan(truth) & (leads == lead)[:, None]).any():
            rows[lead] = {
                name: scores.rmse(truth[cells], m.at(cells)) for name, m in methods.items()
            }
    return pandas.DataFrame.from_dict(rows, "index").rename_axis("lead")
