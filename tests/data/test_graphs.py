"""Graphs are read from tables of edges and from matrices."""

import numpy
import pandas
import pytest
import scipy.sparse
import xarray
from numpy.testing import assert_allclose

from torch_stgp.data.graphs import read_graph

IDS = ["007", "b", "c"]
WEIGHTS = numpy.array([[0, 2, 0], [0, 0, 0.5], [0, 0, 0]])
LABELLED = pandas.DataFrame(WEIGHTS, IDS, IDS)


def matrix(source, stations=IDS):
    nodes, edges = read_graph(source, stations)
    table = numpy.zeros((len(nodes), len(nodes)))
    table[*edges[:, :2].astype(int).T] = edges[:, 2]
    return table


@pytest.mark.parametrize(
    "text",
    [
        "from,to,weight\n007,b,2\nb,c,0.5\n",
        "from,to,weight\n7,b,2\nb,c,0.5\nc,c,1\nc,007,0\n",
        "Target;Source;Weight\nb;007;2,0\nc;b;0,5\n",
        ",c,007,b\nb,0.5,,\n007,0,0,2\nc,0,0,0\n",
        "station,007,b,c\n007,0,2,0\nb,0,0,0.5\nc,0,0,0\n",
    ],
)
def test_files(text, tmp_path):
    (tmp_path / "graph.csv").write_text(text)
    assert_allclose(matrix(tmp_path / "graph.csv"), WEIGHTS)


@pytest.mark.parametrize(
    "source",
    [
        WEIGHTS,
        scipy.sparse.coo_array(WEIGHTS),
        LABELLED.iloc[::-1, [1, 0, 2]],
        xarray.DataArray(WEIGHTS[::-1, ::-1], {"station": IDS[::-1]}, ("station", "other")),
        pandas.DataFrame({"from": ["007", "b", "c"], "to": ["b", "c", "c"], "weight": [2, 0.5, 1]}),
    ],
)
def test_objects(source):
    assert_allclose(matrix(source), WEIGHTS)


@pytest.mark.parametrize("unit", [1, 1000])
def test_nearer_nodes_weigh_more_in_any_unit(unit):
    edges = pandas.DataFrame({"from": [1, 2, 1], "to": [2, 3, 3], "cost": [unit, unit, 2 * unit]})
    assert_allclose(matrix(edges, ["1", "2", "3"]), [[0, 1, 0.25], [0, 0, 1], [0, 0, 0]])
    assert matrix(edges.assign(cost=[0, unit, unit]), ["1", "2", "3"])[0, 1] == pytest.approx(100)


def test_other_nodes_follow_the_stations():
    assert read_graph(pandas.DataFrame({"from": ["x"], "to": ["b"]}), IDS).nodes == [*IDS, "x"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to\nx,y\n", "names none of the stations"),
        ("from,to\nb,b\n", "no edge between two different nodes"),
        ("from,to,weight\nb,c,-1\n", "line 2: '-1' in column 'weight' is no number from 0 up"),
        ("from,to,distance\nb,c,\n007,b,1\n", "line 2.* is no number"),
        ("from,to,minutes\nb,c,3\n", "none called weight or distance"),
        ("from,to,weight\nb,,3\n", "names no station"),
        ("0,1,0\n1,0,1\n0,1,0\n", "is no graph"),
        (",b,c\nb,0,1\nx,1,0\n", "is no graph"),
    ],
)
def test_bad_files(text, message, tmp_path):
    (tmp_path / "graph.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_graph(tmp_path / "graph.csv", IDS)


@pytest.mark.parametrize(("source", "message"), [(WEIGHTS[1:], "3 by 3"), (-WEIGHTS, "from 0 up")])
def test_bad_matrices(source, message):
    with pytest.raises(ValueError, match=message):
        read_graph(source, IDS)
