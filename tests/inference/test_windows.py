"""Windows with their own gaps and times equal the dense oracle, one by one."""

import copy
import pickle

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracle import Dense, assert_close, assert_same, gradient
from tests.problems import KERNELS, learnable, model, random
from torch_stgp import GapSettings, fit, kernels, load, means, objectives, save
from torch_stgp.inference.batches import split
from torch_stgp.inference.smoother import Smoother
from torch_stgp.inference.windows import WindowSmoother
from torch_stgp.model import prior_of
from torch_stgp.solvers.windows import blocks, by_table, by_window, gaps, lookup

TIMES = ["shared", "own starts", "uneven"]


def windows(times="uneven", missing=0.3, count=4, steps=5, places=4, seed=0):
    """With enough gaps, the first window has an empty row, and the second an empty column."""
    values = random(count, steps, places, seed=seed + 1) + 0.5
    hidden = torch.special.ndtr(random(count, steps, places, seed=seed + 2)) < missing
    if missing > 0.2:
        hidden[0, 1], hidden[1, :, 0] = True, True
    hidden[:, 0, -1] = False
    moments = {
        "shared": torch.arange(steps),
        "own starts": torch.arange(steps) + 3 * torch.arange(count)[:, None],
        "uneven": 3 * random(count, steps, seed=seed + 3).abs(),  # and unsorted
    }
    return random(places, 2, seed=seed), moments[times], values.masked_fill(hidden, torch.nan)


def oracles(gp, locations, times, values, extra=0.0):
    each = times.expand(values.shape[:2]), values, (extra + torch.zeros_like(values))
    return [Dense(gp, locations, *own) for own in zip(*each, strict=True)]


def stacked(results):
    return [torch.stack(each) for each in zip(*results, strict=True)]


def with_trend(gp):
    gp.mean = means.Linear(columns=[0], trend=True)
    gp.mean.coefficients = [0.3, -0.2]
    return gp


def assert_all_equal_dense(gp, locations, times, values, extra=None, tracked=()):
    places, count = random(3, 2, seed=5), len(values)
    inputs = learnable(gp, values, places, *tracked)
    dense = oracles(gp, locations, times, values, 0.0 if extra is None else extra)
    posterior = gp(locations, times, values, extra_noise=extra)
    expected = torch.stack([each.log_prob() for each in dense])
    assert_same(gp.log_prob(locations, times, values, extra_noise=extra), expected, inputs)
    assert_same(posterior.log_prob(), expected, inputs)

    later = torch.stack([times[..., 2], times[..., -1] + 1.5], -1)
    asked = list(zip(dense, later.expand(count, -1), strict=True))
    weights = random(2, 2, 3, seed=6)
    for ours, theirs in [
        (posterior.predict(), [each.predict() for each in dense]),
        (posterior.predict(places, later), [each.predict(places, at) for each, at in asked]),
        (posterior.total(weights, places, later), [d.total(weights, places, t) for d, t in asked]),
    ]:
        mean, variance = stacked(theirs)
        assert_same(ours.mean, mean, inputs)
        assert_same(ours.variance, variance, inputs)
    expected = torch.stack([each.joint(places, at[1:])[1] for each, at in asked])
    assert_same(posterior.covariance(later[..., 1:], places), expected, inputs)

    others, seen = posterior.leave_one_out(), ~values.isnan()
    errors, variances = torch.cat([each.left_out() for each in dense], 1)
    assert_same((values - others.mean)[seen], errors, inputs)
    assert_same(others.variance[seen], variances, inputs)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("kernel", ["paper", "dc*matern", "by-scale", "by-scale-nested"])
def test_every_question_with_its_gradients(kernel, times):
    locations, *data = windows(times)
    gp = with_trend(model(kernel, noise=[0.2, 0.1, 0.4, 0.3] if times == "uneven" else 0.2))
    assert_all_equal_dense(gp, locations, *data, tracked=[locations])


@pytest.mark.parametrize("backend", ["torch", pytest.param("triton", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("times", TIMES[1:])
def test_the_other_back_ends(backend, times):
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    gp, data = model("by-scale", backend=backend), windows(times, count=2, steps=3, places=3)
    expected = torch.stack([each.log_prob() for each in oracles(gp, *data)])
    there = copy.deepcopy(gp).to(device)
    got = there.log_prob(*(each.to(device) for each in data))
    assert_close(got.cpu(), expected)
    slopes = gradient(got, learnable(there)), gradient(expected, learnable(gp))
    assert_close(*(torch.cat([g.cpu().flatten() for g in each]) for each in slopes), 1e-6)


@pytest.mark.parametrize("times", TIMES)
def test_without_gaps(times):
    assert_all_equal_dense(model("by-scale"), *windows(times, 0.0))


@pytest.mark.parametrize("times", TIMES[1:])
@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("kind", [None, by_table.ByTable, by_window.ByWindow])
def test_each_way_to_the_entries_of_the_gaps(kind, in_pieces, times, monkeypatch):
    monkeypatch.setattr(gaps, "cheapest_entries", lambda *_: kind)
    if not in_pieces:  # as on a GPU
        monkeypatch.setattr(by_table, "CompiledLookup", lookup.Lookup)
    else:
        monkeypatch.setattr(by_table, "_SLAB", 40)
        monkeypatch.setattr(gaps, "_STRIP", 3)
        for module in (blocks, by_window):
            monkeypatch.setattr(module, "_NUMBERS", 100)
    gp, (locations, moments, values) = model("by-scale", noise=[0.2, 0.1, 0.4, 0.3]), windows(times)
    values[2] = values[2].nan_to_num()
    inputs, dense = learnable(gp, locations, values), oracles(gp, locations, moments, values)
    got, expected = (
        gp.log_prob(locations, moments, values),
        torch.stack([d.log_prob() for d in dense]),
    )
    assert_same(got, expected, inputs)
    assert_same(got.sum(), expected.sum(), inputs)  # equal weights take a short cut


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("steps", [2, 6])
def test_only_what_looks_the_same_backwards_shares_its_table(kernel, steps, monkeypatch):
    monkeypatch.setattr(gaps, "cheapest_entries", lambda *_: by_table.ByTable)
    gp, data = model(kernel), windows("shared", 0.2, steps=steps)
    expected = torch.stack([each.log_prob() for each in oracles(gp, *data)])
    assert_same(gp.log_prob(*data), expected, learnable(gp))


@pytest.mark.parametrize("kernel", ["matern32", "by-scale"])
def test_on_a_lattice_with_an_absent_node(kernel):
    lattice = kernels.Lattice(range(3), range(2), lengthscale=2.0, aspect=1.3)  # no ties in d
    gp, (_, times, values) = model(kernel, lattice), windows("own starts", places=6)
    values[..., 2] = torch.nan
    dense, kept = oracles(gp, lattice.locations, times, values), [0, 1, 3, 4, 5]
    data = lattice.locations[kept], times, values[..., kept]
    assert_same(gp.log_prob(*data), torch.stack([d.log_prob() for d in dense]), learnable(gp))
    variance = stacked(each.predict() for each in dense)[1][..., kept]
    assert_same(gp(*data).predict().variance, variance, learnable(gp))


@pytest.mark.parametrize("lengthscale", [1e-3, 30.0])
@pytest.mark.parametrize("noise", [1e-4, 1.0])
def test_repeated_and_vanishing_eigenvalues(lengthscale, noise):
    space = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    gp, (locations, *data) = model("matern32", space, noise), windows("shared", places=12)
    space.base_kernel.lengthscale = lengthscale
    inputs = learnable(gp, locations)
    expected = torch.stack([each.log_prob() for each in oracles(gp, locations, *data)])
    assert_same(gp.log_prob(locations, *data), expected, inputs)


@given(st.integers(0, 99), st.sampled_from(TIMES), st.integers(1, 6), st.floats(0, 0.95))
def test_a_window_does_not_depend_on_its_batch(seed, times, steps, missing):
    gp, (locations, moments, values) = model(), windows(times, 0.0, 3, steps, seed=seed)
    seen = torch.special.ndtr(random(*values.shape, seed=seed + 9)) > missing
    together = gp(locations, moments, values, mask=seen)
    for k, own in enumerate(moments.expand(3, -1)):
        alone = gp(locations, own, values[k], mask=seen[k])
        assert_close(together.log_prob()[k], alone.log_prob())
        assert_close(together.predict().mean[k], alone.predict().mean)
        assert_close(together.predict().variance[k], alone.predict().variance)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("empty", [[2], [0, 1, 2, 3]])
def test_a_window_without_a_value_keeps_the_prior(times, empty):
    gp, (locations, moments, values) = with_trend(model("by-scale")), windows(times)
    own = moments.expand(4, -1)[2]
    dense = Dense(gp, locations, own, values[2])
    values[empty] = torch.nan
    inputs = learnable(gp, values)
    posterior, prior = gp(locations, moments, values), dense.kernel(locations, own, locations, own)
    likelihood = gp.log_prob(locations, moments, values)[2]
    assert likelihood == 0
    assert not any(each.any() for each in gradient(likelihood, inputs))
    assert_same(posterior.predict().mean[2], dense.prior_mean(locations, own), inputs)
    assert_same(posterior.predict().variance[2], prior.diagonal().view(5, 4), inputs)
    assert_same(posterior.covariance(moments[..., :1])[2], prior[:4, :4], inputs)
    assert_same(posterior.total(torch.ones(5, 4)).variance[2], prior.sum(), inputs)
    assert posterior.leave_one_out().mean[2].isnan().all()
    assert gp.log_prob(locations, own, values[2], mask=False) == 0


@pytest.mark.parametrize("times", TIMES[1:])
@pytest.mark.parametrize("noisy", [False, True])
@torch.no_grad()
def test_samples_have_the_joint_moments(times, noisy):
    gp, (locations, moments, values) = with_trend(model("by-scale")), windows(times)
    dense, later = oracles(gp, locations, moments, values), moments[:, -2:] + 0.5
    values[3] = torch.nan
    generator = torch.Generator().manual_seed(0)
    draws = gp(locations, moments, values).sample(20_000, None, later, generator, noisy).flatten(2)
    prior = dense[3].prior_mean(locations, later[3]), dense[3].kernel(*[locations, later[3]] * 2)
    for k in range(4):
        mean, covariance = prior if k == 3 else dense[k].joint(None, later[k])
        covariance = covariance + noisy * gp.noise * torch.eye(8)
        assert (draws[:, k].mean(0) - mean.flatten()).abs().max() < 0.04 * covariance.max().sqrt()
        assert_close(draws[:, k].mT.cov(), covariance, 0.05)
    assert draws[:, :2, 0].mT.corrcoef()[0, 1].abs() < 0.03


@pytest.mark.parametrize("times", TIMES)
def test_terms(times):
    gp, (locations, moments, values) = model("by-scale"), windows(times)
    dense, term = oracles(gp, locations, moments, values), gp.temporal_kernel.kernels[1]
    mean, variance = stacked(each.predict(term=term) for each in dense)
    part = gp(locations, moments, values).predict(term=term)
    assert_same(part.mean, mean, learnable(gp))
    assert_same(part.variance, variance, learnable(gp))


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("kernel", ["paper", "by-scale"])
@pytest.mark.parametrize("tracked", [False, True])
def test_extra_noise_and_its_gradient(times, kernel, tracked):
    locations, moments, values = windows(times)
    extra = random(*values.shape, seed=4).relu() + 0.2 * (times == "shared")
    gp = model(kernel, noise=[0.2, 0.1, 0.4, 0.3] if times == "uneven" else 0.2)
    assert_all_equal_dense(gp, locations, moments, values, extra, [extra] * tracked)
    if times == "shared":  # one panel goes another way
        own = extra[:1].detach()
        assert_all_equal_dense(gp, locations, moments, values[:1].detach(), own, [own] * tracked)


def test_extra_noise_of_zero_has_a_gradient_in_a_complete_batch():
    extra = torch.zeros(4, dtype=torch.float64)
    assert_all_equal_dense(model(), *windows("shared", 0.0), extra, [extra])


def test_a_posterior_serves_several_backward_passes_to_masked_values_and_extra_noise():
    locations, times, values = windows()
    seen, values, extra = ~values.isnan(), values.nan_to_num(), torch.full_like(values, 0.3)
    inputs = values.requires_grad_(), extra.requires_grad_()
    posterior = model()(locations, times, values, extra_noise=extra, mask=seen)
    first, second = (torch.autograd.grad(posterior.predict().mean.sum(), inputs) for _ in range(2))
    assert all(map(torch.equal, first, second))
    assert not any(each[~seen].any() for each in first)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("noisy", [False, True])
def test_many_gaps_keep_their_stated_errors_in_each_window(times, noisy):
    settings = GapSettings(exact_limit=0, probes=3000, samples=3000, tolerance=1e-11)
    gp, (locations, moments, values) = model("by-scale", gaps=settings), windows(times, steps=8)
    values[2] = values[2].nan_to_num()
    extra = random(*values.shape, seed=4).abs().requires_grad_() if noisy else None
    inputs = learnable(gp, values) + [extra] * noisy
    dense = oracles(gp, locations, moments, values, 0.0 if extra is None else extra)
    posterior = gp(locations, moments, values, extra_noise=extra)
    got, expected = posterior.log_prob(), torch.stack([each.log_prob() for each in dense])
    assert posterior.report.route == "iterative"
    assert 0 < (got - expected).abs().max() < 4 * posterior.report.log_prob_error < 0.2
    mean, variance = stacked(each.predict() for each in dense)
    assert_same(posterior.predict().mean, mean, inputs)
    for ours, theirs in [(got, expected), (posterior.predict().variance, variance)]:
        slopes = (gradient(each, inputs) for each in (ours, theirs))
        for one, other in zip(*slopes, strict=True):
            assert (one - other).norm() <= 0.05 * other.norm() + 0.04
    errors = (posterior.predict().variance / variance - 1).abs()
    assert errors.max() < 4 * posterior.report.largest_variance_error


@pytest.mark.parametrize("filling", [torch.nan, torch.inf, 1e30])
def test_a_mask_hides_whatever_a_cell_holds(filling):
    gp, (locations, times, values) = model(), windows()
    seen = ~values.isnan()
    junk = values.masked_fill(~seen, filling).requires_grad_()
    got = gp.log_prob(locations, times, junk, mask=seen)
    assert torch.equal(got, gp.log_prob(locations, times, values))
    assert torch.equal(got, gp.log_prob(locations, times, junk, mask=seen.long().numpy()))
    assert torch.equal(gradient(got, [junk])[0] != 0, seen)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mask": torch.ones(4, 5, 4, dtype=torch.bool)}, "finite where mask is true.*diverged"),
        ({"mask": torch.ones(3, 5, 4)}, "mask has shape"),
        ({"mask": torch.full((5, 4), 0.5)}, "no weight"),
        ({"times": torch.zeros(3, 5)}, r"expected \(times,\) or \(4, times\)"),
        ({"times": torch.zeros(4, 6)}, "values has shape"),
    ],
)
def test_bad_masks_and_times(change, message):
    data = dict(zip(("locations", "times", "values"), windows(), strict=True))
    for call in (model(), model().log_prob):
        with pytest.raises(ValueError, match=message):
            call(**data | change)


def test_what_needs_shared_times_says_so():
    gp, data = model(), windows(missing=0.0)
    with pytest.raises(ValueError, match="all panels of a batch share"):
        objectives.gcv(gp, *data)
    with pytest.raises(ValueError, match="all panels share"):
        gp(*data).update([99.0], data[2][:, :1], keep_history=False)


def test_times_broadcast_over_a_batch_with_two_axes():
    gp, (locations, times, values) = with_trend(model()), windows()
    got = gp(locations, times[:2, None], values.view(2, 2, 5, 4)).predict().mean
    assert_close(got.flatten(0, 1), gp(locations, times[[0, 0, 1, 1]], values).predict().mean)


@pytest.mark.parametrize("times", TIMES[:2])
def test_windows_are_updated_saved_and_pickled(times, tmp_path):
    gp, (locations, moments, values) = with_trend(model()), windows(times)
    values[3, :3] = torch.nan
    seen = ~values.isnan()
    first = gp(locations, moments[..., :3], values[:, :3])
    whole = first.update(moments[..., 3:], values[:, 3:].nan_to_num(), mask=seen[:, 3:])
    save(whole, tmp_path / "posterior.pt")
    expected = gp(locations, moments, values).predict(times=moments[..., -1:] + 1)
    for each in (whole, load(tmp_path / "posterior.pt"), pickle.loads(pickle.dumps(whole))):
        got = each.predict(times=moments[..., -1:] + 1)
        assert_close(got.mean, expected.mean)
        assert_close(got.variance, expected.variance)
    with pytest.raises(ValueError, match="must not precede"):
        whole.update(moments[..., :1], values[:, :1])


@pytest.mark.parametrize("limit", [2000, 0])
def test_fit_takes_masked_windows_with_their_own_times(limit):
    truth, (locations, times, _) = model("exponential"), windows(count=12, steps=8)
    generator = torch.Generator().manual_seed(0)
    values = torch.cat([truth.sample(1, locations, t, generator, noisy=True) for t in times])
    seen = random(*values.shape, seed=7) > -0.5
    seen[3] = False
    gp = model("exponential", noise=2.0, gaps=GapSettings(exact_limit=limit))
    result = fit(gp, locations, times, values, mask=seen, progress=False)
    exact = dense_loss(gp, locations, times, values, seen)
    assert result.converged
    assert abs(result.loss - exact) <= 4 * result.report.log_prob_error + 1e-8
    assert exact < dense_loss(truth, locations, times, values, seen)


def dense_loss(gp, locations, times, values, seen):
    kept = seen.flatten(1).any(1)
    dense = oracles(gp, locations, times[kept], values.masked_fill(~seen, torch.nan)[kept])
    return -sum(each.log_prob().item() for each in dense)


def groups_of(gp, *data):
    prior = prior_of(gp)
    return [tuple(group) for group in split(prior, prior.admit(*data))]


def test_a_member_is_not_stacked_at_the_price_of_its_exactness():
    gp, (locations, times, values) = model(gaps=GapSettings(exact_limit=3)), windows("shared", 0.0)
    values[0, 1:4], values[1, 0, 0], values[2, 0, 1] = torch.nan, torch.nan, torch.nan
    assert groups_of(gp, locations, times, values) == [(Smoother, [0]), (WindowSmoother, [1, 2, 3])]
    assert_all_equal_dense(gp, locations, times, values)
    assert_all_equal_dense(gp, locations, times.expand(4, -1), values.detach())


def test_many_members_with_the_same_many_gaps_share_their_factor():
    locations, times, values = windows("shared", 0.0, count=41, steps=40, places=40)
    values[:40, random(40, 40) > 0] = torch.nan
    expected = [(Smoother, list(range(40))), (WindowSmoother, [40])]
    assert groups_of(model(), locations, times, values) == expected


def test_under_autocast_a_likelihood_is_at_least_float32():
    gp, (locations, times, values) = model(), windows("shared", 0.0)
    data = locations, times, values.bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        results = [gp.log_prob(*data), gp(*data).log_prob(), objectives.sure(gp, *data)]
        assert gp(*data).predict().mean.dtype == torch.bfloat16
    assert {each.dtype for each in results} == {torch.float32}
    assert_close(results[0], gp.log_prob(locations, times, data[2].double()).float(), 1e-6)


def test_for_a_posterior_a_window_with_far_more_gaps_gets_a_stack_of_its_own():
    gp, (locations, times, values) = model(), windows("shared", 0.02, count=20, steps=20, places=10)
    values[3, 1:] = torch.nan
    prior = prior_of(gp)
    groups = split(prior, prior.admit(locations, times, values), questions=True)
    assert [len(group.members) for group in groups] == [1, 19]
    expected = stacked(each.predict() for each in oracles(gp, locations, times, values))[1]
    assert_close(gp(locations, times, values).predict().variance, expected)
