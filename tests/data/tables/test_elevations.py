import numpy
import pytest
import xarray
from numpy.testing import assert_array_equal

from tests import rain
from torch_stgp import data
from torch_stgp.data import Panel
from torch_stgp.data.tables.station_lists import read_places

HEIGHTS = [1650.5, numpy.nan, -12.0, 2300.0]
STATIONS = rain.STATIONS.assign(**{"Altitude (m)": ["1650.5", "-999.9", "-12", "2300"]})


def test_tables_long_and_wide(tmp_path):
    rain.long().merge(STATIONS).to_csv(tmp_path / "long.csv", index=False)
    for panel in [
        data.read(tmp_path / "long.csv"),
        data.read(tmp_path / "long.csv", stations=rain.STATIONS),
        Panel.from_pandas(rain.wide(), stations=STATIONS[::-1]),
        Panel.from_pandas(rain.long().merge(rain.STATIONS.assign(elev_m=HEIGHTS))),
        Panel.from_pandas(rain.long(), stations=rain.STATIONS.assign(h=HEIGHTS), elevation="h"),
    ]:
        assert_array_equal(panel.elevations, HEIGHTS)
        assert_array_equal(panel.values, rain.values())
    assert_array_equal(panel.select(stations=[3, 0]).elevations, [2300, 1650.5])
    assert_array_equal(Panel.from_pandas(panel.to_pandas()).elevations, HEIGHTS)
    assert_array_equal(Panel.from_xarray(panel.to_xarray()).elevations, HEIGHTS)


def test_ghcn_list(tmp_path):
    (path := tmp_path / "ghcnd-stations.txt").write_text(
        "USC00000001  39.5000 -105.2500 1650.5 CO FIRST\n"
        "USC00000002  40.2500 -104.5000 -999.9 CO SECOND\n"
        "USC00000003  38.7500 -106.1250\n"
    )
    assert_array_equal(read_places(path).elevations, [1650.5, numpy.nan, numpy.nan])


def test_a_grid_has_its_orography_and_no_level():
    ground = numpy.arange(6.0).reshape(3, 2)
    grid = xarray.Dataset(
        {"tas": (("time", "y", "x"), numpy.ones((2, 2, 3)))},
        {"time": [0, 1], "y": [0.0, 1.0], "x": [0.0, 1.0, 2.0], "height": 2.0},
    )
    assert Panel.from_xarray(grid).elevations is None
    grid["top"] = ("x", "y"), ground, {"standard_name": "surface_altitude"}
    assert_array_equal(Panel.from_xarray(grid, region=[1, 2, 0, 1]).elevations, [2, 4, 3, 5])
    with pytest.raises(ValueError, match="none of the places' variables"):
        Panel.from_xarray(grid, elevation="height")


@pytest.mark.parametrize(
    ("cells", "message"), [(numpy.arange(120.0), "two values of height"), ("high", "not a number")]
)
def test_a_column_that_is_no_elevation_is_refused_only_if_named(cells, message):
    table = rain.long().assign(height=cells)
    panel = Panel.from_pandas(table)
    assert panel.elevations is None
    assert message in panel.notes[0]
    with pytest.raises(ValueError, match=message):
        Panel.from_pandas(table, elevation="height")


def test_a_name_that_is_nowhere_is_refused():
    with pytest.raises(ValueError, match="names no elevations"):
        Panel.from_pandas(rain.wide(), stations=rain.STATIONS, elevation="h")
