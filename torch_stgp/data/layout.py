"""Whether places are the cells of a grid, and which row and column each has."""

from typing import NamedTuple

import numpy

from torch_stgp.data.places import Places

LARGE = 3000  # cells, beyond which a grid is modelled as a lattice
_SPARSEST_GRID, _SPARSEST_TABLE = 50, 5  # nodes for each place
_JITTER = 0.15  # of a step: lines within this of even steps are even, but for rounding
_KM_PER_DEGREE = 111.195

Array = numpy.ndarray


class Layout(NamedTuple):
    """The smallest lattice that holds some places.

    A projected or curvilinear grid is `mapped`: its rows and columns count as straight and even,
    with their usual steps in km or in the planar unit.
    """

    x: Array  # (C,)
    y: Array  # (R,)
    cells: Array  # (M,): the node of each place, in row-major order
    geographic: bool
    period: float | None = None  # of a mapped grid whose ends meet
    mapped: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def size(self) -> int:
        return len(self.y) * len(self.x)

    def nodes(self) -> Array:
        """(M, 2): x and y of each place."""
        row, column = numpy.divmod(self.cells, len(self.x))
        return numpy.stack([self.x[column], self.y[row]], 1)

    def images(self, values: Array) -> Array:
        """(N, R, C), with NaN where there is no place. Places that share a node are averaged."""
        images = numpy.full((len(values), self.size), numpy.nan)
        images[:, self.cells] = values
        for node in numpy.flatnonzero(numpy.bincount(self.cells) > 1):
            twins = numpy.ma.masked_invalid(values[:, self.cells == node])
            images[:, node] = twins.mean(1).filled(numpy.nan)
        return images.reshape(-1, *self.shape)

    def locate(self, own: Places, others: Places) -> Array:
        """x and y of `others`. If mapped, by a plane through the nearest of its `own` places."""
        if not self.mapped:
            return others.coordinates
        from scipy.spatial import KDTree  # reading should not wait for it

        points, wanted = _points(own), _points(others)
        near = KDTree(points).query(wanted, min(12, len(points)))[1]
        nodes, centre = self.nodes()[near], points[near[:, 0]]
        moves = nodes - nodes[:, :1]
        if self.period:
            moves[..., 0] -= self.period * (moves[..., 0] / self.period).round()
        tangents = numpy.linalg.pinv(moves) @ (points[near] - centre[:, None])
        return nodes[:, 0] + ((wanted - centre)[:, None] @ numpy.linalg.pinv(tangents))[:, 0]


def layout_of(places: Places) -> Layout | None:
    if places.coordinates.shape[1] != 2:
        return None
    count, declared = len(places.stations), places.grid is not None and places.grid.ndim == 2
    most = count * (_SPARSEST_GRID if declared else _SPARSEST_TABLE)
    x, column = _lines(places.coordinates[:, 0], places.geographic, most)
    y, row = _lines(places.coordinates[:, 1], False, most)
    layout = Layout(
        x, y.clip(-90, 90) if places.geographic else y, row * len(x) + column, places.geographic
    )
    # A grid may repeat one column at its seam.
    if layout.size > most or len(numpy.unique(layout.cells)) < count - len(y):
        layout = _mapped(places) if declared else layout
        most *= declared
    return layout if layout.size <= most and min(layout.shape) > 1 else None


def large_layout_of(places: Places) -> Layout | None:
    return layout_of(places) if len(places.stations) > LARGE else None


def _lines(coordinates: Array, angular: bool, most: int) -> tuple[Array, Array]:
    """The rising coordinates of the lines, and each place's line. Even lines have none missing."""
    if angular:  # start after the widest stretch without a place
        turns = numpy.unique(coordinates % 360)
        start = turns[numpy.diff(turns, prepend=turns[-1] - 360).round(3).argmax()]
        coordinates = (coordinates - start + 1e-7) % 360 + (start - 1e-7 - 360 * (start > 180))
    lines, index = numpy.unique(coordinates, return_inverse=True)
    new = numpy.diff(lines, prepend=-numpy.inf) > 1e-6 * numpy.ptp(lines)
    lines, index = lines[new], (new.cumsum() - 1)[index]
    if len(lines) < 2:
        return lines, index
    steps = numpy.diff(lines)
    step = steps[steps < 1.5 * numpy.quantile(steps, 0.25)].mean()
    ticks = numpy.append(0, (steps / step).round().clip(1, most).cumsum()).astype(numpy.int64)
    step = (lines[-1] - lines[0]) / ticks[-1]
    if ticks[-1] > most or abs(lines[0] + step * ticks - lines).max() > _JITTER * step:
        return lines, index
    return lines[0] + step * numpy.arange(ticks[-1] + 1), ticks[index]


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
    return numpy.degrees(_KM_PER_DEGREE) * numpy.stack(unit, 1)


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
    cells = numpy.empty(len(places.stations), numpy.int64)
    cells[index[index >= 0]] = numpy.flatnonzero(index >= 0)
    x, y = width * numpy.arange(index.shape[1]), height * numpy.arange(index.shape[0])
    return Layout(x, y, cells, False, float(width * len(x)) if joined else None, True)
