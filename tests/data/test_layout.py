"""Which places form a grid, and which of its cells and times a reader keeps."""

import numpy
import pandas
import pytest
import xarray

from tests.pictures import images
from torch_stgp import data
from torch_stgp.data import layout as layouts
from torch_stgp.data.layout import layout_of
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places


def places(x, y, kept=slice(None), geographic=True):
    points = numpy.stack([each.ravel() for each in numpy.meshgrid(x, y)], 1)[kept]
    return Places(stations=numpy.arange(len(points)), coordinates=points, geographic=geographic)


@pytest.mark.parametrize("seed", range(5))
def test_any_order_and_any_mask_give_the_same_nodes(seed):
    random = numpy.random.default_rng(seed)
    x = (random.uniform(-180, 180) + 0.7 * numpy.arange(40) + 180) % 360 - 180
    y = random.uniform(-60, 30) + random.uniform(0.2, 1, 25).cumsum()
    given = places(x.astype(numpy.float32), y, random.permutation(1000)[:600])
    layout = layout_of(given)
    assert layout.shape == (25, 40)
    assert numpy.allclose(numpy.diff(layout.x), 0.7, atol=1e-5)
    assert abs((layout.nodes() - given.coordinates + 180) % 360 - 180).max() < 1e-4


def test_lines_without_a_place_are_put_in():
    assert layout_of(places([0, 1, 2, 5, 6], [3, 2, 1])).x == pytest.approx(range(7))


def test_a_column_that_repeats_at_the_seam_is_one():
    given = places([0, 90, 180, 270, 360], [0, 10])
    values = numpy.arange(10.0)[None]
    values[0, 5] = numpy.nan
    assert layout_of(given).images(values)[0].tolist() == [[2, 1, 2, 3], [9, 6, 7, 8]]


def test_scattered_stations_and_lines_are_no_grid():
    points = numpy.random.default_rng(0).uniform(0, 9, (200, 2)).round(1)
    assert layout_of(Places(stations=numpy.arange(200), coordinates=points)) is None
    assert layout_of(places(range(30), [5])) is None


def test_a_turned_grid_is_mapped_by_its_rows_and_columns():
    def turned(row, column):
        return 179 + 0.08 * column - 0.06 * row, 0.06 * column + 0.08 * row

    lon, lat = turned(*numpy.mgrid[:12, :30])
    coords = {"time": [0, 1], "lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    panel = Panel.from_xarray(xarray.DataArray(numpy.ones((2, 12, 30)), coords, ("time", "j", "i")))
    layout = layout_of(panel)
    assert layout.mapped
    assert layout.shape == (12, 30)
    assert layout.x[1] == pytest.approx(11.1, abs=0.1)
    other = Places(stations=["a"], coordinates=numpy.array([turned(3.25, 20.5)]))
    steps = [layout.x[1], layout.y[1]]
    assert layouts.locate(layout, panel, other)[0] / steps == pytest.approx([20.5, 3.25], abs=0.01)


def test_cells_without_a_value_are_kept_for_one_image_or_on_request():
    truth = images()[0]
    truth[:, :4] = numpy.nan
    assert len(Panel.from_xarray(truth).stations) == 600
    assert len(Panel.from_xarray(truth, fill_empty=True).stations) == 720
    for one in (truth[:1], truth[0], truth[0].drop_vars("time")):
        assert Panel.from_xarray(one).values.shape == (1, 720)
    assert Panel.from_xarray(truth[2]).times[0] == pandas.Timestamp("2020-06-03")
    with pytest.raises(ValueError, match="no axis of time"):
        Panel.from_xarray(truth.drop_vars("time").rename(time="band"))


def test_one_image_in_a_file_keeps_its_date(tmp_path):
    images()[0][2].to_netcdf(tmp_path / "one.nc")
    assert data.read(tmp_path / "one.nc").times[0] == pandas.Timestamp("2020-06-03")


def test_a_table_gets_its_absent_points(monkeypatch):
    truth, hidden = images(2)
    table = truth.where(~hidden[0]).to_dataframe().dropna().reset_index()
    assert len(Panel.from_pandas(table).stations) < 720
    monkeypatch.setattr(layouts, "LARGE", 100)
    first = table[table.time == table.time[0]]
    for panel in (Panel.from_pandas(table, fill_empty=True), Panel.from_pandas(first)):
        assert len(panel.stations) == layout_of(panel).size > 650
    table["lon"] += numpy.sin(table.lat)
    with pytest.raises(ValueError, match="these places form none"):
        Panel.from_pandas(table, fill_empty=True)


def test_absent_times_that_outnumber_the_rest_are_left_out_of_a_large_grid(monkeypatch):
    truth = images(20)[0][[0, 1, 2, 17, 18, 19]]
    assert len(Panel.from_xarray(truth).times) == 20
    monkeypatch.setattr(layouts, "LARGE", 100)
    panel = Panel.from_xarray(truth)
    assert len(panel.times) == 6
    assert "14 absent times" in panel.notes[0]
    assert len(Panel.from_xarray(truth, all_times=True).times) == 20
