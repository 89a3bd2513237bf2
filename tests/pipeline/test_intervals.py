"""The width and the shape of intervals follow the hidden errors."""

from dataclasses import replace

import numpy
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose

from tests import weather
from tests.networks import fill, persistent, scores, without
from tests.oracle import Dense
from tests.problems import model, problem
from torch_stgp import evaluation, pipeline
from torch_stgp.learning.calibration import Errors
from torch_stgp.learning.curves import Predictor, fit_sizes
from torch_stgp.learning.impute import Imputer
from torch_stgp.learning.stations.nearby import errors_nearby
from torch_stgp.pipeline.calibration import Calibration
from torch_stgp.pipeline.distributions import _count_quantile

FIELD = weather.panel(1460, 16)
SUMMER = numpy.isin(FIELD.times.month, (6, 7, 8))[:, None]


def covered(whole, low="lower", high="upper", **options):
    """Whether each hidden value is inside its interval, NaN elsewhere; and the estimates."""
    gappy, hidden = weather.with_gaps(whole, 0.2)
    fields = (found := fill(gappy, **options)).fields
    inside = (fields[low] <= whole.values) & (whole.values <= fields[high])
    return numpy.where(hidden, inside, numpy.nan), found


def test_the_width_follows_the_season(tmp_path):
    swing = numpy.exp(-0.6 * numpy.cos(2 * numpy.pi * FIELD.times.day_of_year.to_numpy() / 365))
    inside, found = covered(whole := replace(FIELD, values=FIELD.values * swing[:, None]))
    for season in (SUMMER, ~SUMMER):
        assert 0.925 < numpy.nanmean(inside[season[:, 0]]) < 0.975
    found.model.save(tmp_path / "model.pt")
    assert_allclose(covered(whole, model=tmp_path / "model.pt")[1].fields["sd"], found.fields["sd"])


def test_the_shape_follows_heavy_tails():
    noise = numpy.random.default_rng(0).standard_t(3, FIELD.values.shape)
    whole, levels = replace(FIELD, values=FIELD.values + noise), [0.005, 0.25, 0.75, 0.995]
    inside, found = covered(whole, "q0.25", "q0.75", quantiles=levels)
    assert 0.46 < numpy.nanmean(inside) < 0.54
    wide = covered(whole, "q0.005", "q0.995", quantiles=levels, model=found.model)[0]
    assert numpy.nanmean(wide) > 0.983


def test_very_smooth_series_are_learnt_to_the_end_before_their_width_is_set():
    random, panel = numpy.random.default_rng(0), weather.panel(500, 16)
    drift = persistent(random, panel.values.shape, 0.9).cumsum(0)
    whole = replace(panel, values=drift + 0.2 * random.normal(size=drift.shape))
    hidden = random.random(drift.shape) < 0.1
    found = fill(without(whole, hidden))
    error, coverage = scores(found, whole.values, hidden)
    assert 0.92 < coverage < 0.98
    assert found.validation.rmse < 1.2 * error


def test_counts_get_whole_numbers_that_hold_in_outbreaks():
    rates = numpy.exp(1.5 * FIELD.values[:400] - 1)
    counts = numpy.random.default_rng(0).poisson(rates).astype(float)
    inside, found = covered(replace(FIELD.select(slice(400)), values=counts), quantiles=[0.8])
    assert not any((found.fields[name] % 1).any() for name in ("lower", "median", "upper", "q0.8"))
    assert numpy.nanmean(inside[found.fields["mean"] > 2]) > 0.9


@pytest.mark.parametrize("z", [-2.6, -0.3, 0.0, 1.96, 3.5])
def test_the_quantiles_of_counts_are_scipy_s(z):
    random = numpy.random.default_rng(0)
    size, chance = 10 ** random.uniform(-2, 3, 500), random.uniform(0.001, 0.999, 500)
    expected = scipy.stats.nbinom.ppf(scipy.stats.norm.cdf(z), size, chance)
    assert (_count_quantile(size, chance, z) == expected).all()


def test_curves_find_what_matters_and_ignore_the_rest():
    useful, useless, errors = numpy.random.default_rng(0).normal(size=(3, 5000))
    both = {"useful": Predictor(useful), "useless": Predictor(useless)}
    curves = fit_sizes(abs(errors) * numpy.exp(0.5 * useful), both).curves
    assert numpy.diff(curves["useful"](numpy.array([-1, 1]))) == pytest.approx(1, abs=0.12)
    assert numpy.ptp(curves["useless"].values) < 0.25
    assert not fit_sizes(abs(errors), both).curves


def test_errors_nearby_are_weighted_means_of_the_other_rows():
    scores = numpy.random.default_rng(0).normal(size=(60, 3))
    scores[10:25, 1] = numpy.nan
    lags = abs(numpy.arange(60)[:, None] - numpy.arange(60))
    weights = numpy.exp(-lags / 3) * (lags > 0)
    means = (weights @ numpy.nan_to_num(abs(scores)) + 0.7) / (weights @ ~numpy.isnan(scores) + 1)
    found = dict(errors_nearby(scores, numpy.eye(3)))["errors before and after"]
    numpy.testing.assert_allclose(numpy.exp(found), means, 1e-5)


def test_cells_do_not_set_their_own_width():
    sizes = numpy.tile([1.0, 3.0], 10).repeat(3000)  # by turns from batch to batch
    errors = Errors(sizes * numpy.random.default_rng(0).normal(size=len(sizes)), sizes**0)
    ratios = Calibration.fitted(errors, (), {})[1] / (4 - sizes)
    assert_allclose(ratios, ratios.mean(), rtol=0.04)


@torch.no_grad()
@pytest.mark.parametrize("steady_gaps", [False, True])
def test_what_is_assessed_on_hidden_cells_is_near_the_oracle(steady_gaps):
    gp, (locations, times, values) = model(mean=None), problem(60, 30, missing=0.1)
    if steady_gaps:
        times, values[:, :18] = torch.arange(60.0).double(), torch.nan
    imputer = Imputer(locations, times, values, torch.device("cpu"), 0, 1e-6)
    variances, scores = imputer.assessed(gp, 1000)
    dense, seen = Dense(gp, locations, times, values), ~values.isnan()
    assert_allclose(variances[~seen], (dense.predict()[1] + gp.noise)[~seen], rtol=0.15)
    inverse = torch.cholesky_inverse(dense.factor)
    expected = inverse @ values[seen] / inverse.diagonal().sqrt()
    assert (scores[seen] / expected).log().abs().median() < 0.1


def test_evaluation_reports_coverage_by_level_and_season():
    result = evaluation.evaluate(FIELD, evaluation.Holdout(stations=0, steps=0), progress=False)
    table = result.coverage.set_index(["by", "group"])
    hidden, found = result.masks["gaps"] & SUMMER, result.estimates
    inside = (found.lower <= FIELD.values) & (FIELD.values <= found.upper)
    assert table.loc[("season", "Jun-Aug"), "95%"] == pytest.approx(inside[hidden].mean())
    assert (table.cells.groupby("by").sum() == result.masks["gaps"].sum()).all()


@pytest.mark.parametrize("levels", [[0], [5, 95], ["a"], [numpy.nan]])
def test_quantiles_are_probabilities(levels):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        pipeline.fill(FIELD, quantiles=levels)
