"""The default model finds what was planted, and its parts equal dense algebra."""

import math
from dataclasses import replace
from pathlib import Path

import numpy
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests import rain, weather
from tests.oracle import Dense, assert_close
from tests.problems import learnable, model, problem, random
from torch_stgp import kernels, pipeline
from torch_stgp.data.places import Places
from torch_stgp.learning.bands import Bands
from torch_stgp.learning.dynamics import Dynamics, Power
from torch_stgp.learning.hiding import hide_like
from torch_stgp.learning.impute import Completion
from torch_stgp.learning.stations.blocks import Snapshots
from torch_stgp.learning.stations.spatial_kernel import Shape, Sites
from torch_stgp.pipeline.terrain import located

SAVED = Path(__file__).with_name("version2.pt")


def fill(panel, **options):
    return pipeline.fill(panel, progress=False, **options)


def scores(estimates, truth, cells=...):
    mean, lower, upper = (estimates.fields[name][cells] for name in ("mean", "lower", "upper"))
    truth = truth[cells]
    return ((mean - truth) ** 2).mean() ** 0.5, ((lower <= truth) & (truth <= upper)).mean()


def said(estimates):
    return "\n".join(estimates.model.describe())


def test_bands_expect_the_power_of_their_own_projections():
    times = 2 * torch.tensor([k for k in range(40) if k % 7 != 3]).double()
    bands, kernel = Bands(times, [24.0, 4.0]), kernels.Matern(nu=1.5, lengthscale=30.0)
    vectors = bands.coefficients(torch.eye(len(times)).double())
    assert_close(vectors.mT @ vectors, torch.eye(len(times)).double())
    expected = bands.sums((vectors @ kernel(times) * vectors).sum(1)) / bands.sizes
    assert_close(kernel(bands.lags[:1], bands.lags)[0] @ bands.windows_at(None), expected)


def test_the_fit_to_bands_reproduces_a_model_from_its_expected_power():
    times, d = torch.arange(2000).double(), torch.logspace(1, -2, 12).double()
    bands, start = Bands(times, []), Dynamics.start(times, [])
    slow, fast = (kernels.Exponential(lengthscale=n)([0], bands.lags)[0].detach() for n in (20, 1))
    windows = bands.windows_at(None)
    power = torch.outer(slow @ windows, d**1.3) + torch.outer(fast @ windows, d) + 0.01
    sizes = bands.sizes[:, None].expand_as(power)
    start = start.on(torch.logspace(-3.5, 0, 6).double())
    found = start.fitted(bands, Power(d, d / d.sum(), power * sizes, sizes))
    terms = found.kernel(1.0).kernels
    spectra = torch.stack([term([0], bands.lags)[0] @ windows for term in terms], 1)
    weights = torch.stack([term.log_weights(d / d.sum())[0].exp() for term in terms])
    ratios = (spectra @ weights * d + found.noise.exp()) / power
    assert (ratios - 1)[bands.sizes > 20].abs().max() < 0.1


def test_snapshots_equal_dense_kriging():
    locations, _, values = problem(12, 6, 0.2)
    kernel = Sites(locations, False, False).kernel(Shape(1.5))
    snapshots = Snapshots.draw(locations, ~values.isnan().numpy(), numpy.random.default_rng(0))
    matrix, errors, volume, energy = kernel(locations).to_dense(), [], 0.0, 0.0
    for stations, rows in zip(snapshots.stations, snapshots.rows, strict=True):
        stations, rows = stations[stations >= 0], rows[rows >= 0]
        block, own = values[rows][:, stations], matrix[stations][:, stations]
        volume, energy = (
            volume + len(rows) * own.logdet(),
            energy + (block @ own.inverse() * block).sum(),
        )
        for k, rest in enumerate(~torch.eye(len(stations), dtype=bool)):
            errors.append(
                block[:, k] - block[:, rest] @ own[rest][:, rest].inverse() @ own[rest, k]
            )
    assert_close(snapshots.kriged(kernel, locations, values).errors, errors := torch.cat(errors))
    loss = snapshots.loss(kernel, locations, snapshots.blocks(values))
    expected = (volume / len(errors) + (energy / len(errors)).log()) / 2
    assert_close(loss, expected)
    for pair in zip(
        *(torch.autograd.grad(each, learnable(kernel)) for each in (loss, expected)), strict=True
    ):
        assert_close(*pair, 1e-6)


@torch.no_grad()
def test_a_completion_has_the_dense_mean_and_variance():
    gp, data = model("by-scale", mean=None), problem(12, 5, 0.3)
    completion, missing = Completion(*data, torch.device("cpu"), 0), data[2].isnan()
    mean, variance = (each[missing] for each in Dense(gp, *data).predict())
    assert ((completion.mean(gp) - mean).abs() < 0.1 * variance.sqrt()).all()
    ratios = completion.errors(gp, 2000).square().mean(0) / (variance + gp.noise)
    assert (ratios - 1).abs().max() < 5 * math.sqrt(2 / 2000)


def test_hidden_cells_come_in_runs_like_the_gaps():
    missing = (random(50, 40) < -1.5).numpy().repeat(20, 0)
    hidden = hide_like(missing, numpy.random.default_rng(0))
    assert not (hidden & missing).any()
    assert 0.05 < hidden.mean() < 0.09
    assert 15 < hidden.sum() / (numpy.diff(hidden.astype(int), axis=0) > 0).sum() < 28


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
    assert "10 of the 10 places in `at` have no elevation" in flat.to_pandas().attrs["comment"]


def test_a_file_of_version_2_gives_the_dense_estimates():
    saved = pipeline.PanelModel.load(SAVED)
    panel = weather.with_gaps(weather.panel(20, 12, elevated=True))[0]
    assert isinstance(saved.gp.spatial_kernel, kernels.Empirical)
    with torch.no_grad():
        data = located(panel, saved.terrain), torch.arange(20), torch.tensor(panel.values)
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
