"""Codes for "missing" are found whatever else is wrong, and real values are left alone."""

import numpy
import pandas
import pytest

from torch_stgp.data import Panel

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
