"""A saved model stays right on other stations, seasons and spans."""

from dataclasses import replace
from pathlib import Path

import numpy
import pandas
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from tests import pictures, weather
from tests.oracle import Dense
from torch_stgp import pipeline
from torch_stgp.data import Panel

DAYS, COUNT = 160, 16


def fill(panel, **options):
    return pipeline.fill(panel, progress=False, **options)


def forecast(panel, steps, **options):
    return pipeline.forecast(panel, steps, progress=False, **options)


@pytest.fixture(scope="module")
def network():
    """With twins far apart, two stations on one mast, and one without an elevation."""
    whole = weather.panel(DAYS, COUNT + 2, elevated=True)
    noise = numpy.random.default_rng(2).normal(size=(DAYS, 4))
    whole.values[:, 12:16] = whole.values[:, :4] + 0.1 * noise
    whole.coordinates[5], whole.elevations[5] = whole.coordinates[4], whole.elevations[4]
    whole.elevations[0] = numpy.nan
    return weather.with_gaps(whole)[0]


@pytest.fixture(scope="module")
def known(network):
    return network.select(stations=slice(COUNT))


@pytest.fixture(scope="module")
def saved(known, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.pt"
    pipeline.fit(known, progress=False).save(path)
    return pipeline.PanelModel.load(path)


@settings(max_examples=12)
@given(
    columns=st.lists(st.integers(0, COUNT - 1), min_size=1, unique=True),
    first=st.integers(0, DAYS - 12),
    rows=st.integers(5, 12),
)
def test_a_cut_and_reordered_panel_gets_the_dense_estimates(saved, known, columns, first, rows):
    """The oracle sees the tensors of the whole panel, with gaps for the stations that are cut."""
    span = slice(first, first + rows)
    locations, times, values = saved.encode(known)
    cut = torch.full_like(values[span], torch.nan)
    cut[:, columns] = values[span, columns]
    if cut.isnan().all():
        return
    with torch.no_grad():
        mean, variance = Dense(saved.gp, locations, times[span], cut).predict()
        sd = saved.widths[0] * (variance + saved.gp.noise).sqrt()
    found = saved.predict(known.select(span, columns))
    assert_allclose(found[0], mean[:, columns], 1e-8)
    assert_allclose(found[1] ** 0.5, sd[:, columns], 1e-8)


def test_a_file_of_version_3_knows_its_stations_and_its_origin():
    """It was learnt from this whole panel, in which station 0 then had no elevation."""
    model = pipeline.PanelModel.load(Path(__file__).with_name("version3.pt"))
    whole = weather.with_gaps(weather.panel(160, 12, elevated=True))[0]
    cut = replace(whole.select(slice(28, 40), [7, 0, 3]), elevations=None)
    locations, times, _ = model.encode(cut)
    assert locations[:, 3].round().tolist() == [1132, 1098, 933]
    assert times.tolist() == list(range(28, 40))
    assert model.validation.cells == 139
    fields = fill(cut, model=model).fields
    assert_allclose([fields["mean"][9, 2], fields["sd"][9, 2]], [-5.32213659, 0.900169834], 1e-6)


def test_encode_gives_the_tensors_of_the_estimates(saved, network):
    """Here with two new stations, and in another order."""
    panel = network.select(slice(30, 45), numpy.arange(COUNT + 2)[::-1])
    locations, times, values = saved.encode(panel)
    assert times.tolist() == list(range(30, 45))
    assert_array_equal(values, panel.values)
    with torch.no_grad():
        mean = saved.gp(locations, times, values).predict().mean
        rounded = saved.gp(locations.float(), times, values).predict().mean
    estimates = fill(panel, model=saved)
    assert_allclose(estimates.fields["mean"], mean, 1e-8)
    assert_allclose(rounded, mean, atol=1e-3)
    assert "2 of the 18 stations are new to the model" in " ".join(estimates.notes)


def test_a_station_keeps_its_point_whatever_its_company(saved, known):
    locations = saved.encode(known)[0]
    assert len(locations.unique(dim=0)) == COUNT
    for columns in ([0], [5], [5, 4, 0], [0, 9]):
        assert_array_equal(saved.encode(known.select(stations=columns))[0], locations[columns])
    rounded = replace(known, coordinates=known.coordinates.round(3), elevations=None)
    assert_array_equal(saved.encode(rounded)[0], locations)


def test_a_station_without_an_elevation_keeps_its_learnt_covariance(saved, known):
    twins = known.select(stations=[0, 12])
    cells = numpy.isnan(twins.values[:, 0]) & ~numpy.isnan(twins.values[:, 1])
    errors = fill(known, model=saved).fields["mean"][cells, 0] - twins.values[cells, 1]
    assert (errors**2).mean() ** 0.5 < 0.3


def test_renamed_stations_are_known_by_position_and_moved_ones_are_new(saved, known):
    locations = saved.encode(known)[0]
    renamed = replace(known, stations=[f"new {each}" for each in known.stations])
    assert_array_equal(saved.encode(renamed)[0], locations)
    assert "had another id" in " ".join(saved.notes(renamed))
    moved = replace(known, coordinates=known.coordinates + (numpy.arange(COUNT) == 7)[:, None])
    assert "1 of the 16 stations is new" in " ".join(saved.notes(moved))


def test_intervals_cover_on_a_quarter_of_the_stations():
    random = numpy.random.default_rng(0)
    shared = lfilter([1], [1, -0.95], 0.3 * random.normal(size=(400, 1)), 0)
    whole = replace(weather.panel(400, 32), values=shared + 0.7 * random.normal(size=(400, 32)))
    gappy, hidden = weather.with_gaps(whole)
    model = pipeline.fit(gappy, progress=False)
    fields, truth = fill(gappy.select(stations=slice(8)), model=model).fields, whole.values[:, :8]
    inside = (fields["lower"] <= truth) & (truth <= fields["upper"])
    assert 0.91 < inside[hidden[:, :8]].mean() < 0.99


@pytest.fixture(scope="module")
def frosts():
    random, months = numpy.random.default_rng(0), numpy.arange(236)
    values = 3 - 15 * numpy.cos(months * numpy.pi / 6)[:, None] + random.normal(size=(236, 8))
    to_august = pandas.date_range("2000", periods=236, freq="MS")
    places = random.random((8, 2))
    return Panel(times=to_august, stations=range(8), coordinates=places, values=values)


def test_a_summer_does_not_make_amounts_of_temperatures(frosts):
    summer = frosts.select(slice(-3, None))
    assert summer.values.min() > 0
    january = forecast(summer, 5, model=pipeline.fit(frosts, progress=False)).fields
    assert (january["lower"][-1] < -10).all()
    assert (january["sd"][-1] > 0.5).all()


def test_an_assumed_bound_gives_way_to_frosts_and_a_given_one_does_not(frosts):
    warm = replace(frosts, values=frosts.values + 16)
    assumed = pipeline.fit(warm, transform="none", progress=False)
    estimates = fill(frosts, model=assumed)
    assert estimates.fields["mean"].min() < -10
    assert "learnt from amounts" in " ".join(estimates.notes)
    with pytest.raises(ValueError, match="bound"):
        fill(frosts, model=replace(assumed, bounds=[0.0, numpy.inf]))


def test_the_last_rows_are_learnt_in_the_unit_that_is_saved(known):
    """The hour of the readings moves once, so the panel counts in hours and its end in days."""
    steady = known.times + pandas.Timedelta(hours=9)
    moved = steady - pandas.to_timedelta(2 * (numpy.arange(DAYS) < 10), "h")
    first, second = (
        forecast(replace(known, times=times), 1, learn_last=140) for times in (steady, moved)
    )
    assert (first.model.time_unit, second.model.time_unit) == ("day", "hour")
    assert_allclose(second.fields["sd"], first.fields["sd"], 0.1)
    end = replace(known, times=moved).select(slice(-20, None))
    assert_allclose(second.model.encode(end)[1].diff(), 24)


def test_a_grid_model_takes_a_part_of_its_grid(tmp_path):
    truth, hidden = pictures.images(2)
    images = truth.where(~hidden)
    pipeline.fit(images, basis="lattice", progress=False).save(path := tmp_path / "grid.pt")
    model = pipeline.PanelModel.load(path)
    window = numpy.s_[:, 15:3:-1, 5:20]
    part = Panel.from_xarray(images[window], fill_empty=True)
    with torch.no_grad():
        mean = model.gp(*model.encode(part)).predict().mean.numpy()
    for found in (mean, fill(part, model=model).fields["mean"]):
        errors = (found - Panel.from_xarray(truth[window]).values)[numpy.isnan(part.values)]
        assert (errors**2).mean() ** 0.5 < 0.4
    with pytest.raises(ValueError, match="not among those of the grid"):
        model.encode(images.assign_coords(lon=images.lon + 1))
