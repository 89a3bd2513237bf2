from dataclasses import replace
from unittest.mock import Mock

import numpy
import pytest
import xarray
from numpy.testing import assert_array_equal

from tests import rain
from tests.data.netcdf.grids import GRID, store
from torch_stgp.data import Panel, ids, read
from torch_stgp.data.summary import summary_of


def grid(calendar="360_day"):
    values = numpy.arange(60.0).reshape(5, 3, 4)
    values[:, 0, 0] = numpy.nan
    times = xarray.date_range("2000-01-01", periods=5, freq="MS", calendar=calendar)
    coords = {"time": times, "lat": [-1.0, 0.0, 1.0], "lon": [178.0, 179.0, -180.0, -179.0]}
    return xarray.DataArray(values, coords, name="sst", attrs={"units": "K"})


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "standard"])
def test_a_grid_comes_back_as_a_grid(calendar, tmp_path):
    grid(calendar).expand_dims(depth=[0.0]).transpose("lon", "depth", ...).to_netcdf(
        tmp_path / "grid.nc"
    )
    panel = read(tmp_path / "grid.nc")
    assert (panel.values.shape, panel.units) == ((5, 11), "K")
    assert "1 grid cells never have a value" in panel.notes[0]
    assert panel.to_xarray().sst.transpose("time", "lat", "lon").equals(grid(calendar))


def test_a_region_across_the_date_line():
    cut = Panel.from_xarray(grid(), region=[179, -179.5, 0, 5], end="2000-03").to_xarray().sst
    assert cut.equals(grid()[:3, 1:, 1:3])


def test_stations_plain_and_ragged(tmp_path):
    Panel.from_pandas(rain.long()).to_xarray().to_netcdf(tmp_path / "plain.nc")
    rows = rain.long().dropna().sort_values("station")
    xarray.Dataset(
        {
            "rain": ("obs", rows.rain),
            "time": ("obs", rows.date),
            "row_size": ("site", rows.groupby("station").size(), {"sample_dimension": "obs"}),
            "name": ("site", rain.STATIONS.station.to_numpy("S"), {"cf_role": "timeseries_id"}),
            "a": ("site", rain.STATIONS.longitude, {"units": "degrees_east"}),
            "b": ("site", rain.STATIONS.latitude, {"standard_name": "latitude"}),
        }
    ).to_netcdf(tmp_path / "ragged.nc")
    for name in ("plain.nc", "ragged.nc"):
        panel = read(tmp_path / name)
        assert_array_equal(panel.values, rain.values())
        assert (list(panel.stations), list(panel.times)) == (
            list(rain.STATIONS.station),
            list(rain.TIMES),
        )


def test_months_since():
    data = grid().assign_coords(
        time=("time", numpy.arange(5) + 0.5, {"units": "months since 2001-01-01"})
    )
    assert list(Panel.from_xarray(data).times) == list(rain.TIMES[:5])


def test_what_cannot_be_read(tmp_path):
    with pytest.raises(ValueError, match=r"\['sst', 'ice'\].*`value"):
        Panel.from_xarray(xarray.Dataset({"sst": grid(), "ice": grid()}))
    with pytest.raises(ValueError, match="also varies along"):
        Panel.from_xarray(grid().expand_dims(depth=[0, 5]))
    with pytest.raises(ValueError, match="`missing=-9999`"):
        Panel.from_xarray(grid().fillna(-9999))
    grid().to_netcdf(path := tmp_path / "grid.nc")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        read(path)


def test_the_ids_of_a_grid_are_spelled_only_when_asked_for(put, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ids.IdsOfPositions, "text_at", Mock(side_effect=AssertionError))
        panel = read(store("a.nc", GRID)).select(stations=[3, 0])
        assert summary_of(panel)["Cells"] == "2 of 2 x 2"
    assert list(replace(panel, name="w").stations) == ["21E_11N", "20E_10N"]
    with pytest.raises(ValueError, match="21E_11N is listed twice"):
        panel.select(stations=[0, 0])
