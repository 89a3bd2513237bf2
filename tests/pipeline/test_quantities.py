"""Several quantities, each with the help of the others."""

import pickle
from dataclasses import replace

import numpy
import pandas
import pytest
import torch
import xarray
from numpy.testing import assert_allclose

from tests import pictures, weather
from tests.data.netcdf.test_writer import complaints
from tests.networks import fill, scores
from tests.oracle import Dense
from tests.problems import model, problem, random
from torch_stgp import evaluation, pipeline
from torch_stgp.data.netcdf.labels import joint_dataset
from torch_stgp.data.output import paths_of
from torch_stgp.data.places import Places
from torch_stgp.learning.marginals import Question, smoothed
from torch_stgp.model import prior_of

WHOLE = weather.instruments()
GAPS = {name: weather.with_gaps(each, 0.2, k) for k, (name, each) in enumerate(WHOLE.items())}
GAPPY = {name: panel for name, (panel, _) in GAPS.items()}
NAMES = list(WHOLE)


def error(estimates, name, cells=None):
    return scores(estimates, WHOLE[name].values, GAPS[name][1] if cells is None else cells)


def long(panels):
    tables = [
        each.to_pandas().set_axis(["time", "station", "x", "y", "value"], axis=1)
        for each in panels.values()
    ]
    return pandas.concat(tables, keys=list(panels), names=["what"]).reset_index(0).dropna()


@pytest.fixture(scope="module")
def filled():
    return fill(GAPPY)


def test_the_correction_is_the_joint_posterior_mean():
    """With one covariance for both up to factors, and a helper that has no gaps."""
    gp, (locations, times, values) = model(mean=None), problem(9, 4, missing=0.3)
    helper, between = random(9, 4, seed=5), numpy.array([[2.0, -0.9], [-0.9, 1.5]])
    with torch.no_grad():
        asked = Question(times.numpy(), values.numpy(), None, None, times.numpy())
        both = numpy.stack([values, helper])
        own, others = smoothed(prior_of(gp), locations, asked, both).means
        factor = Dense(gp, locations, times, helper).factor.numpy()
    found = own + between[0, 1] / between[1, 1] * (helper.numpy() - others)
    joint, seen = numpy.kron(between, factor @ factor.T), ~numpy.isnan(both).ravel()
    expected = joint[~seen][:, seen] @ numpy.linalg.solve(joint[seen][:, seen], both.ravel()[seen])
    assert_allclose(found[values.isnan()], expected, rtol=1e-8)


def test_related_ones_help_each_other_and_an_unrelated_one_is_as_alone(filled):
    again = fill(GAPPY, seed=1)  # the widths rest on few cells, so one seed's are partly chance
    for name in ("dust", "haze"):
        rmse, coverage = error(filled[name], name)
        assert rmse < 0.6 * error(fill(GAPPY[name]), name)[0]
        assert 0.91 < (coverage + error(again[name], name)[1]) / 2 < 0.98
    for field, alone in fill(GAPPY["noise"]).fields.items():
        assert_allclose(filled["noise"].fields[field], alone)
    assert filled.findings[0].startswith("With the help of haze, the error of dust")
    assert filled.findings[-1] == "No other quantity clearly helps with noise."


def test_columns_names_and_variables_give_the_same(filled):
    table, options = long(GAPPY), {"quantities": NAMES, "model": filled.model}
    wide = table.pivot(index=["time", "station", "x", "y"], columns="what", values="value")
    expected = filled.to_pandas().set_index(["quantity", "time", "station"])["mean"]
    for given in (table, wide.reset_index()):
        found = fill(given, **options).set_index(["quantity", "time", "station"])["mean"]
        assert_allclose(found[expected.index], expected, atol=1e-4)
    data = xarray.Dataset({n: each.to_xarray()[each.name] for n, each in GAPPY.items()})
    assert_allclose(fill(data, model=filled.model).haze_mean, filled["haze"].fields["mean"], 1e-5)
    found = fill(data.to_dataarray("species", name="value"), **options)
    assert_allclose(found.haze_mean, filled["haze"].fields["mean"], 1e-5)


def test_netcdf_output_follows_cf(filled, tmp_path):
    for places in ({}, {"grid": 0.5}):
        fill(GAPPY, model=filled.model, quantiles=[0.05], **places).write(tmp_path / "all.nc")
        assert complaints(tmp_path / "all.nc") == []


def test_any_names_give_variables_that_cf_allows(filled):
    for names, wanted in [
        (["PM2.5", "2 m Température"], ["PM2_5_mean", "value_2_m_Temperature_mean"]),
        (["气温", "降水"], ["value_1_mean", "value_2_mean"]),
    ]:
        layers = dict.fromkeys(names, (filled["dust"].fields, WHOLE["dust"].quantity))
        found = joint_dataset(WHOLE["dust"], WHOLE["dust"].times, layers)
        assert [name for name in found if name.endswith("mean")] == wanted


def test_no_quantity_s_images_replace_another_s():
    for names in (["PM 10", "PM.10"], ["CO", "Co"]):
        assert len({path.name.lower() for path in paths_of("map.tif", names).values()}) == 2
    assert paths_of("map.tif", ["PM2.5", "CO"])["PM2.5"].name == "map_PM2_5.tif"


def test_a_station_that_lacks_one_gets_it_from_the_other():
    panels = {"dust": GAPPY["dust"].select(stations=slice(3, None)), "haze": GAPPY["haze"]}
    found, lacking = (
        fill(panels)["dust"],
        Places(**WHOLE["dust"].columns(slice(3)), geographic=False),
    )
    order = pandas.Index(found.places.stations).get_indexer(lacking.stations)
    truth, alone = WHOLE["dust"].values[:, :3], fill(panels["dust"], at=lacking)
    helped = replace(found, fields={name: each[:, order] for name, each in found.fields.items()})
    assert scores(helped, truth)[0] < 0.7 * scores(alone, truth)[0]
    assert scores(helped, truth)[1] > 0.88


def test_a_saved_model_keeps_all(filled, tmp_path):
    filled.model.save(tmp_path / "all.pt")
    for twin in (tmp_path / "all.pt", pickle.loads(pickle.dumps(filled.model))):
        again = fill(GAPPY, model=twin)
        assert again.findings == filled.findings
        for name in NAMES:
            assert_allclose(again[name].fields["upper"], filled[name].fields["upper"])
    alone = fill({"dust": GAPPY["dust"]}, model=filled.model)["dust"]
    assert "which these data lack" in alone.notes[-1]
    assert error(alone, "dust")[1] > 0.9
    with pytest.raises(ValueError, match="knows nothing of smoke"):
        fill({"dust": GAPPY["dust"], "smoke": GAPPY["haze"]}, model=filled.model)


def test_forecasts_maps_and_checks(filled):
    options = {"model": filled.model, "progress": False}
    ahead = pipeline.forecast(GAPPY, 3, quantiles=[0.975], **options)
    assert_allclose(ahead["haze"].fields["q0.975"], ahead["haze"].fields["upper"], 1e-6)
    assert fill(GAPPY, grid=0.5, model=filled.model).to_xarray().dust_sd.ndim == 3
    values = WHOLE["haze"].values.copy()
    values[40, 2] += 400
    found = pipeline.check(GAPPY | {"haze": replace(WHOLE["haze"], values=values)}, **options)
    assert found.iloc[0][["quantity", "station"]].tolist() == ["haze", "2"]


def test_a_forecast_draws_on_the_instrument_that_kept_working(filled):
    """Its aim is the forecast that the lost readings would have given."""
    values = WHOLE["dust"].values.copy()
    values[-20:] = numpy.nan
    broken, options = replace(WHOLE["dust"], values=values), {"progress": False}
    whole, helped, alone = (
        pipeline.forecast(each, 1, model=filled.model, **options)["dust"].fields["mean"]
        for each in (WHOLE, WHOLE | {"dust": broken}, {"dust": broken})
    )
    assert abs(helped - whole).mean() < 0.5 * abs(alone - whole).mean()
    plain = pipeline.forecast({"dust": WHOLE["dust"]}, 1, model=filled.model, **options)
    assert_allclose(plain["dust"].fields["mean"], whole, atol=1e-8)


def test_evaluation_hides_other_gaps_in_each(tmp_path):
    both = {name: WHOLE[name] for name in ("dust", "haze")}
    result = evaluation.evaluate(both, evaluation.Holdout(steps=2, origins=3), progress=False)
    assert (result["dust"].masks["gaps"] != result["haze"].masks["gaps"]).any()
    assert (result["dust"].masks["stations"] == result["haze"].masks["stations"]).all()
    gaps = result.scores.query("test == 'gaps'").pivot(index="quantity", columns="method").rmse
    assert (gaps.gp < 0.6 * gaps["kriged anomalies"]).all()
    result.write(tmp_path)
    assert {"scores.csv", "coverage.csv", "dust", "haze"} == {p.name for p in tmp_path.iterdir()}


def test_series_without_coordinates():
    panels = {name: replace(GAPPY[name], coordinates=None) for name in ("dust", "haze")}
    assert error(fill(panels)["dust"], "dust")[0] < 0.6 * error(fill(panels["dust"]), "dust")[0]


def test_images_under_other_clouds():
    (truth, hidden), (other, clouds) = pictures.images(), pictures.images(seed=1)
    data = xarray.Dataset(
        {"a": truth.where(~hidden), "b": (0.2 * other - 3 * truth).where(~clouds)}
    )
    found, alone = fill(data, quantities=["a", "b"], basis="lattice"), fill(data.a, basis="lattice")
    errors = [abs(each - truth).values[hidden].mean() for each in (found.a_mean, alone["mean"])]
    assert errors[0] < 0.7 * errors[1]
    assert ((found.a_lower < truth) & (truth < found.a_upper)).values[hidden].mean() > 0.87


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (long(GAPPY), {"quantities": ["dust", "soot"]}, "names 'soot', which the data do not hold"),
        (long(GAPPY), {"quantities": ["dust"], "covariates": ["dust"]}, "among both"),
        ({"dust": GAPPY["dust"], "haze": 3}, {}, "a Panel for each"),
        (GAPPY | {"haze": replace(GAPPY["haze"], coordinates=None)}, {}, "one kind of coordinates"),
        (GAPPY, {"transform": "log"}, "For dust: "),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        fill(data, **options)
