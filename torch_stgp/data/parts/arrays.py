"""Parts of NetCDF, Zarr or GeoTIFF files, or of xarray data. Nothing else of them is loaded."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy

from torch_stgp.data import reading
from torch_stgp.data.assembly import codes
from torch_stgp.data.files import sources
from torch_stgp.data.ids import IdsOfPositions
from torch_stgp.data.options import ReadOptions, WholeOnlyError
from torch_stgp.data.parts.loading import Loader
from torch_stgp.data.parts.outlining import Outliner
from torch_stgp.data.parts.source import Part, Window, cells_in, cells_of
from torch_stgp.data.places import Places
from torch_stgp.data.several import file_in

Array = numpy.ndarray


class Arrays:
    """A `Source`. Raises `WholeOnlyError` for data that must be read whole, such as tables."""

    def __init__(
        self, data: Any, options: ReadOptions, quantities: Sequence[str], more_places: bool = False
    ) -> None:
        self._data, self._paths = data, list[str]()
        if not reading.is_xarray(data):
            paths = sources.as_list(data)
            if any(each.startswith("dataset:") for each in paths):
                raise WholeOnlyError
            self._data, self._paths = None, list(map(_absolute, paths))
        covariates = [_absolute(name) if file_in(name) else name for name in options.covariates]
        options = replace(options, covariates=covariates)
        self._options, self._found = options, Outliner()
        self.outline = self._found.outline(data, options, quantities, more_places)
        self._loader = partial(Loader, self._paths, options, quantities, more_places)
        self._during: dict[bytes, Any] = {}
        one_image = len(self.outline.times) == 1
        self.fill_empty = options.fill_empty or one_image or self.outline.places.grid is None

    @property
    def has_covariates(self) -> bool:
        return bool(self._options.covariates)

    @property
    def paths(self) -> list[str]:
        return [str(path) for path, _ in sources.listed(self._paths)] if self._paths else []

    def part(self, rows: Array, window: Window) -> Part:
        found = self._found
        stored = window if found.positions is None else (found.positions[window[0]],)
        by_name = dict(zip(found.dims, stored, strict=True))
        if (span := rows.tobytes()) not in self._during:
            self._during[span] = self._in_time(rows)
        cells = partial(cells_in, window, self.outline.shape)
        loader = self._loader(by_name, cells, *self._during[span])
        if self._data is None:
            return Part(loader)
        return Part(loader, self._data.isel(by_name | found.rows_of(loader.steps)))

    def _in_time(self, rows: Array) -> tuple[Any, ...]:
        times = self.outline.times[rows]
        wanted = set(times)
        steps = {stamp: step for stamp, step in self._found.steps.items() if step in wanted}
        others = [name for name, own in self._found.files.items() if wanted.isdisjoint(own)]
        # One file is read in any case, to have the places from.
        return times, steps, frozenset(others[len(others) == len(self._found.files) :])

    def places(self) -> tuple[Places, Array]:
        places = self.outline.places
        if (grid := places.grid) is not None:
            axes = [grid[name].broadcast_like(grid).values.ravel() for name in grid.attrs["axes"]]
            points = numpy.stack(axes, 1).astype(float)
            known = numpy.isfinite(points).all(1)
            index = numpy.where(known, known.cumsum() - 1, -1).reshape(grid.shape)
            places = Places(
                stations=IdsOfPositions(points[known], places.geographic),
                coordinates=points[known],
                geographic=places.geographic,
                grid=grid.copy(data=index),
            )
        return places, cells_of(places)

    def check(self, name: str, sample: Array) -> list[str]:
        codes.check(sample, self.outline.quantities[name], self._options, notes := list[str]())
        return notes


def _absolute(path: str) -> str:
    """Workers may have another current folder."""
    return os.path.abspath(os.path.expanduser(path))
