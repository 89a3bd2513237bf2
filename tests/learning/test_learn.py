"""`learn` gives the default model on plain tensors."""

import copy

import pytest
import torch
from numpy.testing import assert_allclose

import torch_stgp
from tests import pictures, weather
from tests.oracle import Dense
from torch_stgp import kernels, pipeline


def learn(*data, **options):
    return torch_stgp.learn(*data, progress=False, **options)


@pytest.fixture(scope="module")
def case():
    """The pipeline's model, its tensors, and the model that is learnt from those."""
    gappy = weather.with_gaps(weather.panel(120, 16, elevated=True))[0]
    model = pipeline.fit(gappy, transform="none", progress=False)
    data = model.encode(gappy)
    return model, data, learn(*data, periods=gappy.calendar.periods()), gappy


def test_it_is_the_model_of_the_pipeline(case):
    model, data, gp, gappy = case
    mean, variance, _ = model.predict(gappy)
    with torch.no_grad():
        found = gp(*data).predict(noisy=True)
    assert_allclose(found.mean, mean, 1e-6)
    assert_allclose(found.variance, variance, 1e-6)


def test_it_matches_the_oracle_with_gradients_and_is_saved(case, tmp_path):
    _, (locations, times, values), gp, _ = case
    torch_stgp.save(gp, tmp_path / "gp.pt")
    gp, values = torch_stgp.load(tmp_path / "gp.pt"), values[:12].nan_to_num(-5).requires_grad_()
    found = gp.log_prob(locations, times[:12], values)
    expected = Dense(case[2], locations, times[:12], values).log_prob()
    assert_allclose(found.detach(), expected.detach(), 1e-8)
    slopes = [torch.autograd.grad(each, values)[0] for each in (found, expected)]
    assert_allclose(*slopes, 1e-6)


@torch.no_grad()
def test_float32_moves_it_by_round_off(case):
    _, data, gp, _ = case
    mean = gp(*data).predict().mean
    single = [each.float() for each in data]
    assert_allclose(copy.deepcopy(gp).float()(*single).predict().mean, mean, atol=2e-3)
    assert_allclose(learn(*single, periods=[365.25])(*single).predict().mean, mean, atol=0.1)


@torch.no_grad()
def test_rows_in_any_order_and_stations_at_one_place():
    whole = weather.panel(120, 16)
    whole.coordinates[1] = whole.coordinates[0]
    gappy, hidden = weather.with_gaps(whole)
    order = torch.randperm(120, generator=torch.Generator().manual_seed(0))
    gp = learn(whole.coordinates, order, gappy.values[order])
    mean = gp(whole.coordinates, torch.arange(120), gappy.values).predict().mean.numpy()
    assert ((mean - whole.values)[hidden] ** 2).mean() ** 0.5 < 0.75
    assert_allclose(mean[~hidden], whole.values[~hidden], atol=1)


@torch.no_grad()
def test_a_grid_gets_a_lattice():
    truth, hidden = pictures.images(4)
    locations = torch.cartesian_prod(torch.arange(24.0), torch.arange(30.0)).flip(1)
    data = locations, torch.arange(4), torch.tensor(truth.where(~hidden).values).flatten(1)
    gp = learn(*data, basis="lattice")
    assert isinstance(gp.spatial_kernel, kernels.Lattice)
    errors = (gp(*data).predict().mean.view(truth.shape).numpy() - truth.values)[hidden]
    assert (errors**2).mean() ** 0.5 < 0.3


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (torch.ones(2, 5, 3), {}, "one panel"),
        (torch.ones(3, 5), {}, "Transpose"),
        (torch.full((5, 3), torch.nan), {}, "no observed cell"),
        (torch.ones(5, 3), {"periods": [0]}, "periods must be positive"),
        (torch.ones(5, 3), {"basis": "lattice"}, "A lattice needs"),
        (torch.ones(5, 3), {"basis": "sparse"}, "basis"),
        (torch.ones(5, 3), {"elevation": True}, "further column"),
    ],
)
def test_bad_input(values, options, words):
    with pytest.raises(ValueError, match=words):
        learn([[0.0], [1.0], [3.0]], torch.arange(5), values, **options)
