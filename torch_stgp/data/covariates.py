"""Covariates: what is known wherever an estimate is wanted, and how it is looked up."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy
import pandas

from torch_stgp.data.calendar import is_calendar, label
from torch_stgp.data.layout import layout_of, locate
from torch_stgp.data.places import Places
from torch_stgp.support.figures import counted

Array = numpy.ndarray


def _class_key(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().replace("_", " ").rstrip(". ")


def distinct_classes(labels: Iterable[str]) -> list[str]:
    """In order, and with one spelling for those that differ as "Town", "town" and "town." do."""
    spellings = {_class_key(label): label for label in sorted(labels, reverse=True)}
    return [spellings[key] for key in sorted(spellings)]


class Variation(NamedTuple):
    """Along an axis on which a covariate does not vary, one entry serves for all."""

    in_time: bool
    in_space: bool


@dataclass(frozen=True, eq=False)
class Covariate:
    """At its own times and places, which need not be those of the readings.

    Attributes:
        places: None if it is the same everywhere.
        times: None if it is the same at all times.
        values: (times, places), with NaN where it is unknown.
        classes: If it is no number, its classes. The values are then positions among them.
    """

    name: str
    places: Places | None
    times: pandas.Index | None
    values: Array
    classes: tuple[str, ...] = ()

    @property
    def variation(self) -> Variation:
        low, high = numpy.fmin.reduce, numpy.fmax.reduce
        return Variation(
            *(bool((low(self.values, k) < high(self.values, k)).any()) for k in (0, 1))
        )

    def among(self, classes: Sequence[str]) -> "Covariate":
        """With positions among other `classes`, and -1 for a class that is not one of them."""
        if bool(self.classes) != bool(classes):
            kinds = ["numbers", "classes"][:: -1 if classes else 1]
            raise ValueError(f"The covariate {self.name} should hold {kinds[0]}, not {kinds[1]}.")
        if not classes:
            return self
        known = {_class_key(label): k for k, label in enumerate(classes)}
        positions = [known.get(_class_key(label), -1) for label in self.classes]
        own = numpy.nan_to_num(self.values, nan=-1).round().astype(int)
        return replace(self, values=numpy.append(positions, numpy.nan)[own], classes=tuple(classes))

    def agrees_with(self, other: "Covariate") -> bool:
        """Whether the two are equal wherever both are known."""
        if self.times is None or self.places is None or self.classes != other.classes:
            return False
        theirs = other.at(self.times, self.places, Variation(True, True))
        return not (abs(self.values - theirs) > 0).any()

    def at(self, times: pandas.Index, places: Places, variation: Variation) -> Array:
        """An array that broadcasts to (N, P), with NaN where it is unknown."""
        values, own = self.values, self.variation
        if self.times is not None and not (variation.in_time or own.in_time):
            values = numpy.fmax.reduce(values, 0, keepdims=True)
        elif self.times is not None:
            values = _taken(values, _rows_of(self.times, times), 0)
        if self.places is None or not (variation.in_space or own.in_space):
            return numpy.fmax.reduce(values, 1, keepdims=True)
        columns = _columns_of(self.places, places)
        found = _taken(values, columns, 1)
        if (columns < 0).any() and self.places.axes == places.axes and self.places.grid is not None:
            between = _between_cells(self.places, values, places, nearest=bool(self.classes))
            found[:, columns < 0] = between[:, columns < 0]
        return found


def values_at(
    covariates: Sequence[Covariate],
    times: pandas.Index,
    places: Places,
    variation: Variation,
    needed: Array | bool = True,
) -> Array:
    """(N, P), from the first of several sources of one covariate that knows each cell.

    Raises `ValueError` if none knows a cell that is `needed`.
    """
    shape, name = (len(times), len(places.coordinates)), covariates[0].name
    values = covariates[0].at(times, places, variation)
    for other in covariates[1:]:
        values = numpy.where(numpy.isnan(values), other.at(times, places, variation), values)
    values = numpy.broadcast_to(values, shape)
    for faulty, problem in [
        (numpy.isnan(values), "is missing"),
        ((values < 0) & bool(covariates[0].classes), "has a class that was not learnt from"),
    ]:
        if (faulty := faulty & needed).any():
            advice = _advice(covariates, times, faulty) if problem == "is missing" else ""
            row, column = divmod(int(faulty.argmax()), shape[1])
            raise ValueError(
                f"The covariate {name} {problem} in {counted(faulty.sum(), 'cell')} where it is "
                f"needed, as at {places.stations[column]} for {label(times[row])}.{advice}"
            )
    return values


def _advice(covariates: Sequence[Covariate], times: pandas.Index, missing: Array) -> str:
    dated = [_rows_of(each.times, times) for each in covariates if each.times is not None]
    if dated and (numpy.max(dated, 0)[missing.any(1)] < 0).any():
        return " Give it for those times too, in rows whose value is left empty."
    if missing.all(0).any():
        return " Give it for those places too: in a column of `at`, or on a grid in a file."
    return " Give it there too. What has gaps of its own belongs in `quantities`."


def _taken(values: Array, positions: Array, axis: int) -> Array:
    """With NaN for the position -1."""
    return numpy.where(
        numpy.expand_dims(positions < 0, 1 - axis), numpy.nan, values.take(positions, axis)
    )


def _rows_of(own: Any, wanted: Any) -> Array:
    """Times without a zone are in UTC, as those of NetCDF files are."""
    if is_calendar(own) != is_calendar(wanted):
        return numpy.full(len(wanted), -1)
    own, wanted = (
        each.tz_convert(None) if getattr(each, "tz", None) else each for each in (own, wanted)
    )
    rounding = (
        {"method": "nearest", "tolerance": 1e-9 * abs(own.to_numpy()).max()}
        if own.dtype.kind == "f"
        else {}
    )
    return own.get_indexer(wanted, **rounding)


def _columns_of(own: Places, wanted: Places) -> Array:
    """By id and position; or by position alone; or by id if either has no coordinates."""
    placed = bool(own.axes) and own.axes == wanted.axes
    if placed and own.grid is not None and numpy.array_equal(own.coordinates, wanted.coordinates):
        return numpy.arange(len(own.coordinates))
    named = pandas.Index(own.stations).get_indexer(pandas.Index(wanted.stations))
    if not placed:
        return named
    from scipy.spatial import KDTree  # reading should not wait for it

    rounding = 1e-6 * abs(own.coordinates).max()
    distances, nearest = KDTree(own.coordinates).query(wanted.coordinates)
    there = (named >= 0) & (abs(own.coordinates[named] - wanted.coordinates).max(1) <= rounding)
    return numpy.where(there, named, numpy.where(distances <= rounding, nearest, -1))


def _between_cells(grid: Places, values: Array, places: Places, nearest: bool) -> Array:
    """Bilinear, among those of the four cells around each place that have a value."""
    if (layout := layout_of(grid)) is None:
        return numpy.full((len(values), len(places.coordinates)), numpy.nan)
    x, y = locate(layout, grid, places).T
    x = x - 360 * ((x - layout.x.mean()) / 360).round() * layout.geographic
    cell_of = numpy.full(layout.size, -1)
    cell_of[layout.cells] = numpy.arange(len(layout.cells))
    sums, weights = numpy.zeros((2, len(values), len(x)))
    for row, down in _neighbours(layout.y, y, nearest):
        for column, along in _neighbours(layout.x, x, nearest):
            corner = _taken(values, cell_of[row * len(layout.x) + column], 1)
            sums += numpy.nan_to_num(corner) * (down * along)
            weights += ~numpy.isnan(corner) * (down * along)
    return sums / numpy.where(weights > 0, weights, numpy.nan)


def _neighbours(lines: Array, points: Array, nearest: bool) -> list[tuple[Array, Array]]:
    """The lines to either side, with their weights. The outer ones reach half a step farther."""
    first = (lines.searchsorted(points) - 1).clip(0, len(lines) - 2)
    share = (points - lines[first]) / (lines[first + 1] - lines[first])
    inside, share = abs(share - 0.5) <= 1 + 1e-9, share.clip(0, 1)
    share = share.round() if nearest else share
    return [(first, (1 - share) * inside), (first + 1, share * inside)]
