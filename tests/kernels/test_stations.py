"""A station stays itself under rounding, and a learnt kernel keeps its stations on other data."""

import copy
import pickle
from types import SimpleNamespace

import gpytorch
import pytest
import torch

from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable, model, problem, random
from torch_stgp import GapSettings, adapter, kernels, load, save
from torch_stgp.kernels.stations import Anchored, moved_apart, station_of

PLACES, TIMES, VALUES = problem(8, 8, missing=0.1)
OWN = 5  # the first places are the model's stations


def formula():
    return gpytorch.kernels.MaternKernel(nu=1.5) + kernels.Nugget(variance=0.3)


def empirical():
    history = random(50, OWN) @ random(OWN, OWN, seed=1)
    learnt = kernels.Empirical.from_history(formula(), PLACES[:OWN], history, 0.9)
    learnt.anchored = True
    return learnt


SPATIAL = {"formula": lambda: Anchored(formula(), PLACES[:OWN]), "empirical": empirical}
COLUMNS = {
    "fewer": [1, 3],
    "reordered": [4, 2, 0, 1, 3],
    "more": [0, 1, 2, 3, 4, 5, 6],
    "mixed": [6, 3, 0, 5],
    "others": [7, 5, 6],
}


def oracle(gp, columns, values):
    """The model's stations, with gaps where they are absent, and then the new ones."""
    if min(columns) >= OWN:
        return Dense(gp, PLACES[columns], TIMES, values, total=lambda each: OWN * each.mean())
    every = sorted({*range(OWN), *columns})
    padded = torch.full((len(TIMES), len(every)), torch.nan, dtype=torch.float64)
    padded[:, [every.index(column) for column in columns]] = values
    return Dense(gp, PLACES[every], TIMES, padded, total=lambda each: each[:OWN].sum())


@pytest.mark.parametrize("spatial", SPATIAL)
@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
def test_other_stations_equal_dense(columns, spatial):
    gp, values = model("by-scale", SPATIAL[spatial]()), VALUES[:, columns]
    inputs, dense = learnable(gp, values), oracle(gp, columns, values)
    posterior = gp(PLACES[columns], TIMES, values)
    assert_same(gp.log_prob(PLACES[columns], TIMES, values), dense.log_prob(), inputs)
    for places in (None, torch.cat([PLACES[:2], random(1, 2, seed=7)])):
        mean, variance = dense.predict(PLACES[columns] if places is None else places)
        prediction = posterior.predict(places)
        assert_same(prediction.mean, mean, inputs)
        assert_same(prediction.variance, variance, inputs)


@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
def test_a_noise_for_each_station_follows_it(columns):
    noise, values = torch.tensor([0.1, 0.5, 0.02, 0.3, 0.2]).double(), VALUES[:, columns]
    gp, places = model("by-scale", empirical(), noise), PLACES[columns]
    inputs, everywhere = learnable(gp, values), torch.cat([gp.noise, gp.noise.median().repeat(3)])
    every = columns if min(columns) >= OWN else sorted({*range(OWN), *columns})
    parts = {name: getattr(gp, name) for name in ("spatial_kernel", "temporal_kernel", "mean")}
    plain = SimpleNamespace(noise=everywhere[every], modules=gp.modules, **parts)
    dense = oracle(plain, columns, values)
    assert_same(gp.log_prob(places, TIMES, values), dense.log_prob(), inputs)
    prediction, (mean, variance) = (
        gp(places, TIMES, values).predict(PLACES, noisy=True),
        dense.predict(PLACES),
    )
    assert_same(prediction.mean, mean, inputs)
    assert_same(prediction.variance, variance + everywhere, inputs)
    found = adapter.compare(gp, places, TIMES, values.detach())
    assert max(found.log_prob, found.mean, found.variance) < 1e-8
    stream = gp(places, TIMES[:5], values[:5]).update(TIMES[5:], values[5:], keep_history=False)
    assert_close(stream.predict(times=TIMES[7:] + 1).mean, dense.predict(places, TIMES[7:] + 1)[0])


@torch.no_grad()
def test_other_questions_on_other_stations(tmp_path):
    gp, columns = model("by-scale", empirical()), [0, 3, 5, 6]
    places, values = PLACES[columns], VALUES[:, columns]
    dense, posterior = oracle(gp, columns, values), gp(places, TIMES, values)
    others, seen = posterior.leave_one_out(), ~values.isnan()
    assert_close(torch.stack([values - others.mean, others.variance])[:, seen], dense.left_out())
    weights = random(2, *values.shape)
    assert_close(posterior.total(weights).variance, dense.total(weights, places)[1])

    stream = gp(places, TIMES[:5], values[:5]).update(TIMES[5:7], values[5:7], keep_history=False)
    save(stream, tmp_path / "stream.pt")
    ahead = load(tmp_path / "stream.pt").update(TIMES[7:], values[7:]).predict(times=TIMES[7:] + 1)
    expected = dense.predict(places, TIMES[7:] + 1)
    assert_close(torch.stack([ahead.mean, ahead.variance]), torch.stack(expected))

    gp.gaps = GapSettings(exact_limit=0, tolerance=1e-11)
    assert_close(gp(places, TIMES, values).predict().mean, dense.predict(places)[0])


def test_the_adapter_keeps_the_stations_too():
    columns = COLUMNS["mixed"]
    gp = model("by-scale", empirical())
    found = adapter.compare(gp, PLACES[columns], TIMES, VALUES[:, columns])
    assert max(found.log_prob, found.mean, found.variance) < 1e-8


@pytest.mark.parametrize("spatial", SPATIAL)
@torch.no_grad()
def test_rounding_to_float32_leaves_a_station_itself(spatial):
    gp, data = model("by-scale", SPATIAL[spatial]()), (TIMES, VALUES[:, :OWN])
    expected = gp.log_prob(PLACES[:OWN], *data)
    assert_close(gp.log_prob(PLACES[:OWN].float(), *data), expected)
    assert_close(copy.deepcopy(gp).float().log_prob(PLACES[:OWN], *data), expected, 1e-6)
    assert_close(pickle.loads(pickle.dumps(gp)).log_prob(PLACES[:OWN].float(), *data), expected)


@torch.no_grad()
def test_a_query_in_float32_shares_the_nugget_of_its_station():
    posterior = model("white", formula())(PLACES, TIMES, VALUES)
    assert_close(posterior.predict(PLACES.float()).mean, posterior.predict().mean)


def test_only_rounding_makes_a_point_a_station():
    close = PLACES[:1] * (1 + 1e-10)  # another station, though the same in float32
    stations = torch.cat([PLACES[:3], close])
    points = torch.cat([close, PLACES[2:4].float(), PLACES[1:2] + 1e-6, PLACES[1:2] * (1 + 1e-14)])
    assert station_of(points, stations).tolist() == [3, 2, -1, -1, 1]


def test_stations_at_one_place_are_moved_apart_in_their_order():
    moved = moved_apart(PLACES[[0, 1, 0, 0]], 0.5) - PLACES[[0, 1, 0, 0]]
    assert moved[:, 0].tolist() == pytest.approx([0, 0, 0.5, 1])
