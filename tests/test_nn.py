"""`GPLoss` equals a dense Gaussian of the targets, and cannot be lowered by diverging."""

import copy

import gpytorch
import pytest
import torch

from tests.oracle import Dense, assert_close, assert_same, gradient
from tests.problems import learnable, model, random
from torch_stgp import SpatialTemporalGP, kernels
from torch_stgp.nn import GPLoss


def predicted(missing=0.3):
    """Locations; a mean, targets and a scale for three windows; and times for each."""
    mean, target, scale = random(3, 3, 5, 4)
    target = target.masked_fill(torch.special.ndtr(random(3, 5, 4, seed=1)) < missing, torch.nan)
    times = torch.arange(5) + torch.tensor([[0], [7], [9]])
    return random(4, 2, seed=2), mean.clone(), target, (scale / 3).exp(), times


def normals(gp, locations, mean, scale, times, extra=0.0):
    """For each window, the mean and the covariance of all its targets."""
    for *own, at in zip(mean, scale, extra + torch.zeros_like(mean), times, strict=True):
        centre, factors, more = (each.flatten() for each in own)
        dense = Dense(gp, locations, at, own[0])
        errors = dense.kernel(locations, at, locations, at) + torch.diag(gp.noise + more)
        yield centre + factors * gp.mean.value, factors[:, None] * errors * factors


def conditional(centre, covariance, target):
    seen = ~target.isnan()
    gain = torch.linalg.solve(covariance[seen][:, seen], covariance[seen]).mT
    return centre + gain @ (target[seen] - centre[seen]), covariance - gain @ covariance[seen]


@pytest.mark.parametrize("kernel", ["paper", "by-scale-nested"])
@pytest.mark.parametrize("noisy", [False, True])
def test_the_loss_and_the_fill(kernel, noisy):
    gp, (locations, mean, target, scale, times) = model(kernel), predicted()
    target[1] = torch.nan
    extra = random(3, 5, 4, seed=3).abs() if noisy else None
    inputs, loss = learnable(gp, mean, scale, *[extra] * noisy), GPLoss(gp, locations)
    total, filled = 0.0, []
    dense = normals(gp, locations, mean, scale, times, extra if noisy else 0.0)
    for (centre, covariance), own in zip(dense, target.flatten(1), strict=True):
        if (seen := ~own.isnan()).any():
            normal = torch.distributions.MultivariateNormal(centre[seen], covariance[seen][:, seen])
            total = total - normal.log_prob(own[seen])
        centre, covariance = conditional(centre, covariance, own)
        filled.append(torch.stack([centre, covariance.diagonal()]).view(2, 5, 4))
    arguments = mean, target, scale, times
    assert_same(loss(*arguments, extra_noise=extra), total / (~target.isnan()).sum(), inputs)
    ours, theirs = loss.fill(*arguments, extra_noise=extra), torch.stack(filled, 1)
    assert_same(ours.mean, theirs[0], inputs)
    assert_same(ours.variance, theirs[1], inputs)


def test_without_correlation_it_is_the_gaussian_loss():
    _, mean, target, scale, _ = predicted(0.0)
    gp = SpatialTemporalGP(kernels.Nugget(), kernels.White(variance=0.75), noise=0.25)
    expected = torch.nn.GaussianNLLLoss(full=True)(mean, target, scale**2)
    assert_close(GPLoss(gp, torch.arange(4.0))(mean, target, scale), expected)


@pytest.mark.parametrize("known", [False, True])
@torch.no_grad()
def test_samples_have_the_joint_moments(known):
    gp, (locations, mean, target, scale, times) = model(), predicted(0.6)
    extra, generator = random(3, 5, 4, seed=3).abs(), torch.Generator().manual_seed(0)
    draws = GPLoss(gp, locations).sample(
        20_000,
        mean,
        target if known else None,
        scale,
        times,
        extra_noise=extra,
        generator=generator,
    )
    for k, moments in enumerate(normals(gp, locations, mean, scale, times, extra)):
        centre, covariance = conditional(*moments, target[k].flatten()) if known else moments
        own = draws[:, k].flatten(1)
        assert (own.mean(0) - centre).abs().max() < 0.04 * covariance.max().sqrt()
        assert_close(own.mT.cov(), covariance, 0.05)


def test_what_a_gap_holds_reaches_neither_the_loss_nor_a_gradient():
    locations, mean, target, scale, _ = predicted()
    loss, gaps = GPLoss(model(), locations), target.isnan()
    junk = [each.masked_fill(gaps, torch.nan).requires_grad_() for each in (mean, scale)]
    got = loss(junk[0], target.nan_to_num(torch.inf), junk[1], mask=~gaps)
    assert torch.equal(got, loss(mean, target, scale))
    assert all(torch.equal(each != 0, ~gaps) for each in gradient(got, junk))


def test_a_batch_without_a_target_has_no_effect():
    locations, mean, target, *_ = predicted(1.0)
    got = GPLoss(gp := model(), locations)(mean.requires_grad_(), target)
    assert got == 0
    assert not any(each.any() for each in gradient(got, learnable(gp, mean)))


@pytest.mark.parametrize(
    ("name", "wrong", "message"),
    [
        ("mean", torch.nan, "mean must be finite.*diverged"),
        ("mean", torch.inf, "mean must be finite.*diverged"),
        ("scale", torch.nan, "scale must be positive.*diverged"),
        ("scale", 0.0, "scale must be positive"),
        ("target", torch.inf, "target must be finite"),
    ],
)
def test_a_network_that_diverges_is_an_error(name, wrong, message):
    locations, mean, target, scale, _ = predicted(0.0)
    arguments = {"mean": mean, "target": target, "scale": scale}
    arguments[name][1, 2, 3] = wrong
    with pytest.raises(ValueError, match=message):
        GPLoss(model(), locations)(**arguments)


def test_wrong_shapes():
    locations, mean, target, scale, _ = predicted()
    loss = GPLoss(model(), locations)
    with pytest.raises(ValueError, match=r"\(\.\.\., N, 4\)"):
        loss(mean.mT, target.mT)
    with pytest.raises(ValueError, match="scale has shape"):
        loss(mean, target, scale.mT)


def test_in_a_float32_network_under_autocast():
    locations, features, target, *_ = predicted()
    gp = SpatialTemporalGP(gpytorch.kernels.MaternKernel(), kernels.Exponential())
    whole = torch.nn.ModuleDict({"net": torch.nn.Linear(4, 4), "loss": GPLoss(gp, locations)})
    whole = copy.deepcopy(whole).float()
    assert torch.equal(whole.loss.locations, locations)
    with torch.autocast("cpu", torch.bfloat16):
        got = whole.loss(mean := whole.net(features.float()), target.float())
    assert (mean.dtype, got.dtype) == (torch.bfloat16, torch.float32)
    assert_close(got.double(), GPLoss(gp, locations)(mean.double(), target), 1e-5)
    assert all(each.any() for each in gradient(got, list(whole.parameters())))


def test_locations_can_be_learnt():
    locations, mean, target, *_ = predicted()
    loss = GPLoss(model(), torch.nn.Parameter(locations))
    loss(mean, target).backward()
    assert any(each is loss.locations for each in loss.parameters())
    assert loss.locations.grad.all()
