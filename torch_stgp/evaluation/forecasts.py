"""Forecast from many origins, each time from the rows before it alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy

from torch_stgp.data.panel import Panel
from torch_stgp.evaluation import baselines
from torch_stgp.evaluation.scores import Method, stacked
from torch_stgp.learning.baselines import seasonal_mean
from torch_stgp.learning.settings import backtest_settings
from torch_stgp.pipeline.jobs import Learning, Model, model_for
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.validation import seasons
from torch_stgp.support import progress


class Backtest(NamedTuple):
    """Every array is (origins, leads, M)."""

    truth: numpy.ndarray
    methods: dict[str, Method]


def backtest(
    panel: Panel, origins: numpy.ndarray, steps: int, model: Model, learning: Learning
) -> Backtest:
    """An origin is the first row to forecast. The model is learnt from the rows before the first.

    Only if later rows bring values that its transform cannot take, is it learnt again from those.
    """
    targets, shown = origins[:, None] + numpy.arange(steps), learning.get("progress", True)
    fitted, settings = (
        model_for(panel.select(slice(origins[0])), model, learning),
        backtest_settings(learning.get("seed", 0)),
    )
    forecasts = []
    with progress.job(shown), progress.stage("Forecasting"):
        for rows in progress.each(list(targets)):
            past = panel.select(slice(rows[0]))
            if model is None and not _can_take(fitted, past.values):
                fitted = model_for(past, None, learning)
            times, transform = (
                fitted.encoding.time.numbers(panel.calendar),
                fitted.transform_of(past.values),
            )
            values = transform.forward(past.values)
            found = fitted.estimate(past, times[: rows[0]], values, None, times[rows], settings)
            forecasts.append(Method(found[0], found[1], transform))

    before = numpy.arange(len(panel.times))[:, None] < origins[0]
    known = replace(panel, values=numpy.where(before, panel.values, numpy.nan))
    season, groups = seasons(known)
    usual = seasonal_mean(known.values, groups)
    last = baselines.last_value(panel.values, usual[0])[origins - 1, None].repeat(steps, 1)
    methods = {
        "gp": stacked(forecasts),
        season: Method(usual[0][targets], usual[1][targets]),
        "last value": Method(last),
        "damped persistence": Method(*baselines.damped_persistence(panel, origins, steps)),
    }
    return Backtest(panel.values[targets], methods)


def _can_take(model: PanelModel, values: numpy.ndarray) -> bool:
    try:
        model.transform_of(values)
    except ValueError:
        return False
    return True
