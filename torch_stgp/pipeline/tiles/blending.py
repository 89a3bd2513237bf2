"""Cut the estimates of tiles into the chunks of the output, and blend them where they overlap."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy

from torch_stgp.pipeline.tiles.solving import Tile

MISMATCH = "mismatch"  # the field that blending adds
_OBSERVED, _MEAN, _SD = range(3)  # the first fields

Array = numpy.ndarray
Chunk = tuple[int, ...]  # its number along time, and along each axis of the places


class Piece(NamedTuple):
    """Of one tile in one chunk: `fields` (Q, F, rows, cells), and their weights (rows, cells)."""

    rows: Array
    cells: Array
    row_weights: Array
    cell_weights: Array
    fields: Array


class Overlap(NamedTuple):
    """Sums over the gaps of one quantity.

    Attributes:
        gaps: How many were filled.
        shared: How many of those have several tiles.
        means: The range of their means, in standard deviations.
        deviations: The logarithm of their largest deviation over their smallest.
    """

    gaps: int = 0
    shared: int = 0
    means: float = 0.0
    deviations: float = 0.0

    @classmethod
    def total(cls, parts: Iterable[Sequence[float]]) -> "Overlap":
        return cls(*map(sum, zip(*parts, strict=True)))

    def sentence(self) -> str:
        if not self.shared:
            return "No gap lies where tiles overlap."
        means, ratio = self.means / self.shared, self.deviations / self.shared
        return (
            f"Where tiles overlap, their means differed by {means:.2f} standard deviations "
            f"on average, and their error bars by {math.expm1(ratio):.0%}."
        )


class Chunks(NamedTuple):
    """Of an output with that `shape`, which starts with the times, in blocks of these `sizes`."""

    shape: tuple[int, ...]
    sizes: tuple[int, ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(n / size) for n, size in zip(self.shape, self.sizes, strict=True))

    def region(self, chunk: Chunk) -> tuple[slice, ...]:
        axes = zip(chunk, self.sizes, self.shape, strict=True)
        return tuple(slice(k * size, min((k + 1) * size, length)) for k, size, length in axes)

    def shape_of(self, chunk: Chunk) -> tuple[int, ...]:
        return tuple(each.stop - each.start for each in self.region(chunk))

    def _numbers(self, cells: Array) -> Array:
        """The chunk of each, as one number for all axes of the places."""
        indices = zip(numpy.unravel_index(cells, self.shape[1:]), self.sizes[1:], strict=True)
        return numpy.ravel_multi_index([each // size for each, size in indices], self.counts[1:])

    def in_time(self, rows: Array) -> list[int]:
        return numpy.unique(rows // self.sizes[0]).tolist()

    def in_space(self, cells: Array) -> list[Chunk]:
        found = numpy.unravel_index(numpy.unique(self._numbers(cells)), self.counts[1:])
        return list(zip(*(each.tolist() for each in found), strict=True))

    def pieces(self, tile: Tile, cells: Array, fields: Array) -> dict[Chunk, Piece]:
        """The `fields` are at the tile's targets, which are these `cells` of the output."""
        span, numbers, pieces = tile.span, self._numbers(cells), {}
        for time, place in product(self.in_time(span.targets), self.in_space(cells)):
            during, *around = self.region(chunk := (time, *place))
            rows = numpy.flatnonzero(span.targets // self.sizes[0] == time)
            own = numpy.flatnonzero(numbers == numpy.ravel_multi_index(place, self.counts[1:]))
            indices = zip(numpy.unravel_index(cells[own], self.shape[1:]), around, strict=True)
            within = [each - bounds.start for each, bounds in indices]
            pieces[chunk] = Piece(
                rows=span.targets[rows] - during.start,
                cells=numpy.ravel_multi_index(within, self.shape_of(chunk)[1:]),
                row_weights=span.weights[rows],
                cell_weights=tile.patch.weights[own],
                fields=fields[:, :, rows[:, None], own],
            )
        return pieces


class Blender(NamedTuple):
    """For tiles with these `fields`. Each quantity has a `start` if it is a direction."""

    chunks: Chunks
    fields: list[str]
    starts: list[float | None]

    def blend(self, chunk: Chunk, pieces: Iterable[Piece]) -> tuple[Array, list[Overlap]]:
        """(Q, F + 1, *the chunk's shape), with the mismatch last. Quantiles are averaged too."""
        rows, *places = shape = self.chunks.shape_of(chunk)
        sums = [_Sum(len(self.fields), rows, math.prod(places), each) for each in self.starts]
        for piece in pieces:
            for own, fields in zip(sums, piece.fields, strict=True):
                own.add(piece, fields)
        blended, overlaps = zip(*(each.result(self.fields) for each in sums), strict=True)
        return numpy.stack(blended).reshape(len(sums), -1, *shape), list(overlaps)


class _Sum:
    """A running weighted mean, which stays exact where all tiles agree, as on a bound."""

    def __init__(self, fields: int, rows: int, cells: int, start: float | None) -> None:
        self._start, self._means = start, numpy.zeros((fields + 1, rows, cells))
        self._weights, self._tiles = numpy.zeros((rows, cells)), numpy.zeros((rows, cells), int)
        self._least = numpy.full((2, rows, cells), numpy.inf)  # of the means and the deviations
        self._most = -self._least

    def add(self, piece: Piece, fields: Array) -> None:
        cells, present = numpy.ix_(piece.rows, piece.cells), ~numpy.isnan(fields[_MEAN])
        weights = numpy.outer(piece.row_weights, piece.cell_weights) * present
        self._weights[cells] += weights
        self._tiles[cells] += present
        shares = weights / self._weights[cells].clip(1e-300)
        for k, (mean, own) in enumerate(zip(self._means, fields, strict=False)):
            before = mean[cells]
            if self._start is not None and k not in (_OBSERVED, _SD):  # the short way round
                own = own - 360 * ((own - before) / 360).round()
            mean[cells] = numpy.where(present, before + shares * (own - before), before)
            if k in (_MEAN, _SD):
                least, most = self._least[k - _MEAN], self._most[k - _MEAN]
                least[cells], most[cells] = (
                    numpy.fmin(least[cells], own),
                    numpy.fmax(most[cells], own),
                )

    def result(self, names: list[str]) -> tuple[Array, Overlap]:
        fields, shared = self._means, self._tiles > 1
        fields[:, self._tiles == 0] = numpy.nan
        gaps = numpy.isnan(fields[_OBSERVED]) & (self._tiles > 0)
        if self._start is not None:
            turned = [k for k in range(len(names)) if k not in (_OBSERVED, _SD)]
            fields[turned] = (fields[turned] - self._start) % 360 + self._start
        if "filled" in names:
            fields[names.index("filled")] = numpy.where(gaps, fields[_MEAN], fields[_OBSERVED])
        fields[-1] = numpy.where(shared, self._most[0] - self._least[0], numpy.nan)
        compared = gaps & shared & (self._least[1] > 0)
        means = fields[-1][compared] / fields[_SD][compared]
        deviations = numpy.log(self._most[1][compared] / self._least[1][compared])
        return fields, Overlap(
            int(gaps.sum()), len(means), float(means.sum()), float(deviations.sum())
        )
