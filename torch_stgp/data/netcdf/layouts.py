"""How the variables of a data set line up: by shared dimensions, or through CF's ragged arrays."""

from collections.abc import Hashable

import numpy
from xarray import Dataset, Variable


def _links(data: Dataset) -> dict[Hashable, tuple[Hashable, Variable]]:
    """For each dimension of samples: that of their owners, and the variable that says whose."""
    links = {}
    for variable in data.variables.values():
        if variable.ndim == 1 and "sample_dimension" in variable.attrs:
            links[variable.attrs["sample_dimension"]] = variable.dims[0], variable
        elif variable.ndim == 1 and "instance_dimension" in variable.attrs:
            links[variable.dims[0]] = variable.attrs["instance_dimension"], variable
    return {dim: link for dim, link in links.items() if {dim, link[0]} <= set(data.dims)}


def reach_of(data: Dataset, variable: Variable) -> set[Hashable]:
    """The dimensions in which each of its values has a place."""
    reach, links = set(variable.dims), _links(data)
    for _ in links:
        reach |= {owners for dim, (owners, _) in links.items() if dim in reach}
    return reach


def _owners(data: Dataset, dim: Hashable, owners: Hashable, link: Variable) -> numpy.ndarray:
    """Of each sample along `dim`, or -1 where the space is unused."""
    size, numbers = data.sizes[dim], link.values.astype(float)
    if "instance_dimension" in link.attrs:
        return numpy.where((numbers >= 0) & (numbers < data.sizes[owners]), numbers, -1).astype(int)
    counts = numpy.nan_to_num(numbers).clip(0).astype(int)
    if counts.sum() > size:
        raise ValueError(
            f"The stations' counts add up to {counts.sum():,}, but {dim} has {size:,}."
        )
    return numpy.append(
        numpy.arange(len(counts)).repeat(counts), [-1] * (size - counts.sum())
    ).astype(int)


def positions(data: Dataset, variable: Variable, other: Variable) -> numpy.ndarray:
    """For each value of `variable`, its element of `other` or -1. Both count as flattened."""
    along = dict(zip(variable.dims, numpy.indices(variable.shape, sparse=True), strict=True))
    links = _links(data)
    for _ in links:
        for dim, (owners, link) in links.items():
            if dim in along and owners not in along:
                along[owners] = numpy.append(_owners(data, dim, owners, link), -1)[along[dim]]
    flat = numpy.zeros(variable.shape, numpy.int64)
    for dim, size in other.sizes.items():
        flat = numpy.where((along[dim] < 0) | (flat < 0), -1, flat * size + along[dim])
    return flat.ravel()
