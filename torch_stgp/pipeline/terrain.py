"""Places as a model takes them: points in space, and an elevation for every one or for none."""

import numpy
import pandas
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torch_stgp.data.places import Places
from torch_stgp.kernels.spatial import earth_centred

_LEAST_KNOWN = 6  # stations, to learn what elevation does
_NEIGHBOURS = 4


def locations_of(places: Places) -> Tensor:
    """Earth-centred points in km, or the planar coordinates."""
    coordinates = places.coordinates
    return earth_centred(*coordinates.T) if places.geographic else torch.tensor(coordinates)


def _elevations(places: Places) -> numpy.ndarray:
    unknown = numpy.full(len(places.stations), numpy.nan)
    return unknown if places.elevations is None else places.elevations


def terrain_of(places: Places) -> Tensor:
    """The points that have an elevation, with it as their last column."""
    table = torch.cat([locations_of(places), torch.tensor(_elevations(places))[:, None]], 1)
    return table[~table[:, -1].isnan()]


def is_instructive(places: Places) -> bool:
    """Whether enough of them have an elevation, and not all the same."""
    heights = terrain_of(places)[:, -1]
    return len(heights) >= max(_LEAST_KNOWN, len(places.stations) / 2) and bool(heights.std() > 0)


def located(places: Places, terrain: Tensor | None) -> Tensor:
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


def apart(points: Tensor, spacing: float) -> Tensor:
    """Move each repeat of a point by `spacing` more, so that a nugget can tell them apart."""
    repeats = pandas.DataFrame(points.numpy()).groupby(list(range(points.shape[1]))).cumcount()
    return points + spacing * torch.tensor(repeats.to_numpy())[:, None].double()


def same_stations(stations: Places, places: Places) -> numpy.ndarray:
    """For each of `places`, the station with its id and its position, or -1."""
    found = pandas.Index(stations.stations).get_indexer(pandas.Index(places.stations))
    return numpy.where((stations.coordinates[found] == places.coordinates).all(1), found, -1)


def notes_on(places: Places, what: str) -> list[str]:
    """For a model that uses elevation."""
    lacking = int(numpy.isnan(_elevations(places)).sum())
    text = (
        f"{lacking:,} of the {len(places.stations):,} {what} {'has' if lacking == 1 else 'have'} "
        "no elevation, so that of the nearest stations stands in. In hills this costs accuracy "
        "which the error bars do not show."
    )
    return [text] * bool(lacking)
