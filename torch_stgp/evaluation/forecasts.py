"""Forecast from many origins, each time from the rows before it alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy

from torch_stgp.data.panel import Panel
from torch_stgp.evaluation import baselines
from torch_stgp.evaluation.persistence import MovingPersistence
from torch_stgp.evaluation.scores import Method, as_angles, stacked
from torch_stgp.learning.baselines import seasonal_mean
from torch_stgp.learning.settings import backtest_settings
from torch_stgp.pipeline.conditioning import Wanted
from torch_stgp.pipeline.directions import components_of
from torch_stgp.pipeline.joint import Joint, learn
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.preparing import Learning
from torch_stgp.pipeline.validation import seasons
from torch_stgp.support import progress


class Backtest(NamedTuple):
    """Every array is (origins, leads, M)."""

    truth: numpy.ndarray
    methods: dict[str, Method]


def backtest(
    panel: Panel, origins: numpy.ndarray, steps: int, model: PanelModel | None, learning: Learning
) -> Backtest:
    """An origin is the first row to forecast. The model is learnt from the rows before the first.

    Only if later rows bring values that its transform cannot take, is it learnt again from those.
    """
    targets, name = origins[:, None] + numpy.arange(steps), panel.name
    fitted = model or learn({name: panel.select(slice(origins[0]))}, learning)
    settings, forecasts = backtest_settings(learning.get("seed", 0)), []
    with progress.job(learning.get("progress", True)), progress.stage("Forecasting"):
        for rows in progress.each(list(targets)):
            past = panel.select(slice(rows[0]))
            if model is None and not _can_take(fitted, past.values):
                fitted = learn({name: past}, learning)
            times = fitted.encoding.time.numbers(panel.calendar)
            joint, wanted = (
                Joint(fitted, {name: past}, 0, times[: rows[0]]),
                Wanted(None, panel.times[rows], times[rows]),
            )
            parts = [member.estimate(wanted, settings) for member in joint.members(name)]
            found = joint.combined(name, parts, ahead=True)
            forecasts.append(Method(found.mean, found.variance, found.distribution))

    if fitted.directions:
        cosines, sines = (_baselines(each, origins, steps) for each in components_of(panel))
        others = {method: as_angles(cosines[method], sines[method]) for method in cosines}
    else:
        others = _baselines(panel, origins, steps)
    return Backtest(panel.values[targets], {"gp": stacked(forecasts), **others})


def _baselines(panel: Panel, origins: numpy.ndarray, steps: int) -> dict[str, Method]:
    targets = origins[:, None] + numpy.arange(steps)
    before = numpy.arange(len(panel.times))[:, None] < origins[0]
    known = replace(panel, values=numpy.where(before, panel.values, numpy.nan))
    season, groups = seasons(known)
    usual = seasonal_mean(known.values, groups)
    last = baselines.last_value(panel.values, usual[0])[origins - 1, None].repeat(steps, 1)
    methods = {
        season: Method(usual[0][targets], usual[1][targets]),
        "last value": Method(last),
        "damped persistence": Method(*baselines.damped_persistence(panel, origins, steps)),
    }
    if persistence := MovingPersistence.of(panel, origins[0]):
        moved = [[persistence.estimate(row, before=rows[0]) for row in rows] for rows in targets]
        methods[persistence.name] = Method(numpy.array(moved))
    return methods


def _can_take(model: PanelModel, values: numpy.ndarray) -> bool:
    try:
        model.transform_of(values)
    except ValueError:
        return False
    return True
