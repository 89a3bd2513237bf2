"""All that can be asked of a model, on any device."""

import pickle

import torch

from tests.oracle import assert_close
from tests.problems import learnable, model, random
from torch_stgp import GapSettings, kernels, objectives

ROUTES = ["complete", "exact", "iterative"]
PLACES = 6


def posed(device, kernel, route, backend="auto", steps=12):
    """A model and its data. Exact gaps are few, and iterative ones are in half of all rows."""
    lattice = kernels.Lattice(range(2), range(3), lengthscale=2.0) if kernel == "lattice" else None
    if kernel == "moving":
        lattice = kernels.MovingLattice(
            range(2), range(3), (0.03, -0.04), margin=0, lengthscale=2.0
        )
    gaps = GapSettings(exact_limit=0 if route == "iterative" else 99, tolerance=1e-12)
    gp = model("by-scale" if lattice else kernel, lattice, backend=backend, gaps=gaps)
    values = random(steps, PLACES, seed=1)
    if route != "complete":
        values[1 :: steps // 4 if route == "exact" else 2, 2:4] = torch.nan
    data = lattice.locations if lattice else random(PLACES, 2), torch.arange(steps), values
    return gp.to(device), [each.to(device) for each in data]


def _with_gradient(gp, result):
    return [result, *torch.autograd.grad(result.sum(), learnable(gp), materialize_grads=True)]


def _seeded(like):
    return torch.Generator(like.device).manual_seed(0)


def likelihood(gp, *data):
    return _with_gradient(gp, gp.log_prob(*data))


def risks(gp, locations, times, values):
    costs = objectives.gcv, objectives.sure
    return [cost(gp, locations, times, values.nan_to_num()) for cost in costs]


def means(gp, locations, times, values):
    return _with_gradient(gp, gp(locations, times, values).predict(locations / 2, times + 0.5).mean)


def variances(gp, *data):
    return _with_gradient(gp, gp(*data).predict().variance)


@torch.no_grad()
def others(gp, locations, times, values):
    posterior = gp(locations, times, values, extra_noise=values.new_full((), 0.1))
    asked = [posterior.leave_one_out(), posterior.predict(term=0)]
    asked += [posterior.total(torch.ones_like(values))]
    moments = [each for one in asked for each in (one.mean, one.variance)]
    return [posterior.covariance(times[1]), *(each.nan_to_num() for each in moments)]


@torch.no_grad()
def stream(gp, locations, times, values):
    """The first update filters the history, which has at most one gap."""
    history = values.nan_to_num()
    history[1, 2] = values[1, 2]
    later = gp(locations, times, history).update(times[-1] + 1 + times[:3], values[:3])
    later = pickle.loads(pickle.dumps(later.update(times[-1:] + 4, values[:1], keep_history=False)))
    forecast = later.predict(times=times[-1] + 5 + times)
    return [forecast.mean, forecast.variance]


@torch.no_grad()
def draws(gp, locations, times, values):
    prior = gp.sample(1, locations, times, _seeded(values))
    return [prior, gp(locations, times, values).sample(2, generator=_seeded(values))]


QUESTIONS = {f.__name__: f for f in (likelihood, risks, means, variances, others, stream, draws)}


def answers(device, *case, **options):
    gp, data = posed(device, *case, **options)
    found = {name: question(gp, *data) for name, question in QUESTIONS.items()}
    assert {each.device for own in found.values() for each in own} == {data[0].device}
    return found


def assert_same_answers(got, expected):
    for name, results in got.items():
        for one, other in zip(results, expected[name], strict=True):
            assert_close(one.cpu(), other.cpu(), 1e-6)
