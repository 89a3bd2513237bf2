"""Simple ways to fill gaps, which cost next to nothing. Each takes values (N, M) with NaN."""

from collections.abc import Callable

import numpy
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

_NEIGHBOURS = 12

Array = numpy.ndarray
Gaussian = tuple[Array, Array]  # means and variances


def seasonal_mean(values: Array, groups: Array) -> Gaussian:
    """Each station's mean in each group. Without one: its overall mean, or else the group's."""
    seen, group = ~numpy.isnan(values), numpy.unique(groups, return_inverse=True)[1]
    members = [group == k for k in range(group.max() + 1)]
    sums = numpy.stack([values[rows].sum(0, where=seen[rows]) for rows in members])
    counts = numpy.stack([seen[rows].sum(0) for rows in members])
    with numpy.errstate(invalid="ignore", divide="ignore"):
        means, overall = sums / counts, sums.sum(0) / counts.sum(0)
        shared = means.sum(1, where=counts > 0) / (counts > 0).sum(1)
        for fallback in (overall, shared[:, None], sums.sum() / counts.sum()):
            means = numpy.where(numpy.isnan(means), fallback, means)
        mean, left = means[group], (counts - 1).clip(0).sum(0)
        variance = ((values - mean) ** 2).sum(0, where=seen) / left
    if not left.all():
        variance[left == 0] = numpy.nanvar(values)
    return mean, numpy.broadcast_to(variance, mean.shape)


def linear_in_time(times: Array, values: Array, wanted: Array, fallback: Array) -> Array:
    """The `wanted` cells, between the values before and after them. Beyond the ends it is flat."""
    count, missing = len(values), numpy.isnan(values)
    index, (rows, columns) = numpy.arange(count, dtype=numpy.int32)[:, None], wanted.nonzero()
    before = numpy.maximum.accumulate(numpy.where(missing, -1, index))[wanted]
    after = numpy.minimum.accumulate(numpy.where(missing, count, index)[::-1])[::-1][wanted]
    before, after = (
        numpy.where(before < 0, after, before),
        numpy.where(after < count, after, before),
    )
    before, after = before % count, after % count  # a column without any value gives NaN
    span = times[after] - times[before]
    share = (times[rows] - times[before]) / numpy.where(span > 0, span, numpy.inf)
    first = values[before, columns]
    estimate = first + share * (values[after, columns] - first)
    return numpy.where(numpy.isnan(estimate), fallback[wanted], estimate)


def nearest_value(points: Array, values: Array, wanted: Array, fallback: Array) -> Array:
    """In the `wanted` cells, the value at the nearest of the `points` that has one at that time."""
    estimate, seen = fallback.copy(), ~numpy.isnan(values)
    rows, columns = (wanted & seen.any(1, keepdims=True)).nonzero()
    ranks = list(range(1, min(_NEIGHBOURS, len(points)) + 1))
    for neighbours in KDTree(points).query(points, ranks)[1].T:
        found = values[rows, neighbours[columns]]
        estimate[rows, columns], left = found, numpy.isnan(found)
        rows, columns = rows[left], columns[left]
    for row in numpy.unique(rows):  # where all those neighbours are missing too
        own = columns[rows == row]
        nearest = KDTree(points[seen[row]]).query(points[own])[1]
        estimate[row, own] = values[row, seen[row]][nearest]
    return estimate


def mean_of_neighbours(adjacency: Array, values: Array, fallback: Array) -> Array:
    """In each cell, the mean of the neighbours on a graph at that time, weighted by their edges."""
    weights = ~numpy.isnan(values) @ adjacency
    sums = numpy.nan_to_num(values) @ adjacency
    return numpy.divide(sums, weights, out=fallback.copy(), where=weights > 0)


def interpolated_anomalies(
    interpolate: Callable[[Array, Array], Array], values: Array, wanted: Array, usual: Array
) -> Array:
    """In the `wanted` cells, `usual` plus the anomalies that a `Geometry` interpolates in space."""
    if len(values) == 1:  # a single row is its own usual one, which would leave no anomaly
        usual = numpy.full_like(values, numpy.nanmean(values))
    return usual[wanted] + interpolate(values - usual, wanted)


def coarse_to_fine(images: Array) -> Array:
    """Images (N, R, C), with their gaps filled from ever coarser means."""

    def filled(sums: Tensor, counts: Tensor) -> Tensor:
        if max(sums.shape[2:]) == 1:
            return sums / counts.clamp(min=1)
        halves = (
            functional.avg_pool2d(t, 2, ceil_mode=True, divisor_override=1) for t in (sums, counts)
        )
        coarse = functional.interpolate(filled(*halves), sums.shape[2:], mode="bilinear")
        return torch.where(counts > 0, sums / counts.clamp(min=1), coarse)

    stack = torch.from_numpy(images)[:, None]
    return filled(stack.nan_to_num(0.0), (~stack.isnan()).double())[:, 0].numpy()
