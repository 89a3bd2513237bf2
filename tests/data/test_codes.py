"""Codes for "missing" are found whatever else is wrong, and real values are left alone."""

from dataclasses import replace

import numpy
import pandas
import pytest

from tests.data.netcdf.grids import GRID, store
from torch_stgp.data import Panel, read

RANDOM = numpy.random.default_rng(0)
SMOG = RANDOM.lognormal(3, 0.8, 3000).round()


def panel_of(*values, **options):
    values = numpy.hstack(values)
    frame = pandas.DataFrame({"t": range(len(values)), "x": 0, "y": 0, "v": values})
    return Panel.from_pandas(frame, **options)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([12, -999, 30, -999, -998, 41, -999, 8], [-999, -998]),
        ([SMOG, [-999] * 500, -1500, -0.3], [-999]),
        ([SMOG, [999] * 60, 1800], [999]),
        ([SMOG, 9999, 12_000], [9999]),
        ([SMOG, -99, -2], [-99]),
        ([SMOG / 20, [-777] * 1500], [-777]),
        ([1000 + SMOG / 20, [0] * 5], [0]),
        ([SMOG, numpy.float32(-3.4028235e38)], [-3.4028235e38]),
    ],
)
def test_codes(values, codes):
    with pytest.raises(ValueError, match="likely a code") as refusal:
        panel_of(*values)
    advised = eval(str(refusal.value).split("`missing=")[1].split("`")[0])
    assert numpy.ravel(advised).tolist() == codes
    coded = numpy.isclose(numpy.hstack(values)[:, None], codes).any(1)
    assert (numpy.isnan(panel_of(*values, missing=advised).values[:, 0]) == coded).all()
    assert not numpy.isnan(panel_of(*values, keep=advised).values).any()


@pytest.mark.parametrize(
    "values",
    [
        (RANDOM.gamma(0.3, 25, 20_000) * (RANDOM.random(20_000) < 0.3)).round(1),
        RANDOM.normal(90, 9, 3000).round().clip(0, 99),
        RANDOM.normal(20, 70, 3000).round(),
        RANDOM.normal(1005, 8, 3000).round(1),
        RANDOM.random(3000) < 0.1,
        [0, 0, 0, 0, 9.0, 9.1, 9.2, 9.3],
        SMOG.clip(0, 99),
    ],
    ids=["rain", "humidity", "tenths", "pressure", "binary", "showers", "capped"],
)
def test_real_values(values):
    assert not panel_of(numpy.asarray(values, float)).notes


def test_what_is_only_odd_gets_a_note():
    assert "`missing=50000`" in panel_of(SMOG, 50_000).notes[0]
    assert (
        "far more often" in panel_of(RANDOM.normal(1005, 8, 3000).round(1), [999.9] * 900).notes[0]
    )


KELVIN = RANDOM.uniform(264, 291, 90)


def test_a_lone_value():
    with pytest.raises(ValueError, match="`missing=0`"):
        panel_of(KELVIN, 0)
    assert not panel_of(KELVIN, 0, keep=0).notes
    assert "`missing=[150.5, 655.35]`" in panel_of(KELVIN, 150.5, 655.35).notes[0]
    assert "`missing=-1`" in panel_of([0] * 30, SMOG[:40], -1, -1).notes[0]
    assert not panel_of(KELVIN, 240, 330).notes


def test_a_column_of_one_code():
    with pytest.raises(ValueError, match="nothing else"):
        panel_of([99.0] * 5)
    assert panel_of([99.0] * 5, keep=99).values.max() == 99


def named(name, *values, **options):
    values = numpy.hstack(values)
    frame = pandas.DataFrame({"t": range(len(values)), "x": 0, "y": 0, name: values})
    return Panel.from_pandas(frame, **options)


@pytest.mark.parametrize(
    ("name", "values", "code"),
    [
        ("wind direction (degrees)", RANDOM.uniform(0, 360, 50), 888),
        ("relative_humidity (%)", RANDOM.uniform(5, 103, 50), 255),
        ("rainfall", SMOG[:50], -1),
        ("windSpeed", SMOG[:50], -2),
        ("NDVI", RANDOM.uniform(-0.2, 0.9, 50), -3),
    ],
)
def test_what_a_quantity_cannot_be(name, values, code):
    with pytest.raises(ValueError, match=f"cannot be.*`missing={code}`"):
        named(name, values, code)
    assert numpy.isnan(named(name, values, code, missing=code).values[-1, 0])
    assert not named(name, values, code, keep=code).notes


def test_limits_that_do_not_apply():
    assert not named("rain anomaly", SMOG[:50], -1).notes
    assert not named("rain", SMOG[:50], -1e-9).notes
    assert not named("spread (K)", SMOG[:50] / 10, 0).notes
    assert not named("NDVI", 100 * SMOG[:50]).notes
    assert "such as -4.5" in named("rain", SMOG[:50], -4.5, -3.5).notes[0]


@pytest.mark.parametrize(("bits", "kind"), [(0x7FF0_0000_0000_07A2, "8"), (0x7F80_07A2, "4")])
def test_a_signalling_nan_is_a_gap(bits, kind, put):
    values = numpy.arange(24, dtype=f"f{kind}")
    values.view(f"u{kind}")[-1] = bits
    from_file = read(store("a.nc", GRID, v=("time lat lon", values.reshape(6, 2, 2), {})))
    for panel in (from_file, replace(from_file, values=values.reshape(6, 4)), panel_of(values)):
        assert (numpy.nanmin(panel.values), numpy.nanmax(panel.values)) == (0, 22)
        assert panel.values.view("u8").ravel()[-1] >> 51 & 1  # the bit that makes it quiet
