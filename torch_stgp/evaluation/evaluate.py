"""Test a model on what was hidden from it, beside plain baselines."""

import time
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy
import pandas

from torch_stgp.data.panel import Panel
from torch_stgp.evaluation import baselines, scores
from torch_stgp.evaluation.coverage import coverage_rows
from torch_stgp.evaluation.forecasts import backtest
from torch_stgp.evaluation.holdout import Holdout
from torch_stgp.evaluation.persistence import MovingPersistence
from torch_stgp.evaluation.results import Evaluation, JointEvaluation
from torch_stgp.evaluation.scores import Method
from torch_stgp.learning.baselines import interpolated_anomalies, linear_in_time, seasonal_mean
from torch_stgp.learning.geometry import Geometry
from torch_stgp.pipeline.conditioning import Conditioned
from torch_stgp.pipeline.inputs import until_last_reading
from torch_stgp.pipeline.joint import Joint, about, part_for, sentences_on
from torch_stgp.pipeline.preparing import Learning, Model, Names, Prepared, prepare
from torch_stgp.pipeline.validation import seasons
from torch_stgp.support import progress
from torch_stgp.support.arrays import mean_of

_IN_RECORD = ("gaps", "stations", "images")  # the tests that one fill serves

Masks = dict[str, numpy.ndarray]


class _Test(NamedTuple):
    """The hidden values, their rows in the panel, and each method's estimates of them."""

    truth: numpy.ndarray
    rows: numpy.ndarray
    methods: dict[str, Method]


def evaluate(
    data: Any,
    holdout: Holdout | None = None,
    *,
    model: Model = None,
    stations: Any = None,
    quantities: Names = None,
    covariates: Names = None,
    **learning: Unpack[Learning],
) -> Any:
    """Test the model on data hidden from it, beside simple baselines, as `stgp evaluate` does.

    It hides gaps, whole stations, on a grid whole images, and the last times, and learns from the
    rest. Forecasts start from many origins, with a model learnt from the times before the first.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        holdout: What to hide, if not the defaults of `Holdout`.
        model: A `PanelModel` or its file, to test in place of learning one. If it was learnt from
            these data, the scores flatter it.
        stations: A table of the stations' ids and coordinates, or its file, if `data` has none.
        quantities: As in `pipeline.fill`. Each gets its own gaps, but all lose the same stations.
        covariates: As in `pipeline.fill`. They are never hidden.
        **learning: The options of `PanelModel.fit`.

    Returns:
        An `Evaluation`: the scores, with the estimates and masks behind them. For several
        quantities it is a `JointEvaluation`.

    Raises:
        ValueError: As `pipeline.fill` does, or if nothing is left to test on or to learn from.
    """
    whole = prepare(data, stations, quantities, covariates, model, learning)
    if whole.first.covariates:
        whole = replace(whole, panels=until_last_reading(whole.panels))
    holdout, seed = holdout or Holdout(), learning.get("seed", 0)
    related, notes = bool(whole.places.axes) or whole.plan().related, []
    if holdout.stations and not related:
        notes.append("No station is hidden whole, since that takes coordinates or `graph`.")
    masks = {
        name: _masks(panel, holdout, seed, k, related)
        for k, (name, panel) in enumerate(whole.panels.items())
    }
    training = replace(
        whole,
        panels={
            name: replace(panel, values=numpy.where(masks[name]["all"], numpy.nan, panel.values))
            for name, panel in whole.panels.items()
        },
    )
    training.plan()

    started = time.perf_counter()
    joint = Joint(training.fitted(), training.panels, seed)
    learnt, parts = time.perf_counter() - started, {}
    notes += [] if whole.several else sentences_on(joint.model, whole.panels)
    for name in whole.panels:
        with progress.job(learning.get("progress", True)):
            found = _evaluation(whole, joint, name, holdout, masks[name])
        parts[name] = replace(
            found, seconds={"learning": learnt, **found.seconds}, notes=(*notes, *found.notes)
        )
    return JointEvaluation(parts, joint.model) if whole.several else parts.popitem()[1]


def _masks(panel: Panel, holdout: Holdout, seed: int, quantity: int, related: bool) -> Masks:
    """Series that nothing relates must each keep a value."""
    if related:
        return holdout.masks(panel, seed, quantity)
    masks = replace(holdout, stations=0.0).masks(panel, seed, quantity)
    keeps_some = (~numpy.isnan(panel.values) & ~masks["all"]).any(0)
    return {name: mask & keeps_some for name, mask in masks.items()}


def _evaluation(
    whole: Prepared, joint: Joint, name: str, holdout: Holdout, masks: Masks
) -> Evaluation:
    panel, started = whole.panels[name], time.perf_counter()
    mean, variance, widths, distribution, report = joint.predict(name)
    seconds, leads = {"estimating": time.perf_counter() - started}, None
    tests: dict[str, _Test] = {}
    with about(name, len(whole.panels)):
        with progress.stage("Running the baselines", timed_as="baselines"):
            for test in progress.each([each for each in _IN_RECORD if each in masks]):
                others = _rivals(joint.members(name), masks[test], test)
                methods = {"gp": Method(mean, variance, distribution, widths=widths), **others}
                tests[test] = _test(
                    panel.values, numpy.arange(len(panel.times)), methods, masks[test]
                )
        if "forecast" in masks:
            origins, steps = holdout.origin_rows(panel), holdout.lead(panel)
            truth, methods = backtest(
                panel, origins, steps, whole.model and part_for(whole.model, name), whole.learning
            )
            tests["forecast"] = _test(
                truth, origins[:, None] + numpy.arange(steps), methods, ~numpy.isnan(truth)
            )
            leads = _by_lead(truth, methods)
            seconds["forecasting"] = time.perf_counter() - started - seconds["estimating"]
    table, calibration, coverage = _tables(panel, tests)
    estimates, notes = distribution.summarise(mean, variance, widths), tuple(joint.notes(name))
    return Evaluation(
        panel=panel,
        model=part_for(joint.model, name),
        scores=table,
        calibration=calibration,
        masks=masks,
        estimates=estimates,
        report=report,
        seconds=seconds,
        leads=leads,
        notes=notes,
        coverage=coverage,
    )


def _tables(
    panel: Panel, tests: dict[str, _Test]
) -> tuple[pandas.DataFrame, pandas.DataFrame, pandas.DataFrame]:
    """The scores, the calibration and the coverage."""
    times: Any = panel.times
    months = numpy.asarray(times.month) if panel.calendar.unit in ("month", "day", "hour") else None
    rows, calibration, coverage = list[Any](), {}, list[Any]()
    for test, (truth, at_rows, methods) in tests.items():
        for name, method in methods.items():
            rows.append(
                {"test": test, "method": name, "cells": len(truth), **scores.score(truth, method)}
            )
        calibration[test] = [scores.coverage(truth, methods["gp"], p) for p in scores.LEVELS]
        groups = coverage_rows(truth, methods["gp"], None if months is None else months[at_rows])
        coverage += [{"test": test, **group} for group in groups]
    return (
        pandas.DataFrame(rows),
        pandas.DataFrame(calibration, scores.LEVELS),
        pandas.DataFrame(coverage),
    )


def _rivals(members: list[Conditioned], mask: numpy.ndarray, test: str) -> dict[str, Method]:
    """The baselines of one quantity, or of a direction from those of its two `members`."""
    first, *sines = (_baselines(member, mask, test) for member in members)
    return (
        {name: scores.as_angles(first[name], sines[0][name]) for name in first} if sines else first
    )


def _baselines(member: Conditioned, mask: numpy.ndarray, test: str) -> dict[str, Method]:
    training, transform, geometry = member.panel, member.transform, member.geometry
    season, groups = seasons(training)
    usual = seasonal_mean(training.values, groups)
    if not training.axes:
        return {
            season: Method(*usual),
            **_baselines_of_series(training, mask, usual[0], test, geometry),
        }
    if test == "images":
        return {season: Method(*usual), **_baselines_of_images(training, mask, usual[0])}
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


def _baselines_of_images(
    training: Panel, mask: numpy.ndarray, usual: numpy.ndarray
) -> dict[str, Method]:
    """For whole images, which only other times can fill."""
    between, moved, persistence = usual.copy(), usual.copy(), MovingPersistence.of(training)
    assert persistence is not None
    between[mask] = linear_in_time(training.calendar.numbers(), training.values, mask, usual)
    for row in numpy.flatnonzero(mask.any(1)).tolist():
        moved[row] = persistence.estimate(row, before=row)
    return {
        "linear interpolation": Method(between),
        "last value": Method(baselines.last_value(training.values, usual)),
        persistence.name: Method(moved),
    }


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


def _test(
    truth: numpy.ndarray, rows: numpy.ndarray, methods: dict[str, Method], cells: Any
) -> _Test:
    at_rows = numpy.broadcast_to(rows[..., None], truth.shape)[cells]
    return _Test(truth[cells], at_rows, {name: each.at(cells) for name, each in methods.items()})


def _by_lead(truth: numpy.ndarray, methods: dict[str, Method]) -> pandas.DataFrame:
    leads, rows = 1 + numpy.arange(truth.shape[1]), {}
    for lead in leads:
        if (cells := ~numpy.isnan(truth) & (leads == lead)[:, None]).any():
            rows[lead] = {
                name: scores.rmse(truth[cells], m.at(cells)) for name, m in methods.items()
            }
    return pandas.DataFrame.from_dict(rows, "index").rename_axis("lead")
