from dataclasses import replace

import numpy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import norm

from tests import rain, weather
from torch_stgp import pipeline
from torch_stgp.data import Panel
from torch_stgp.evaluation import Holdout, baselines, evaluate, fit_percent, scores
from torch_stgp.evaluation.forecasts import backtest
from torch_stgp.learning.baselines import seasonal_mean
from torch_stgp.pipeline.validation import seasons

PANEL = Panel.from_pandas(rain.long())


def test_scores():
    truth, zero = numpy.array([0.0, 1.0, -2.5]), numpy.zeros(3)
    z = truth / 2
    crps = 2 * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - numpy.pi**-0.5)
    expected = {"rmse": (7.25 / 3) ** 0.5, "crps": crps.mean(), "coverage": 1.0}
    assert scores.score(truth, scores.Method(zero, zero + 4)) == pytest.approx(expected, rel=1e-4)
    assert scores.score(truth, scores.Method(zero, zero + 1))["coverage"] == pytest.approx(2 / 3)
    assert_allclose(
        fit_percent(numpy.array([[1, 3, numpy.nan]] * 2), numpy.array([[1, 3, 9], [2, 2, 9]])),
        [100, 0],
    )


def test_baselines():
    values, gaps = PANEL.values, numpy.isnan(PANEL.values)
    name, groups = seasons(PANEL)
    mean = seasonal_mean(values, groups)[0]
    assert (name, mean[3, 1]) == ("monthly mean", pytest.approx(values[[15, 27], 1].mean()))
    assert baselines.nearest_station(PANEL, gaps, mean)[3, 1] == values[3, 0]
    assert baselines.last_value(values, mean)[4, 1] == values[2, 1]
    # Anomalies that all stations share are recovered by kriging.
    shared = numpy.random.default_rng(0).normal(size=(30, 1)) + numpy.arange(4.0)
    kriged = baselines.kriged_anomalies(
        PANEL, numpy.where(gaps, numpy.nan, shared), numpy.zeros(30)
    )[0]
    assert_allclose(kriged, shared, atol=0.25)


def test_nothing_that_is_scored_is_seen():
    holdout = Holdout(gaps=0.2, gap_length=2, stations=0.25, steps=3)
    result = evaluate(PANEL, holdout, progress=False)
    scored = sum(mask for name, mask in result.masks.items() if name != "all")
    assert (scored <= result.masks["all"] & ~numpy.isnan(PANEL.values)).all()
    spoilt = rain.long().assign(rain=numpy.where(result.masks["all"], 70.0, PANEL.values).ravel())
    assert_array_equal(evaluate(spoilt, holdout, progress=False).estimates, result.estimates)
    rmse = result.scores.set_index(["test", "method"]).rmse
    assert rmse["gaps", "gp"] < rmse["gaps", "monthly mean"]


def test_damped_persistence_recovers_an_autoregression():
    shocks = numpy.random.default_rng(0).normal(size=(4000, 4))
    values = 5 + lfilter([1], [1, -0.8], shocks, axis=0)
    values[3497:3500, 1] = numpy.nan
    panel = replace(PANEL, times=numpy.arange(4000), values=values)
    mean, variance = baselines.damped_persistence(panel, numpy.array([3000, 3500]), 2)
    assert_allclose(mean[0], 5 + [[0.8], [0.64]] * (values[2999] - 5), atol=0.15)
    assert mean[1, 0, 1] == pytest.approx(5 + 0.8**4 * (values[3496, 1] - 5), abs=0.15)
    assert_allclose(variance[0], [[1] * 4, [1.64] * 4], rtol=0.1)


def test_each_origin_is_a_forecast_from_the_rows_before_it():
    holdout = Holdout(gaps=0, stations=0, steps=2, origins=3)
    origins = holdout.origin_rows(PANEL)
    assert origins.tolist() == [22, 25, 28]
    model, errors = pipeline.fit(PANEL.select(slice(22)), progress=False), []
    for row in origins:
        ahead = pipeline.forecast(PANEL.select(slice(row)), 2, model=model, progress=False)
        errors.append(ahead.fields["mean"] - PANEL.values[row : row + 2])
    leads = evaluate(PANEL, holdout, progress=False).leads
    assert_allclose(leads.gp, numpy.square(errors).mean((0, 2)) ** 0.5, 1e-6)
    assert list(leads) == ["gp", "monthly mean", "last value", "damped persistence"]


def test_no_forecast_depends_on_a_later_value():
    """A negative value rules out the logarithm, but only for the origins that have seen it."""
    whole = weather.panel(120, 20)
    amounts = replace(whole, values=numpy.exp(1.5 * whole.values))
    spoilt = replace(amounts, values=amounts.values.copy())
    spoilt.values[105, 0] = -20.0
    learning, origins = {"progress": False}, numpy.array([100, 105, 110])
    plain, found = (
        backtest(panel, origins, 2, None, learning).methods["gp"] for panel in (amounts, spoilt)
    )
    assert_array_equal(found.expectation()[:2], plain.expectation()[:2])
    assert_array_equal(found.quantile(0.1)[:2], plain.quantile(0.1)[:2])
    assert [each.name for each in found.transform] == ["log", "none"]
    expected = pipeline.forecast(spoilt.select(slice(110)), 2, progress=False).fields["mean"]
    assert_allclose(found.expectation()[2], expected, 1e-6)


def test_a_holdout_that_leaves_nothing():
    with pytest.raises(ValueError, match="Cannot hold out"):
        Holdout(steps=30).masks(PANEL, 0)
