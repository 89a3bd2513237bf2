"""What the commands print, for a newcomer and with --verbose."""

import re
from pathlib import Path

import numpy
import pandas
import pytest

import torch_stgp
from torch_stgp import data
from torch_stgp.support.figures import figure

JARGON = re.compile(r"Monte Carlo|lengthscale|residual|back end|nugget|\de[+-]\d")


def test_the_sample_is_one_panel_in_three_forms_and_says_that_it_is_made_up(stgp):
    for _ in range(2):  # it may replace itself
        assert "made up" in stgp("sample --out new/folder").out
    long = data.read("new/folder/rain.csv")
    wide = data.read("new/folder/wide.csv", stations="new/folder/stations.csv")
    named = data.read("dataset:rain")
    for other in (wide, named):
        numpy.testing.assert_array_equal(long.values, other.values)
        numpy.testing.assert_array_equal(long.coordinates, other.coordinates)
    assert all(station.startswith("made-up") for station in long.stations)
    assert "made up" in named.notes[0]
    assert "made-up" in data.read("new/folder/images.nc").origin.attributes["long_name"]
    assert data.read("dataset:rain", start=2020).values.shape == (12, 40)


def test_a_fill_on_images_is_brief_but_hides_no_approximation(stgp):
    stgp("sample --out sample")
    brief = stgp("fill sample/images.nc --end 2020-06-02 --basis lattice --out filled.nc")
    assert len(brief.out.splitlines()) <= 8
    assert not JARGON.search(brief.out)
    for words in ("Read ", "Learnt ", "by simulation", "hidden as a test", "gaps filled"):
        assert words in brief.out
    assert all(line.endswith((" ...", "on disk.")) for line in brief.err.splitlines())
    assert "\r" not in brief.err
    full = stgp("fill sample/images.nc --end 2020-06-02 --basis lattice --out filled.nc --verbose")
    assert all(words in full.out for words in ("Monte Carlo error", "lengthscale", "pooling"))


def test_the_command_line_overrides_how_much_a_config_prints(stgp):
    stgp("fit rain.csv --out model.pt")
    Path("quiet.yaml").write_text("quiet: true\nmodel: model.pt\nout: a.csv\n")
    Path("verbose.yaml").write_text("verbose: true\nmodel: model.pt\nout: a.csv\n")
    assert stgp("fill rain.csv --config quiet.yaml").out == ""
    assert "In detail" in stgp("fill rain.csv --config quiet.yaml --verbose").out
    assert "Loaded a simple model" in stgp("fill rain.csv --config verbose.yaml").out
    assert stgp("fill rain.csv --config verbose.yaml --quiet").out == ""


@pytest.mark.parametrize(
    ("times", "step", "stations", "flags", "model"),
    [
        (36, "h", 3, "", "a simple model .*, with a yearly cycle."),
        (49, "h", 3, "", "a simple model .*, with a daily cycle and a yearly cycle."),
        (10, "D", 3, "", "a simple model .*, with a yearly cycle."),
        (40, "h", 40, "", "a model .*, with no cycle."),
        (49, "h", 40, "", "a model .*, with a daily cycle."),
        (49, "D", 40, "--period 7", "a model .*, with a cycle of 7 days."),
    ],
)
def test_the_cycles_are_those_of_the_manual(times, step, stations, flags, model, stgp):
    write_noise(pandas.date_range("2020", periods=times, freq=step), stations)
    assert re.search(f"Learnt {model}", stgp(f"fit noise.csv --out model.pt {flags}").out)


@pytest.mark.parametrize(("days", "simple"), [([1, 3], False), ([2, 3], True)])
def test_times_are_uneven_unless_all_steps_are_multiples_of_the_shortest(days, simple, stgp):
    write_noise(pandas.Timestamp("2020") + pandas.to_timedelta(numpy.cumsum(days * 20), "D"), 40)
    assert ("the times are uneven" in stgp("fit noise.csv --out model.pt").out) == simple


def write_noise(times, stations):
    random = numpy.random.default_rng(0)
    places = pandas.DataFrame(random.random((stations, 2)), columns=["lon", "lat"])
    rows = pandas.DataFrame({"time": times}).merge(places, how="cross")
    rows.assign(value=random.normal(size=len(rows))).to_csv("noise.csv", index=False)


def test_the_version_is_later_than_every_recorded_release(stgp):
    assert stgp("--version").out == f"stgp {torch_stgp.__version__}\n"
    released = list((Path(__file__).parents[1] / "released").glob("version*"))
    assert released
    assert tuple(map(int, torch_stgp.__version__.split(".")[:2])) > (0, len(released))


@pytest.mark.parametrize(
    ("number", "text"),
    [
        (39786.2, "39,790"),
        (-1234.4, "-1,234"),
        (0.012346, "0.01235"),
        (12.0, "12"),
        (2e30, "2e+30"),
    ],
)
def test_figures(number, text):
    assert figure(number) == text
