"""What CF says of values, times and coordinates."""

import netCDF4
import numpy
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.netcdf.grids import DAYS, EAST, GRID, NORTH, VALUES, characters, store
from torch_stgp.data import Panel, read

TABLE, CUBE = VALUES.reshape(6, 4), "time lat lon"


@pytest.fixture
def grid(tmp_path):
    return lambda **changes: store(tmp_path / "grid.nc", GRID, **changes)


def spoilt(kind, entry, others=VALUES):
    entries = (others + 0 * VALUES).astype(kind)
    entries[2, 0, 1] = entry
    return entries


@pytest.mark.parametrize(
    ("entries", "attrs"),
    [
        (spoilt("u1", 251), {"valid_range": numpy.uint8([0, 200]), "scale_factor": 0.5}),
        (spoilt("f4", -3), {"valid_min": numpy.float32(0)}),
        (spoilt("f8", 34), {"valid_max": 33.0}),
        (spoilt("i2", -32767), {"scale_factor": 0.01, "add_offset": 273.15}),
        (spoilt("i2", 9), {"scale_factor": numpy.float32(-0.1), "valid_min": numpy.int16(10)}),
        (spoilt("i4", -2147483647), {}),
        (spoilt("f8", netCDF4.default_fillvals["f8"]), {}),
        (
            spoilt("i1", -3),
            {"_Unsigned": "true", "valid_range": numpy.int8([0, -6]), "_FillValue": numpy.int8(0)},
        ),
    ],
)
def test_values_are_masked_as_netcdf4_does(entries, attrs, grid):
    with netCDF4.Dataset(path := grid(v=(CUBE, entries, attrs))) as file:
        expected = file["v"][:].astype(float).filled(numpy.nan).reshape(6, 4)
    assert numpy.isnan(expected).sum() == 1
    assert_allclose(read(path).values, expected, 1e-6)
    for raw in (False, True):
        with xarray.open_dataset(path, mask_and_scale=not raw) as data:
            assert_allclose(Panel.from_xarray(data).values, expected, 1e-6)


def test_a_range_in_the_units_of_unpacked_values(grid):
    attrs = {"scale_factor": 0.5, "add_offset": 200.0, "valid_range": numpy.float32([150, 350])}
    assert numpy.isnan(read(grid(v=(CUBE, spoilt("i2", 400), attrs))).values).sum() == 1


@pytest.mark.parametrize(
    "attrs",
    [
        {"missing_value": "254"},
        {"valid_range": "0, 100"},
        {"flag_values": [254.0], "flag_meanings": "land"},
    ],
)
def test_attributes_as_text_and_flags_among_values(attrs, grid):
    panel = read(grid(v=(CUBE, spoilt("f8", 254), attrs)))
    assert_array_equal(panel.values, spoilt("f8", numpy.nan).reshape(6, 4))


def test_a_range_that_arithmetic_has_outdated(grid):
    data = xarray.load_dataset(grid(v=(CUBE, VALUES + 273, {"valid_min": 150.0})))
    assert_array_equal(Panel.from_xarray((data.v - 273).assign_attrs(data.v.attrs)).values, TABLE)


@pytest.mark.parametrize(
    ("name", "flags", "attrs"),
    [
        (
            "own",
            spoilt("i1", 4, 1),
            {"flag_values": numpy.int8([1, 4]), "flag_meanings": "good bad"},
        ),
        (
            "own",
            spoilt("i1", 3, 1),
            {"flag_masks": numpy.int8([1, 2]), "flag_meanings": "not_bad sensor_failed"},
        ),
        (
            "quality_level",
            spoilt("i1", 1, 5),
            {"flag_values": "1b, 5b", "flag_meanings": "bad_data best"},
        ),
    ],
)
def test_flags(name, flags, attrs, grid):
    path = grid(v=(CUBE, VALUES, {"ancillary_variables": "own"}), **{name: (CUBE, flags, attrs)})
    panel = read(path)
    assert_array_equal(panel.values, spoilt("f8", numpy.nan).reshape(6, 4))
    assert "1 values that failed" in panel.notes[0]
    assert_array_equal(read(path, keep="flagged").values, TABLE)


STEPS = numpy.arange(6.0)


@pytest.mark.parametrize(
    ("entries", "attrs", "first", "last"),
    [
        (STEPS, {"units": "Days Since 2020-01-01"}, "2020-01-01", "2020-01-06"),
        (STEPS, {"units": "Months since 1960-1-1"}, "1960-01-01", "1960-06-01"),
        (STEPS, {"units": "weeks since 2020-01-01"}, "2020-01-01", "2020-02-05"),
        (STEPS, {"units": "hrs since 2020-01-01 00:00 UTC"}, "2020-01-01", "2020-01-01 05:00"),
        (
            STEPS,
            {"units": "days since 2020-02-27", "calendar": "360_Day"},
            "2020-02-27",
            "2020-03-02",
        ),
        (20200126.5 + STEPS, {"units": "day as %Y%m%d.%f"}, "2020-01-26 12:00", "2020-01-31 12:00"),
        (
            20200225 + STEPS,
            {"units": "day as %Y%m%d.%f", "calendar": "360_day"},
            "2020-02-25",
            "2020-02-30",
        ),
        (20200701 + 100 * STEPS.astype(int), {}, "2020-07-01", "2020-12-01"),
        (20200225 + STEPS, {"calendar": "360_day"}, "2020-02-25", "2020-02-30"),
        (2000 + STEPS, {"units": "year"}, "2000-01-01", "2005-01-01"),
        (STEPS / 2, {"units": "months since 2021-02-01"}, "2021-02-01", "2021-04-16"),
        (202001 + STEPS, {"units": "YYYYMM"}, "2020-01-01", "2020-06-01"),
        ([f"2020-01-0{k}" for k in range(1, 7)], {}, "2020-01-01", "2020-01-06"),
    ],
)
def test_times(entries, attrs, first, last, grid):
    times = read(grid(time=("time", entries, attrs))).times
    assert (str(times[0])[: len(first)], str(times[-1])[: len(last)]) == (first, last)


@pytest.mark.parametrize(
    "units", ["moons since 2020-01-01", "days since the flood", "day as %Y%m%d.%f"]
)
def test_units_that_give_no_dates(units, grid):
    with pytest.raises(ValueError, match="no dates in the units"):
        read(grid(time=("time", STEPS, {"units": units})))


@pytest.mark.parametrize("decoded", [False, True])
def test_months_stamped_at_their_end(decoded, grid):
    ends = numpy.cumsum([0.0, 31, 28, 31, 30, 31, 30])
    attrs = {"units": "days since 2001-01-01", "calendar": "noleap", "bounds": "tb"}
    path = grid(time=("time", ends[1:], attrs), tb=("time nv", numpy.c_[ends[:-1], ends[1:]], {}))
    panel = Panel.from_xarray(xarray.load_dataset(path)) if decoded else read(path)
    assert list(panel.times.month) == [1, 2, 3, 4, 5, 6]


def test_a_zone(grid):
    for units, hour in [("hours since 2020-01-01", 0), ("hours since 2020-01-01 00:00:00Z", 1)]:
        first = read(grid(time=("time", STEPS, {"units": units})), timezone="Europe/Berlin").times[
            0
        ]
        assert first.isoformat() == f"2020-01-01T0{hour}:00:00+01:00"


LON, LAT = numpy.meshgrid([20.0, 21.0], [10.0, 11.0])
CURVED = {"lat": None, "lon": None, "v": ("time y x", VALUES, {"coordinates": "TLON TLAT"})}
TRUE = {"TLON": ("y x", LON, EAST), "TLAT": ("y x", LAT, NORTH)}
OTHER = {"ULON": ("y x", LON + 0.5, EAST), "ULAT": ("y x", LAT + 0.5, NORTH)}
LAYOUTS = {
    "two grids": CURVED | OTHER | TRUE,
    "staggered": CURVED
    | {"lon": ("a b", numpy.ones((3, 3)), EAST), "lat": ("a b", numpy.eye(3), NORTH)}
    | TRUE,
    "radians": CURVED
    | {
        "TLON": ("y x", numpy.radians(LON), {"standard_name": "longitude", "units": "radian"}),
        "TLAT": ("y x", numpy.radians(LAT), {"standard_name": "latitude", "units": "radian"}),
    },
    "time by its units": {
        "time": None,
        "ocean": ("ocean", STEPS, DAYS),
        "v": ("ocean lat lon", VALUES, {}),
    },
    "gathered": {
        "land": ("land", range(4), {"compress": "lat lon"}),
        "v": ("time land", TABLE, {}),
    },
    "a quantity called t": {"v": None, "t": (CUBE, VALUES, {})},
    "expver": {
        "expver": ("expver", [1, 5], {}),
        "v": (
            "expver time lat lon",
            [
                numpy.where(VALUES < 26, VALUES, numpy.nan),
                numpy.where(VALUES < 22, numpy.nan, VALUES + (VALUES < 26)),
            ],
            {},
        ),
    },
    "forecast steps": {
        "time": ("time", [0.0, 3], DAYS | {"standard_name": "forecast_reference_time"}),
        "valid_time": ("time step", STEPS.reshape(2, 3), DAYS | {"standard_name": "time"}),
        "v": ("time step lat lon", VALUES.reshape(2, 3, 2, 2), {}),
    },
    "WRF": dict.fromkeys(GRID)
    | {
        "Times": ("Time n", characters([f"2020-01-0{k}_00:00:00" for k in range(1, 7)]), {}),
        "XTIME": ("Time", 1440 * STEPS, {"units": "minutes since simulation start"}),
        "XLONG": ("Time y x", LON + 0 * VALUES, {"units": "degree_east"}),
        "XLAT": ("Time y x", LAT + 0 * VALUES, {"units": "degree_north"}),
        "T2": ("Time y x", VALUES, {"coordinates": "XLONG XLAT XTIME"}),
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_grids(name, grid):
    panel = read(grid(**LAYOUTS[name]))
    assert_array_equal(panel.values, TABLE)
    assert_array_equal(panel.coordinates, numpy.c_[LON.ravel(), LAT.ravel()])
    assert list(panel.times.day) == [1, 2, 3, 4, 5, 6]


def test_two_grids_and_no_word_on_which(grid):
    path = grid(**CURVED | OTHER | TRUE | {"v": ("time y x", VALUES, {})})
    with pytest.raises(ValueError, match=r"ULON.*TLON.*`longitude`"):
        read(path)
    assert read(path, longitude="TLON", latitude="TLAT").coordinates[0].tolist() == [20, 10]


def test_cells_without_a_position(grid):
    masked = ("y x", numpy.where(LON + LAT == 30, -999, LON), EAST | {"_FillValue": -999.0})
    panel = read(grid(**CURVED | TRUE | {"TLON": masked}))
    assert_array_equal(panel.values, TABLE[:, 1:])
    assert "6 values lie in cells with no position" in panel.notes[0]


def test_projected_names(grid):
    axes = {
        n: (n, [0.0, 1e3], {"standard_name": f"projection_{k}_coordinate"})
        for n, k in [("lon", "x"), ("lat", "y")]
    }
    assert not read(grid(**axes)).geographic


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (("s n", characters(["Åre", "Bö"], "latin-1"), {}), ["Åre", "Bö"]),
        (("s", numpy.int32([101, 102]), {"_FillValue": -1}), ["101", "102"]),
    ],
)
def test_ids(ids, expected, grid):
    places = {"lon": ("s", [1.0, 2], EAST), "lat": ("s", [3.0, 4], NORTH), "station": ids}
    assert list(read(grid(**places, v=("time s", TABLE[:, :2], {}))).stations) == expected


def test_levels(grid):
    depths = ("depth", numpy.float32([0.49402538, 10]), {"units": "m"})
    path = grid(
        depth=depths, v=("member depth " + CUBE, [[VALUES, VALUES + 1], [VALUES + 2] * 2], {})
    )
    with pytest.raises(
        ValueError, match=r"depth: 0.494025, 10 \(m\).*\['member=0', 'depth=0.494025'\]"
    ):
        read(path)
    assert_array_equal(read(path, level=["member=0", "depth=0.494025"]).values, TABLE)
    assert_array_equal(read(path, level={"depth": 10, "member": 0}).values, TABLE + 1)
    assert read(path, level=["member=0", 10]).to_xarray().depth == 10


def test_groups(put):
    data = xarray.load_dataset(store("plain.nc", GRID))
    data.drop_vars("v").to_netcdf("groups.nc")
    data[["v"]].drop_vars(data.coords).to_netcdf("groups.nc", "a", group="product")
    assert_array_equal(read("groups.nc").values, TABLE)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    ("start", "first"),
    [
        ("00:00:00 -6", "06:00"),
        ("0:0:0 -6:00", "06:00"),
        ("00:00:00.0-06:00", "06:00"),
        ("12:00 +530", "06:30"),
        ("12:00:00 +0530", "06:30"),
        ("12 UTC+1", "11:00"),
        ("12:00:00 0:00", "12:00"),
        ("-6", "06:00"),
    ],
)
def test_offsets_of_zones(start, first, calendar, grid):
    attrs = {"units": f"hours since 1992-10-8 {start}", "calendar": calendar}
    assert str(read(grid(time=("time", STEPS, attrs))).times[0]) == f"1992-10-08 {first}:00"


def test_a_zone_that_is_not_understood(grid):
    with pytest.raises(ValueError, match="no dates in the units"):
        read(grid(time=("time", STEPS, {"units": "hours since 1992-10-8 00:00 EST"})))


def test_a_scale_that_divides(grid):
    counts = (CUBE, (100 * VALUES).astype("i2"), {"scale_factor": 10_000.0})
    assert_allclose(read(grid(v=None, NDVI=counts)).values, TABLE / 100)
    panel = read(grid(v=counts))
    assert_array_equal(panel.values, TABLE * 1e6)
    assert "Some products mean it to divide" in panel.notes[0]


def test_a_scale_that_is_no_number_matters_only_where_it_is_used(grid):
    path = grid(v=(CUBE, VALUES, {"scale_factor": "n/a"}), w=(CUBE, VALUES, {"add_offset": "some"}))
    assert_array_equal(read(path, value="v").values, TABLE)
    with pytest.raises(ValueError, match="add_offset of w is no number"):
        read(path, value="w")


def test_the_units_of_projected_coordinates_are_kept(put):
    def stations(units):
        axes = {"time": [0, 1], "station": list("ab")}
        data = xarray.Dataset(
            {"v": xarray.DataArray(numpy.eye(2), axes, attrs={"grid_mapping": "c"})}
        )
        data["c"] = (), 0, {"grid_mapping_name": "transverse_mercator"}
        return data.assign_coords({axis: ("station", [5, 6], {"units": units}) for axis in "xy"})

    assert Panel.from_xarray(stations("kilometres")).to_xarray().x.units == "km"
    put({"a.nc": stations("km"), "b.nc": stations("m")})
    with pytest.raises(ValueError, match="differ in their units of coordinates"):
        read("?.nc")
