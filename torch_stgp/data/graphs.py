"""Read which stations are linked, from a table of edges or a matrix."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy
import pandas
from scipy import sparse

from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import as_floats
from torch_stgp.data.tables.cells import Column, Table
from torch_stgp.data.tables.headers import HeaderOnTop
from torch_stgp.data.tables.numbers import parse_numbers
from torch_stgp.data.tables.sheets import open_table, without_blanks
from torch_stgp.data.tables.station_lists import plain_id
from torch_stgp.data.tables.stations import station_ids

_FROM = "from source src origin start fromid fromnode node1 upstream".split()
_TO = "to target dst destination end toid tonode node2 downstream".split()
_WEIGHT = "weight weights".split()
_DISTANCE = "distance dist length cost".split()
_NEAREST = 0.1  # of the usual distance to a neighbour: no edge counts as shorter

Array = numpy.ndarray


class Links(NamedTuple):
    """A graph whose first `nodes` are the stations. `edges` (E, 3) hold from, to and weight."""

    nodes: list[str]
    edges: Array


class _Edges(NamedTuple):
    """As they were given, between positions in `ids`."""

    ids: Array
    starts: Array
    ends: Array
    weights: Array


def read_graph(source: Any, stations: Sequence[str] | Array) -> Links:
    """From a file, a `DataFrame`, a labelled matrix, or a plain one in the order of `stations`."""
    ids, starts, ends, weights = _edges_of(source, numpy.asarray(stations, object))
    column_of = _columns_of(ids, list(stations))
    if not (column_of >= 0).any():
        raise ValueError(
            f"`graph` names none of the stations. It has ids such as {ids[0]!r}, and the data "
            f"have ids such as {stations[0]!r}."
        )
    others = column_of < 0
    column_of[others] = len(stations) + numpy.arange(others.sum())
    edges = numpy.stack([column_of[starts], column_of[ends], weights], 1)
    edges = edges[(edges[:, 0] != edges[:, 1]) & (weights > 0)]
    if not len(edges):
        raise ValueError("`graph` has no edge between two different nodes.")
    return Links([*stations, *ids[others]], edges)


def _columns_of(ids: Array, stations: list[str]) -> Array:
    """For each id its station, or -1. One that has lost its leading zeros is still known."""
    exact = pandas.Index(stations).get_indexer(pandas.Index(ids))
    forms = pandas.Series(range(len(stations)), [plain_id(each) for each in stations])
    forms = forms[~forms.index.duplicated(keep=False)]
    loose = forms.reindex([plain_id(each) for each in ids], fill_value=-1).to_numpy()
    return numpy.where(exact >= 0, exact, loose)


def _edges_of(source: Any, stations: Array) -> _Edges:
    if isinstance(source, Links):
        starts, ends = source.edges[:, :2].astype(int).T
        return _Edges(numpy.array(source.nodes, object), starts, ends, source.edges[:, 2])
    if isinstance(source, str | os.PathLike):
        return _in_table(open_table(Path(source), HeaderOnTop(), []))
    if hasattr(source, "dims"):  # xarray: a dimension without labels has those of the other
        labels = [source.indexes[dim] for dim in source.dims if dim in source.indexes]
        if labels and source.ndim == 2:
            source = pandas.DataFrame(source.values, labels[0], labels[-1])
    if isinstance(source, pandas.DataFrame):
        if (
            not (table := Table.of(source, "`graph`")).named(_FROM)
            and source.shape[0] == source.shape[1]
        ):
            table = Table.of(source.rename_axis("node"), "`graph`")
        return _in_table(without_blanks(table))
    matrix = as_floats(source.toarray() if sparse.issparse(source) else source, "graph")
    if matrix.shape != (len(stations),) * 2:
        raise ValueError(
            f"A `graph` without ids must be a matrix of {len(stations)} by {len(stations)}, in the "
            f"order of the stations, but has shape {matrix.shape}."
        )
    if not (valid := numpy.isfinite(matrix) & (matrix >= 0)).all():
        raise ValueError(f"`graph` must hold weights from 0 up, but has {matrix[~valid][0]:g}.")
    starts, ends = matrix.nonzero()
    return _Edges(stations, starts, ends, matrix[starts, ends])


def _in_table(table: Table) -> _Edges:
    start, end = table.named(_FROM)[:1], table.named(_TO)[:1]
    if not (start and end):
        return _in_matrix(table)
    (first, starts), (second, ends) = (station_ids(table, each) for each in start + end)
    codes, ids = pandas.factorize(numpy.concatenate([first, second]))
    starts, ends = codes[starts], codes[len(first) + ends]
    if weight := table.named(_WEIGHT):
        weights = _numbers(table, weight[0], weight[:1], blanks=False)
    elif distance := table.named(_DISTANCE):
        weights = _weights_for(
            _numbers(table, distance[0], distance[:1], blanks=False), starts, ends
        )
    elif unknown := [c for c in table.without(start + end).columns if c.name not in ("", "index")]:
        raise ValueError(
            f"{table.source} has the columns {table.names(unknown)}, but none called weight or "
            "distance. Rename one, or leave them out to make all edges alike."
        )
    else:
        weights = numpy.ones(len(starts))
    return _Edges(ids, starts, ends, weights)


def _in_matrix(table: Table) -> _Edges:
    labels, *columns = table.columns
    (rows, codes), ids = station_ids(table, labels), [column.name for column in columns]
    starts: Any = _columns_of(rows, ids)[codes] if len(set(ids)) == len(ids) else []
    if sorted(starts) != list(range(len(ids))):
        raise ValueError(
            f"{table.source} is no graph. It needs the columns from, to, and weight or distance; "
            "or it must be a matrix with the same ids in its header and its first column. It has "
            f"the columns {table.names()}."
        )
    matrix = numpy.stack([_numbers(table, each, columns, blanks=True) for each in columns], 1)
    row, ends = matrix.nonzero()
    return _Edges(numpy.array(ids, object), numpy.take(starts, row), ends, matrix[row, ends])


def _numbers(table: Table, column: Column, peers: list[Column], blanks: bool) -> Array:
    """For each row. With `blanks`, an empty cell is 0."""
    entries = parse_numbers(table, column, ReadOptions(), peers)
    entries = numpy.where(numpy.isnan(entries) & blanks, 0.0, entries)
    if not (valid := numpy.isfinite(entries) & (entries >= 0)).all():
        raise ValueError(f"{table.where(column, int(valid.argmin()))} is no number from 0 up.")
    return entries[column.codes]


def _weights_for(distances: Array, starts: Array, ends: Array) -> Array:
    """Their inverse squares, so that a table of all pairs still ties the nearest most."""
    apart = (starts != ends) & (distances > 0)
    nearest = pandas.Series(distances[apart]).groupby(starts[apart]).min()
    usual = nearest.median() if len(nearest) else 1.0
    return (distances / usual).clip(_NEAREST) ** -2
