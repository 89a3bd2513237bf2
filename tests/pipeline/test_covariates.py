"""What is known wherever an estimate is wanted."""

import numpy
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose

from tests import pictures, weather
from tests.networks import fill
from torch_stgp import evaluation, pipeline

DAYS, STATIONS, AHEAD = 200, 20, 4


def made_up():
    """A long table. The value takes 2 of `model`, 3 on holidays and 4 in towns, and no `dice`."""
    random = numpy.random.default_rng(1)
    table = weather.panel(DAYS + AHEAD, STATIONS + 4).to_pandas()
    table.columns = ["time", "station", "x", "y", "value"]
    day, station = table.time.factorize()[0], table.station.astype(int)
    table["model"], table["dice"] = random.normal(size=(2, len(table)))
    table["holiday"] = (random.random(day.max() + 1) < 0.15).astype(int)[day]
    table["land"] = numpy.array(["field", "town", "wood"])[station % 3]
    table["value"] += 2 * table.model + 3 * table.holiday + 4 * (table.land == "town")
    return table, day >= DAYS, station >= STATIONS, random.random(len(table)) < 0.15


WHOLE, LATER, ELSEWHERE, HIDDEN = made_up()
GIVEN = WHOLE.assign(value=WHOLE.value.mask(HIDDEN | LATER))[~ELSEWHERE]
RECORD, NAMES = GIVEN[~LATER[~ELSEWHERE]], ["model", "holiday", "land", "dice"]
PLAIN = RECORD.drop(columns=NAMES)


def scores(estimates):
    both = estimates[estimates.observed.isna()].merge(WHOLE, on=["time", "station"])
    assert len(both) == estimates.observed.isna().sum()
    return (both["mean"] - both.value).pow(2).mean() ** 0.5, both.value.between(
        both.lower, both.upper
    ).mean()


@pytest.fixture(scope="module")
def model():
    return pipeline.fit(RECORD, covariates=NAMES, progress=False)


def test_each_is_weighed_and_named(model):
    found = {(t.name, t.of_class): t.coefficient for t in model.encoding.effects.terms}
    expected = {("model", None): 2, ("holiday", None): 3, ("land", 1): 4, ("land", 2): 0}
    assert found == pytest.approx(expected, abs=0.3)
    filled = fill(RECORD, model=model)
    assert "The covariate model accounts for" in filled.attrs["comment"]
    assert "dice added nothing clear" in filled.attrs["comment"]
    assert scores(filled)[0] < 0.3 * scores(fill(PLAIN))[0]
    assert 0.92 < scores(filled)[1] < 0.98


def test_a_class_may_be_spelt_in_several_ways(model):
    mixed = RECORD.assign(land=RECORD.land.where(RECORD.index % 7 > 0, RECORD.land.str.upper()))
    assert_allclose(fill(mixed, covariates=NAMES)["mean"], fill(RECORD, model=model)["mean"])
    assert_allclose(fill(mixed, model=model)["mean"], fill(RECORD, model=model)["mean"])


def test_a_bad_cell_in_a_file_of_covariates_is_named(tmp_path):
    days = RECORD[["time", "holiday"]].drop_duplicates().astype(str)
    days.iloc[3, 1] = "about 1"
    days.to_csv(path := tmp_path / "days.csv", index=False)
    with pytest.raises(ValueError, match="line 5: 'about 1' in column 'holiday' is not a number"):
        fill(PLAIN, covariates=f"{path}:holiday")


def test_a_useless_one_changes_nothing():
    assert_allclose(
        fill(PLAIN.assign(dice=RECORD.dice), covariates="dice").upper, fill(PLAIN).upper
    )


def test_at_other_places_and_in_forecasts(model, tmp_path):
    model.save(path := tmp_path / "model.pt")
    error, coverage = scores(fill(RECORD, model=path, at=WHOLE[ELSEWHERE].drop(columns="value")))
    assert error < 0.8
    assert coverage > 0.88
    ahead = pipeline.forecast(GIVEN, AHEAD, model=path, progress=False)
    assert set(ahead.time) == set(WHOLE.time[LATER])
    assert scores(ahead)[0] < 1.5


def test_one_that_is_missing_where_it_is_needed(model):
    places = WHOLE[ELSEWHERE][["station", "x", "y"]].drop_duplicates()
    holed = RECORD.assign(model=RECORD.model.mask(RECORD.index == 50))
    for job, message in [
        (lambda: fill(RECORD, model=model, at=places), "is missing .* for those places too"),
        (lambda: fill(RECORD, model=model, grid=1.0), "is missing .* on a grid in a file"),
        (lambda: pipeline.forecast(RECORD, 1, model=model), "is missing .* for those times too"),
        (lambda: fill(holed, covariates=NAMES), "model is missing in 1 cell "),
        (lambda: fill(PLAIN, model=model), "which the data do not hold"),
        (lambda: fill(RECORD.replace("wood", "moor"), model=model), "a class that was not learnt"),
    ]:
        with pytest.raises(ValueError, match=message):
            job()


def test_a_map_takes_them_from_a_grid(tmp_path):
    lines = numpy.linspace(-0.5, 3.5, 41)
    hills = xarray.DataArray(
        numpy.sin(5 * lines)[:, None] + numpy.cos(4 * lines), {"y": lines, "x": lines}
    )
    hills.to_dataset(name="hills").to_netcdf(path := tmp_path / "hills.nc")
    table = (
        weather.panel(60, 30).to_pandas().set_axis(["time", "station", "x", "y", "value"], axis=1)
    )
    table["value"] += 5 * (numpy.sin(5 * table.y) + numpy.cos(4 * table.x))
    found = (
        fill(table, covariates=[str(path)], grid=0.25)
        .groupby(["x", "y"])["mean"]
        .mean()
        .reset_index()
    )
    assert (found["mean"] - 5 * (numpy.sin(5 * found.y) + numpy.cos(4 * found.x))).std() < 0.4


def test_a_land_map_under_clouds():
    truth, hidden = pictures.images(count=1, shape=(40, 40))
    land = truth[0].drop_vars("time").copy(data=numpy.random.default_rng(0).random((40, 40)) < 0.4)
    data = xarray.Dataset({"warmth": (truth + 3 * land).where(~hidden), "land": land.astype(int)})
    found = fill(data, covariates=["land"], basis="lattice")
    assert abs(found["mean"] - truth - 3 * land).values[hidden].mean() < 0.6


def test_they_are_never_hidden_and_judge_no_reading_wrongly(model):
    holdout = evaluation.Holdout(steps=2, origins=3)
    result = evaluation.evaluate(GIVEN, holdout, covariates=NAMES, progress=False)
    assert (result.scores.query("method == 'gp'").rmse < 1.5).all()
    wrong = RECORD.assign(value=RECORD.value.mask(RECORD.index == 50, WHOLE.value + 4))
    found = pipeline.check(wrong, model=model, threshold=5, progress=False)
    assert found[["time", "station"]].values.tolist() == [
        WHOLE.loc[50, ["time", "station"]].tolist()
    ]


def test_with_several_quantities_and_a_transform():
    table = RECORD.assign(amount=numpy.exp(RECORD.value / 3), guess=numpy.exp(RECORD.model))
    found = fill(table, quantities=["value", "amount"], covariates=["guess", "model"])
    assert "For amount: The covariate" in found.attrs["comment"]
    assert isinstance(found, pandas.DataFrame)
    assert set(found.quantity) == {"value", "amount"}


def test_in_a_column_of_names_each_quantity_has_its_own_and_shares_what_agrees():
    second = RECORD.assign(value=RECORD.value + 2 * (RECORD.dice - RECORD.model), model=RECORD.dice)
    table = pandas.concat([RECORD, second], keys=["a", "b"], names=["variable"]).reset_index(0)
    table = table.assign(holiday=table.holiday.mask(table.variable.eq("b") & table.value.isna()))
    model = pipeline.fit(
        table, quantities=["a", "b"], covariates=["model", "holiday"], progress=False
    )
    for member in model.members.values():
        found = {term.name: term.coefficient for term in member.encoding.effects.terms}
        assert found == pytest.approx({"model": 2, "holiday": 3}, abs=0.4)
    assert fill(table, model=model)["mean"].notna().all()
