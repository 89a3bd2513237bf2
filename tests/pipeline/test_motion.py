"""The default model of made-up weather that crosses its grid."""

import re
from dataclasses import replace

import numpy
import pandas
import pytest
import torch
import xarray

import torch_stgp
from tests.oracle import assert_close
from tests.pictures import drifting, field
from tests.pipeline.test_images import scored
from tests.problems import public_data
from torch_stgp import evaluation, kernels, pipeline
from torch_stgp.cli import main
from torch_stgp.data import layout
from torch_stgp.data.panel import Panel
from torch_stgp.learning.hiding import clouds

pytestmark = pytest.mark.filterwarnings("error::torch_stgp.kernels.WrapAroundWarning")

QUIET = {"progress": False}
WEATHER = drifting(count=14)  # by 1.3 columns of 2 km and -0.6 rows of 5 km a day
GROUND = 3 * field(numpy.random.default_rng(7), WEATHER.shape[1:], 1.0)
CLOUDS = clouds(WEATHER.shape, 0.25, numpy.random.default_rng(8))
EVERYWHERE = slice(None)


@pytest.fixture(autouse=True)
def small_grids_are_large(monkeypatch):
    monkeypatch.setattr(layout, "LARGE", 300)


@pytest.fixture(scope="module")
def bare():
    return pipeline.fit(WEATHER[:10], basis="lattice", **QUIET)


@pytest.fixture(scope="module")
def on_ground(tmp_path_factory):
    path = tmp_path_factory.mktemp("motion") / "model.pt"
    pipeline.fit((WEATHER + GROUND)[:10], basis="lattice", **QUIET).save(path)
    return path


def test_the_velocity_is_found_and_said(bare):
    assert bare.choices["heading"]["velocity"] == pytest.approx([2.6, -3.0], rel=0.1)
    assert bare.choices["gain"] > 0.3
    said = "\n".join(bare.describe())
    assert re.search(r"toward the southeast \(1[34]\d°.*at [34]\.\d+ km per day", said)
    assert "stands still" not in said


def test_a_forecast_follows_it_and_is_less_sure_upstream(bare):
    ahead = pipeline.forecast(WEATHER[:10], 4, model=bare, **QUIET)
    error, coverage = scored(WEATHER[10:], EVERYWHERE, ahead)
    assert error < 0.6  # the last image gives 1.0
    assert 0.9 < coverage < 0.99
    assert ahead.sd[-1, 5:20, :2].mean() > 1.3 * ahead.sd[-1, 5:20, -2:].mean()


def test_clouds_and_whole_images_are_filled(bare):
    hidden = CLOUDS.copy()
    hidden[6:8] = True
    result = pipeline.fill(WEATHER.where(~hidden), model=bare, **QUIET)
    error, coverage = scored(WEATHER, hidden, result)
    assert error < 0.22
    assert 0.9 < coverage < 0.99


def test_readings_with_known_errors_count_for_less(bare):
    random, truth, hidden = numpy.random.default_rng(0), WEATHER[:5], CLOUDS[:5]
    errors = 0.03 + 0.5 * (random.random(truth.shape) < 0.1)
    seen = Panel.from_xarray(
        (truth + errors * random.standard_normal(truth.shape)).where(~hidden), fill_empty=True
    )
    known = replace(seen, errors=errors.reshape(5, -1))
    plain, weighed = (
        scored(truth, hidden, pipeline.fill(each, model=bare, **QUIET).to_xarray())[0]
        for each in (seen, known)
    )
    assert weighed < 0.9 * plain


def test_what_leaves_does_not_come_back(bare):
    marked = WEATHER[:10].copy()
    for day in range(10):
        columns, rows = marked.x / 2 - 22 - 1.3 * day, marked.y / 5 - 22 + 0.6 * day
        marked[day] += 6 * numpy.exp(-(rows**2 + columns**2) / 8)
    plain, bumped = (
        pipeline.forecast(each, 60, model=bare, **QUIET) for each in (WEATHER[:10], marked)
    )
    change = abs(bumped["mean"] - plain["mean"])
    assert change[0, :, -4:].max() > 3
    assert change[:, :, :16].max() < 0.5
    assert float(plain.sd[-1].mean()) == pytest.approx(1.0, abs=0.35)


def test_what_stands_still_is_not_dragged_along(on_ground):
    truth = drifting(count=14, seed=1) + GROUND
    for first in (0, 8):  # two images are too few for the levels, so the model's own serve
        ahead = pipeline.forecast(truth[first:10], 4, model=on_ground, **QUIET)
        assert scored(truth[10:], EVERYWHERE, ahead)[0] < 0.7  # dragging it gives over 3
    at = pandas.DataFrame({"station": ["a"], "x": [21.0], "y": [52.5]})
    there = pipeline.fill(truth[:8], at=at, model=on_ground, **QUIET)["mean"].values[:, 0]
    assert abs(there - truth[:8, 10:12, 10:12].mean(("y", "x"))).max() < 0.3


def test_a_saved_model_follows_another_wind_over_other_ground(on_ground):
    truth = drifting((-1.0, 1.5), 12, seed=2) + GROUND[::-1]
    ahead = pipeline.forecast(Panel.from_xarray(truth[:10]), 2, model=on_ground, **QUIET)
    assert scored(truth[10:], EVERYWHERE, ahead.to_xarray())[0] < 0.6
    assert any("follows them toward the north-northwest" in note for note in ahead.notes)
    alone = pipeline.fill(Panel.from_xarray(truth[:1]), model=on_ground, **QUIET)
    assert any("what stands still" in note for note in alone.notes)


def test_ground_that_was_never_seen_has_wide_intervals(on_ground):
    truth, hidden = (WEATHER + GROUND)[:10], numpy.zeros(WEATHER[:10].shape, bool)
    hidden[:, 10:18, 12:22] = True
    seen = Panel.from_xarray(truth.where(~hidden), fill_empty=True)
    assert scored(truth, hidden, pipeline.fill(seen, model=on_ground, **QUIET).to_xarray())[1] > 0.9


def test_a_field_at_rest_stays_at_rest():
    model = pipeline.fit(drifting((0, 0), 5), **QUIET)
    assert type(model.gp.spatial_kernel) is kernels.Lattice
    assert "heading" not in model.choices


@pytest.mark.slow
def test_a_long_record_is_filled_spell_by_spell(bare):
    truth = drifting(count=[*range(34), *range(200, 206)], seed=3)
    hidden = clouds(truth.shape, 0.2, numpy.random.default_rng(0))
    result = pipeline.fill(Panel.from_xarray(truth.where(~hidden)), model=bare, **QUIET)
    assert any("travels far" in note for note in result.notes)
    error, coverage = scored(truth, hidden, result.to_xarray().sel(time=truth.time))
    assert error < 0.2
    assert 0.9 < coverage < 0.99


@pytest.mark.slow
def test_readings_are_checked_in_every_spell(bare):
    truth = drifting(count=22, shape=(14, 12), seed=3)
    truth[3, 10, 6] += 3
    truth[19, 5, 5] -= 3
    found = pipeline.check(truth, model=bare, **QUIET)
    assert set(found.time[:2]) == set(truth.time[[3, 19]].to_index())


@pytest.mark.slow
def test_round_the_earth_it_comes_back():
    coords = {"lat": numpy.linspace(57, -57, 20, dtype="f4"), "lon": numpy.arange(-180, 180, 10)}
    truth = drifting((2.4, 0.0), 10, (20, 36), joined=True).astype("f4")
    truth = xarray.DataArray(truth.values, {"time": truth.time, **coords})
    ahead = pipeline.forecast(Panel.from_xarray(truth[:7]), 3, **QUIET)
    assert "toward the east" in "".join(ahead.model.describe())
    assert scored(truth[7:, :, :6], EVERYWHERE, ahead.to_xarray().isel(lon=slice(6)))[0] < 0.5


@pytest.mark.slow
def test_the_heading_is_that_on_the_ground_of_a_turned_grid():
    (row, column), turn = numpy.mgrid[:28, :36], 0.1 * numpy.exp(0.7j)
    points = turn * (column + 1j * row)
    coords = {
        "time": WEATHER.time,
        "lon": (("j", "i"), points.real),
        "lat": (("j", "i"), points.imag),
    }
    model = pipeline.fit(xarray.DataArray(WEATHER.values, coords, ("time", "j", "i")), **QUIET)
    assert complex(*model.choices["heading"]["velocity"]) == pytest.approx(
        turn * (1.3 - 0.6j), 0.04
    )


@pytest.mark.slow
def test_covariates_and_other_quantities_help():
    other = drifting(count=14, seed=4)
    truth = (WEATHER + 2 * other + GROUND)[:8]
    given = xarray.Dataset({"haze": truth.where(~CLOUDS[:8]), "other": other[:8]})
    alone = scored(truth, CLOUDS[:8], pipeline.fill(given.haze, **QUIET))[0]
    helped = pipeline.fill(given, covariates=["other"], **QUIET)
    assert scored(truth, CLOUDS[:8], helped)[0] < 0.7 * alone
    joint = pipeline.fill(given, quantities=["haze", "other"], **QUIET)
    assert (joint.haze_mean - truth).values[CLOUDS[:8]].std() < 0.8 * alone


@torch.no_grad()
def test_learn_gives_a_model_that_moves_by_itself(tmp_path, capsys):
    truth = torch.tensor((WEATHER + GROUND).values).flatten(1).float()
    locations = torch.cartesian_prod(5 * torch.arange(28.0), 2 * torch.arange(36.0)).flip(1)
    times = 10**9 + 60 * torch.arange(12)
    gp = torch_stgp.learn(locations, times[:9], truth[:9], basis="lattice")
    assert "The field moves toward the southeast" in capsys.readouterr().err
    assert_close(60 * gp.spatial_kernel.velocity, torch.tensor([2.6, -3.0]).double(), 0.1)
    torch_stgp.save(gp, tmp_path / "gp.pt")
    posterior = torch_stgp.load(tmp_path / "gp.pt").float()(locations, times[:9], truth[:9])
    assert (posterior.predict(times=times[9:]).mean - truth[9:12]).std() < 0.65


def test_evaluate_hides_whole_images_and_slides_the_last_one(tmp_path, capsys):
    WEATHER[:10].to_netcdf(path := str(tmp_path / "weather.nc"))
    flags = "--hold-gaps 0 --hold-stations 0 --hold-images 0.2 --origins 2".split()
    assert main(["evaluate", path, "--out", str(tmp_path), *flags]) == 0
    assert "The field moves toward the southeast" in capsys.readouterr().out
    scores = pandas.read_csv(tmp_path / "scores.csv").set_index(["test", "method"])
    assert scores.cells["images", "gp"] == 2 * 28 * 36
    for errors in (scores.rmse["images"], scores.rmse["forecast"]):
        assert errors["gp"] < errors["moving persistence"] < 0.7 * errors["last value"]


def test_only_inner_images_of_a_grid_are_hidden_whole():
    masks = evaluation.Holdout(images=0.99, steps=2).masks(Panel.from_xarray(WEATHER), 0)
    assert numpy.flatnonzero(masks["images"].any(1)).tolist() == list(range(1, 11))
    assert not (masks["images"] & (masks["gaps"] | masks["stations"])).any()
    assert "images" not in evaluation.Holdout().masks(torch_stgp.data.read("dataset:rain"), 0)


@pytest.mark.slow
def test_radar_is_forecast_better_than_by_sliding_it():
    truth = xarray.load_dataset(public_data("panels/radar.nc")).value
    error, coverage = scored(truth[34:], EVERYWHERE, pipeline.forecast(truth[:34], 6, **QUIET))
    assert error < 3.6
    assert 0.9 < coverage < 0.98
