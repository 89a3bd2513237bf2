"""Forecast from many origins, each time from the rows before it alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy

from torch_stgp.data.panel import Panel
from torch_stgp.evaluation import baselines
from torch_stgp.evaluation.scores import Method
from torch_stgp.learning.settings import backtest_settings
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.jobs import Learning, Model, model_for
from torch_stgp.support import progress


class Backtest(NamedTuple):
    """Every array is (origins, leads, M)."""

    truth: numpy.ndarray
    methods: dict[str, Method]


def backtest(
    panel: Panel, origins: numpy.ndarray, steps: int, model: Model, learning: Learning
) -> Backtest:
    """An origin is the first row to forecast. All learning is from the rows before the first."""
    unbounded = learning.get("bounds") is None and Bounds.shown_by(panel.values) == Bounds()
    if model is None and unbounded and learning.get("transform", "auto") == "auto":
        learning = {**learning, "transform": "none"}  # the early rows may all be positive
    early, targets = panel.select(slice(origins[0])), origins[:, None] + numpy.arange(steps)
    fitted, times = model_for(early, model, learning), panel.calendar.numbers()
    transform = fitted.transform_of(panel.values[: origins[-1]])
    values, settings = transform.forward(panel.values), backtest_settings(learning.get("seed", 0))
    with progress.job(learning.get("progress", True)), progress.stage("Forecasting"):
        forecasts = [
            fitted.estimate(panel, times[:origin], values[:origin], None, times[rows], settings)[:2]
            for origin, rows in progress.each(list(zip(origins, targets, strict=True)))
        ]
    mean, variance = map(numpy.stack, zip(*forecasts, strict=True))

    before = numpy.arange(len(times))[:, None] < origins[0]
    known = replace(panel, values=numpy.where(before, panel.values, numpy.nan))
    season, groups = baselines.seasons(known)
    usual = baselines.seasonal_mean(known.values, groups)
    last = baselines.last_value(panel.values, usual[0])[origins - 1, None].repeat(steps, 1)
    methods = {
        "gp": Method(mean, variance, transform),
        season: Method(usual[0][targets], usual[1][targets]),
        "last value": Method(last),
        "damped persistence": Method(*baselines.damped_persistence(panel, origins, steps)),
    }
    return Backtest(panel.values[targets], methods)
