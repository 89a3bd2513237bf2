"""Cut the places into overlapping patches: rectangles of a grid, or neighbourhoods of stations."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy
from scipy.spatial import KDTree

from torch_stgp.data.parts.source import Window, cells_in, window_around
from torch_stgp.pipeline.tiles.spans import Axis

_VOTERS = 8  # the nearest stations, whose tiles share the estimate at a place
_SLIGHT = 0.05  # of their votes. Every tile gives up so much, and one with less has no say
_NEIGHBOURS = 24  # stations with values, which a tile has around each place that it estimates
_BATCH = 2**16  # places, whose neighbours are looked up together

Array = numpy.ndarray
Masks = Mapping[str, Array]  # by quantity, with an entry for each cell


class Patch(NamedTuple):
    """The places of a tile.

    Attributes:
        window: What it reads.
        cells: By quantity, those of the window that it models.
        targets: The cells that it estimates; or, if other places are wanted, positions among them.
        weights: How much its estimate counts at each.
    """

    window: Window
    cells: dict[str, Array]
    targets: Array
    weights: Array


def rectangles(axes: Sequence[Axis], wanted: Masks, nearest: Array | None) -> Iterator[Patch]:
    """Other places are estimated as their `nearest` cells are. Those of only land are left out."""
    shape = tuple(axis.length for axis in axes)
    for (down, heights), (along, widths) in product(*(axis.stretches() for axis in axes)):
        cells, weights = cells_in((down, along), shape), numpy.outer(heights, widths).ravel()
        own = {name: cells[mask[cells]] for name, mask in wanted.items()}
        counts = numpy.any([mask[cells] for mask in wanted.values()], 0) & (weights > 0)
        order = cells[counts].argsort()
        targets, weights = cells[counts][order], weights[counts][order]
        if nearest is not None:
            others = numpy.flatnonzero(numpy.isin(nearest, targets))
            targets, weights = others, weights[targets.searchsorted(nearest[others])]
        if len(targets):
            yield Patch((down, along), own, targets, weights)


class Network(NamedTuple):
    """Places as `points` (M, D) in space, with the cell of each in an array of that `shape`."""

    points: Array
    cells: Array
    shape: tuple[int, ...]


def neighbourhoods(
    network: Network, seen: Masks, wanted: Masks, core: int, others: Array | None
) -> Iterator[Patch]:
    """With about `core` stations each, and a margin. `others` (P, D) are wanted in their place.

    Points on a globe lie in three dimensions, so the date line and the poles are like anywhere.
    """
    used = numpy.any(
        [each[network.cells] for each in (wanted if others is None else seen).values()], 0
    )
    points, cells = network.points[used], network.cells[used]
    places = points if others is None else others
    with_values = [numpy.flatnonzero(mask[cells]) for mask in seen.values()]
    trees = [(KDTree(points[own]), own) for own in with_values]
    labels = kd_labels(points, math.ceil(len(points) / core))
    for label, targets, weights in _shares(points, labels, places):
        members = [numpy.flatnonzero(labels == label), *([targets] if others is None else [])]
        members += [
            own[numpy.unique(found)]
            for tree, own in trees
            for _, found in _nearest(tree, places[targets], _NEIGHBOURS)
        ]
        inside = numpy.sort(cells[numpy.unique(numpy.concatenate(members))])
        modelled = {name: inside[mask[inside]] for name, mask in wanted.items()}
        targets = cells[targets] if others is None else targets
        yield Patch(window_around(inside, network.shape), modelled, targets, weights)


def kd_labels(points: Array, count: int) -> Array:
    """(M,): the leaf of each point, in a k-d tree with `count` leaves of equal size."""
    labels = numpy.zeros(len(points), int)
    if count > 1:
        order = points[:, points.var(0).argmax()].argsort(kind="stable")
        low, high = numpy.split(order, [len(points) * (count // 2) // count])
        labels[low] = kd_labels(points[low], count // 2)
        labels[high] = count // 2 + kd_labels(points[high], count - count // 2)
    return labels


def _nearest(tree: KDTree, places: Array, count: int) -> Iterator[tuple[Array, Array]]:
    """The distances and the positions of so many of the tree's points, for batches of places."""
    for start in range(0, len(places), _BATCH):
        yield tree.query(places[start : start + _BATCH], list(range(1, min(count, tree.n) + 1)))


def _shares(points: Array, labels: Array, places: Array) -> Iterator[tuple[int, Array, Array]]:
    """For each label: the `places` at which its tile has a say, and its weight there.

    A station's vote fades to nothing as it drops out of the nearest, as in Shepard's method. So
    the weights change without a jump from place to place.
    """
    from scipy.sparse import coo_array, vstack

    batches = []
    for distances, nearest in _nearest(KDTree(points), places, _VOTERS + 1):
        votes = (1 - distances / distances[:, -1:].clip(1e-300)) ** 2 + 1e-12
        votes /= votes.sum(1, keepdims=True)
        rows = numpy.indices(votes.shape)[0].ravel()
        shape = len(votes), labels.max() + 1
        batches.append(coo_array((votes.ravel(), (rows, labels[nearest].ravel())), shape))
    shares = vstack(batches).tocsc()
    for label in range(shares.shape[1]):
        own = slice(*shares.indptr[label : label + 2])
        if (counts := shares.data[own] > _SLIGHT).any():
            yield label, shares.indices[own][counts], shares.data[own][counts] - _SLIGHT
