"""Random panels, written in every layout by code that shares nothing with the readers."""

import gzip
import shutil
from pathlib import Path

import numpy
import pandas
import pytest
import xarray
from numpy.testing import assert_array_equal

from tests.data.netcdf.grids import EAST, NORTH, characters, store
from torch_stgp.data import read

IDS = ["007", "MO", "ID", "North", "Day", "Åre", "A 1", "x", "12", "Height"]


class Truth:
    def __init__(self, seed):
        self.random = random = numpy.random.default_rng(seed)
        rows, count = random.integers(3, 15), random.integers(2, 6)
        self.ids = numpy.sort(random.choice(IDS, count, replace=False))
        self.points = random.uniform([-180, -90], [180, 90], (count, 2)).round(
            random.integers(1, 9)
        )
        step = ["D", "MS", "h", "10min", "YS"][seed % 5]
        self.times = pandas.date_range(
            f"{random.integers(1950, 2030)}-01-01", periods=rows, freq=step
        )
        self.values = random.normal(0, 10.0 ** random.integers(-3, 4), (rows, count))
        self.values[1:-1][random.random((rows - 2, count)) < 0.3] = numpy.nan
        self.stations = pandas.DataFrame(
            {"station": self.ids, "lon": self.points[:, 0], "lat": self.points[:, 1]}
        )
        self.wide = pandas.DataFrame(self.values, self.times.rename("date"), self.ids)
        long = pandas.DataFrame({"date": self.times}).merge(self.stations, how="cross")
        self.long = long.assign(v=self.values.ravel()).dropna().sample(frac=1, random_state=seed)

    def text(self, frame, name="data/all.csv"):
        separator, decimal = [",.", ";,", "\t.", "|."][self.random.integers(4)]
        encoding = self.random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        frame.to_csv(name, index=False, sep=separator, decimal=decimal, encoding=encoding)

    def listed(self):
        self.text(self.stations, "list.csv")
        return {"stations": "list.csv"}

    def minutes(self, times):
        since = (pandas.DatetimeIndex(times) - pandas.Timestamp("1970")) / pandas.Timedelta("1min")
        return since.to_numpy(), {"units": "minutes since 1970-01-01", "_FillValue": -1e9}

    def sites(self):
        return {
            "name": ("s n", characters(self.ids, "utf-8"), {"cf_role": "timeseries_id"}),
            "lon": ("s", self.points[:, 0], EAST),
            "lat": ("s", self.points[:, 1], NORTH),
        }

    def dataset(self):
        coords = {"time": self.times, "station": self.ids}
        data = xarray.DataArray(self.values, coords, name="v").to_dataset()
        return data.assign(lon=("station", self.points[:, 0]), lat=("station", self.points[:, 1]))


def long(t):
    t.text(t.long)


def wide(t):
    t.text(t.wide.reset_index())
    return t.listed()


def parts(t):
    dates = t.long.date.dt
    t.text(
        t.long.drop(columns="date").assign(
            YEAR=dates.year, DOY=dates.day_of_year, hour=dates.hour, minute=dates.minute
        )
    )


def dates_as_columns(t):
    t.text(t.stations.join(t.wide.T.rename(columns=str), on="station"))


def workbook(t):
    t.values = t.values.round(6)  # it keeps 15 digits
    t.long.assign(v=t.long.v.round(6)).to_excel("data/all.xlsx", index=False)


def parquet(t):
    t.long.to_parquet("data/all.parquet")


def a_table_for_each_station(t):
    for name, rows in t.long.groupby("station"):
        rows[["date", "v"]].to_csv(f"data/{name}.csv.gz", index=False)
    return t.listed()


def a_table_for_each_time(t):
    for time, rows in t.long.groupby("date"):
        rows.drop(columns="date").to_csv(f"data/obs_{time:%Y%m%d_%H%M}.csv", index=False)


def orthogonal(t):
    store(
        "data/all.nc", t.sites(), time=("time", *t.minutes(t.times)), v=("s time", t.values.T, {})
    )


def incomplete(t):
    order = numpy.isnan(t.values.T).argsort(1, kind="stable")
    values, (minutes, attrs) = numpy.take_along_axis(t.values.T, order, 1), t.minutes(t.times)
    time = numpy.where(numpy.isnan(values), attrs["_FillValue"], minutes[order])
    store("data/all.nc", t.sites(), time=("s obs", time, attrs), v=("s obs", values, {}))


def contiguous(t):
    rows = t.long.sort_values("station")
    sizes = ("s", rows.groupby("station").size(), {"sample_dimension": "obs"})
    store(
        "data/all.nc",
        t.sites(),
        size=sizes,
        time=("obs", *t.minutes(rows.date)),
        v=("obs", rows.v, {}),
    )


def indexed(t):
    index = (
        "obs",
        [*t.ids.searchsorted(list(t.long.station)), -1],
        {"instance_dimension": "s", "_FillValue": -1},
    )
    minutes, attrs = t.minutes(t.long.date)
    time = ("obs", [*minutes, attrs["_FillValue"]], attrs)
    store("data/all.nc", t.sites(), index=index, time=time, v=("obs", [*t.long.v, numpy.nan], {}))


def ragged_profiles(t):
    profiles = {
        "index": ("profile", t.ids.searchsorted(list(t.long.station)), {"instance_dimension": "s"}),
        "size": ("profile", [2] * len(t.long), {"sample_dimension": "obs"}),
        "time": ("profile", *t.minutes(t.long.date)),
        "z": ("obs", [5.0, 20.0] * len(t.long), {"positive": "down"}),
        "v": ("obs", numpy.c_[t.long.v - 1, t.long.v].ravel(), {}),
    }
    store("data/all.nc", t.sites(), **profiles)
    return {"level": 20}


def points(t):
    columns = {"lon": EAST, "lat": NORTH, "v": {}, "station": {}}
    variables = {name: ("obs", list(t.long[name]), attrs) for name, attrs in columns.items()}
    store("data/all.nc", variables, time=("obs", *t.minutes(t.long.date)))


def a_file_for_each_station(t):
    for k in range(len(t.ids)):
        t.dataset().isel(station=k).dropna("time").to_netcdf(f"data/{k}.nc")


def a_file_for_each_time(t):
    for k in range(len(t.times)):
        t.dataset().isel(time=k).to_netcdf(f"data/{k}.nc")


def tables_and_netcdf(t):
    t.dataset().isel(time=slice(2)).to_netcdf("data/early.nc")
    Path("data/early.nc.gz").write_bytes(gzip.compress(Path("data/early.nc").read_bytes()))
    Path("data/early.nc").unlink()
    t.text(t.long[t.long.date > t.times[1]])


def zarr(t):
    t.dataset().to_zarr("data/all.zarr", consolidated=False, zarr_format=2 + len(t.ids) % 2)


LAYOUTS = [long, wide, parts, dates_as_columns, workbook, parquet, a_table_for_each_station]
LAYOUTS += [a_table_for_each_time, orthogonal, incomplete, contiguous, indexed, ragged_profiles]
LAYOUTS += [points, a_file_for_each_station, a_file_for_each_time, tables_and_netcdf, zarr]


@pytest.mark.filterwarnings("ignore:.*Zarr V3 specification")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_panel_is_read_back(layout, put):
    for seed in range(5):
        shutil.rmtree("data", ignore_errors=True)
        Path("data").mkdir()
        options = layout(truth := Truth(5 * LAYOUTS.index(layout) + seed)) or {}
        packing = [None, "zip", None, "gztar", None][seed]
        panel = read(
            shutil.make_archive("packed", packing, "data") if packing else "data", **options
        )
        assert (list(panel.stations), list(panel.times)) == (list(truth.ids), list(truth.times))
        assert_array_equal(panel.values, truth.values)
        assert_array_equal(panel.coordinates, truth.points)


@pytest.mark.parametrize("layout", [long, a_table_for_each_station, contiguous, indexed, points])
def test_jitter_is_taken_out(layout, put):
    for seed in range(15):
        shutil.rmtree("data", ignore_errors=True)
        Path("data").mkdir()
        if len((truth := Truth(seed)).times) < 6:
            continue
        late = truth.random.integers(0, 15, len(truth.long))
        truth.long["date"] += pandas.to_timedelta(late, "s")
        panel = read("data", **layout(truth) or {})
        assert list(panel.times) == list(truth.times)
        assert_array_equal(panel.values, truth.values)


@pytest.mark.parametrize("seed", range(5))
def test_a_grid_is_read_back(seed, put):
    random = numpy.random.default_rng(seed)
    calendar = ["standard", "noleap", "360_day"][seed % 3]
    times = xarray.date_range("1999-10-01", periods=8, freq="MS", calendar=calendar)
    axes = {
        name: numpy.sort(random.uniform(-80, 80, 3))[:: random.choice([1, -1])]
        for name in ("lat", "lon")
    }
    truth = xarray.DataArray(random.normal(size=(8, 3, 3)), {"time": times} | axes, name="v")
    truth = truth.where(random.random(truth.shape) < 0.8).transpose(*random.permutation(truth.dims))
    put({f"{year}.nc": part for year, part in truth.groupby("time.year")})
    assert read("*.nc").to_xarray().v.transpose(*truth.dims).equals(truth)
