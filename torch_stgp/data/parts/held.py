"""Parts of panels that are in memory."""

from collections.abc import Mapping
from dataclasses import replace

import numpy

from torch_stgp.data import aligning
from torch_stgp.data.layout import large_layout_of
from torch_stgp.data.panel import Panel
from torch_stgp.data.parts.source import Loaded, Outline, Part, Window, cells_in, cells_of
from torch_stgp.data.places import Places, changed

Array = numpy.ndarray


class Held:
    """A `Source` of `panels` that have the same times."""

    def __init__(self, panels: Mapping[str, Panel]) -> None:
        self._places = places = aligning.all_places(panels)
        if places.grid is None:
            places = changed(places, grid=_grid_through(places))
            panels = {
                name: changed(aligning.at_places(each, self._places), grid=places.grid)
                for name, each in panels.items()
            }
        self._panels, times = panels, next(iter(panels.values())).times
        self.outline = Outline(times, places, {n: each.quantity for n, each in panels.items()})
        self.fill_empty = True  # reading has left out any others
        self.has_covariates = any(each.covariates for each in panels.values())
        self.paths = list[str]()

    def part(self, rows: Array, window: Window) -> Part:
        cells, loaded = cells_in(window, self.outline.shape), Loaded({}, {})
        for name, whole in self._panels.items():
            columns = cells if whole.grid is None else whole.grid.values.ravel()[cells]
            panel = whole.select(stations=columns[columns >= 0]).select(rows)
            grid = None if whole.grid is None else panel.grid[window]
            origin = replace(panel.origin, keeps_stamps=True)
            loaded.panels[name] = changed(panel, grid=grid, origin=origin, notes=())
            loaded.cells[name] = cells[columns >= 0]
        return Part(_Ready(loaded))

    def places(self) -> tuple[Places, Array]:
        return self._places, cells_of(self.outline.places)

    def check(self, name: str, sample: Array) -> list[str]:
        return []


class _Ready:
    def __init__(self, loaded: Loaded) -> None:
        self._loaded = loaded

    def __call__(self, data: None) -> Loaded:
        return self._loaded


def _grid_through(places: Places) -> object:
    """If the points of a table form a large grid, with no two at one node."""
    import xarray

    layout = large_layout_of(places)
    if layout is None or len(numpy.unique(layout.cells)) < len(layout.cells):
        return None
    index = numpy.full(layout.size, -1)
    index[layout.cells] = numpy.arange(len(layout.cells))
    coords = {places.axes[1]: layout.y, places.axes[0]: layout.x}
    return xarray.DataArray(index.reshape(layout.shape), coords, attrs={"axes": places.axes})
