"""Each station has a level and a scale of its own."""

import copy
from dataclasses import replace

import numpy
import pytest
import torch
from numpy.testing import assert_allclose

import torch_stgp
from tests import networks, weather
from tests.networks import fill, scores, without
from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable
from torch_stgp import pipeline

WELLS = networks.wells()
GAPPY, HIDDEN = weather.with_gaps(WELLS)


@pytest.fixture(scope="module")
def filled():
    return fill(GAPPY)


def changed(panel, factor=1.0, shift=0.0):
    """With other units at its third station."""
    values = panel.values.copy()
    values[:, 2] = factor * values[:, 2] + shift
    return replace(panel, values=values)


def test_levels_far_apart_cost_nothing(filled):
    flat = WELLS.values - WELLS.values.mean(0)
    error, coverage = scores(filled, WELLS.values, HIDDEN)
    assert error == pytest.approx(
        scores(fill(without(replace(WELLS, values=flat), HIDDEN)), flat, HIDDEN)[0], rel=0.01
    )
    assert 0.9 < coverage < 0.99


@pytest.mark.parametrize("seed", range(4))
def test_slow_drifts_show_no_direction_by_chance(seed):
    steps = numpy.random.default_rng(seed).normal(size=(200, 17))
    panel = replace(WELLS, values=WELLS.values + 0.05 * (steps[:, 1:] + steps[:, :1]).cumsum(0))
    assert "anisotropic" not in " ".join(pipeline.fit(panel, progress=False).describe())


@pytest.mark.parametrize(("days", "tolerance"), [(200, 0.02), (32, 0.3)], ids=["full", "simple"])
def test_a_constant_at_one_station_moves_its_fills_alone(days, tolerance):
    panel, hidden = weather.with_gaps(weather.panel(days, 12))
    before, after = (fill(changed(panel, shift=each)).fields["mean"] for each in (0, 1e4))
    moves = after - before - 1e4 * (numpy.arange(12) == 2)
    assert abs(moves[hidden]).max() < tolerance


@pytest.mark.parametrize("factor", [1e-4, 1e5])
def test_a_station_on_another_scale_disturbs_no_other(factor):
    whole = weather.panel(200, 12)
    panel, hidden = weather.with_gaps(whole)
    usual, estimates = fill(panel), fill(changed(panel, factor))
    fields = {name: each / [1, 1, factor, *[1] * 9] for name, each in estimates.fields.items()}
    for cells in (hidden, hidden & (numpy.arange(12) == 2)):
        error, coverage = scores(replace(estimates, fields=fields), whole.values, cells)
        assert error < 1.1 * scores(usual, whole.values, cells)[0]
        assert coverage > 0.85


@pytest.mark.parametrize("days", [200, 24], ids=["full", "simple"])
def test_a_new_place_gets_an_interval_that_holds_its_unknown_level(days):
    whole = networks.wells(days, 40)
    away = numpy.tile(numpy.arange(40) >= 28, (days, 1))
    estimates = fill(without(whole, away))
    assert scores(estimates, whole.values, away)[1] > 0.8
    assert estimates.fields["sd"][away].max() < 2 * whole.values.std()
    assert estimates.fields["sd"][~away].max() < 0.05


def test_smooth_levels_are_kriged_smoothly():
    whole = weather.panel(60, 80, smooth=True)
    whole = replace(whole, values=0.1 * whole.values + 3 * numpy.sin(whole.coordinates).prod(1))
    away = numpy.tile(numpy.arange(80) >= 70, (60, 1))
    assert scores(fill(without(whole, away)), whole.values, away)[0] < 0.03


def test_a_saved_model_measures_a_moved_level_and_keeps_an_absent_one(filled, tmp_path):
    filled.model.save(tmp_path / "wells.pt")
    moved = fill(changed(GAPPY, shift=-50), model=tmp_path / "wells.pt")
    expected = filled.fields["mean"] - 50 * (numpy.arange(16) == 2)
    assert_allclose(moved.fields["mean"], expected, atol=2e-3, rtol=0)
    assert "The level of 1 station is far" in " ".join(moved.notes)
    absent = fill(changed(GAPPY, shift=numpy.nan), model=filled.model)
    error, coverage = scores(absent, WELLS.values, numpy.s_[:, 2])
    assert (error < 0.02, coverage > 0.9, absent.fields["sd"].max() < 0.05) == (True, True, True)


def test_a_saved_model_measures_the_levels_of_new_stations():
    model = pipeline.fit(GAPPY.select(stations=slice(12)), progress=False)
    assert scores(fill(GAPPY, model=model), WELLS.values, HIDDEN)[0] < 0.015


def test_a_model_on_tensors_finds_them_by_itself():
    data = WELLS.coordinates, numpy.arange(200), GAPPY.values
    gp = torch_stgp.learn(data[0][:12], data[1], data[2][:, :12], progress=False)
    errors = gp(*data).predict().mean.detach().numpy() - WELLS.values
    assert errors[HIDDEN].std() < 0.015


def test_the_mean_at_new_places_is_kriged_with_its_gradient():
    whole = weather.panel(60, 30, elevated=True)
    model = pipeline.fit(
        replace(whole, values=whole.values + whole.coordinates[:, 0]), progress=False
    )
    (locations, times, values), mean = model.encode(whole), model.gp.mean
    places = torch.cat([locations[:2], (locations[2:4] + locations[4:6]) / 2])
    inputs, matrix = learnable(mean, places), mean.kernel(locations).to_dense()
    kriged = mean.kernel(places, locations).to_dense() @ torch.linalg.solve(
        matrix, mean.table[0, 0]
    )
    assert_same(mean(places, times)[2:], (mean.trend(places, times) + kriged)[2:], inputs)
    assert_close(mean(places, times), mean.trend(places, times) + kriged)
    with torch.no_grad():
        data = locations, times[:6], values[:6]
        prediction, (expected, variance) = (
            model.gp(*data).predict(places),
            Dense(model.gp, *data).predict(places),
        )
        assert_close(prediction.mean, expected)
        assert_close(prediction.variance, variance)


@torch.no_grad()
def test_levels_keep_their_digits_in_float32(filled):
    data = filled.model.encode(GAPPY)
    narrow = copy.deepcopy(filled.model.gp).float()
    assert_allclose(narrow(*data).predict().mean, filled.fields["mean"], atol=1e-4, rtol=0)
