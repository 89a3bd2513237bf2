"""`pipeline.fill` and `forecast` in tiles, which here take turns in this process."""

from dataclasses import replace

import numpy
import pandas
import pytest
import torch
import xarray

from tests import weather
from tests.oracle import Dense, assert_close
from tests.pictures import drifting, images
from torch_stgp import pipeline
from torch_stgp.data import Panel
from torch_stgp.learning import plan
from torch_stgp.learning.grids.geometry import Grid
from torch_stgp.learning.stations.geometry import Stations
from torch_stgp.pipeline.geometries.stations import locations_of
from torch_stgp.pipeline.tiles import choice, patches, sizes, workers

QUIET = {"progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::torch_stgp.pipeline.ValidationWarning")


def rmse(estimate, truth, hidden):
    return float(
        numpy.nanmean((numpy.asarray(estimate) - numpy.asarray(truth))[hidden] ** 2) ** 0.5
    )


@pytest.fixture(scope="module")
def network():
    truth = weather.panel(8, 70)
    panel, hidden = weather.with_gaps(truth)
    return truth, panel, hidden, pipeline.fit(panel, **QUIET)


@pytest.fixture(scope="module")
def pictures():
    truth, hidden = images(4, (40, 84))
    seen = truth.where(~hidden)
    return truth, seen, hidden, pipeline.fit(seen, **QUIET)


def test_tiles_of_stations_against_the_dense_oracle(network):
    _, panel, _, model = network
    model = replace(model, calibration=None)
    found = pipeline.fill(panel, model=model, tile=20, **QUIET)
    points, every = locations_of(panel).numpy(), {"value": numpy.ones(70, bool)}
    seen, sums = {"value": ~numpy.isnan(panel.values).all(0)}, numpy.zeros((3, 8, 70))
    cut = patches.neighbourhoods(
        patches.Network(points, numpy.arange(70), (70,)), seen, every, 20, None
    )
    for patch in cut:
        assert len(patch.window[0]) < 70
        part = model.encode(panel.select(stations=patch.window[0]))
        with torch.no_grad():
            mean, variance = Dense(model.gp, *part).predict()
            own = numpy.stack([mean, (variance + model.gp.noise).sqrt(), 1 + 0 * mean])
        sums[..., patch.targets] += (
            patch.weights * own[..., patch.window[0].searchsorted(patch.targets)]
        )
    for name, expected in zip(("mean", "sd"), sums[:2] / sums[2], strict=True):
        assert_close(torch.tensor(found.fields[name]), torch.tensor(expected))
    assert "4 overlapping tiles with one model" in found.notes[0]


def test_one_tile_is_the_whole(network):
    _, panel, _, model = network
    tiled, whole = (
        pipeline.fill(panel, memory="2GB", **QUIET),
        pipeline.fill(panel, model=model, **QUIET),
    )
    for name, field in whole.fields.items():
        numpy.testing.assert_allclose(tiled.fields[name], field, rtol=1e-8, atol=1e-10)
    assert tiled.validation == pytest.approx(model.validation)


def test_tiles_learn_their_own_models_but_agree_on_what_values_are_possible(network):
    truth, panel, hidden, model = network
    slope = 10 * (panel.coordinates[:, 0] - 0.3)  # the east has no value below 0
    tiled = pipeline.fill(replace(panel, values=panel.values + slope), tile=35, **QUIET)
    whole = pipeline.fill(panel, model=model, **QUIET)
    errors = [
        rmse(each, truth.values, hidden)
        for each in (tiled.fields["mean"] - slope, whole.fields["mean"])
    ]
    assert errors[0] < 2 * errors[1]
    assert tiled.model.encoding.values.value_range[0] == numpy.nanmin(panel.values + slope)
    assert "2 overlapping tiles with a model each" in tiled.notes[0]
    assert tiled.validation.cells > 30


@pytest.mark.parametrize(
    "where", [{}, {"grid": 0.25}, {"at": pandas.DataFrame({"lon": [1.5, 9], "lat": [1.5, 0]})}]
)
def test_forecasts_at_stations_and_elsewhere(network, where, monkeypatch):
    monkeypatch.setattr(sizes.Budget, "targets", lambda *_: 40)
    options = {"model": network[3], "quantiles": [0.2], **where, **QUIET}
    tiled, whole = (
        pipeline.forecast(network[1].to_xarray(), 2, tile=each, **options) for each in (20, "none")
    )
    xarray.testing.assert_identical(tiled.observed, whole.observed)
    for name in ("mean", "sd", "q0_2"):
        assert abs((tiled[name] - whole[name]) / whole.sd).values.max() < 0.3


def test_images_on_dask_are_lazy_and_as_good_as_the_whole(pictures, monkeypatch):
    truth, seen, hidden, model = pictures
    whole, solved, estimate = pipeline.fill(seen, model=model, **QUIET), [], Grid.estimate
    lazy = pipeline.fill(seen.chunk(lon=30), model=model, tile=1200, **QUIET)
    monkeypatch.setattr(Grid, "estimate", lambda *given: solved.append(1) or estimate(*given))
    assert lazy["mean"][:, :, :5].compute().notnull().any()
    assert len(solved) == 2  # of three tiles, which have a part in the first chunk
    tiled = lazy.compute()
    xarray.testing.assert_identical(tiled.observed, whole.observed)
    assert (tiled["mean"].isnull() == whole["mean"].isnull()).all()
    assert rmse(tiled["mean"], truth, hidden) < 1.03 * rmse(whole["mean"], truth, hidden)
    assert 0.8 < numpy.nanmedian((tiled.sd / whole.sd).values[hidden]) < 1.25
    assert tiled.mismatch[:, :, 28].notnull().any()
    assert tiled.mismatch[:, :, 5].isnull().all()
    assert "3 overlapping tiles" in tiled.comment


def test_a_tile_that_is_all_cloud_says_so_and_knows_little(pictures):
    truth, _, _, model = pictures
    image = truth[:1].where(truth.lon > truth.lon[50])
    found = pipeline.fill(image, model=model, tile=1200, **QUIET)
    assert "In 1 of 3 tiles: There is no reading of warmth within reach" in found.comment
    assert found.filled.notnull().all()
    assert found["mean"][0, 0, 0] == pytest.approx(float(image.mean()))
    assert found.sd[0, 0, 0] == pytest.approx(float(image.std()))


def test_land_stays_empty_and_a_lone_cell_by_it_is_filled(pictures):
    truth, seen, _, model = pictures
    coast = seen.where(seen.lon > seen.lon[50])
    coast[:2, 3, 3] = truth[:2, 3, 3]
    found = pipeline.fill(coast, model=model, tile=1200, **QUIET)
    assert (found["mean"].notnull() == coast.notnull().any("time")).all()
    assert abs(found["mean"] - truth)[:, 3, 3].max() < 2
    assert "never have a value" in found.comment


def test_the_date_line_and_the_poles():
    truth, hidden = images(3, (37, 90))
    truth = truth.assign_coords(lat=numpy.linspace(90, -90, 37), lon=numpy.arange(-180.0, 180, 4))
    hidden[1, :, -3:], hidden[1, :, :20] = True, False  # best seen from across the line
    options = {"model": pipeline.fit(truth.where(~hidden), **QUIET), **QUIET}
    tiled, whole = (
        pipeline.fill(truth.where(~hidden), tile=each, **options) for each in (1200, "none")
    )
    for part in (numpy.s_[1, :, -1], numpy.s_[:, [0, -1]]):
        errors = [rmse(each["mean"][part], truth[part], hidden[part]) for each in (tiled, whole)]
        assert errors[0] < 1.15 * errors[1]
    assert tiled.mismatch[:, :, [0, -1]].notnull().any()


def test_a_long_record_is_cut_in_time_and_keeps_each_cells_level(monkeypatch):
    truth, hidden = images(200, (10, 10))
    truth[:, 4, 4] += 3.0
    hidden[20:, 4, 4] = True
    seen = truth.where(~hidden)
    options = {"model": pipeline.fit(seen, basis="lattice", **QUIET), **QUIET}
    whole = abs(pipeline.fill(seen, **options)["mean"] - truth)[-20:, 4, 4].mean()
    monkeypatch.setattr(sizes, "_OF_CELL", 120_000)
    errors = []
    for distant in (32, 0):
        monkeypatch.setattr(sizes, "DISTANT_ROWS", distant)
        found = pipeline.fill(seen, memory="2GB", **options)
        errors.append(abs(found["mean"] - truth)[-20:, 4, 4].mean())
        assert "overlapping tiles" in found.comment
        assert found["mean"].notnull().all()
    assert errors[0] < 1.5 * whole < errors[1]


@pytest.mark.slow
def test_several_quantities_with_a_covariate_and_a_direction():
    whole = weather.instruments(12, 80)
    wind = (60 * whole["noise"].values) % 360
    data = whole["dust"].to_xarray().rename(value="dust")
    data["haze"], data["wind_direction"] = (
        data.dust.copy(data=each) for each in (whole["haze"].values, wind)
    )
    hidden = numpy.random.default_rng(0).random(wind.shape) < 0.1
    seen = data.assign({name: data[name].where(~hidden) for name in ("dust", "wind_direction")})
    options = {"quantities": ["dust", "wind_direction"], "covariates": ["haze"], **QUIET}
    found = pipeline.fill(seen.astype("float32").chunk(station=30), tile=40, **options).compute()
    assert rmse(found.dust_mean, data.dust, hidden) < 0.25
    turned = (found.wind_direction_mean.values - wind + 180) % 360 - 180
    assert rmse(turned, 0, hidden) < 30
    assert found.wind_direction_lower.min() >= 0


@pytest.mark.slow
def test_a_field_that_moves():
    truth = drifting(count=8, shape=(36, 96))
    tiled, whole = (pipeline.forecast(truth[:-1], 1, tile=each, **QUIET) for each in (1800, "none"))
    errors = [rmse(each["mean"], truth[-1:], ...) for each in (tiled, whole)]
    assert errors[0] < 1.1 * errors[1] < 0.8 * rmse(truth[-2], truth[-1], ...)


@pytest.fixture
def takes_hours(monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    monkeypatch.setattr(sizes, "STATIONS", 20)
    monkeypatch.setattr(Stations, "seconds", lambda own, *_: (1e5 * (own.size == 70), 0.0))


def test_a_job_that_would_take_hours_goes_to_tiles(network, takes_hours):
    with pytest.warns(plan.LongJobWarning, match="hours on this CPU. So it is cut into tiles"):
        assert "4 overlapping tiles" in pipeline.fill(network[1], **QUIET).notes[0]


@pytest.mark.filterwarnings("error::torch_stgp.pipeline.plan.LongJobWarning")
def test_without_dask_it_says_how_to_get_it(network, takes_hours, monkeypatch):
    monkeypatch.setattr(choice, "has_packages", lambda: False)
    with pytest.raises(plan.LongJobWarning, match=r"torch_stgp\[dask\]"):
        pipeline.fill(network[1], **QUIET)
    with pytest.raises(ValueError, match=r"torch_stgp\[dask\]"):
        pipeline.fill(network[1], tile=20)
    monkeypatch.setattr(Stations, "memory", lambda *_: (1e15, 0.0))
    with pytest.raises(ValueError, match=r"needs about .*torch_stgp\[dask\]"):
        pipeline.fill(network[1], **QUIET)


def test_a_job_that_does_not_fit_goes_to_tiles_unless_that_is_forbidden(pictures, monkeypatch):
    _, seen, _, model = pictures
    monkeypatch.setattr(choice, "_SMALL", 0)
    monkeypatch.setattr(sizes, "_OF_CELL", 130_000)
    monkeypatch.setattr(Grid, "memory", lambda own, *_: (0.0, 1e15 * (own.size == 40 * 84)))
    with pytest.warns(plan.LongJobWarning, match="is free. So the job is cut into tiles"):
        assert "overlapping tiles" in pipeline.fill(seen, model=model, **QUIET).comment
    with pytest.raises(ValueError, match="needs about"):
        pipeline.fill(seen, model=model, tile="none", **QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile": 0}, "`tile` must be"),
        ({"tile": True}, "`tile` must be"),
        ({"memory": "lots"}, "`memory` must be"),
        ({"memory": 2}, "at least 1.0 GB"),
        ({"memory": "2GB", "tile": "none"}, "leaves nothing"),
        ({"tile": 20, "graph": numpy.ones((70, 70))}, "`graph` cannot be cut"),
        ({"tile": 20, "quantiles": [2]}, "strictly between"),
        ({"tile": 20, "transform": "log"}, "cannot take the value"),
    ],
)
def test_bad_arguments(network, options, message):
    with pytest.raises(ValueError, match=message):
        pipeline.fill(network[1], **options, **QUIET)


def test_a_code_for_missing_values_is_found_in_any_part(pictures):
    seen = pictures[1].copy()
    seen[3, -1, -1] = -9999
    with pytest.raises(ValueError, match=r"missing=.*-9999"):
        pipeline.fill(seen.chunk(), tile=1200, **QUIET)


def test_series_without_coordinates_are_refused(network):
    unplaced = Panel(
        times=network[1].times, stations=range(70), coordinates=None, values=network[1].values
    )
    with pytest.raises(ValueError, match="without coordinates cannot be cut"):
        pipeline.fill(unplaced, tile=20)


@pytest.mark.parametrize(("name", "device"), [(0, "cuda:0"), (3, "cuda:1"), ("tcp://a", "cuda:0")])
def test_workers_take_the_gpus_in_turn(name, device, monkeypatch):
    monkeypatch.setattr(workers, "own_worker", lambda: type("Worker", (), {"name": name}))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert workers.own_device() == device
