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
from torch_stgp.evaluation.holdout import Holdout
from torch_stgp.pipeline.jobs import Learning, Model, as_panel, model_for
from torch_stgp.pipeline.panel_model import PanelModel, require_memory
from torch_stgp.pipeline.transforms import Summary, summarise, transformed
from torch_stgp.solvers.gaps.settings import Report
from torch_stgp.support.atomic import replacing

FILES = ("scores.csv", "forecast.png", "series.png", "maps.png", "calibration.png")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """
    Attributes:
        scores: A row for each test and method: cells, RMSE, CRPS and the coverage of 95% intervals.
        calibration: For each test, the share of values within intervals of each probability.
        masks: For each test the cells that it scores, and under "all" those that were hidden.
        estimates: Of an observation in every cell, from those that were not hidden.
        seconds: Spent on learning and on estimating.
    """

    panel: Panel
    model: PanelModel
    scores: pandas.DataFrame
    calibration: pandas.DataFrame
    masks: dict[str, numpy.ndarray]
    estimates: Summary
    report: Report
    seconds: dict[str, float]

    def write(self, folder: str | os.PathLike[str]) -> None:
        """The scores and the plots."""
        from torch_stgp.evaluation import plots

        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / "scores.csv") as temporary:
            self.scores.to_csv(temporary, index=False)
        shown = self.panel, self.estimates, self.masks
        if "forecast" in self.masks:
            plots.save(plots.held_out_forecast(*shown), folder / "forecast.png")
        plots.save(plots.held_out_series(*shown), folder / "series.png")
        plots.save(plots.held_out_maps(*shown), folder / "maps.png")
        plots.save(plots.calibration(self.calibration), folder / "calibration.png")


def evaluate(
    data: Any,
    holdout: Holdout | None = None,
    *,
    model: Model = None,
    stations: Any = None,
    **learning: Unpack[Learning],
) -> Evaluation:
    """Hide gaps, whole stations and the last steps; learn from the rest; score what was hidden."""
    panel, seed = as_panel(data, stations), learning.get("seed", 0)
    masks = (holdout or Holdout()).masks(panel, seed)
    training = replace(panel, values=numpy.where(masks["all"], numpy.nan, panel.values))
    require_memory(training)

    started = time.perf_counter()
    fitted = model_for(training, model, learning)
    learnt = time.perf_counter()
    mean, variance, report = fitted.predict(
        training, seed=seed, progress=learning.get("progress", True)
    )
    seconds = {"learning": learnt - started, "estimating": time.perf_counter() - learnt}

    transform, rows, calibration = fitted.transform, [], {}
    season, groups = baselines.seasons(training)
    usual = baselines.seasonal_mean(training.values, groups)
    for test, mask in masks.items():
        if test == "all":
            continue
        methods: dict[str, Any] = {"gp": (mean, variance, transform), season: (*usual, "none")}
        if test == "forecast":
            methods["last value"] = baselines.last_value(training.values, usual[0]), None, "none"
        else:
            methods["nearest station"] = (
                baselines.nearest_station(training, mask, usual[0]),
                None,
                "none",
            )
        if test == "gaps":
            kriged = baselines.kriged_anomalies(
                training, transformed(training.values, transform), groups
            )
            methods["kriged anomalies"] = *kriged, transform
        truth = panel.values[mask]
        for method, (centre, spread, scale) in methods.items():
            found = scores.score(
                truth, centre[mask], None if spread is None else spread[mask], scale
            )
            rows.append({"test": test, "method": method, "cells": len(truth), **found})
        calibration[test] = [
            scores.coverage(truth, mean[mask], variance[mask], transform, level)
            for level in scores.LEVELS
        ]
    tables = pandas.DataFrame(rows), pandas.DataFrame(calibration, scores.LEVELS)
    return Evaluation(
        panel, fitted, *tables, masks, summarise(mean, variance, transform), report, seconds
    )
