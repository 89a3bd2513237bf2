"""The default model finds what was planted."""

from dataclasses import replace
from pathlib import Path

import numpy
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests import rain, weather
from tests.networks import fill, scores
from tests.oracle import Dense
from tests.problems import random, tensor
from torch_stgp import earth_centred, kernels, pipeline
from torch_stgp.data.places import Places

SAVED = Path(__file__).with_name("version2.pt")


def said(estimates):
    return "\n".join(estimates.model.describe())


def test_it_finds_direction_and_smoothness_and_is_honest():
    whole = weather.panel(240, 60, smooth=True, stretch=3.0)
    gappy, hidden = weather.with_gaps(whole)
    gappy.values[:, :12], hidden[:, :12] = numpy.nan, False
    estimates = fill(gappy)
    assert all(
        words in said(estimates) for words in ("smooth (Mat", "west-east", "transform: none")
    )
    assert 0.92 < scores(estimates, whole.values, hidden)[1] < 0.98
    assert 0.88 < scores(estimates, whole.values, numpy.s_[:, :12])[1] < 0.995


def test_it_finds_stations_that_are_alike_far_apart():
    whole = weather.panel(400, 12)
    whole.values[:, 6:] = whole.values[:, :6] + 0.1 * random(400, 6).numpy()
    whole.coordinates[1] = whole.coordinates[0]  # and unlike ones at one place
    gappy, hidden = weather.with_gaps(whole)
    estimates = fill(gappy)
    assert estimates.model.choices["weight"] >= 0.8
    assert scores(estimates, whole.values, hidden)[0] < 0.25


@pytest.mark.parametrize(
    ("name", "back"), [("log", lambda z: numpy.exp(1.5 * z)), ("sqrt", lambda z: z.clip(0) ** 2)]
)
def test_it_finds_the_transform(name, back):
    whole = weather.panel()
    gappy, hidden = weather.with_gaps(whole := replace(whole, values=back(whole.values)))
    estimates = fill(gappy)
    assert f"transform: {name}, chosen" in said(estimates)
    assert min(numpy.nanmin(field) for field in estimates.fields.values()) >= 0
    dry = hidden & (whole.values == 0).all(1, keepdims=True)
    assert name == "log" or (estimates.fields["median"][dry] == 0).mean() > 0.7


def test_elevation_serves_new_places_and_is_saved(tmp_path):
    whole = weather.panel(100, 40, elevated=True)
    known, places = whole.select(stations=slice(30)), Places(**whole.columns(slice(30, None)))
    estimates = fill(known, at=places)
    assert scores(estimates, whole.values[:, 30:])[0] < 0.7
    assert not estimates.notes

    estimates.model.save(path := tmp_path / "model.pt")
    again = fill(known, at=places, model=path)
    assert_array_equal(again.fields["upper"], estimates.fields["upper"])
    assert said(again) == said(estimates)
    flat = fill(replace(known, elevations=None), at=replace(places, elevations=None), model=path)
    assert 0.7 < scores(flat, whole.values[:, 30:])[0] < 1.5 * whole.values.std()
    assert (
        "10 of the 10 places to estimate at have no elevation" in flat.to_pandas().attrs["comment"]
    )


def test_a_file_of_version_2_gives_the_dense_estimates():
    saved = pipeline.PanelModel.load(SAVED)
    panel = weather.with_gaps(weather.panel(20, 12, elevated=True))[0]
    assert isinstance(saved.gp.spatial_kernel, kernels.Empirical)
    with torch.no_grad():
        points = torch.cat(
            [earth_centred(*panel.coordinates.T), tensor(panel.elevations)[:, None]], 1
        )
        data = points, torch.arange(20), torch.tensor(panel.values)
        mean, variance = Dense(saved.gp, *data).predict()
        sd = saved.widths[0] * (variance + saved.gp.noise).sqrt()
    fields = fill(panel, model=SAVED).fields
    assert_allclose([fields["mean"], fields["sd"]], [mean, sd], 1e-8)
    assert fields["mean"][7, 3] == pytest.approx(-3.17192089, rel=1e-6)


def test_small_panels_get_the_simple_model_within_their_bounds():
    showers = numpy.tile([0, 0, 9, 0, 4, 0], 5)[:, None] * (1 + random(30, 4).numpy() / 10)
    showers[9] = 0.0, -0.1, numpy.nan, 0.0
    table = rain.long().assign(rain=showers.ravel())
    for transform in ("auto", "sqrt", "log"):
        filled = fill(table, transform=transform)
        assert filled[["mean", "lower", "median"]].min(axis=None) >= 0
        assert filled["median"][filled.observed.isna()].tolist() == [0]
        assert filled.filled.min() == -0.1
        assert "1 reading lies just below the bound 0" in filled.attrs["comment"]
    assert "because the panel is small" in pipeline.fit(table, progress=False).describe()[-1]
    assert fill(table, bounds=(None, None)).lower.min() < 0
