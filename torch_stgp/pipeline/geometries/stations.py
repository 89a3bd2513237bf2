"""Stations as a model takes them: known by id, as points, with an elevation for all or for none."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy
import pandas
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_stgp.data.graphs import Links
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.kernels.by_scale import varies_by_scale
from torch_stgp.kernels.spatial import earth_centred
from torch_stgp.kernels.stations import Anchored, moved_apart, station_of
from torch_stgp.learning.geometry import Choices
from torch_stgp.learning.stations.geometry import Stations
from torch_stgp.learning.stations.spatial_kernel import spacing_for
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.description import describe_stations, stations_in_brief
from torch_stgp.support.spacing import distance_range

_LEAST_KNOWN = 6  # stations, to learn what elevation does
_NEIGHBOURS = 4  # whose elevations stand in for one that is unknown
_SAME_SITE = 0.25  # of the usual distance to a neighbour: so far, a station with its id may move
_SAME_HEIGHT = 1e-3  # of the range of elevations: a smaller difference is rounding

Array = numpy.ndarray


@dataclass(frozen=True, eq=False)
class StationEncoding:
    """A `PlaceEncoding`.

    Attributes:
        stations: The ids of the panel that was learnt from. Files before format 3 have none.
        points: Their locations (M, D), with any elevation as it was given or guessed then.
        terrain: If elevation is used, the points whose elevation was given.
        spacing: How far stations that share a position are moved apart, to be told apart.
    """

    basis: ClassVar[str] = "dense"
    stations: list[str] | None = field(default=None, repr=False)
    points: Tensor | None = field(default=None, repr=False)
    terrain: Tensor | None = field(default=None, repr=False)
    spacing: float = 0.0

    def __post_init__(self) -> None:
        tables = [each for each in (self.points, self.terrain) if each is not None]
        if len({each.shape[1:] for each in tables}) > 1 or not all(
            each.ndim == 2 and len(each) and each.isfinite().all() for each in tables
        ):
            raise ValueError("points and terrain must be tables of finite numbers, equally wide.")
        count = 0 if self.points is None else len(self.points)
        if self.stations is not None and not len(set(self.stations)) == len(self.stations) == count:
            raise ValueError(f"stations must be {count} distinct ids, one for each of the points.")
        if not 0 <= self.spacing < numpy.inf:
            raise ValueError(f"spacing must be a number from 0 up, got {self.spacing!r}.")

    @classmethod
    def learnt_from(cls, panel: Panel, links: Links | None = None) -> Self:
        heights = _elevations(panel)[~numpy.isnan(panel.values).all(0)]
        known = heights[~numpy.isnan(heights)]
        instructive = len(known) >= max(_LEAST_KNOWN, len(heights) / 2) and numpy.ptp(known) > 0
        terrain = _terrain_of(panel) if instructive else None
        points, spacing = _with_elevations(panel, terrain), spacing_for(locations_of(panel))
        return cls(list(panel.stations), points, terrain, spacing)

    @torch.no_grad()
    def check(self, gp: SpatialTemporalGP, axes: list[str]) -> None:
        if self.points is None:
            return
        if self.points.shape[1] != (3 if "longitude" in axes else len(axes)) + (
            self.terrain is not None
        ):
            raise ValueError(f"The stations' points do not have the coordinates {axes}.")
        kernel, points = gp.spatial_kernel, moved_apart(self.points, self.spacing)
        if (
            isinstance(kernel, Anchored)
            and (station_of(self._placed(kernel.locations), points) < 0).any()
        ):
            raise ValueError("The stations' points are not those of the spatial kernel.")

    def _placed(self, locations: Tensor) -> Tensor:
        """The columns of the model's `locations` that are points."""
        return locations

    def find(self, places: Places) -> Array:
        """For each of `places`, its position among the model's stations, or -1 if it is new.

        A station has its id and about its position. Where the ids are others altogether, or are
        those of other stations, a station is known by its exact position and elevation alone.
        """
        if self.points is None:
            return numpy.full(len(places.stations), -1)
        points = locations_of(places).numpy()
        known = self.points[:, : points.shape[1]]
        rounding = 2e-7 * known.abs().max().item() + 8 * self.spacing
        reach = max(rounding, _SAME_SITE * (distance_range(known) or [0.0])[0])
        named = pandas.Index(self.stations or []).get_indexer(pandas.Index(places.stations))
        there = numpy.linalg.norm(points - known.numpy()[named], axis=1) <= reach
        found = numpy.where(there, named, -1)

        renamed = numpy.flatnonzero((found < 0) & ((named >= 0) | (found < 0).all()))
        tree, heights = KDTree(known.numpy()), _elevations(places)
        for place in renamed[tree.query(points[renamed])[0] <= rounding]:
            free = numpy.setdiff1d(tree.query_ball_point(points[place], rounding), found)
            free = free[~self._differs(heights[place], free)]
            if len(free):
                found[place] = free[((tree.data[free] - points[place]) ** 2).sum(1).argmin()]
        return found

    def _differs(self, heights: Any, stations: Array) -> Array:
        """Whether `heights` are given, and are not those that the model has for these stations."""
        if self.terrain is None or self.points is None:
            return numpy.zeros(len(stations), bool)
        tolerance = _SAME_HEIGHT * numpy.ptp(self.terrain[:, -1].numpy())
        return abs(heights - self.points[stations, -1].numpy()) > tolerance

    def _terrain_with(self, panel: Places, found: Array) -> Tensor | None:
        """With the elevations of the panel's new stations."""
        if self.terrain is None:
            return None
        added = _terrain_of(panel)[found[~numpy.isnan(_elevations(panel))] < 0]
        return torch.cat([self.terrain, added[station_of(added, self.terrain) < 0]])  # each once

    def geometry(self, panel: Places) -> Stations:
        found = self.find(panel)
        own = _with_elevations(panel, self._terrain_with(panel, found))
        known, new = own[:0] if self.points is None else self.points, found < 0
        # The model's stations come first, so they are moved apart just as when it was learnt.
        every = moved_apart(torch.cat([known, own[new]]), self.spacing)
        points = every[numpy.where(new, len(known) + new.cumsum() - 1, found)]
        absent = 0 if new.all() else len(every) - len(points)
        return Stations(points, panel.geographic, self.terrain is not None, absent=absent)

    def locations(self, panel: Places, gp: SpatialTemporalGP) -> Tensor:
        return self.geometry(panel).locations

    def locate(self, panel: Places, places: Places) -> Array:
        points = _with_elevations(places, self._terrain_with(panel, self.find(panel))).numpy()
        if self.points is not None and (known := (found := self.find(places)) >= 0).any():
            points[known] = moved_apart(self.points, self.spacing)[found[known]]
        if (own := (column := same_stations(panel, places)) >= 0).any():
            points[own] = self._placed(self.geometry(panel).locations)[column[own]]
        return points

    def require_known(self, panel: Panel, places: Places) -> None:
        pass

    def notes(self, panel: Panel, places: Places | None, gp: SpatialTemporalGP) -> list[str]:
        notes = self._notes_on_ids(panel, gp)
        if self.terrain is not None:
            notes += self._notes_on_elevations(panel, "stations")
            if places is not None:
                what = "places to estimate at" if places.grid is None else "cells of the map"
                notes += self._notes_on_elevations(places, what)
        elif panel.elevations is not None:
            notes.append(
                "Elevations are not used: the model was learnt from too few different ones."
            )
        return notes

    def _notes_on_ids(self, panel: Places, gp: SpatialTemporalGP) -> list[str]:
        if self.points is None:
            return [
                "This model does not know which stations it was learnt on. On any others its error "
                "bars may be wrong. Learn it again."
            ] * varies_by_scale(gp.temporal_kernel)
        found, count, notes = self.find(panel), len(panel.stations), []
        if new := int((found < 0).sum()):
            notes.append(
                f"{new:,} of the {count:,} stations {'is' if new == 1 else 'are'} new to the "
                "model, by id or by position. Error bars there may be too narrow. A model that is "
                "learnt with them may do better."
            )
        if self.stations is not None:
            others = (found >= 0) & (numpy.array(self.stations, object)[found] != panel.stations)
            notes += [
                f"{others.sum():,} of the {count:,} stations had another id when the model was "
                "learnt. They are known by their positions."
            ] * bool(others.any())
        return notes

    def _notes_on_elevations(self, places: Places, what: str) -> list[str]:
        given, found, total = _elevations(places), self.find(places), len(places.stations)
        lacking, notes = numpy.isnan(given), []
        if self.points is not None and self.terrain is not None:
            was_given = station_of(self.points, self.terrain).numpy() >= 0
            lacking &= (found < 0) | ~was_given[found]
        if changed := int(((found >= 0) & self._differs(given, found)).sum()):
            notes.append(
                f"{changed:,} of the {total:,} {what} had another elevation when the model was "
                "learnt, which is the one that it uses."
            )
        if count := int(lacking.sum()):
            notes.append(
                f"{count:,} of the {total:,} {what} {'has' if count == 1 else 'have'} no "
                "elevation, so that of the nearest stations stands in. In hills this costs "
                "accuracy which the error bars do not show."
            )
        return notes

    def describe(self, gp: SpatialTemporalGP, geographic: bool) -> list[str]:
        return list(describe_stations(gp.spatial_kernel, geographic))

    def in_brief(self, gp: SpatialTemporalGP, choices: Choices) -> str:
        return stations_in_brief(gp.spatial_kernel, choices)


def locations_of(places: Places) -> Tensor:
    """Earth-centred points in km, or the planar coordinates."""
    coordinates = places.coordinates
    return earth_centred(*coordinates.T) if places.geographic else torch.tensor(coordinates.copy())


def same_stations(stations: Places, places: Places) -> Array:
    """For each of `places`, the station with its id and its position, or -1."""
    found = pandas.Index(stations.stations).get_indexer(pandas.Index(places.stations))
    return numpy.where((stations.coordinates[found] == places.coordinates).all(1), found, -1)


def _elevations(places: Places) -> Array:
    unknown = numpy.full(len(places.stations), numpy.nan)
    return unknown if places.elevations is None else places.elevations


def _terrain_of(places: Places) -> Tensor:
    """The points that have an elevation, with it as their last column."""
    heights = torch.tensor(_elevations(places).copy())
    return torch.cat([locations_of(places), heights[:, None]], 1)[~heights.isnan()]


def _with_elevations(places: Places, terrain: Tensor | None) -> Tensor:
    """Their points. With a `terrain`, also their elevations, or else those of the nearest in it."""
    points = locations_of(places)
    if terrain is None:
        return points
    heights = _elevations(places).copy()
    if (unknown := numpy.isnan(heights)).any():
        ranks = list(range(1, min(_NEIGHBOURS, len(terrain)) + 1))
        distances, nearest = KDTree(terrain[:, :-1].numpy()).query(points[unknown].numpy(), ranks)
        known, weights = terrain[:, -1].numpy()[nearest], distances.clip(1e-100) ** -2
        average = (weights * known).sum(1) / weights.sum(1)
        heights[unknown] = numpy.where(distances[:, 0] == 0, known[:, 0], average)
    return torch.cat([points, torch.from_numpy(heights)[:, None]], 1)
