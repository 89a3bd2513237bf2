"""Implausible readings, and readings with known errors."""

from dataclasses import replace

import numpy
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from tests import rain
from tests.pictures import images
from torch_stgp import pipeline
from torch_stgp.cli import main
from torch_stgp.data import Panel, read


@pytest.fixture(scope="module")
def smooth():
    """Twenty stations with a common weather, and a model of them."""
    random = numpy.random.default_rng(0)
    points, days = random.uniform(0, 2, (20, 2)), pandas.date_range("2020", periods=90)
    weather = random.normal(size=(90, 3)).cumsum(0) @ numpy.c_[numpy.ones(20), points].T
    values = 50 + weather + 0.3 * random.normal(size=weather.shape)
    values[random.random(values.shape) < 0.03] = numpy.nan
    panel = Panel(stations=range(20), coordinates=points, times=days, values=values)
    return panel, pipeline.fit(panel, transform="none", progress=False)


def cells(panel, found):
    return list(zip(panel.times.get_indexer(found.time), found.station.astype(int), strict=True))


def test_one_wild_value_neither_hides_another_nor_condemns_its_neighbours(smooth):
    panel, _ = smooth
    near = numpy.linalg.norm(panel.coordinates - panel.coordinates[3], axis=1).argsort()[1]
    planted, values = {(40, 3): 5000, (40, near): -12, (41, 3): 7, (42, 3): 5}, panel.values.copy()
    for cell, error in planted.items():
        values[cell] += error
    found = pipeline.check(replace(panel, values=values), progress=False)
    assert cells(panel, found) == list(planted)
    assert_allclose(found.expected, [panel.values[cell] for cell in planted], atol=1.2)
    assert ((found.lower < found.expected) & (found.expected < found.upper)).all()


def test_clean_readings_have_gaussian_scores(smooth):
    found = pipeline.check(smooth[0], model=smooth[1], threshold=0, progress=False)
    assert len(found) == (~numpy.isnan(smooth[0].values)).sum()
    assert (found.score.std(), found.score.abs().max() < 4) == (pytest.approx(1, abs=0.1), True)


def test_a_reading_past_a_bound_and_one_with_a_large_known_error(smooth):
    (panel, model), errors = smooth, numpy.full(smooth[0].values.shape, 0.1)
    values, errors[20, 5] = panel.values.copy(), 8.0
    values[10, 2], values[20, 5] = -30, values[20, 5] + 10
    given = {"model": model, "bounds": (0, None), "progress": False}
    assert cells(panel, pipeline.check(replace(panel, values=values), **given)) == [
        (10, 2),
        (20, 5),
    ]
    assert cells(panel, pipeline.check(replace(panel, values=values, errors=errors), **given)) == [
        (10, 2)
    ]


@pytest.fixture(scope="module")
def pictured():
    truth, hidden = images(3)
    return truth, hidden, pipeline.fit(truth.where(~hidden), basis="lattice", progress=False)


def test_on_a_lattice(pictured):
    truth, hidden, model = pictured
    seen, cell = truth.where(~hidden), tuple(numpy.argwhere(~hidden)[700])
    seen[cell] += 3
    worst = pipeline.check(seen, model=model, progress=False).iloc[0]
    assert worst.observed == seen.values[cell]
    assert worst.expected == pytest.approx(truth.values[cell], abs=0.3)


@pytest.mark.filterwarnings("ignore::torch_stgp.pipeline.ValidationWarning")  # if it is not told
def test_known_errors_on_a_lattice(pictured):
    truth, hidden, model = pictured
    errors = 1.0 * (numpy.random.default_rng(0).random(truth.shape) < 0.2)
    noisy = truth.where(~hidden) + errors * numpy.random.default_rng(1).normal(size=truth.shape)
    data = xarray.Dataset({"warmth": noisy, "sd": (truth.dims, errors)})
    told, untold = (
        abs(pipeline.fill(each, model=model, progress=False).to_xarray()["mean"] - truth)
        .where(errors > 0)
        .mean()
        for each in (Panel.from_xarray(data, error="sd"), Panel.from_xarray(noisy))
    )
    assert told < 0.4 * untold


@pytest.mark.parametrize("transform", ["none", "sqrt"])
@pytest.mark.slow
def test_known_errors_are_not_learnt_as_noise(transform, smooth):
    panel, random = smooth[0], numpy.random.default_rng(1)
    errors = numpy.where(random.random(panel.values.shape) < 0.3, 4.0, 0.05)
    hidden = (random.random(errors.shape) < 0.1) & ~numpy.isnan(panel.values)
    values = numpy.where(
        hidden, numpy.nan, panel.values + errors * random.normal(size=errors.shape)
    )
    fields = pipeline.fill(
        replace(panel, values=values, errors=errors), transform=transform, progress=False
    ).fields
    misses = (fields["mean"] - panel.values)[hidden]
    assert misses.std() < 0.45
    assert (misses / fields["sd"][hidden]).std() == pytest.approx(1, abs=0.25)


def test_errors_are_read_beside_the_values(tmp_path):
    frame = rain.long().assign(sd=numpy.arange(120.0)).drop(range(8, 12))
    frame.loc[0, "sd"] = numpy.nan
    frame.sample(frac=1, random_state=0).to_csv(tmp_path / "rain.csv", index=False)
    panel = read(tmp_path / "rain.csv", error="sd", end="2001-04")
    assert_array_equal(panel.errors[:, 2], [2, 6, numpy.nan, 14])
    assert (panel.errors[0, 0], "1 values have no sd" in panel.notes[-1]) == (5.5, True)
    for table, options, message in [
        (frame.assign(sd=-1.0), {}, "sd is -1 for station 007"),
        (frame.assign(sd=numpy.nan), {}, "In sd, which `error` names: .* every one is missing"),
        (frame, {"value": "sd"}, "no column 'sd'"),
        (rain.wide().assign(sd=1.0), {"stations": rain.STATIONS}, "needs a long table"),
    ]:
        with pytest.raises(ValueError, match=message):
            Panel.from_pandas(table, error="sd", **options)


def test_the_command(tmp_path, capsys):
    frame = rain.long().assign(sd=1.0)
    frame.loc[50, "rain"] += 40
    frame.to_csv(path := tmp_path / "rain.csv", index=False)
    assert main(["check", str(path), "--error", "sd", "--out", str(tmp_path / "bad.csv")]) == 0
    found = pandas.read_csv(tmp_path / "bad.csv", dtype={"station": str})
    assert found[["time", "station"]].values.tolist() == [["2002-01-01", "0815"]]
    assert "2002-01-01    0815" in capsys.readouterr().out
