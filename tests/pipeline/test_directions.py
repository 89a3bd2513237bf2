"""Directions are filled round the circle."""

from dataclasses import replace

import numpy
import pytest
from numpy.testing import assert_allclose

from tests import weather
from tests.networks import fill
from torch_stgp import evaluation, pipeline

FIELD = weather.panel(200, 10)
WHOLE = replace(FIELD, values=(30 * FIELD.values) % 360, name="wind_direction")
GAPPY, HIDDEN = weather.with_gaps(WHOLE, 0.2)


def apart(one, other):
    return abs((one - other + 180) % 360 - 180)


@pytest.fixture(scope="module")
def filled():
    return fill(GAPPY, quantiles=[0.25])


def test_north_is_no_edge(filled):
    fields, truth = filled.fields, WHOLE.values
    unrolled = fill(replace(GAPPY, values=(GAPPY.values + 180) % 360 - 180), transform="none")
    errors = [apart(each.fields["mean"], truth)[HIDDEN].mean() for each in (filled, unrolled)]
    assert errors[0] < 1.06 * errors[1]
    inside = (truth - fields["lower"]) % 360 <= (fields["upper"] - fields["lower"]) % 360
    assert 0.91 < inside[HIDDEN].mean() < 0.99
    assert all(numpy.nanmin(each) >= 0 and numpy.nanmax(each) <= 360 for each in fields.values())


def test_the_data_s_own_range_is_kept_and_any_name_can_be_declared(filled):
    signed = replace(GAPPY, values=(GAPPY.values + 180) % 360 - 180, name="phase")
    mean = fill(signed, transform="angle").fields["mean"]
    assert -180 <= mean.min() < 0
    assert apart(mean, filled.fields["mean"]).max() < 0.01


def test_every_job_takes_a_saved_one(filled, tmp_path):
    filled.model.save(tmp_path / "wind.pt")
    options = {"model": tmp_path / "wind.pt", "progress": False}
    assert_allclose(pipeline.fill(GAPPY, **options).fields["lower"], filled.fields["lower"])
    assert apart(pipeline.forecast(GAPPY, 30, **options).fields["mean"][-1], 0).max() < 25
    values = WHOLE.values.copy()
    values[50, 3] = (values[50, 3] + 150) % 360
    assert pipeline.check(replace(WHOLE, values=values), **options).station[0] == "3"
    result = evaluation.evaluate(WHOLE, evaluation.Holdout(steps=1, origins=5), **options)
    assert result.scores.rmse.max() < 60


def test_beside_another_quantity():
    found = fill({"wind_direction": GAPPY, "pressure": replace(FIELD, values=FIELD.values + 5)})
    assert apart(found["wind_direction"].fields["mean"], WHOLE.values)[HIDDEN].mean() < 4


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: fill(replace(GAPPY, values=2 * GAPPY.values), transform="angle"), "-180 to 360"),
        (lambda: fill(GAPPY, bounds=(0, 360)), "no `bounds`"),
        (lambda: pipeline.PanelModel.fit(GAPPY, transform="angle"), "two models"),
    ],
)
def test_bad_input(job, message):
    with pytest.raises(ValueError, match=message):
        job()
