"""Gradients arrive, or are refused. They never vanish."""

import copy
import gc
import pickle

import gpytorch
import pytest
import torch
from torch.autograd import forward_ad

from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable, model, problem, random, tensor
from torch_stgp import GapSettings, fit, kernels, means, objectives

SETTERS = {
    "noise": lambda gp, v: setattr(gp, "noise", v),
    "initialize": lambda gp, v: gp.initialize(**{"temporal_kernel.lengthscale": v}),
    "constructor": lambda gp, v: setattr(gp, "temporal_kernel", kernels.Matern(variance=v)),
    "fixed": lambda gp, v: setattr(gp, "temporal_kernel", kernels.Cosine(period=9 * v)),
    "shares": lambda gp, v: setattr(
        gp, "temporal_kernel", kernels.Seasonal(period=5.0, shares=[v, 0.2, 0.3])
    ),
    "spectrum": lambda gp, v: setattr(
        gp, "temporal_kernel", kernels.Rational(numerator=[1.3, v], denominator=[2.0, -v, 0.3])
    ),
    "nugget": lambda gp, v: setattr(gp, "spatial_kernel", kernels.Nugget(variance=v)),
    "mean": lambda gp, v: setattr(gp.mean, "value", v),
    "coefficients": lambda gp, v: (
        setattr(gp, "mean", means.Linear(trend=True)),
        setattr(gp.mean, "coefficients", [v]),
    ),
}


@pytest.mark.parametrize("setter", SETTERS)
def test_a_hyperparameter_passes_its_gradient_to_what_it_was_set_from(setter):
    data = problem(missing=0.2, whole=True)
    future = data[1][-1:] + 1

    def at(value):
        SETTERS[setter](gp := model("exponential"), value)
        return gp

    def dense(value):
        oracle = Dense(at(value), *data)
        return oracle.log_prob() + sum(oracle.predict(None, future)).sum()

    source = torch.nn.Parameter(tensor(0.4))
    gp = at(source)
    prediction = (
        gp(data[0], data[1][:6], data[2][:6]).update(data[1][6:], data[2][6:]).predict(None, future)
    )
    (gp.log_prob(*data) + (prediction.mean + prediction.variance).sum()).backward()
    assert_close(source.grad, (dense(0.4 + 1e-5) - dense(0.4 - 1e-5)).detach() / 2e-5, 1e-6)


def test_a_model_with_such_a_hyperparameter_is_still_a_plain_module():
    gp, data, source = model("exponential"), problem(), tensor(0.4).requires_grad_()
    gp.noise = source.exp()
    for twin in (copy.deepcopy(gp), pickle.loads(pickle.dumps(gp))):
        assert torch.equal(twin.log_prob(*data), gp.log_prob(*data))
    fit(gp, *data, tolerance=1e-3, progress=False)
    gp.log_prob(*data).backward()
    assert source.grad is None
    assert gp.noise != source.exp()


def test_a_graph_that_is_used_up_says_so():
    gp, data, source = model(), problem(), tensor(0.4).requires_grad_()
    gp.noise = source.exp()
    gp.log_prob(*data).backward(retain_graph=True)
    gp.log_prob(*data).backward()
    assert_close(source.grad, gp.raw_noise.grad)
    with pytest.warns(UserWarning, match="noise was set from a tensor whose graph"):
        gp.log_prob(*data).backward()
    assert_close(3 * source.grad, 2 * gp.raw_noise.grad)


def test_pyro_gets_the_gradient_of_every_prior():
    import pyro

    def prior():
        return gpytorch.priors.LogNormalPrior(0.0, 1.0)

    def make():
        gp = model(
            spatial=gpytorch.kernels.RBFKernel(lengthscale_prior=prior()), priors={"noise": prior()}
        )
        gp.temporal_kernel = kernels.Matern(priors={"lengthscale": prior()})
        return gp

    data, logs = problem(), tensor([-1.0, 0.3, 0.6]).requires_grad_()
    names = "noise_prior", "spatial_kernel.lengthscale_prior", "temporal_kernel.lengthscale_prior"
    values = logs[0].exp(), logs[1].exp().view(1, 1), logs[2].exp()
    sampled = pyro.condition(make().pyro_sample_from_prior, dict(zip(names, values, strict=True)))()
    (sampled.log_prob(*data) + sampled(*data).predict().mean.sum()).backward()

    gp = make()
    gp.noise, gp.spatial_kernel.lengthscale, gp.temporal_kernel.lengthscale = (
        v.detach() for v in values
    )
    (Dense(gp, *data).log_prob() + Dense(gp, *data).predict()[0].sum()).backward()
    space = gp.spatial_kernel
    in_space = space.raw_lengthscale.grad / space.raw_lengthscale.sigmoid() * space.lengthscale
    expected = [gp.raw_noise.grad, in_space[0, 0], gp.temporal_kernel.raw_lengthscale.grad]
    assert_close(logs.grad, torch.stack(expected), 1e-6)


RESULTS = {
    "log_prob": lambda gp, data, at: gp.log_prob(*data),
    "gcv": lambda gp, data, at: objectives.gcv(gp, *data),
    "mean": lambda gp, data, at: gp(*data).predict(at).mean,
    "variance": lambda gp, data, at: gp(*data).predict(at).variance,
    "sample": lambda gp, data, at: gp(*data).sample(1, at),
    "forecast": lambda gp, data, at: gp(*data).update([30], data[2][:1]).predict(at, [31]).variance,
}


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("result", RESULTS)
def test_forward_mode_is_right_or_refused(result, backend):
    def dual(each):
        return forward_ad.make_dual(each.detach(), torch.ones_like(each))

    data, places, compute = problem(), random(2, 2, seed=5), RESULTS[result]
    with forward_ad.dual_level():
        for which in (0, 2):
            changed = [dual(each) if k == which else each for k, each in enumerate(data)]
            with pytest.raises(NotImplementedError, match="Use reverse mode"):
                compute(model(backend=backend).requires_grad_(False), changed, places)
        for name, _ in model().named_parameters():
            gp, (path, _, attribute) = (
                model(backend=backend).requires_grad_(False),
                name.rpartition("."),
            )
            owner = gp.get_submodule(path)
            owner._parameters[attribute] = dual(getattr(owner, attribute))
            with pytest.raises(NotImplementedError, match="Use reverse mode"):
                compute(gp, data, places)
        space = gpytorch.kernels.RBFKernel(ard_num_dims=2)  # Matérn's distances have no tangent
        gp = model(spatial=space, backend=backend).requires_grad_(False)
        if result == "mean":
            got = forward_ad.unpack_dual(compute(gp, data, dual(places))).tangent
            ends = [Dense(gp, *data).predict(places + step)[0] for step in (1e-6, -1e-6)]
            assert_close(got, (ends[0] - ends[1]) / 2e-6, 1e-6)
        elif result not in ("log_prob", "gcv"):
            with pytest.raises(NotImplementedError, match="Use reverse mode"):
                compute(gp, data, dual(places))


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd, torch.vmap])
def test_function_transforms_are_refused(transform):
    gp, data = model(), problem()
    posterior = gp(*data)
    for function, at in [
        (lambda values: gp.log_prob(*data[:2], values).sum(), data[2][None]),
        (lambda places: posterior.predict(places).mean.sum(), data[0][:2]),
    ]:
        with pytest.raises(NotImplementedError, match="does not run under"):
            transform(function)(at if transform is not torch.vmap else at[None])


@pytest.mark.parametrize(("missing", "limit"), [(0.0, 99), (0.3, 99), (0.3, 0)])
@pytest.mark.parametrize("streamed", [False, True])
def test_one_posterior_serves_many_backward_passes(missing, limit, streamed):
    gp = model(gaps=GapSettings(exact_limit=limit, tolerance=1e-12))
    locations, times, values = data = problem(missing=missing)
    places, future = random(2, 2, seed=5), times[-1:] + 1
    inputs = learnable(gp, locations, places, *[values] * (not streamed))
    posterior = gp(*data)
    if streamed:
        posterior = gp(locations, times[:6], values[:6]).update(times[6:], values[6:])
    for _ in range(2):
        prediction = posterior.predict(places, future, noisy=True)
        questions = {
            prediction.mean: lambda dense: dense.predict(places, future)[0],
            prediction.variance: lambda dense: dense.predict(places, future)[1] + gp.noise,
            posterior.log_prob(): Dense.log_prob,
        }
        for count, (result, oracle) in enumerate(questions.items()):
            if limit or not count:  # the others are estimates
                assert_same(result, oracle(Dense(gp, *data)), inputs)
            result.sum().backward()
        posterior.sample(1, places).sum().backward()
        places.data += 0.1


def test_streamed_values_without_history_have_no_gradient_and_say_so():
    gp, (locations, times, values) = model().requires_grad_(False), problem()
    row = values[:1].clone().requires_grad_()
    stream = gp(locations, times, values).update([30.0], row, keep_history=False)
    with pytest.raises(RuntimeError, match="no gradients"):
        (stream.predict(times=[31.0]).mean + row).sum().backward()


@pytest.mark.parametrize("result", ["log_prob", "gcv", "mean", "variance"])
def test_a_kept_loss_holds_no_arrays(result):
    def held():
        gc.collect()
        return sum(type(each) is torch.Tensor and each.numel() >= 200 for each in gc.get_objects())

    gp, data = model(), problem(40, 5, 0.0 if result == "gcv" else 0.1)
    before = held()
    loss = RESULTS[result](gp, data, None).sum()
    loss.backward(retain_graph=True)
    assert held() > before
    loss.backward()
    assert held() <= before
