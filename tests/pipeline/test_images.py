"""The default model on a lattice, on made-up images."""

import numpy
import pandas
import pytest
import torch
import xarray

from tests.oracle import assert_close
from tests.pictures import field, images
from tests.problems import random
from torch_stgp import data, evaluation, kernels, pipeline
from torch_stgp.cli import main
from torch_stgp.data import layout
from torch_stgp.data.panel import Panel
from torch_stgp.learning import plan
from torch_stgp.learning.grids import error_bars, stack
from torch_stgp.learning.grids.patterns import Patterns
from torch_stgp.learning.hiding import clouds
from torch_stgp.pipeline.geometries import grids
from torch_stgp.pipeline.preparing import planned


@pytest.fixture(autouse=True)
def small_grids_are_large(monkeypatch):
    monkeypatch.setattr(layout, "LARGE", 300)


def scored(truth, hidden, result):
    """The RMSE and the coverage."""
    result = result.transpose(*truth.dims)
    truth, mean, lower, upper = (
        each.values[hidden] for each in (truth, result["mean"], result.lower, result.upper)
    )
    return ((mean - truth) ** 2).mean() ** 0.5, ((lower <= truth) & (truth <= upper)).mean()


@pytest.fixture(scope="module")
def learnt():
    truth, hidden = images()
    return truth, hidden, pipeline.fit(truth.where(~hidden), basis="lattice", progress=False)


def test_clouds_are_filled_with_honest_errors(learnt):
    truth, hidden, model = learnt
    seen = truth.where(~hidden)
    # The widths rest on a few hidden clouds, so one seed's coverage is largely chance.
    others = [pipeline.fit(seen, basis="lattice", seed=seed, progress=False) for seed in (1, 2)]
    found = [scored(truth, hidden, pipeline.fill(seen, model=each)) for each in (model, *others)]
    error, coverage = numpy.max(found, 0)[0], numpy.mean(found, 0)[1]
    assert error < 0.25  # the cells' own means give 0.45
    assert 0.88 < coverage < 0.99


def test_one_image_is_filled():
    truth, hidden = images(1, (40, 50))
    result = pipeline.fill(truth.where(~hidden)[0], progress=False)
    error, coverage = scored(truth, hidden, result)
    assert error < 0.5 * truth.std()
    assert coverage > 0.85


@pytest.mark.parametrize("slant", [-1, 1])
@pytest.mark.slow
def test_streaks_along_a_diagonal_are_followed(slant, monkeypatch):
    truth, hidden = images(1, (36, 50))
    rows, columns = numpy.indices((36, 50))
    streaks = field(numpy.random.default_rng(1), (400, 400), 30.0)[:, ::4]
    truth[0] = 280 + streaks[rows, columns + slant * rows + 36 * (slant < 0)]
    seen = truth.where(~hidden)
    model = pipeline.fit(seen, progress=False)
    assert model.choices["slant"] == -slant  # the lattice has its rows from south to north
    result = pipeline.fill(seen, model=model, progress=False)
    some = result.isel(time=0, lat=[3, 30], lon=[1, 45]).to_dataframe().reset_index()
    at = pipeline.fill(seen, model=model, at=some[["lon", "lat"]], progress=False)
    assert_close(torch.tensor(at["mean"].values[0]), torch.tensor(some["mean"].values), 1e-6)
    monkeypatch.setattr(grids, "slant_of", lambda _: 0)
    upright = pipeline.fill(seen, progress=False)
    assert scored(truth, hidden, result)[0] < 0.8 * scored(truth, hidden, upright)[0]


def test_a_table_and_a_flipped_grid_give_the_same(learnt):
    truth, hidden, model = learnt
    seen = truth.where(~hidden)
    expected = pipeline.fill(seen, model=model)["mean"]
    flipped = pipeline.fill(seen[:, ::-1].transpose("lon", "time", "lat"), model=model)["mean"]
    assert abs(flipped - expected).max() < 1e-6
    table = pipeline.fill(seen.to_dataframe().reset_index(), model=model)
    grid = table.set_index(["time", "latitude", "longitude"])["mean"].to_xarray()
    assert abs(grid.values[:, ::-1] - expected.values).max() < 1e-6


@pytest.mark.parametrize("kind", ["turned", "round the Earth"])
@pytest.mark.slow
def test_other_grids_are_filled(kind):
    truth, hidden = images(2)
    if kind == "turned":
        row, column = numpy.mgrid[:24, :30]
        lon, lat = (
            (("j", "i"), 0.08 * column - 0.06 * row),
            (("j", "i"), 0.06 * column + 0.08 * row),
        )
        coords = {"time": truth.time, "lon": lon, "lat": lat}
        truth = xarray.DataArray(truth.values, coords, ("time", "j", "i"))
    else:
        truth = truth.assign_coords(
            lon=numpy.arange(-180, 180, 12), lat=numpy.linspace(69, -69, 24)
        )
    estimates = pipeline.fill(Panel.from_xarray(truth.where(~hidden), fill_empty=True))
    assert estimates.model.gp.spatial_kernel.period == (0 if kind == "turned" else 360)
    assert scored(truth, hidden, estimates.to_xarray())[0] < 0.5 * truth.std()


def test_a_saved_model_serves_other_places_times_and_regions(learnt, tmp_path):
    truth, _, model = learnt
    model.save(tmp_path / "model.pt")
    options = {"model": tmp_path / "model.pt", "progress": False}
    at = pandas.DataFrame({"station": ["a"], "lon": [0.06], "lat": [39.05]})
    there = pipeline.fill(truth, at=at, **options)["mean"].values[:, 0]
    assert abs(there - truth[:, 9:11, 8:10].mean(("lat", "lon"))).max() < 0.1
    last_value = (numpy.diff(truth[4:, 4:20, 3:], axis=0) ** 2).mean() ** 0.5
    ahead = pipeline.forecast(truth[:5, 4:20, 3:], 1, **options)
    assert scored(truth[5:, 4:20, 3:], slice(None), ahead)[0] < 1.1 * last_value
    with pytest.raises(ValueError, match="place a in `at` lies outside"):
        pipeline.fill(truth, at=at.assign(lon=9.0), **options)
    with pytest.raises(ValueError, match="another kind of grid"):
        pipeline.fill(truth[:, ::2, ::2], **options)
    with pytest.raises(ValueError, match="fitted with `basis='lattice'`"):
        pipeline.fill(truth, basis="dense", **options)


def test_a_window_teaches_the_whole_grid(monkeypatch):
    monkeypatch.setattr(stack, "_CELLS", 1)
    monkeypatch.setattr(stack, "_LEAST_AREA", 900)
    truth, hidden = images(2, (60, 70))
    estimates = pipeline.fill(Panel.from_xarray(truth.where(~hidden), fill_empty=True))
    assert estimates.model.choices["window"] == [2, 30, 30]
    error, coverage = scored(truth, hidden, estimates.to_xarray())
    assert error < 0.4
    assert 0.85 < coverage < 0.995


def test_images_that_are_alike_out_of_turn_get_a_free_covariance():
    truth, hidden = images(5, (30, 30))
    generator = numpy.random.default_rng(1)
    first, second = (field(generator, (30, 30), 1.0) for _ in range(2))
    truth = 280 + 0.05 * truth + numpy.array([first, second, -second, first, second])
    truth["time"] = truth.time[0].values + numpy.array([0, 1, 2, 4, 5], "timedelta64[D]")
    estimates = pipeline.fill(Panel.from_xarray(truth.where(~hidden), fill_empty=True))
    assert estimates.model.choices["patterns"]
    assert numpy.isfinite(estimates.fields["sd"][3]).all()
    assert scored(truth, hidden, estimates.to_xarray().sel(time=truth.time))[0] < 0.4


@torch.no_grad()
def test_the_state_space_of_patterns_is_their_covariance():
    times, amplitudes = torch.tensor([0.0, 1.0, 5.0]).double(), random(3, 3)
    knots, lattice = torch.tensor([0.1, 1.0]).double(), kernels.Lattice([0, 1], [0, 1])
    weights = lattice.spectrum().max().expand(3, 2)
    gp = Patterns(times, amplitudes, knots, weights, 0.1).model(lattice)
    temporal = torch.diag(amplitudes[0] ** 2) + amplitudes[1:].mT @ amplitudes[1:]
    whole = (
        torch.kron(temporal, lattice(lattice.locations).to_dense()) + 0.1 * torch.eye(12).double()
    )
    normal, values = torch.distributions.MultivariateNormal(0 * whole[0], whole), random(3, 4)
    assert_close(gp.log_prob(lattice.locations, times, values), normal.log_prob(values.flatten()))


def test_pooling_brings_sampled_variances_nearer_the_exact_ones(learnt):
    truth, hidden, model = learnt
    panel = Panel.from_xarray(truth[:3].where(~hidden[:3]), fill_empty=True)
    own = stack.Stack.of(layout.layout_of(panel), panel.calendar.numbers(), panel.values)
    with torch.no_grad():
        posterior = model.gp(model.gp.spatial_kernel.locations, own.times, own.values)
        exact = posterior.predict().variance.numpy().reshape(own.images.shape)
        draws = posterior.sample(4, generator=torch.Generator().manual_seed(0))
        sampled = (draws - posterior.predict().mean).square().mean(0).numpy().reshape(exact.shape)
    raw, pooled = (
        (each / exact)[own.missing] for each in (sampled, error_bars.pooled(sampled, own, 4))
    )
    assert pooled.std() < 0.7 * raw.std()
    assert pooled.mean() == pytest.approx(1, abs=0.15)


def test_a_livelier_image_gets_wider_intervals(learnt):
    truth, hidden, _ = learnt
    twin = random(*truth.shape).numpy()
    panel = Panel.from_xarray(truth.copy(data=random(*truth.shape, seed=1).numpy()).where(~hidden))
    panel.values[2] *= 3
    own = stack.Stack.of(layout.layout_of(panel), panel.calendar.numbers(), panel.values)
    factors = error_bars.contrast(own, twin).mean((1, 2))
    assert factors[2] > 2 * factors[[0, 1, 3]].max()


def test_clouds_are_patches_of_the_share_asked():
    masks = clouds((3, 80, 100), 0.3, numpy.random.default_rng(0))
    assert masks.mean((1, 2)) == pytest.approx(0.3, abs=0.01)
    assert (masks[:, 1:] & masks[:, :-1]).sum() > 0.7 * masks.sum()  # 0.3 if scattered
    assert (masks[0] != masks[1]).mean() > 0.2


def test_the_command_says_what_it_chose_and_draws_the_gaps(tmp_path, capsys):
    truth = images(2)[0]
    truth[:, :6, :8] = numpy.nan
    truth.to_netcdf(path := str(tmp_path / "images.nc"))
    assert main(["evaluate", path, "--out", str(tmp_path), "--verbose"]) == 0
    said = capsys.readouterr().out
    assert "a lattice of 24 by 30 cells" in said
    assert "Pass --fill-empty to" in said
    scores = pandas.read_csv(tmp_path / "scores.csv").set_index(["test", "method"]).rmse["gaps"]
    assert scores["gp"] < scores["interpolated anomalies"] < scores["monthly mean"]
    assert (tmp_path / "maps.png").stat().st_size > 10_000
    for flags, empty in [([], 2 * 48), (["--fill-empty"], 0)]:
        assert main(["fill", path, "--out", str(tmp_path / "out.nc"), *flags]) == 0
        assert xarray.load_dataset(tmp_path / "out.nc").filled.isnull().sum() == empty


@pytest.mark.parametrize("constant", [0.0, 5.0])
def test_images_that_do_not_vary_are_filled(constant):
    truth, hidden = images(3)
    result = pipeline.fill((0 * truth + constant).where(~hidden), progress=False)
    assert abs(result["mean"] - constant).max() < 1e-2


def test_a_long_job_says_so_with_the_way_out(monkeypatch):
    monkeypatch.setattr(plan, "available_memory", lambda: 1e12)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    panel = Panel.from_xarray(images(2, (120, 100))[0])
    with pytest.warns(plan.LongJobWarning, match="about 2 hours.*`basis='lattice'`"):
        planned(panel, None, {"basis": "dense"})
    monkeypatch.setattr(plan.Plan, "_sizes", lambda _: (40_000, 10**8))
    with pytest.warns(plan.LongJobWarning, match="hours.*`start` and `end`"):
        planned(panel, None, {})


def test_stations_cannot_have_a_lattice():
    points = numpy.random.default_rng(0).random((20, 2))
    panel = Panel(stations=numpy.arange(20), coordinates=points, times=[0, 1], values=points.T)
    with pytest.raises(ValueError, match="`basis='dense'`"):
        pipeline.fit(panel, basis="lattice")


def test_one_image_can_be_evaluated(tmp_path):
    images(1)[0].to_netcdf(tmp_path / "one.nc")
    result = evaluation.evaluate(data.read(tmp_path / "one.nc"), progress=False)
    errors = result.scores.set_index(["test", "method"]).rmse["gaps"]
    assert errors["gp"] == errors.min()
