import subprocess
import sys
from pathlib import Path

import numpy
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose

from tests import networks, weather
from tests.problems import public_data
from torch_stgp import load
from torch_stgp.cli.wording import with_flags

CONFIGS = Path(__file__).parents[2] / "configs"


def table(name):
    return pandas.read_csv(name, dtype={"station": str})


def test_fit_fill_and_forecast(stgp):
    said = stgp("fit rain.csv --out model.pt --transform sqrt --verbose").out
    assert "4 stations, 2001-01-01 to 2003-06-01 (30 times, step 1 month), 2.5% missing" in said
    assert all(unit in said for unit in (" km", "period 12 months", "numba"))
    assert tuple(
        stgp("fill wide.csv --stations stations.csv --transform sqrt --out wide.parquet --quiet")
    ) == ("", "")
    stgp("fill rain.csv --model model.pt --out long.csv")
    assert table("long.csv").station[:2].tolist() == ["007", "0420"]
    assert_allclose(table("long.csv").filled, pandas.read_parquet("wide.parquet").filled, 1e-12)

    stgp("fill rain.csv --model model.pt --at places.csv --out places_out.csv")
    assert table("places_out.csv").station[:2].tolist() == ["ford", "'=1+1"]
    stgp("forecast rain.csv --model model.pt --steps 3 --out ahead.nc --plot ahead.png")
    with xarray.open_dataset("ahead.nc") as ahead:
        assert ahead["mean"].shape == (3, 4)
        assert (ahead.lower < ahead["mean"]).all()
    assert Path("ahead.png").read_bytes().startswith(b"\x89PNG")
    with pytest.warns(UserWarning, match="transform 'sqrt'"):
        assert load("model.pt").noise > 0


def test_a_fill_prints_its_validation_and_warns_when_it_loses(stgp):
    panel = weather.panel(100, 16)
    panel.to_pandas().to_csv("weather.csv", index=False)
    assert "hidden as a test" in stgp("fit weather.csv --out model.pt").out
    said = stgp("fill weather.csv --model model.pt --out filled.csv")
    assert "The best simple baseline" in said.out
    assert "lost" not in said.out + said.err
    walks = panel.to_pandas().assign(value=panel.values.cumsum(0).cumsum(0).ravel())
    walks.to_csv("walks.csv", index=False)
    said = stgp("fill walks.csv --model model.pt --out filled.csv --quiet")
    assert said.err.count("lost to a simple baseline") == 1


def test_quantities_covariates_and_quantiles(stgp):
    tables = {name: each.to_pandas() for name, each in weather.instruments(120).items()}
    given = tables["dust"].drop(columns="value").assign(**{n: t.value for n, t in tables.items()})
    given.assign(dust=given.dust.where(given.index % 9 > 0)).to_csv("air.csv", index=False)
    assert "or several with --quantities" in stgp("fill air.csv --out a.csv", code=1).err
    both = "air.csv --quantities dust haze --covariates noise"
    said = stgp(f"fit {both} --out model.pt").out
    assert "With the help of haze" in said
    assert "covariate noise" in said
    stgp(f"fill {both} --model model.pt --quantiles 0.1 --out filled.csv --plot filled.png")
    filled = table("filled.csv")
    assert filled.quantity.unique().tolist() == ["dust", "haze"]
    assert ((filled.lower < filled["q0.1"]) & (filled["q0.1"] < filled["median"])).all()
    assert "For haze" not in stgp("fill air.csv --value dust --model model.pt --out one.csv").out
    said = stgp("fill air.csv --value dust --covariates land.tif --out a.csv", code=1).err
    assert "Nor is there such a file" in said


def test_bounds_and_elevations_get_notes(stgp):
    panel = weather.panel(40, 8, elevated=True)
    shares = panel.to_pandas().assign(value=(97 + 4 * panel.values).clip(0, 100).ravel())
    shares.loc[0, "value"], shares.loc[20:25, "value"] = 100.4, numpy.nan
    shares.rename(columns={"elevation": "asl"}).to_csv("shares.csv", index=False)
    said = stgp("fit shares.csv --bounds -inf 100 --elevation asl --out model.pt").out
    assert all(
        words in said for words in ("with elevations", "1 reading lies just above the bound")
    )
    said = stgp("fill shares.csv --elevation asl --model model.pt --at places.csv --out a.csv").out
    assert "2 of the 2 places to estimate at have no elevation" in said
    stgp("fill shares.csv --model model.pt --out a.csv")
    assert (table("a.csv").upper.max(), table("a.csv").filled.max()) == (100, 100.4)
    assert "Widen --bounds" in stgp("fit rain.csv --bounds 0 10 --out a.pt", code=1).err
    assert with_flags("`bounds=(None, None)`") == "--bounds none none"


def test_a_map_from_stations(stgp):
    stgp("fit rain.csv --out model.pt")
    for _ in range(2):  # the second run replaces the first one's plot
        stgp("fill rain.csv --model model.pt --grid 0.25 --out map.nc")
    stgp("fill rain.csv --model model.pt --at places.csv --out at.csv --plot at.png")
    with xarray.open_dataset("map.nc") as drawn:
        assert dict(drawn.sizes) == {"time": 30, "latitude": 12, "longitude": 11}
        ford = drawn["mean"].sel(longitude=-105, latitude=39)
        assert_allclose(ford, table("at.csv").query("station == 'ford'")["mean"], 1e-8)
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    stgp(
        "forecast rain.csv --model model.pt --steps 2 --grid 1 --region -106 -104 38 41 --out a.nc"
    )
    assert xarray.load_dataset("a.nc").sd.shape == (2, 4, 3)
    Path("photo.png").write_text("mine")
    assert "would replace photo.png" in stgp("fill rain.csv --grid 1 --out photo.nc", code=1).err


def test_every_command_takes_series_without_coordinates(stgp):
    panel, edges = networks.roads(days=60)
    wide = pandas.DataFrame(panel.values, panel.times.rename("time"), panel.stations)
    wide.mask(wide > 3).to_csv("series.csv")
    wide.drop(columns="n03").to_csv("fewer.csv")
    edges.to_csv("edges.csv", index=False)
    Path("nodes.csv").write_text("station,road\nn03,A1\n")
    for line in [
        "fit series.csv --out series.pt",
        "fill series.csv --model series.pt --out filled.nc --plot filled.png",
        "forecast filled.nc --value observed --model series.pt --steps 2 --out a.csv --plot a.png",
        "check series.csv --model series.pt",
        "evaluate series.csv --hold-steps 0 --out scores",
        "describe series.csv",
    ]:
        assert stgp(line)[0].count("no coordinates, so there can be no map") == 1, line
    assert list(table("a.csv"))[:3] == ["time", "station", "observed"]
    stgp("fill fewer.csv --graph edges.csv --at nodes.csv --out node.csv")
    assert numpy.corrcoef(table("node.csv")["mean"], wide.n03)[0, 1] > 0.8


def test_amounts_stay_amounts(stgp):
    days = numpy.array([0, 0, 8, 0, 0, 4, 0, 0, 6, 0])[:, None] * [1.1, 1, 1.2, 0.9, 1, 0.8]
    days[6, 4], days[2, 1], days[0, 0] = numpy.nan, numpy.nan, -0.1
    places = pandas.DataFrame({"lon": [0, 0.2, 0, 0.2, 0.1, 0.4], "lat": [0, 0, 0.1, 0.1, 0.05, 0]})
    rows = pandas.DataFrame({"date": pandas.date_range("2020", periods=10)}).merge(places, "cross")
    rows.assign(rain=days.ravel()).to_csv("days.csv", index=False)
    assert "just below the bound" in stgp("fill days.csv --transform sqrt --out a.csv").out
    assert table("a.csv").lower.min() == 0
    assert table("a.csv").query("time == '2020-01-07'")["median"].max() == 0


def test_evaluate_with_a_config(stgp):
    Path("run.yaml").write_text(
        "input: rain.csv\nhold_steps: 9\nregion: [-107, -103, 30, 45]\nout: a/report\n"
    )
    assert "kriged anomalies" in stgp("evaluate --config run.yaml --hold-steps 2 --origins 3").out
    assert len(list(Path("a/report").glob("*.png"))) == 4
    assert table("a/report/scores.csv").query("test == 'forecast'").cells.tolist() == [24] * 4
    assert table("a/report/leads.csv").lead.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "region"),
    [("ostia_monthly.nc", "276 281 -3 0"), ("A1B_north_america.nc", "-106 -100 38 42")],
)
@pytest.mark.slow
def test_real_grids(name, region, stgp):
    path = Path(pytest.importorskip("iris_sample_data").path, name)
    stgp(f"fit --region {region} --out model.pt", path)
    stgp(f"fill --region {region} --model model.pt --out filled.nc", path)
    stgp(
        f"forecast --region {region} --model model.pt --steps 2 --out ahead.csv --plot ahead.png",
        path,
    )
    with xarray.open_dataset("filled.nc") as filled:
        assert filled.filled.dims == ("time", "latitude", "longitude")
        assert filled.filled.equals(filled.observed)
        assert abs(table("ahead.csv")["mean"].mean() - filled.observed[-12:].mean()) < 5


def test_the_colorado_samples_long_and_wide(stgp):
    folder = public_data("samples")
    stgp("fill --out long.csv", folder / "rain_long.csv")
    stgp(
        "fill --out from_wide.csv",
        folder / "rain_wide.csv",
        "--stations",
        folder / "rain_stations.csv",
    )
    assert Path("long.csv").read_text() == Path("from_wide.csv").read_text()
    assert (table("long.csv").observed.count(), numpy.nansum(table("long.csv").observed)) == (
        379,
        11401,
    )


@pytest.mark.parametrize(
    ("line", "message", "code"),
    [
        ("fill absent.csv --out a.csv", "absent.csv: No such file", 1),
        ("fill rain.csv --out ./rain.csv", "it is an input", 1),
        ("fill wide.csv --stations stations.csv --out stations.csv", "it is an input", 1),
        ("fill rain.csv --out nowhere/a.csv", "does not exist", 1),
        ("fill rain.csv --out a.doc", "must end in", 1),
        ("fill rain.csv --out a.csv --model rain.csv", "not a torch_stgp model", 1),
        ("fill rain.csv --out a.csv --device tpu", "--device must be", 1),
        ("fill rain.csv --out a.csv --config rain.csv", "option: value", 1),
        ("forecast rain.csv --out a.csv --steps 0", "--steps must be", 1),
        ("forecast rain.csv --out a.csv --steps 2 --plot a.xyz", "must end in", 1),
        ("evaluate rain.csv --out wide.csv", "is a file", 1),
        ("fill wide.csv --out a.csv --grid 1", "pass --stations FILE", 1),
        ("fill wide.csv --out a.csv --region 0 1 0 1", "--region needs two coordinates", 1),
        ("fill wide.csv --out a.csv --graph rain.csv", "rain.csv is no graph", 1),
        ("fill rain.csv --out wide.csv --graph wide.csv", "wide.csv", 1),
        ("fill rain.csv --out a.csv --learn-last 1", "--learn-last must be", 1),
        ("fill rain.csv --out a.csv --timezone Mars/Base", "--timezone Mars/Base is not", 1),
        ("fill rain.csv --out a.nc --grid 0", "--grid must be a step above zero", 1),
        ("fill rain.csv --out a.nc --grid 1e-5", "Choose another step", 1),
        ("fill rain.csv --out a.nc --grid 1 --at places.csv", "Leave one out", 1),
        ("fill *.csv --out wide.csv", "it is an input", 1),
        ("fill rain.csv --out a.csv --sheet 1", "--sheet is not for text tables", 1),
        ("sample", "rain.csv exists and is not the sample", 1),
        ("sample --out rain.csv", "is a file, not a folder", 1),
        ("fill dataset:snow --out a.csv", "dataset:rain", 1),
        ("fill rain.csv --out a.csv --quiet --verbose", "not allowed with", 2),
        ("fill rain.csv", "needs --out", 2),
        ("fill rain.csv --out a.csv --transform cube", "invalid choice", 2),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(line, message, code, stgp):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (said,) = stgp(line, code=code).err.splitlines()
    assert message in said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("argument", "flag"),
    [
        ("`date_order='dmy'`", "--date-order dmy"),
        ("`decimal=','`", "--decimal ,"),
        ("`missing=-9999`", "--missing=-9999"),
        ("`missing='no data'`", "--missing='no data'"),
        ("`rain`", "`rain`"),
    ],
)
def test_arguments_become_flags(argument, flag):
    assert with_flags(f"Pass {argument}.") == f"Pass {flag}."


def test_a_failed_write_leaves_the_old_output(stgp, monkeypatch):
    def full(file, *_):
        file.write(b"time,")
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("old")
    before = set(Path().iterdir())
    monkeypatch.setattr("torch_stgp.data.output.write_text", full)
    assert "No space left" in stgp("fill rain.csv --out out.csv --quiet", code=1).err
    assert (Path("out.csv").read_text(), set(Path().iterdir())) == ("old", before)


@pytest.mark.parametrize("flags", [["--help"], ["--version"], ["fill", "--help"]])
def test_help_loads_nothing_heavy(flags):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torch_stgp", *flags],
        capture_output=True,
        text=True,
    )
    assert (run.returncode, "stgp" in run.stdout) == (0, True)
    assert not {line.split()[-1] for line in run.stderr.splitlines()} & {"torch", "numpy", "pandas"}


@pytest.mark.filterwarnings("ignore")
def test_training_from_yaml(stgp):
    pytest.importorskip("iris_sample_data")
    short = "train --data.options.region=[220,224,-1,1] --trainer.max_epochs"
    said = stgp("train --config", CONFIGS / "train.yaml", *short.split()[1:], 2)
    assert "test_rmse" in said.out
    assert "Training ..." in said.err
    assert "Epoch" not in said.out + said.err  # a bar, which a log cannot redraw
    (checkpoint,) = Path("outputs").rglob("last.ckpt")
    more = "--resume", checkpoint, "--trainer.callbacks+=TQDMProgressBar"
    assert (
        "Epoch" in stgp("train --config", CONFIGS / "train.yaml", *short.split()[1:], 3, *more).out
    )
    assert load(checkpoint).spatial_kernel.nu == 1.5
