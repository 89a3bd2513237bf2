"""Moving lattices against the dense oracle, with a covariance that is summed wave by wave."""

import math
import pickle
import warnings

import gpytorch
import pytest
import torch

from tests.kernels.test_lattice import assert_draws_follow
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
    sysid,
)
from torch_stgp.inference.spaces import lattice as lattice_space
from torch_stgp.kernels import MovingLattice, WrapAroundWarning
from torch_stgp.kernels.lattice import torus_sites
from torch_stgp.model import prior_of
from torch_stgp.solvers.gaps import layers

pytestmark = pytest.mark.filterwarnings("ignore::torch_stgp.kernels.WrapAroundWarning")

LATTICES = {
    "margins": lambda: MovingLattice(
        [0, 1, 2, 3], [2.0, 1.5, 1.0], (0.37, -0.21), lengthscale=1.5, aspect=1.3
    ),
    "torus": lambda: MovingLattice([3, 2, 1, 0], [0, 1, 2], (-1.3, 0.6), margin=0, lengthscale=1),
    "rows joined": lambda: MovingLattice(range(3), range(4), (0.4, 0.7), margin=(2, 0), nu=0.6),
    "globe": lambda: MovingLattice(
        [180, 270, 0, 90], [40, 10, -20], (33.0, 7.0), geographic=True, lengthscale=5000.0
    ),
}


class Moving(Dense):
    """Σ d cos(k (x - x' - v (t - t'))) Kt(t, t') over the waves of the torus, axis by axis."""

    def _axis(self, k, x1, t1, x2, t2):
        """Each wave's squared wavenumber, and its covariance (waves, N1, M1, N2, M2)."""
        lattice = self.gp.spatial_kernel
        nodes, unit = (lattice.x, lattice.y)[k], 1.0
        size, step = len(nodes) + lattice.margin[k], nodes[1] - nodes[0]
        if lattice.geographic:
            unit = math.radians(6371.0) * (1 if k else lattice.y.deg2rad().cos().mean())
        orders = torch.arange(size).double() - size // 2
        angles = (2 * math.pi * orders / size)[:, None, None]
        speeds = lattice.velocity[k] * (2 * orders != -size)[:, None, None]
        one, other = (
            angles * (x[:, k] - nodes[0] - speeds * t[:, None]) / step
            for x, t in [(x1, t1), (x2, t2)]
        )
        products = [
            torch.einsum("kab,kcd->kabcd", wave(one), wave(other))
            for wave in (torch.cos, torch.sin)
        ]
        products[1] = products[1] * (2 * orders != -size).view(-1, 1, 1, 1, 1)
        return (2 * (angles.flatten() / 2).sin() / step / unit) ** 2, sum(products)

    def kernel(self, x1, t1, x2, t2, term=None):
        lattice = self.gp.spatial_kernel
        (in_x, along), (in_y, across) = (self._axis(k, x1, t1, x2, t2) for k in range(2))
        rates = lattice.aspect * in_x + in_y[:, None] / lattice.aspect
        d = (1 + lattice.lengthscale**2 * rates / (2 * lattice.nu)) ** -(lattice.nu + 1)
        shares = (d / d.sum()).flatten()
        temporal = by_mode(term or self.gp.temporal_kernel, t1, t2, shares) * shares[:, None, None]
        parts = temporal.unflatten(0, d.shape), across, along
        return torch.einsum("ijst,isatb,jsatb->satb", *parts).flatten(2).flatten(0, 1)


def case(lattice="margins", kernel="matern32", missing=0.0, land=False, steps=5, **options):
    space = LATTICES[lattice]()
    temporal = (KERNELS | BY_SCALE)[kernel]()
    gp = SpatialTemporalGP(space, temporal, 0.2, means.Constant(0.3), **options)
    kept = [7, 2, 11, 0, 5, 9, 4, 10, 1] if land else list(range(12))
    return gp, space.locations[kept], *problem(steps, len(kept), missing)[1:]


def between(lattice):
    """The last lies outside the grid."""
    corners = lattice.locations[[0, 6, 11]]
    return tensor([[0.6, 0.3, 0.1], [0.1, 0.7, 0.2], [1.1, 0.0, -0.1]]) @ corners


@pytest.mark.parametrize("shape", [(3, 5), (4, 5), (5, 4), (6, 2)])
def test_the_modes_are_orthonormal_and_a_whole_shift_rolls_an_image(shape):
    modes = MovingLattice(range(shape[1]), range(shape[0]), margin=0).modes
    identity = torch.eye(math.prod(shape)).double()
    phases = modes.phases(tensor([[0.3, -1.7]]))
    vectors = modes.analyse(identity, phases=phases)
    assert_close(vectors @ vectors.mT, identity)
    assert_close(modes.synthesise(identity, phases), vectors.mT)
    image = random(1, *shape)
    back = modes.moved(image.flatten(1), modes.phases(tensor([[2.0, -2.0]])))
    assert_close(back.view_as(image), image.roll((2, -2), (1, 2)))


def test_it_is_the_matern_kernel_up_to_its_edges():
    lattice = MovingLattice(range(100), range(100), nu=1.5, lengthscale=6.0)
    points = tensor([[0.0, 0.0], [4.0, 0.0], [0.5, 7.5], [-3.0, -2.0], [99.0, 0.0]])
    usual = gpytorch.kernels.MaternKernel(nu=1.5).double().initialize(lengthscale=6.0)
    assert_close(lattice(points).to_dense(), usual(points).to_dense(), 0.02)


def test_the_kernel_itself_gives_the_covariance_of_followed_points():
    gp, locations, times, values = case()
    lattice, rows = gp.spatial_kernel, times.repeat_interleave(len(locations))
    followed = locations.repeat(len(times), 1) - rows[:, None] * lattice.velocity
    expected = Moving(gp, locations, times, values).kernel(locations, times, locations, times)
    assert_close(lattice(followed).to_dense() * gp.temporal_kernel(rows), expected)


@pytest.mark.parametrize(
    ("lattice", "kernel", "missing", "land", "options"),
    [
        ("margins", "matern32", 0.0, False, {}),
        ("margins", "by-scale", 0.2, True, {"backend": "torch"}),
        ("torus", "paper", 0.0, False, {}),
        ("torus", "by-scale", 0.0, False, {}),
        ("rows joined", "by-scale-nested", 0.2, False, {}),
        ("globe", "dc", 0.2, True, {}),
    ],
)
def test_everything_equals_dense(lattice, kernel, missing, land, options):
    gp, locations, times, values = case(lattice, kernel, missing, land, **options)
    if missing:
        values[2], times = torch.nan, times.roll(2)
    places, moments = between(gp.spatial_kernel), torch.stack([times[1], times.max() + 0.7])
    inputs = learnable(gp, values, places)
    dense, posterior = Moving(gp, locations, times, values), gp(locations, times, values)
    assert_same(gp.log_prob(locations, times, values), dense.log_prob(), inputs)
    for x, t in [(None, None), (places, moments), (locations[:3], moments)]:
        prediction, (mean, variance) = posterior.predict(x, t), dense.predict(x, t)
        assert_same(prediction.mean, mean, inputs)
        assert_same(prediction.variance, variance, inputs)
        assert_same(posterior.covariance(moments[1:], x), dense.joint(x, moments[1:])[1], inputs)


@pytest.mark.parametrize(("lattice", "kernel"), [("margins", "by-scale"), ("torus", "paper")])
def test_further_questions_equal_dense(lattice, kernel, monkeypatch):
    monkeypatch.setattr(torus_sites, "_NUMBERS", 20)
    gp, locations, times, values = case(lattice, kernel, 0.2)
    extra, places = random(*values.shape).square() + 0.01, between(gp.spatial_kernel)
    inputs, moments = learnable(gp, values, extra, places), times[[3, 1, 3]] + tensor([0, 0.2, 0])
    posterior = gp(locations, times, values, extra_noise=extra)
    dense, weights = Moving(gp, locations, times, values, extra), random(2, 3, 3)
    total, alone = posterior.total(weights, places, moments), posterior.leave_one_out()
    term = gp.temporal_kernel.kernels[1]
    part = posterior.predict(places, moments, term=term)
    seen = ~values.isnan()
    for actual, expected in [
        ([posterior.log_prob()], [dense.log_prob()]),
        ((total.mean, total.variance), dense.total(weights, places, moments)),
        ((values[seen] - alone.mean[seen], alone.variance[seen]), dense.left_out()),
        ((part.mean, part.variance), dense.predict(places, moments, term)),
    ]:
        for ours, theirs in zip(actual, expected, strict=True):
            assert_same(ours, theirs, inputs)


@pytest.mark.parametrize("own_times", [False, True])
def test_a_batch_of_windows_equals_dense(own_times):
    gp, locations, times, _ = case(kernel="by-scale", steps=3)
    values = torch.stack([problem(3, 12, 0.2, seed=seed)[2] for seed in range(3)])
    times = times * tensor([[1.0], [0.5], [2.0]]) + 7 if own_times else times
    inputs, later = learnable(gp, values), times[..., -2:] + 0.4
    posterior = gp(locations, times, values)
    prediction, covariance = posterior.predict(times=later), posterior.covariance(later[..., :1])
    for k, (own, asked) in enumerate(zip(times.expand(3, -1), later.expand(3, -1), strict=True)):
        dense = Moving(gp, locations, own, values[k])
        mean, variance = dense.predict(None, asked)
        assert_same(posterior.log_prob()[k], dense.log_prob(), inputs)
        assert_same(prediction.mean[k], mean, inputs)
        assert_same(prediction.variance[k], variance, inputs)
        assert_same(covariance[k], dense.joint(None, asked[:1])[1], inputs)


@pytest.mark.parametrize("name", ["gcv", "sure"])
def test_risks_on_a_torus_equal_dense(name):
    gp, *data = case("torus", "by-scale")
    assert_same(
        getattr(objectives, name)(gp, *data), getattr(Moving(gp, *data), name)(), learnable(gp)
    )


@torch.no_grad()
def test_the_origin_of_time_does_not_matter():
    gp, locations, _, values = case()
    times = torch.arange(5)
    near, far = (gp(locations, times + start, values) for start in (0, 2**60))
    assert_close(far.predict(times=[2**60 + 6]).mean, near.predict(times=[6]).mean)


@pytest.mark.parametrize(("seed", "most_times"), [(0, 9), (1, 9), (2, 3)])
@torch.no_grad()
def test_iterations_reach_the_dense_answer(seed, most_times, monkeypatch):
    monkeypatch.setattr(layers, "MOST_TIMES", most_times)
    lattice = MovingLattice(range(11), range(8), random(2, seed=seed), lengthscale=4.0)
    settings = GapSettings(exact_limit=0, tolerance=1e-11, samples=400, probes=64, seed=seed)
    gp = SpatialTemporalGP(lattice, BY_SCALE["by-scale"](), 0.01, gaps=settings)
    values, times = random(4, 8, 11, seed=seed), torch.arange(4.0).double()
    values[:, :3, :4] = values[1, 3:, 4 + seed :] = torch.nan
    data = lattice.locations, times, values.flatten(1)
    posterior, dense = gp(*data), Moving(gp, *data)
    prediction, (mean, variance) = posterior.predict(), dense.predict()
    assert_close(prediction.mean, mean)
    error = (prediction.variance / variance - 1).abs().max()
    assert 0 < error < 5 * posterior.report.largest_variance_error
    assert abs(posterior.log_prob() - dense.log_prob()) < 4 * posterior.report.log_prob_error


@pytest.mark.parametrize("kernel", ["matern32", "by-scale"])
@torch.no_grad()
def test_samples_have_the_dense_moments(kernel):
    gp, locations, times, values = case("globe", kernel, 0.2, land=True)
    places, later = between(gp.spatial_kernel), times[-1] + tensor([0.0, 0.5])
    dense, generator = Moving(gp, locations, times, values), torch.Generator().manual_seed(0)
    prior = dense.prior_mean(places, later).expand(2, 3), dense.kernel(places, later, places, later)
    assert_draws_follow(gp.sample(5000, places, later, generator), *prior)
    stream = gp(locations, times[:3], values[:3]).update(times[3:], values[3:], keep_history=False)
    for posterior in (gp(locations, times, values), stream):
        for x in (None, places):
            assert_draws_follow(posterior.sample(5000, x, later, generator), *dense.joint(x, later))


def test_the_gradient_of_a_sample_is_its_slope():
    gp, *data = case(kernel="by-scale", missing=0.2)
    raw = gp.spatial_kernel.raw_velocity

    def drawn():
        generator = torch.Generator().manual_seed(0)
        return gp(*data).sample(2, between(gp.spatial_kernel), None, generator).square().sum()

    (slope,), ends = torch.autograd.grad(drawn(), raw), []
    for move in (1e-5, -2e-5):
        raw.data += move
        ends.append(drawn().detach())
    assert_close(slope.sum(), (ends[0] - ends[1]) / 2e-5, 1e-4)


@pytest.mark.parametrize("lattice", ["margins", "torus"])
@torch.no_grad()
def test_a_stream_equals_dense_after_it_was_saved(lattice, tmp_path):
    gp, locations, times, values = case(lattice, "by-scale", 0.1)
    stream = gp(locations, times[:2], values[:2])
    for row in range(2, 5):
        stream = stream.update(times[row, None], values[row, None], keep_history=False)
        save(stream, tmp_path / "stream.pt")
        stream = load(tmp_path / "stream.pt")
    dense, later = Moving(gp, locations, times, values), times[-1] + tensor([1.0, 0.3])
    for x in (None, between(gp.spatial_kernel)):
        mean, variance = dense.predict(x, later)
        assert_close(stream.predict(x, later).mean, mean)
        assert_close(stream.predict(x, later).variance, variance)
    weights = random(2, 2, 12)
    assert_close(stream.total(weights, None, later).variance, dense.total(weights, None, later)[1])


@torch.no_grad()
def test_a_stream_on_a_large_grid_needs_its_history(monkeypatch):
    monkeypatch.setattr(lattice_space, "_STREAMED_NUMBERS", 500)
    gp, locations, times, values = case()
    start = gp(locations, times[:4], values[:4])
    with pytest.raises(ValueError, match="keep_history=True, since every row has gaps"):
        start.update(times[4:], values[4:], keep_history=False)
    expected = Moving(gp, locations, times, values).predict(None, times[4:] + 1)[0]
    assert_close(start.update(times[4:], values[4:]).predict(times=times[4:] + 1).mean, expected)


@pytest.mark.parametrize("lattice", LATTICES)
def test_it_is_saved_whole(lattice, tmp_path):
    gp, *data = case(lattice, "by-scale")
    save(gp, tmp_path / "gp.pt")
    for copy in (load(tmp_path / "gp.pt"), pickle.loads(pickle.dumps(gp))):
        assert copy.log_prob(*data) == gp.log_prob(*data)
    assert_close(gp.log_prob(*data), gp.float().log_prob(*data), 1e-5)


def test_the_adapters_agree():
    gp, locations, times, values = case(kernel="by-scale", missing=0.1, land=True)
    result = adapter.compare(gp, locations, times, values)
    assert max(result.log_prob, result.gradient, result.mean, result.variance) < 1e-7
    rows = torch.cat([tensor([[0.5], [2.0], [6.1]]), between(gp.spatial_kernel)], 1)
    inputs = learnable(gp, rows)
    found = adapter.to_botorch(gp(locations, times, values)).posterior(rows)
    mean, covariance = Moving(gp, locations, times, values).joint(rows[:, 1:], rows[:, 0])
    assert_same(found.mean[:, 0], mean.diagonal(), inputs)
    assert_same(found.distribution.covariance_matrix, covariance[::4, ::4], inputs)


@pytest.mark.parametrize(("margin", "gaps"), [(0, None), (None, GapSettings(exact_limit=0))])
def test_fit_finds_the_velocity(margin, gaps):
    def model(velocity):
        lattice = MovingLattice(range(15), range(13), velocity, margin=margin, lengthscale=3.0)
        return SpatialTemporalGP(lattice, kernels.Exponential(lengthscale=6.0), 0.01, gaps=gaps)

    truth, gp = model((0.6, -0.35)), model((0.0, 0.0))
    data = truth.spatial_kernel.locations, torch.arange(8)
    values = truth.sample(1, *data, torch.Generator().manual_seed(0), noisy=True)[0].detach()
    fit(gp, *data, values, progress=False)
    assert_close(gp.spatial_kernel.velocity, truth.spatial_kernel.velocity, 0.1)


@torch.no_grad()
def test_a_pattern_that_would_come_back_is_warned_of():
    def forecast(margin, memory=50.0):
        lattice = MovingLattice(range(20), range(4), (2.0, 0.0), margin=margin, lengthscale=1.5)
        gp = SpatialTemporalGP(lattice, kernels.Exponential(lengthscale=memory), 0.01)
        bump = torch.exp(-((lattice.locations[:, 0] - 17) ** 2) / 4)
        return gp(lattice.locations, [0], bump[None]).predict(times=[6])

    with pytest.warns(WrapAroundWarning, match=r"`margin` of \[12, 1\] cells"):
        assert forecast(None).mean.max() > 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("error", WrapAroundWarning)
        assert forecast(None, memory=1.0).mean.max() < 0.01
        ahead = forecast(20)
    assert ahead.mean.max() < 0.01
    assert ahead.variance[0, 3] > 3 * ahead.variance[0, 16]


def test_what_it_cannot_do_is_named():
    gp, locations, times, values = case()
    summed = SpatialTemporalGP(gp.spatial_kernel + kernels.Nugget(), gp.temporal_kernel)
    noisy = SpatialTemporalGP(gp.spatial_kernel, gp.temporal_kernel, [0.1] * 12)
    for call, message in [
        (lambda: MovingLattice([0, 1, 3], [0, 1]), "even steps, but x"),
        (lambda: MovingLattice([0, 1, 2], [0, 1], period=3.5), "all the way round"),
        (lambda: MovingLattice([0, 1], [0, 1], 1.0), "two finite numbers"),
        (lambda: MovingLattice([0, 1], [0, 1], (math.nan, 0)), "two finite numbers"),
        (lambda: MovingLattice([0, 1], [0, 1], margin=0.5), "whole numbers"),
        (lambda: gp(locations + 0.1, times, values), "must lie at its nodes"),
        (lambda: gp(locations[:, :1], times, values), "x and y"),
        (lambda: gp(locations, times, values).predict([[4.5, 1.0]]), "Widen the `margin`"),
        (lambda: summed(locations, times, values), "whole spatial kernel"),
        (lambda: noisy(locations, times, values), "share one noise"),
        (lambda: objectives.gcv(gp, locations, times, values), "every node"),
        (lambda: adapter.compare(*case("torus")), "even number of nodes"),
        (
            lambda: sysid.identify(locations, random(5), values, spatial_kernel=gp.spatial_kernel),
            "must be at rest",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("lattice", ["margins", "torus"])
@torch.no_grad()
def test_the_draws_of_a_whole_panel_have_its_covariance(lattice):
    gp, locations, times, values = case(lattice, "by-scale", steps=3)
    panel = prior_of(gp).panel(locations, times, gp.noise)
    draws = panel.draw(5000, torch.Generator().manual_seed(0))
    draws = draws[..., gp.spatial_kernel.modes.nodes_at(locations)]
    factor = Moving(gp, locations, times, values).factor
    assert_draws_follow(draws, 0 * values, factor @ factor.mT)


@pytest.mark.parametrize("outage", [False, True])
@torch.no_grad()
def test_the_margin_and_a_lasting_outage_take_few_iterations(outage):
    lattice = MovingLattice(range(48), range(40), (0.9, -0.4), nu=1.0, lengthscale=15.0)
    settings = GapSettings(tolerance=1e-4)
    gp = SpatialTemporalGP(lattice, kernels.Exponential(lengthscale=20.0), 1e-4, gaps=settings)
    values = gp.sample(1, lattice.locations, range(12), torch.Generator().manual_seed(0))[0]
    values.view(12, 40, 48)[4 : 4 + 4 * outage, 10:28, 12:34] = torch.nan
    posterior = gp(lattice.locations, range(12), values)
    posterior.predict()
    assert posterior.report.iterations < 100
