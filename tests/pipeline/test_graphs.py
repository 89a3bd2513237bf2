"""Stations on a graph, with and without coordinates."""

from dataclasses import replace

import numpy
import pandas
import pytest
import torch
from numpy.testing import assert_allclose

import torch_stgp
from tests import networks, weather
from tests.networks import fill, scores, without
from torch_stgp import evaluation, pipeline

ROADS, EDGES = networks.roads()
AWAY = numpy.tile(numpy.arange(45) % 5 == 3, (150, 1))
PLACED = without(ROADS, AWAY)
UNPLACED = replace(PLACED, coordinates=None)


@pytest.fixture(scope="module")
def filled():
    return fill(UNPLACED, graph=EDGES)


def test_the_roads_beat_the_coordinates_at_unseen_nodes(filled):
    by_distance, both = scores(fill(PLACED), ROADS.values, AWAY)[0], fill(PLACED, graph=EDGES)
    for estimates in (filled, both):
        error, coverage = scores(estimates, ROADS.values, AWAY)
        assert error < 0.4 * by_distance
        assert coverage > 0.88
    assert "by the graph" in both.model.encoding.places.in_brief(both.model.gp, both.model.choices)


def test_a_graph_that_says_nothing_gives_way_to_the_coordinates():
    whole = replace(weather.panel(150, 45, elevated=True), stations=ROADS.stations)
    plain, linked = (fill(without(whole, AWAY), graph=each) for each in (None, EDGES))
    assert scores(linked, whole.values, AWAY)[0] < 1.01 * scores(plain, whole.values, AWAY)[0]
    assert "`graph` is not used" in linked.notes[-1]


def test_the_two_are_blended_where_both_count(tmp_path):
    field = weather.panel(150, 45, smooth=True, seed=4)
    whole = replace(field, stations=ROADS.stations, values=field.values + ROADS.values)
    panel = without(whole, AWAY)
    both, alone = (
        fill(panel, graph=EDGES),
        [fill(panel), fill(replace(panel, coordinates=None), graph=EDGES)],
    )
    assert scores(both, whole.values, AWAY)[0] < 0.8 * min(
        scores(e, whole.values, AWAY)[0] for e in alone
    )
    both.model.save(tmp_path / "both.pt")
    renamed = replace(panel, stations=numpy.arange(45))
    assert_allclose(fill(renamed, model=tmp_path / "both.pt").fields["mean"], both.fields["mean"])
    mapped = fill(panel, model=both.model, grid=1.0)
    assert mapped.fields["sd"].min() > both.fields["sd"][AWAY].min()
    assert mapped.notes[-1].endswith("There the estimates rest on distance.")


@pytest.mark.parametrize("rows", [1, 20])
def test_a_small_panel_uses_it_too(rows):
    estimates = fill(UNPLACED.select(slice(rows)), graph=EDGES)
    assert scores(estimates, ROADS.values[:rows], AWAY[:rows])[0] < 0.5 * ROADS.values.std()


def test_nodes_that_the_data_do_not_name_are_estimated(filled):
    named = UNPLACED.select(stations=~AWAY[0])
    estimates = fill(named, graph=EDGES)
    order = estimates.places.stations.argsort()
    assert_allclose(estimates.fields["mean"][:, order], filled.fields["mean"], atol=0.02)
    assert "9 nodes that the data do not name" in estimates.notes[0]
    asked = fill(named, model=estimates.model, at=pandas.DataFrame({"station": ["n08", "n00"]}))
    assert_allclose(asked.fields["mean"], estimates.fields["mean"][:, order[[8, 0]]], atol=1e-6)
    with pytest.raises(ValueError, match="neither a station nor a node of `graph`: n99"):
        fill(named, model=estimates.model, at=pandas.DataFrame({"station": ["n99"]}))


def test_parts_that_are_cut_off_and_one_way_edges_get_notes(filled):
    kept = EDGES[~EDGES[["from", "to"]].isin(["n03", "n10", "n22"]).any(axis=1)]
    back = kept[1:].rename(columns={"from": "to", "to": "from"})
    estimates = fill(UNPLACED, graph=pandas.concat([kept, back]))
    notes, sd = " ".join(estimates.notes), estimates.fields["sd"][0]
    for words in ("1 one-way edge", "2 stations to no other: n10, n22", "to 1 place: n03"):
        assert words in notes
    assert sd[3] > 1.5 * sd[33]
    assert scores(estimates, ROADS.values, numpy.s_[:, 3])[1] > 0.8


def test_a_saved_model_keeps_its_graph(filled, tmp_path):
    filled.model.save(path := tmp_path / "roads.pt")
    for graph in (None, EDGES[::-1]):
        assert_allclose(
            fill(UNPLACED, model=path, graph=graph).fields["mean"], filled.fields["mean"]
        )
    ahead = pipeline.forecast(UNPLACED.select(slice(-1)), 1, model=path, progress=False)
    assert scores(ahead, ROADS.values[-1:])[0] < 1
    with pytest.raises(ValueError, match="not learnt with this `graph`"):
        fill(UNPLACED, model=path, graph=EDGES[1:])
    with pytest.raises(ValueError, match="A lattice takes no `graph`"):
        fill(PLACED, graph=EDGES, basis="lattice")


def test_evaluate_hides_nodes():
    holdout, whole = evaluation.Holdout(gaps=0, steps=0), replace(ROADS, coordinates=None)
    errors = evaluation.evaluate(whole, holdout, graph=EDGES, progress=False).scores
    errors = errors.set_index("method").rmse
    assert max(errors["gp"], errors["mean of neighbours"]) < 0.5 * errors["monthly mean"]


@torch.no_grad()
def test_learn_takes_a_graph(filled):
    adjacency, data = (
        filled.model.encoding.places.graph.adjacency,
        (torch.arange(150), UNPLACED.values),
    )
    gp = torch_stgp.learn(None, *data, graph=adjacency, progress=False)
    found = gp(None, *data).predict(noisy=True)
    errors = (found.mean.numpy() - ROADS.values)[AWAY]
    assert errors.std() < 1.05 * scores(filled, ROADS.values, AWAY)[0]
    assert (abs(errors) < 1.96 * found.variance.sqrt().numpy()[AWAY]).mean() > 0.85
    with pytest.raises(ValueError, match="graph has 44 nodes"):
        torch_stgp.learn(None, *data, graph=adjacency[1:, 1:])
    with pytest.raises(ValueError, match="A graph needs locations=None"):
        torch_stgp.learn(ROADS.coordinates, *data, graph=adjacency)
