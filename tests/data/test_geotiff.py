"""GeoTIFF files in, and estimates out on the same grid."""

import shutil
from pathlib import Path

import numpy
import pandas
import pyproj
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine

from tests.data.images import UTM, load, save
from torch_stgp.cli import main
from torch_stgp.data import Panel, geotiff, output, read

pytestmark = pytest.mark.usefixtures("put")

DAYS = pandas.date_range("2021-03-01", periods=4)
COUNTS = (14_000 + numpy.arange(4 * 5 * 6).reshape(4, 5, 6)).astype("uint16")
KELVIN = 0.02 * COUNTS.reshape(4, -1)


def write(path, panel, places=None):
    """Its own values stand in for estimates."""
    fields = dict.fromkeys(["filled", "sd", "lower", "upper"], panel.values)
    output.write(path, places or panel, panel.times, fields, panel.quantity)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "X%Y.%m.%d", "%Y_%m_%d_LST", "0_%Y%m%d_LST", "LC08_%j_%Y%m%d_B10"]
)
def test_a_band_for_each_date(form):
    panel = read(save("a.tif", COUNTS, descriptions=list(DAYS.strftime(form)), scales=0.02))
    assert list(panel.times) == list(DAYS)
    assert_allclose(panel.values, KELVIN, 1e-12)
    assert panel.coordinates[[0, -1]].tolist() == [[500_015, 5_199_985], [500_165, 5_199_865]]


def test_bands_without_dates():
    panel = read(save("a.tif", COUNTS))
    assert list(panel.times) == [1, 2, 3, 4]
    assert "`value='band_1'`" in panel.notes[-1]
    assert_array_equal(read("a.tif", value="band_2").values, COUNTS[1].reshape(1, -1))
    with pytest.raises(ValueError, match=r"layers \['red', 'nir'\]"):
        read(save("b.tif", COUNTS[:2], descriptions=["red", "nir"]))


def test_layers_in_files_of_their_own():
    quality = numpy.zeros((5, 6), "uint8")
    quality[0, :2] = 2, 64
    for day, counts in zip(DAYS, COUNTS, strict=True):
        name = f"d/MOD11A1.061_{{}}_doy{day:%Y%j}_aid0001.tif"
        save(name.format("LST_Day_1km"), counts, tags={"scale_factor": "0.02", "units": "K"})
        save(name.format("QC_Day"), quality, nodata=0)
        save(name.format("Error"), numpy.full((5, 6), 0.5))
    with pytest.raises(ValueError, match=r"\['Error', 'LST_Day_1km', 'QC_Day'\] with `value`"):
        read("d")
    panel = read("d", error="Error")
    assert (panel.name, panel.units, panel.errors.max()) == ("LST_Day_1km", "K", 0.5)
    assert "QC_Day looks like quality" in panel.notes[0]
    assert_allclose(read("d", error="Error", quality="QC_Day[0-1]=0").values, KELVIN[:, 1:], 1e-12)


def test_an_error_is_never_the_values_themselves():
    with pytest.raises(ValueError, match="no variable 'sd' for `error`"):
        read(save("a.tif", COUNTS), error="sd")


def test_masks_scales_and_nodata_of_any_precision():
    values = COUNTS.astype("float32")
    values[0, 0, 0] = -3.4e38
    save("a.tif", values, nodata=-3.4e38, scales=[1, 2, 3, 4], offsets=1.0)
    expected = COUNTS.reshape(4, -1) * numpy.c_[1:5] + 1.0
    expected[0, 0] = numpy.nan
    assert_array_equal(read("a.tif").values, expected)
    with rasterio.open(save("b.tif", COUNTS[0]), "r+") as file:
        file.write_mask(COUNTS[0] > 14_001)
    assert numpy.isnan(read("b.tif").values[0]).tolist() == [True] * 2 + [False] * 28


def test_only_the_region_of_a_huge_image_is_read():
    layout = {"tiled": True, "sparse_ok": True, "blockxsize": 2048, "blockysize": 2048}
    size = 300_000
    with rasterio.open(
        "a.tif", "w", "GTiff", size, size, 1, "EPSG:32632", UTM, "uint8", **layout
    ) as file:
        file.write(numpy.uint8([[[1, 2], [3, 4]]]), window=((1, 3), (2, 4)))
    with pytest.raises(ValueError, match="Cut it with `region`"):
        read("a.tif")
    panel = read("a.tif", region=[500_060, 500_120, 5_199_910, 5_199_970])
    assert panel.values.tolist() == [[1, 2, 3, 4]]
    write("b.tif", panel)
    assert load("b.tif")[1]["transform"] == UTM @ Affine.translation(2, 1)


@pytest.mark.parametrize(
    ("name", "other", "message"),
    [
        ("20210302.tif", {"crs": "EPSG:32633"}, "not on the same grid"),
        ("20210302.tif", {"transform": UTM @ Affine.translation(0.5, 0)}, "not on the same grid"),
        ("20210302.tif", {"units": "K"}, "differ in their units"),
        ("20210301b.tif", {}, "have the same time"),
        ("other.tif", {}, "`date_format`"),
    ],
)
def test_files_that_do_not_fit_together(name, other, message):
    save("20210301.tif", COUNTS[0]), save(name, COUNTS[1], **other)
    with pytest.raises(ValueError, match=message):
        read("*.tif")


def test_a_damaged_file():
    Path("b.tif").write_bytes(Path(save("a.tif", COUNTS)).read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"b\.tif is a damaged TIFF"):
        read("b.tif")


def test_images_count_only_where_there_are_no_other_data(put):
    save("d/20210301.tif", COUNTS[0]), save("d/filled/20210302.tif", COUNTS[1])
    assert len(read("d").times) == 1
    put({"d/rain.csv": "date,x,y,v\n2020-01-01,1,2,3\n"})
    assert read("d").values.tolist() == [[3]]
    put({"d/rain.csv": "file,mean\na,3\n"})
    with pytest.raises(ValueError, match=r"name them: '\*\.tif'"):
        read("d")


@pytest.mark.parametrize(
    ("start", "command"),
    [(b"GRIB", "cdo -f nc4 .* 'a b.x' 'a b.nc'$"), (b"\x0e\x03\x13\x01", "gdalmdimtranslate 'a b")],
)
def test_other_formats_get_a_command(start, command, put):
    put({"a b.x": start + bytes(20)})
    with pytest.raises(ValueError, match=command):
        read("a b.x")


def test_without_the_packages(monkeypatch):
    monkeypatch.setattr(geotiff, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match="pip install rasterio"):
        read(save("a.tif", COUNTS))


@pytest.mark.parametrize("seed", range(12))
def test_an_image_is_read_back_and_written_as_it_came(seed):
    random = numpy.random.default_rng(seed)
    crs, transform = [
        ("EPSG:32632", UTM),
        ("EPSG:4326", Affine(0.05, 0, -179.9, 0, -0.04, 61.3)),
        ("EPSG:2263", Affine(100, 0, 1e6, 0, 100, 2e5)),  # in feet, with south up
        ("+proj=sinu +R=6371007.181", Affine(926.625433, 0, 0, 0, -926.625433, 5559752.598)),
        ("EPSG:3035", UTM @ Affine.rotation(20)),
        (None, Affine(2, 0, 0, 0, -2, 10)),
    ][seed % 6]
    dtype, nodata = [("int16", -3000), ("uint8", 255), ("float32", numpy.nan), ("float64", -9999)][
        seed % 4
    ]
    scale, offset = random.choice([1, 0.02]), random.choice([0, 273.15])
    stored = random.uniform(1, 200, (4, *random.integers(2, 7, 2))).astype(dtype)
    gaps = random.random(stored.shape) < [[[0]], [[0.3]], [[0.3]], [[0.3]]]
    gaps[:, 0, 0] = True
    truth = numpy.where(gaps, numpy.nan, stored.astype(float) * scale + offset)
    stored[gaps], shared = nodata, (crs, transform, nodata)
    if seed % 5 < 2:
        dates = list(DAYS.strftime("%Y-%m-%d"))
        save("d/all.tif", stored, *shared, scales=scale, offsets=offset, descriptions=dates)
    for day, image in zip(DAYS, stored, strict=True) if seed % 5 >= 2 else ():
        save(f"d/A{day:%Y%j}.h18v04.tif", image, *shared, scales=scale, offsets=offset)

    panel = read(shutil.make_archive("d", "zip", "d") if seed % 3 == 0 else "d")
    assert_allclose(panel.to_xarray().value, truth, 1e-12)
    write("out.tif", panel), write("out_{date}.tif", panel)
    (values, profile), original = load("out.tif"), load(next(Path("d").iterdir()))[1]
    assert_allclose(values, truth, 1e-7)
    for name in ("crs", "transform", "width", "height", "scale", "nodata"):
        assert str(profile[name]) == str(original[name])
    assert_allclose(load("out_sd.tif")[0], truth, 1e-6)
    for again in (read("out.tif"), read("out_2021*.tif", value="filled")):
        assert list(again.times) == list(DAYS)
        assert_allclose(again.values, panel.values, 1e-7)


def test_an_estimate_is_never_taken_for_nodata():
    panel = read(save("a.tif", COUNTS, nodata=0))
    panel.values[0, 0] = 0
    write("b.tif", panel)
    assert load("b.tif")[0][0, 0, 0] == 0


def test_the_statistics_of_an_older_image_go_with_it(put):
    put({"b.tif.aux.xml": "<PAMDataset/>"})
    write("b.tif", read(save("a.tif", COUNTS)))
    assert not Path("b.tif.aux.xml").exists()


def test_other_grids_are_written_with_north_up():
    axes = {
        "time": DAYS,
        "lon": numpy.float32(170 + 0.1 * numpy.arange(5)),
        "lat": 1.0 * numpy.arange(6),
    }
    panel = Panel.from_xarray(xarray.DataArray(COUNTS, axes))
    for each in (panel, Panel.from_pandas(panel.to_pandas())):
        write("a.tif", each)
        values, profile = load("a.tif")
        assert_array_equal(values, COUNTS.transpose(0, 2, 1)[:, ::-1])
        assert_allclose(profile["transform"][:6], [0.1, 0, 169.95, 0, -1, 5.5], atol=1e-4)
        assert profile["crs"] == "EPSG:4326"


@pytest.mark.parametrize("with_degrees", [False, True])
def test_a_projection_in_kilometres(with_degrees):
    x, y = 500.0 + numpy.arange(6), 5200.0 - numpy.arange(5)
    axes = {"time": DAYS, "y": ("y", y, {"units": "km"}), "x": ("x", x, {"units": "km"})}
    axes["crs"] = (), 0, pyproj.CRS(32632).to_cf()
    if with_degrees:
        lon, lat = pyproj.Proj(32632)(*numpy.meshgrid(1000 * x, 1000 * y), inverse=True)
        axes |= {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    data = xarray.DataArray(COUNTS, axes, ["time", "y", "x"], attrs={"grid_mapping": "crs"})
    write("a.tif", Panel.from_xarray(data))
    profile = load("a.tif")[1]
    assert profile["crs"] == "EPSG:32632"
    assert profile["transform"] == Affine(1000, 0, 499_500, 0, -1000, 5_200_500)


def test_an_uneven_grid_is_refused():
    axes = {"time": DAYS, "lat": [0, 1, 2, 4.5, 9], "lon": numpy.arange(6.0)}
    with pytest.raises(ValueError, match="at even steps"):
        write("a.tif", Panel.from_xarray(xarray.DataArray(COUNTS, axes)))
    assert not list(Path().iterdir())


def test_the_command_fills_and_forecasts_images(capsys):
    rows, columns = numpy.indices((7, 8))
    days = pandas.date_range("2021-03-01", periods=6)
    truth = 290 + numpy.sin(rows / 4 + columns / 5 + numpy.arange(6)[:, None, None] / 6)
    counts = (truth / 0.02).round().astype("uint16")
    counts[2, 3:5, 3:5] = 0
    save("in_sd.tif", counts, nodata=0, scales=0.02, descriptions=list(days.strftime("%F")))

    assert main(["fill", "in_sd.tif", "--out", "in.tif"]) == 1
    assert "in_sd.tif: it is an input" in capsys.readouterr().err
    assert main(["fill", "dataset:rain", "--out", "rain.tif"]) == 1
    assert "Make a map with --grid" in capsys.readouterr().err

    assert main(["fill", "in_sd.tif", "--out", "out.tif"]) == 0
    filled, lower, upper = (load(f"out{name}.tif")[0] for name in ("", "_lower", "_upper"))
    assert_allclose(filled, truth, atol=0.1)
    assert lower[2, 3, 3] < filled[2, 3, 3] < upper[2, 3, 3]
    assert load("out.tif")[1]["nodata"] == 0
    assert main(["forecast", "in_sd.tif", "--steps", "1", "--out", "next_{date}.tif"]) == 0
    assert load("next_2021-03-07.tif")[1]["bands"] == ("mean", "sd", "lower", "upper")
