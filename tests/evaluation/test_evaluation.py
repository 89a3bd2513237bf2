import numpy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from tests import rain
from torch_stgp.data import Panel
from torch_stgp.evaluation import Holdout, baselines, evaluate, fit_percent, scores

PANEL = Panel.from_pandas(rain.long())


def test_scores():
    truth, zero = numpy.array([0.0, 1.0, -2.5]), numpy.zeros(3)
    z = truth / 2
    crps = 2 * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - numpy.pi**-0.5)
    expected = {"rmse": (7.25 / 3) ** 0.5, "crps": crps.mean(), "coverage": 1.0}
    assert scores.score(truth, zero, zero + 4, "none") == pytest.approx(expected, rel=1e-4)
    assert scores.score(truth, zero, zero + 1, "none")["coverage"] == pytest.approx(2 / 3)
    assert_allclose(
        fit_percent(numpy.array([[1, 3, numpy.nan]] * 2), numpy.array([[1, 3, 9], [2, 2, 9]])),
        [100, 0],
    )


def test_baselines():
    values, gaps = PANEL.values, numpy.isnan(PANEL.values)
    name, groups = baselines.seasons(PANEL)
    mean = baselines.seasonal_mean(values, groups)[0]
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


def test_a_holdout_that_leaves_nothing():
    with pytest.raises(ValueError, match="Cannot hold out"):
        Holdout(steps=30).masks(PANEL, 0)
