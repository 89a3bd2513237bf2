"""Files keep what their input said, and pass the IOOS compliance checker."""

import netCDF4
import numpy
import pytest
import xarray
from compliance_checker.cf.cf_1_8 import CF1_8Check
from compliance_checker.suite import CheckSuite

from tests import rain
from tests.data import exports
from tests.data.netcdf.grids import EAST, GRID, VALUES, store
from tests.data.netcdf.test_conventions import LAYOUTS
from torch_stgp.data import Panel, output, read
from torch_stgp.data.maps import regular_grid

FIELDS = "observed mean sd lower upper filled median".split()
NAMES = {
    "standard_name": "air_temperature",
    "long_name": "air",
    "units": "K",
    "cell_methods": "time: mean",
}
ENDS = numpy.cumsum([0.0, 31, 28, 31, 30, 31, 30])
MONTHS = {
    "time": (
        "time",
        ENDS[1:],
        {"units": "days since 2001-01-01", "calendar": "noleap", "bounds": "tb"},
    ),
    "tb": ("time nv", numpy.c_[ENDS[:-1], ENDS[1:]], {}),
    "lon": ("lon", [177.0, 179, -179], EAST | {"bounds": "lon_bnds"}),
    "lon_bnds": ("lon nv", [[176.0, 178], [178, 180], [-180, -178]], {}),
    "v": ("time lat lon", VALUES[..., [0, 1, 1]], NAMES),
}
CONIC = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "longitude_of_central_meridian": 10.0,
    "latitude_of_projection_origin": 50.0,
}
PROJECTED = dict.fromkeys(["lat", "lon"]) | {
    "x": ("x", [0, 1000], {}),
    "y": ("y", [0, 1000], {}),
    "crs": ("", 0, CONIC),
    "v": ("time y x", VALUES, NAMES | {"grid_mapping": "crs"}),
}
LEVELS = {
    "plev": ("plev", [850.0, 500], {"units": "hPa", "standard_name": "air_pressure"}),
    "v": ("plev time lat lon", [VALUES, VALUES], NAMES),
}


def written(panel, places=None, times=None):
    places, times = places or panel, panel.times if times is None else times
    fields = dict.fromkeys(FIELDS, numpy.ones((len(times), len(places.stations))))
    output.write("out.nc", places, times, fields, panel.quantity)
    assert not (found := complaints("out.nc")), "\n".join(found)
    return xarray.load_dataset("out.nc")


def passed(score):
    return score[0] == score[1] if isinstance(score, tuple) else score is not False


def complaints(path):
    """Of all that CF requires or recommends."""
    suite = CheckSuite()
    suite.checkers = {"cf:1.8": CF1_8Check}
    with netCDF4.Dataset(path) as file:
        assert file.Conventions == "CF-1.8"
        results, errors = suite.run_all(file, ["cf:1.8"])["cf:1.8"]
    failed = [each for each in results if each.weight > 1 and not passed(each.value)]
    return [*errors, *(message for each in failed for message in each.msgs or [each.name])]


def test_the_checker_can_fail(put):
    xarray.load_dataset(store("in.nc", GRID)).assign_attrs(Conventions="CF-1.8").to_netcdf("out.nc")
    assert any("_FillValue" in message for message in complaints("out.nc"))


def test_names_and_bounds(put):
    panel = read(store("in.nc", GRID, **MONTHS))
    filled = written(panel)
    assert filled["mean"].attrs.items() >= NAMES.items()
    assert filled.sd.standard_name == "air_temperature standard_error"
    assert filled.lon.values.tolist() == [177, 179, 181]
    assert filled[filled.lon.bounds].values[-1].tolist() == [180, 182]
    ahead = written(panel, times=panel.calendar.following(2))
    assert ahead[ahead.time.bounds].dt.month.values.tolist() == [[7, 8], [8, 9]]


def test_a_projection(put):
    filled = written(read(store("in.nc", GRID, **PROJECTED)))
    assert filled[filled.filled.grid_mapping].grid_mapping_name == CONIC["grid_mapping_name"]


def test_a_region_across_the_seam(put):
    values = numpy.broadcast_to([0.0, 1, 2, 3], (6, 2, 4))
    store("in.nc", GRID, lon=("lon", [0.0, 90, 180, 270], {}), v=("time lat lon", values, {}))
    panel = read("in.nc", region=[-100, 100, 0, 20])
    assert written(panel).lon.values.tolist() == [-90, 0, 90]
    assert panel.to_xarray().v[0, 0].values.tolist() == [3, 0, 1]


@pytest.mark.parametrize("name", ["WRF", "radians", "levels"])
def test_other_grids(name, put):
    store("in.nc", GRID, **(LAYOUTS | {"levels": LEVELS})[name])
    assert written(read("in.nc", level=850 if name == "levels" else None)).sd.shape == (6, 2, 2)


def test_stations_and_their_map(put):
    panel = Panel.from_pandas(rain.long().assign(elevation=100.0), timezone="America/Denver")
    assert list(written(panel).station.values) == list(rain.STATIONS.station)
    assert written(panel, regular_grid(panel, 1)).longitude.values.tolist() == [
        -107,
        -106,
        -105,
        -104,
        -103,
    ]


@pytest.mark.parametrize(
    "text",
    [exports.AIRDATA, exports.ARCHIVE],
    ids=["EPA", "NOAA"],
)
def test_tables(text, read_text):
    panel = read_text(text)
    assert written(panel).filled.shape == panel.values.shape


def test_plain_times_claim_no_convention(read_text):
    assert "Conventions" not in read_text("t,x,y,v\n1,0,0,3\n2,0,0,4\n").to_xarray().attrs
