"""Panels without coordinates."""

from dataclasses import replace

import numpy
import pandas
import pytest
import torch
from numpy.testing import assert_allclose

import torch_stgp
from tests import weather
from tests.networks import fill, scores, without
from torch_stgp import evaluation, pipeline

PLACED = weather.panel(400, 10)
WHOLE = replace(PLACED, coordinates=None)
GAPPY, HIDDEN = weather.with_gaps(WHOLE)
UNITS = 10.0 ** numpy.arange(-4, 6)


@pytest.fixture(scope="module")
def filled():
    return fill(GAPPY)


def test_their_own_covariance_serves_as_well_as_coordinates(filled):
    error, coverage = scores(filled, WHOLE.values, HIDDEN)
    assert error < 1.04 * scores(fill(without(PLACED, HIDDEN)), WHOLE.values, HIDDEN)[0]
    assert 0.92 < coverage < 0.98
    assert "To give coordinates, pass `stations=FILE`" in filled.notes[0]


@pytest.mark.filterwarnings("ignore:The model lost")
@pytest.mark.parametrize("rows", [400, 40], ids=["full", "simple"])
@pytest.mark.parametrize("amounts", [False, True])
def test_units_do_not_matter(rows, amounts):
    panel = GAPPY.select(slice(rows))
    panel = replace(panel, values=panel.values.clip(0) ** 2) if amounts else panel
    plain, scaled = (fill(replace(panel, values=panel.values * each)).fields for each in (1, UNITS))
    for name in ("mean", "sd"):
        assert_allclose(scaled[name] / UNITS, plain[name], atol=0.05 if amounts else 1e-3)


def test_a_series_in_small_units_keeps_its_sign():
    values = abs(weather.panel(100, 60).values)
    values[:, 0] = 1e-3 * (values[:, 0] - values[:, 0].mean())
    panel = replace(weather.panel(100, 60), coordinates=None, values=values)
    assert fill(panel).fields["mean"][:, 0].min() < -3e-4


def test_a_wrong_reading_is_found_in_any_units():
    values = weather.panel(100, 60).values * [1e-3, 1e6, *[1] * 58]
    values[50, :2] += [1e-2, 1e7]
    panel = replace(weather.panel(100, 60), coordinates=None, values=values)
    assert set(pipeline.check(panel, threshold=6, progress=False).station) == {"0", "1"}


@pytest.mark.filterwarnings("ignore:The model lost")
@pytest.mark.parametrize(("rows", "count"), [(1600, 1), (30, 1), (4, 3)])
def test_few_series_and_few_times(rows, count):
    whole = replace(weather.panel(rows, count), coordinates=None)
    hidden = (numpy.arange(rows) % 4 == 2)[:, None] & (numpy.arange(count) == 0)
    assert scores(fill(without(whole, hidden)), whole.values, hidden)[0] < 1.3


def test_a_saved_model_goes_by_id(filled, tmp_path):
    filled.model.save(tmp_path / "series.pt")
    turned = fill(GAPPY.select(stations=slice(None, None, -1)), model=tmp_path / "series.pt")
    assert_allclose(turned.fields["mean"][:, ::-1], filled.fields["mean"], atol=1e-4)
    dead = fill(without(GAPPY, numpy.arange(10) == 4), model=filled.model)
    assert scores(dead, WHOLE.values, numpy.s_[:, 4])[0] < 0.8
    with pytest.raises(ValueError, match="The model has no coordinates, but these data have"):
        fill(PLACED, model=filled.model)


def test_a_new_series_gets_its_own_level_and_scale():
    model = pipeline.fit(GAPPY.select(stations=slice(9)), progress=False)
    factors = numpy.append(numpy.ones(9), 1e4)
    estimates = fill(replace(GAPPY, values=(GAPPY.values + 7) * factors - 7), model=model)
    fields = {name: (each + 7) / factors - 7 for name, each in estimates.fields.items()}
    for cells in (HIDDEN, HIDDEN & (factors > 1)):
        error, coverage = scores(replace(estimates, fields=fields), WHOLE.values, cells)
        assert (error < 0.9, coverage > 0.85) == (True, True)
    assert "has not learnt from 1 station: 9" in estimates.notes[-1]


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (GAPPY, {"grid": 1.0}, "`grid` draws a map, but the data have no coordinates"),
        (GAPPY, {"at": pandas.DataFrame({"station": ["3", "new"]})}, "no value at new,"),
        (GAPPY, {"at": pandas.DataFrame({"x": [0.0], "y": [0.0]})}, "`at` must list ids"),
        (GAPPY, {"basis": "lattice"}, "A lattice needs coordinates"),
        (without(GAPPY, numpy.arange(10) == 4), {}, "no value at 4, and without coordinates"),
    ],
)
def test_what_needs_a_place_is_refused(panel, options, message):
    with pytest.raises(ValueError, match=message):
        fill(panel, **options)


def test_evaluate_hides_no_station_and_takes_one_that_starts_late():
    late = without(WHOLE, (numpy.arange(400) < 350)[:, None] & (numpy.arange(10) == 0))
    result = evaluation.evaluate(late, evaluation.Holdout(origins=3, steps=2), progress=False)
    errors = result.scores.set_index(["test", "method"]).rmse
    assert set(result.scores.test) == {"gaps", "forecast"}
    assert errors["gaps", "gp"] < errors["gaps", "linear interpolation"]
    assert "No station is hidden whole" in result.notes[0]


@torch.no_grad()
def test_learn_takes_none_for_locations(filled):
    times, values = torch.arange(400), torch.tensor(GAPPY.values * UNITS).float()
    gp = torch_stgp.learn(None, times, values, progress=False)
    errors = gp(None, times, values).predict().mean.numpy() / UNITS - WHOLE.values
    assert errors[HIDDEN].std() < 1.02 * scores(filled, WHOLE.values, HIDDEN)[0]
    assert gp.sample(2, None, times[:5]).shape == (2, 5, 10)
    with pytest.raises(ValueError, match="knows only the series"):
        gp(None, times, values).predict([[10.0]])
    with pytest.raises(ValueError, match="Column 4 of values has no value"):
        torch_stgp.learn(None, times, without(GAPPY, numpy.arange(10) == 4).values)
    with pytest.raises(ValueError, match="None only for a model that was learnt without"):
        torch_stgp.default_model(PLACED.coordinates, times, values)(None, times, values)
