"""Lattices against the dense oracle, which takes the kernel's own matrix."""

import math

import gpytorch
import numpy
import pytest
import pytorch_lightning
import scipy.fft
import torch

from tests.oracle import Dense, assert_close, assert_same, by_mode
from tests.problems import BY_SCALE, KERNELS, learnable, problem, random, tensor
from torch_stgp import (
    GapSettings,
    SpatialTemporalGP,
    adapter,
    fit,
    kernels,
    load,
    means,
    objectives,
    save,
)
from torch_stgp.inference.spaces import lattice as lattice_space
from torch_stgp.kernels.lattice import axes, sites, waves
from torch_stgp.lightning import GPModule

LATTICES = {
    "even": lambda: kernels.Lattice([0, 1, 2, 3], [2.0, 1.5, 1.0], lengthscale=1.5, aspect=1.3),
    "uneven": lambda: kernels.Lattice([3, 1.2, 1, 0], [0, 1, 3.5], nu=1.7, lengthscale=2.0),
    "joined": lambda: kernels.Lattice([0, 1, 2, 3], [0, 1, 2], period=4.0, aspect=1.1),
    "globe": lambda: kernels.Lattice(
        [180, 270, 0, 90], [90, 40, -5], geographic=True, lengthscale=5000.0
    ),
}


class OnLattice(Dense):
    """`ByScale` weighs the modes of the whole lattice, each of which has its own eigenvalue."""

    def kernel(self, x1, t1, x2, t2, term=None):
        lattice = self.gp.spatial_kernel
        if not any(isinstance(each, kernels.ByScale) for each in self.gp.modules()):
            return super().kernel(x1, t1, x2, t2, term)
        # Repeated eigenvalues defeat autograd through `eigh`, so the vectors are held.
        matrix = lattice(lattice.locations).to_dense()
        vectors = torch.linalg.eigh(matrix.detach())[1]
        d = (vectors * (matrix @ vectors)).sum(0)
        c1, c2 = (vectors.mT @ lattice(lattice.locations, x).to_dense() for x in (x1, x2))
        temporal = by_mode(term or self.gp.temporal_kernel, t1, t2, d / d.sum()) / d[:, None, None]
        return torch.einsum("ist,ix,iy->sxty", temporal, c1, c2).flatten(2).flatten(0, 1)


def case(lattice="even", kernel="matern32", missing=0.0, land=False, steps=5, **options):
    space = LATTICES[lattice]()
    temporal = (KERNELS | BY_SCALE)[kernel]()
    gp = SpatialTemporalGP(space, temporal, 0.2, means.Constant(0.3), **options)
    kept = [7, 2, 11, 0, 5, 9, 4, 10, 1] if land else list(range(12))
    return gp, space.locations[kept], *problem(steps, len(kept), missing)[1:]


def between(lattice):
    corners = lattice.locations[[0, 6, 11]]
    return torch.tensor([[0.6, 0.3, 0.1], [0.1, 0.7, 0.2]]).double() @ corners


def test_the_matrix_is_a_matern_function_of_the_laplacian():
    def laplacian(count, step):
        slopes = numpy.diff(numpy.eye(count), axis=0) / step
        return slopes.T @ slopes

    whole = 1.3 * numpy.kron(numpy.eye(3), laplacian(4, 1.0))
    whole += numpy.kron(laplacian(3, 0.5), numpy.eye(4)) / 1.3
    expected = numpy.linalg.matrix_power(numpy.eye(12) + 1.5**2 / 2 * whole, -2)
    lattice = LATTICES["even"]()
    assert_close(lattice(lattice.locations).to_dense(), tensor(12 * expected / expected.trace()))


def test_far_from_the_edges_it_is_the_matern_kernel():
    lattice = kernels.Lattice(range(120), range(120), nu=1.5, lengthscale=8.0)
    points = tensor([[60.0, 60.0], [64.0, 60.0], [60.5, 67.5], [50.0, 50.0]])
    row = lattice(points[:1], points).to_dense()[0]
    usual = gpytorch.kernels.MaternKernel(nu=1.5).double().initialize(lengthscale=8.0)
    assert_close(row / row[0], usual(points[:1], points).to_dense()[0], 0.02)


def test_on_the_globe_it_reaches_as_far_everywhere():
    lattice = kernels.Lattice(
        range(0, 360, 2), range(-89, 90, 2), geographic=True, lengthscale=1500
    )

    def correlation(*points):
        matrix = lattice(tensor(points)).to_dense()
        return (matrix[0, 1] / (matrix[0, 0] * matrix[1, 1]).sqrt()).item()

    equator = correlation([10.0, 1.0], [20.0, 1.0])
    assert correlation([356.0, 1.0], [6.0, 1.0]) == pytest.approx(equator, rel=1e-9)
    assert correlation([10.0, 60.0], [30.0, 60.0]) == pytest.approx(equator, abs=0.04)
    assert correlation([10.0, 55.0], [10.0, 65.0]) == pytest.approx(equator, abs=0.04)


@pytest.mark.parametrize("count", [6, 7])
@pytest.mark.parametrize("axis", [-1, -2])
@pytest.mark.parametrize("kept", [4, None])
def test_the_fast_transforms_are_the_cosine_transform(count, axis, kept, monkeypatch):
    monkeypatch.setattr(waves, "_cost_of_fft", lambda _: 1)
    monkeypatch.setattr(waves, "_CELLS_FOR_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    cosines = axes.Axis(torch.arange(count).double()).waves()[1]
    fast, images = waves.Waves(cosines[:, :kept], cosines=True), random(2, count, count)
    expected = tensor(scipy.fft.dct(images.numpy(), axis=axis, norm="ortho"))
    assert_close(fast.analyse(images, axis), amplitudes := expected.narrow(axis, 0, kept or count))
    for name, given in [("analyse", images), ("synthesise", amplitudes.clone())]:
        by_fft, by_product = (getattr(each, name) for each in (fast, fast._replace(cosines=False)))
        assert_close(by_fft(given, axis), by_product(given, axis))
        given.requires_grad_()
        assert_same(by_fft(given, axis), by_product(given, axis), [given])


@pytest.mark.parametrize(
    ("lattice", "kernel", "missing", "land", "backend"),
    [
        ("even", "matern32", 0.0, False, "auto"),
        ("even", "by-scale", 0.0, False, "auto"),
        ("even", "by-scale", 0.2, True, "torch"),
        ("uneven", "paper", 0.2, False, "auto"),
        ("uneven", "by-scale-nested", 0.0, True, "auto"),
        ("joined", "by-scale", 0.2, False, "auto"),
        ("globe", "dc", 0.2, True, "auto"),
        ("globe", "by-scale", 0.0, False, "auto"),
    ],
)
def test_everything_equals_dense(lattice, kernel, missing, land, backend):
    gp, locations, times, values = case(lattice, kernel, missing, land, backend=backend)
    places, moments = between(gp.spatial_kernel), torch.stack([times[1], times[-1] + 0.7])
    inputs = learnable(gp, values, places)
    dense, posterior = OnLattice(gp, locations, times, values), gp(locations, times, values)
    assert_same(gp.log_prob(locations, times, values), dense.log_prob(), inputs)
    for x, t in [
        (None, None),
        (places, moments),
        (places.detach(), None),
        (locations[:3], moments),
    ]:
        prediction, (mean, variance) = posterior.predict(x, t), dense.predict(x, t)
        assert_same(prediction.mean, mean, inputs)
        assert_same(prediction.variance, variance, inputs)
        assert_same(posterior.covariance(moments[1:], x), dense.joint(x, moments[1:])[1], inputs)


def test_scattered_places_equal_dense(monkeypatch):
    monkeypatch.setattr(sites, "_NUMBERS", 100)
    gp, *data = case("globe", "by-scale")
    places = torch.stack([360 * torch.rand(12), 90 * torch.rand(12)], 1).double()
    prediction, expected = gp(*data).predict(places), OnLattice(gp, *data).predict(places)
    assert_close(prediction.mean, expected[0])
    assert_close(prediction.variance, expected[1])


@pytest.mark.parametrize("name", ["gcv", "sure"])
def test_risks_equal_dense(name):
    gp, locations, times, values = case(kernel="by-scale")
    locations, values = locations.flip(0), values.flip(1)
    expected = getattr(OnLattice(gp, locations, times, values), name)()
    assert_same(getattr(objectives, name)(gp, locations, times, values), expected, learnable(gp))


@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_iterations_reach_the_dense_answer(seed):
    lattice = kernels.Lattice(range(16), range(12), lengthscale=6.0)
    settings = GapSettings(exact_limit=0, tolerance=1e-11, samples=400, probes=64, seed=seed)
    gp = SpatialTemporalGP(lattice, BY_SCALE["by-scale"](), 0.01, gaps=settings)
    values, times = random(3, 12, 16, seed=seed), torch.arange(3.0).double()
    values[:, :4, :5] = values[1, 3:, 4 + seed :] = torch.nan
    data = lattice.locations, times, values.flatten(1)
    posterior, dense = gp(*data), OnLattice(gp, *data)
    prediction, (mean, variance) = posterior.predict(), dense.predict()
    assert_close(prediction.mean, mean)
    error = (prediction.variance / variance - 1).abs().max()
    assert 0 < error < 5 * posterior.report.largest_variance_error
    assert abs(posterior.log_prob() - dense.log_prob()) < 4 * posterior.report.log_prob_error


@torch.no_grad()
def test_a_wide_cloud_takes_few_iterations():
    lattice = kernels.Lattice(range(200), range(160), lengthscale=100.0)
    gp = SpatialTemporalGP(lattice, kernels.White(), 1e-6, gaps=GapSettings(tolerance=1e-6))
    values = gp.sample(1, lattice.locations, [0], torch.Generator().manual_seed(0))[0]
    values.view(160, 200)[30:130, 40:170] = torch.nan
    posterior = gp(lattice.locations, [0], values)
    posterior.predict()
    assert posterior.report.iterations < 60


def assert_draws_follow(draws, mean, covariance):
    draws, deviations = draws.flatten(1), covariance.diagonal().sqrt()
    assert ((draws.mean(0) - mean.flatten()) / deviations).abs().max() < 5 / len(draws) ** 0.5
    scatter = (draws.mT.cov() - covariance) / deviations / deviations[:, None]
    assert scatter.abs().max() < 7 / len(draws) ** 0.5


@pytest.mark.parametrize("kernel", ["matern32", "by-scale"])
@torch.no_grad()
def test_samples_have_the_dense_moments(kernel):
    gp, locations, times, values = case("globe", kernel, 0.2, land=True)
    places, later = between(gp.spatial_kernel), times[-1] + tensor([0.0, 0.5])
    dense, generator = OnLattice(gp, locations, times, values), torch.Generator().manual_seed(0)
    prior = dense.prior_mean(places, later).expand(2, 2), dense.kernel(places, later, places, later)
    assert_draws_follow(gp.sample(5000, places, later, generator), *prior)
    stream = gp(locations, times[:3], values[:3]).update(times[3:], values[3:], keep_history=False)
    for posterior in (gp(locations, times, values), stream):
        for x in (None, places):
            assert_draws_follow(posterior.sample(5000, x, later, generator), *dense.joint(x, later))


def test_the_gradient_of_a_sample_is_its_slope():
    gp, *data = case(kernel="by-scale", missing=0.2)

    def drawn():
        generator = torch.Generator().manual_seed(0)
        return gp(*data).sample(2, between(gp.spatial_kernel), None, generator).square().sum()

    for raw in (gp.spatial_kernel.raw_nu, gp.spatial_kernel.raw_aspect, gp.raw_noise):
        (slope,), ends = torch.autograd.grad(drawn(), raw), []
        for move in (1e-5, -2e-5):
            raw.data += move
            ends.append(drawn().detach())
        assert_close(slope, (ends[0] - ends[1]) / 2e-5, 1e-4)


@pytest.mark.parametrize("land", [False, True])
@torch.no_grad()
def test_a_stream_equals_dense(land):
    gp, locations, times, values = case(kernel="by-scale", land=land)
    stream = gp(locations, times[:2], values[:2])
    for row in range(2, 5):
        stream = stream.update(times[row, None], values[row, None], keep_history=False)
    for x in (None, between(gp.spatial_kernel)):
        mean, variance = OnLattice(gp, locations, times, values).predict(x, times[-1:] + 1)
        assert_close(stream.predict(x, times[-1:] + 1).mean, mean)
        assert_close(stream.predict(x, times[-1:] + 1).variance, variance)


@torch.no_grad()
def test_a_stream_with_too_many_gaps_needs_its_history(monkeypatch):
    monkeypatch.setattr(lattice_space, "_STREAMED_NUMBERS", 50)
    gp, locations, times, values = case(land=True)
    start = gp(locations, times[:4], values[:4])
    with pytest.raises(ValueError, match="keep_history=True"):
        start.update(times[4:], values[4:], keep_history=False)
    expected = OnLattice(gp, locations, times, values).predict(None, times[4:] + 1)[0]
    assert_close(start.update(times[4:], values[4:]).predict(times=times[4:] + 1).mean, expected)


def test_a_large_lattice_makes_no_square_matrix():
    lattice = kernels.Lattice(range(500), range(400), lengthscale=5.0)  # its matrix: 320 GB
    gp = SpatialTemporalGP(lattice, kernels.ByScale(kernels.Exponential()), 0.1)
    data = (
        lattice.locations,
        [0, 1],
        gp.sample(1, lattice.locations, [0, 1], noisy=True)[0].detach(),
    )
    gp.log_prob(*data).backward()
    assert lattice.raw_lengthscale.grad.abs() > 0
    with torch.no_grad():
        posterior = gp(*data)
        assert (posterior.predict(times=[1]).variance < 0.1).all()
        assert posterior.update([2], data[2][:1]).sample(1, times=[3]).std() > 0.5
        with pytest.raises(ValueError, match="Ask for fewer"):
            posterior.covariance(1)
        gp.spatial_kernel = lattice + kernels.Nugget()
        with pytest.raises(ValueError, match="Only a Lattice by itself"):
            gp.log_prob(*data)


def test_fit_finds_the_parameters():
    lattice = kernels.Lattice(range(30), range(24), nu=1.5, lengthscale=5.0, aspect=2.0)
    truth = SpatialTemporalGP(lattice, kernels.Exponential(lengthscale=3.0), 0.01)
    data = lattice.locations, torch.arange(20)
    values = truth.sample(1, *data, torch.Generator().manual_seed(0), noisy=True)[0].detach()
    gp = SpatialTemporalGP(kernels.Lattice(range(30), range(24)), kernels.Exponential())
    assert fit(gp, *data, values, progress=False).converged
    for name in ("nu", "lengthscale", "aspect"):
        assert_close(getattr(gp.spatial_kernel, name), getattr(lattice, name), 0.2)


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
def test_lightning_trains_it():
    gp, *data = case(missing=0.1, land=True)
    before = gp.log_prob(*data)
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pytorch_lightning.Trainer(max_epochs=5, enable_model_summary=False, **options)
    trainer.fit(GPModule(gp), torch.utils.data.DataLoader([tuple(data)], batch_size=None))
    assert gp.log_prob(*data) > before


@pytest.mark.parametrize("lattice", LATTICES)
def test_it_is_saved_whole(lattice, tmp_path):
    gp, *data = case(lattice, "by-scale")
    save(gp, tmp_path / "gp.pt")
    assert load(tmp_path / "gp.pt").log_prob(*data) == gp.log_prob(*data)
    assert_close(gp.log_prob(*data), gp.float().log_prob(*data), 1e-5)


def test_the_adapter_agrees():
    result = adapter.compare(*case(kernel="by-scale", missing=0.1, land=True))
    assert max(result.log_prob, result.gradient, result.mean, result.variance) < 1e-7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.Lattice([0], [0, 1]), "two or more"),
        (lambda: kernels.Lattice([0, 2, 1], [0, 1]), "rise or fall"),
        (lambda: kernels.Lattice([0, math.nan], [0, 1]), "finite"),
        (lambda: kernels.Lattice([0, 180, 360], [0, 1], geographic=True), "Drop the repeat"),
        (lambda: kernels.Lattice([0, 1], [0, 100], geographic=True), "latitudes"),
    ],
)
def test_bad_axes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_bad_data_are_named():
    gp, locations, times, values = case()
    for call, message in [
        (lambda: gp(locations + 0.1, times, values), "must lie at its nodes"),
        (lambda: gp(locations[[0] * 12], times, values), "one column of values"),
        (lambda: gp(locations[:, :1], times, values), "x and y"),
        (lambda: gp(locations.clone().requires_grad_(), times, values), "Detach"),
        (lambda: gp(locations, times, values).predict([[4.0, 1.0]]), "outside the lattice"),
        (lambda: objectives.gcv(gp, locations[1:], times, values[:, 1:]), "every node"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    noisy = SpatialTemporalGP(gp.spatial_kernel, gp.temporal_kernel, [0.1] * 12)
    with pytest.raises(ValueError, match="share one noise"):
        noisy(locations, times, values)
