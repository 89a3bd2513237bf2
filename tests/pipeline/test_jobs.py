import numpy
import pandas
import pytest
import torch
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from tests import rain
from tests.oracle import Dense
from torch_stgp import earth_centred, pipeline
from torch_stgp.data import Panel
from torch_stgp.learning import plan
from torch_stgp.support import memory


@pytest.fixture(scope="module")
def model():
    return pipeline.fit(rain.long(), transform="sqrt", progress=False)


def test_fill_and_forecast_equal_dense(model):
    locations = earth_centred(rain.STATIONS.longitude, rain.STATIONS.latitude)
    dense = Dense(model.gp, locations, torch.arange(30), torch.tensor(rain.values()).sqrt())
    with torch.no_grad():
        mean, variance = dense.predict(None, torch.arange(33))
        expected = (mean**2 + variance + model.gp.noise).flatten()
    filled = pipeline.fill(rain.long(), model=model, progress=False)
    ahead = pipeline.forecast(rain.wide(), 3, model=model, stations=rain.STATIONS, progress=False)
    assert list(filled) == [
        "time",
        "station",
        "longitude",
        "latitude",
        "observed",
        "mean",
        "sd",
        "lower",
        "upper",
        "filled",
        "median",
    ]
    assert_allclose(pandas.concat([filled, ahead])["mean"], expected, 1e-8)
    assert_array_equal(filled.observed, rain.values().ravel())
    assert_array_equal(filled.filled, filled.observed.fillna(filled["mean"]))
    assert ahead.time.iloc[-1] == pandas.Timestamp("2003-09-01")


def test_xarray_in_xarray_out(model):
    result = pipeline.fill(
        Panel.from_pandas(rain.long()).to_xarray().rain, model=model, progress=False
    )
    assert isinstance(result, xarray.Dataset)
    assert_array_equal(result.observed, rain.values())


def test_a_saved_model_applies_to_newer_data_of_its_kind(model, tmp_path):
    model.save(path := tmp_path / "model.pt")
    newer = rain.long().assign(date=lambda table: table.date + pandas.DateOffset(months=41))
    expected = pipeline.fill(rain.long(), model=model, progress=False)["mean"]
    assert_allclose(pipeline.fill(newer, model=path, progress=False)["mean"], expected, 1e-12)
    daily = rain.long().assign(date=pandas.date_range("2020-01-01", periods=30).repeat(4))
    with pytest.raises(ValueError, match=r"in months, but .* in days"):
        pipeline.fill(daily, model=path)
    with pytest.raises(ValueError, match="has the coordinates"):
        pipeline.fill(rain.long().rename(columns={"longitude": "x", "latitude": "y"}), model=path)
    with pytest.raises(ValueError, match="`transform='sqrt'`"):
        pipeline.fill(newer, model=path, transform="log")


def test_too_many_locations_are_refused_at_once(monkeypatch):
    assert memory.available_memory() > 1e8
    monkeypatch.setattr(plan, "available_memory", lambda: 8e9)
    coords = {"time": [0, 1], "y": numpy.arange(200.0), "x": numpy.arange(200.0)}
    images = xarray.DataArray(numpy.ones((2, 200, 200)), coords)
    with pytest.raises(ValueError, match=r"40,000 locations needs about.*`basis='lattice'`"):
        pipeline.fill(images, basis="dense", tile="none")
