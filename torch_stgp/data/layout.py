"""Whether places are the cells of a grid, and which row and column each has."""

import numpy

from torch_stgp.data.places import Places
from torch_stgp.support.compass import KM_PER_DEGREE
from torch_stgp.support.layout import LARGE, SPARSEST, Layout, layout_through

_SPARSEST_DECLARED = 50  # nodes for each place, if the file says that it holds a grid

Array = numpy.ndarray


def layout_of(places: Places) -> Layout | None:
    if places.coordinates.shape[1] != 2:
        return None
    declared = places.grid is not None and places.grid.ndim == 2
    most = len(places.coordinates) * (_SPARSEST_DECLARED if declared else SPARSEST)
    layout = layout_through(places.coordinates, places.geographic, most)
    if layout is None and declared:
        layout = _mapped(places)
    return layout if layout and layout.size <= most and min(layout.shape) > 1 else None


def large_layout_of(places: Places) -> Layout | None:
    return layout_of(places) if len(places.coordinates) > LARGE else None


def locate(layout: Layout, own: Places, others: Places) -> Array:
    """x and y of `others`. If mapped, by a plane through the nearest of its `own` places."""
    if not layout.mapped:
        return others.coordinates
    from scipy.spatial import KDTree  # reading should not wait for it

    points, wanted = _points(own), _points(others)
    near = KDTree(points).query(wanted, min(12, len(points)))[1]
    nodes, centre = layout.nodes()[near], points[near[:, 0]]
    moves = nodes - nodes[:, :1]
    if layout.period:
        moves[..., 0] -= layout.period * (moves[..., 0] / layout.period).round()
    tangents = numpy.linalg.pinv(moves) @ (points[near] - centre[:, None])
    return nodes[:, 0] + ((wanted - centre)[:, None] @ numpy.linalg.pinv(tangents))[:, 0]


def _points(places: Places) -> Array:
    """In space, so that distances hold across a seam or a pole."""
    if not places.geographic:
        return places.coordinates
    east, north = numpy.radians(places.coordinates.T)
    unit = [
        numpy.cos(north) * numpy.cos(east),
        numpy.cos(north) * numpy.sin(east),
        numpy.sin(north),
    ]
    return numpy.degrees(KM_PER_DEGREE) * numpy.stack(unit, 1)


def _mapped(places: Places) -> Layout:
    index = places.grid.values
    rows, columns = (index >= 0).nonzero()
    index = index[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    points = numpy.where(index[..., None] >= 0, _points(places)[index], numpy.nan)

    def usual(offsets: Array) -> float:
        lengths = numpy.linalg.norm(offsets, axis=-1)
        return float(numpy.median(lengths[lengths > 0])) if (lengths > 0).any() else numpy.nan

    steps = [usual(numpy.diff(points, axis=axis)) for axis in (1, 0)]
    width, height = numpy.nan_to_num(steps, nan=1.0)
    joined = index.shape[1] > 3 and usual(points[:, 0] - points[:, -1]) < 1.5 * width
    cells = numpy.empty(len(places.coordinates), numpy.int64)
    cells[index[index >= 0]] = numpy.flatnonzero(index >= 0)
    x, y = width * numpy.arange(index.shape[1]), height * numpy.arange(index.shape[0])
    return Layout(x, y, cells, False, float(width * len(x)) if joined else None, True)
