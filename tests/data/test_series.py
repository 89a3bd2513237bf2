"""Tables and NetCDF data without coordinates."""

import numpy
import pandas
import pytest
import xarray
from numpy.testing import assert_array_equal

from torch_stgp.data import Panel, read

TIMES = pandas.date_range("2020-01-01", periods=6, name="time")
WIDE = pandas.DataFrame(
    {"007": [1, 2, numpy.nan, 4, 5, 7], "Load (MW)": 1e4 + numpy.arange(6), "still": 3.0}, TIMES
)
LONG = WIDE.melt(ignore_index=False, var_name="sensor", value_name="speed")
ARRAY = xarray.DataArray(WIDE.rename_axis(columns="detector"), name="speed")


def assert_is_whole(panel):
    assert (panel.axes, list(panel.stations)) == ([], list(WIDE))
    assert_array_equal(panel.values, WIDE)
    assert_array_equal(panel.times, TIMES)
    assert "no coordinates" in panel.notes[-1]


@pytest.mark.parametrize(
    "text",
    [
        WIDE.to_csv(),
        WIDE.rename_axis(None).to_csv(),
        WIDE.reset_index().to_csv(),
        WIDE.assign(year=2020, remark="fine", flag=1, id=range(6)).to_csv(),
        LONG.to_csv(),
        LONG.rename(columns={"sensor": "loop"}).to_csv(),
    ],
    ids=["wide", "unnamed times", "counter", "other columns", "long", "unusual name"],
)
def test_tables(text, read_text):
    assert_is_whole(read_text(text))


def test_a_file_for_each_series(put):
    put({f"flow/{name}.csv": WIDE[name].rename("flow").to_csv() for name in WIDE})
    assert_is_whole(read("flow"))


def test_xarray_and_the_way_back(tmp_path):
    assert_is_whole(panel := Panel.from_xarray(ARRAY))
    assert_is_whole(Panel.from_pandas(panel.to_pandas()))
    for name, rows in [("a.nc", slice(3)), ("b.nc", slice(3, None))]:
        panel.select(rows).to_xarray().to_netcdf(tmp_path / name)
    assert_is_whole(read(tmp_path))
    assert list(Panel.from_xarray(ARRAY.drop_vars("detector")).stations) == ["0", "1", "2"]


def test_value_picks_one_series(read_text):
    assert list(read_text(WIDE.to_csv(), value="still").stations) == ["still"]


def test_repeated_times_need_ids(read_text):
    text = (
        LONG.assign(sensor=numpy.repeat([1, 2, 3], 6)).rename(columns={"sensor": "loop"}).to_csv()
    )
    with pytest.raises(ValueError, match="Name the column of ids with `station`"):
        read_text(text)
    assert_array_equal(read_text(text, station="loop").values, WIDE)
