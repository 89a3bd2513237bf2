"""The cells of a grid, as the nodes of a lattice."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.data.graphs import Links
from torch_stgp.data.layout import layout_of, locate
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.learning.geometry import Choices, InCommon
from torch_stgp.learning.grids import estimate
from torch_stgp.learning.grids.applying import as_learnt
from torch_stgp.learning.grids.geometry import Grid
from torch_stgp.learning.grids.slant import shifted, slant_of, slanted
from torch_stgp.learning.grids.stack import Stack
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.support.entry import entry_point
from torch_stgp.support.layout import JITTER, Layout

_LEAST_SIDE = 8  # cells of a tile's lattice


@dataclass(frozen=True, eq=False)
class GridEncoding:
    """A `PlaceEncoding`. The model has one spectrum everywhere, so it keeps no cell of its own.

    Attributes:
        slant: The cells by which each row is shifted against the last: -1, 0 or 1.
    """

    basis: ClassVar[str] = "lattice"
    slant: int = 0

    def __post_init__(self) -> None:
        if self.slant not in (-1, 0, 1):
            raise ValueError(f"slant must be -1, 0 or 1, got {self.slant!r}.")

    @classmethod
    def learnt_from(cls, panel: Panel, links: Links | None = None) -> Self:
        return cls(slant_of(Stack.of(_layout(panel), panel.calendar.numbers(), panel.values)))

    def check(self, gp: SpatialTemporalGP, axes: list[str]) -> None:
        if len(axes) != 2:
            raise ValueError(f"A grid has two axes, but these are {axes}.")

    def geometry(self, panel: Places) -> Grid:
        return Grid(slanted(_layout(panel), self.slant))

    def locations(self, panel: Places, gp: SpatialTemporalGP) -> Tensor:
        lattice: Any = gp.spatial_kernel
        axes, layout = [lattice.x.cpu().numpy(), lattice.y.cpu().numpy()], _layout(panel)
        own = layout._replace(x=axes[0], y=axes[1])
        points = _within_turn(shifted(layout.nodes(), own, self.slant), own)
        for column, axis in zip(points.T, axes, strict=True):
            nearest = axis[numpy.searchsorted((axis[1:] + axis[:-1]) / 2, column)]
            if (abs(nearest - column) > JITTER * numpy.diff(axis).min()).any():
                raise ValueError(
                    "These cells are not among those of the grid that `gp` was learnt on. "
                    "pipeline.fill and pipeline.forecast can move the model to them."
                )
            column[:] = nearest
        return torch.from_numpy(points)

    def locate(self, panel: Places, places: Places) -> numpy.ndarray:
        layout = _layout(panel)
        points = _within_turn(locate(layout, panel, places), layout)
        modes = kernels.Lattice(
            layout.x, layout.y, geographic=layout.geographic, period=layout.period
        ).modes
        x, y = torch.tensor(points).unbind(1)
        if (outside := ~(modes.x.covers(x) & modes.y.covers(y)).numpy()).any():
            raise ValueError(
                f"The place {places.stations[outside][0]} in `at` lies outside the grid's cells "
                "with values, where a lattice has no estimate. Leave it out, or pass "
                "`fill_empty=True` if it lies within the grid."
            )
        return shifted(points, layout, self.slant)

    def require_known(self, panel: Panel, places: Places) -> None:
        pass

    def notes(self, panel: Panel, places: Places | None, gp: SpatialTemporalGP) -> list[str]:
        return ["Elevations are not used on a lattice."] * (panel.elevations is not None)

    def describe(self, gp: SpatialTemporalGP, geographic: bool) -> list[str]:
        lattice: Any = gp.spatial_kernel
        cells = f"{len(lattice.y):,} by {len(lattice.x):,} cells"
        ways = ("west-east", "south-north") if lattice.geographic else ("along the rows", "across")
        return [
            f"space: a lattice of {cells}{' whose ends meet' * bool(lattice.period)}",
            f"space: {lattice.aspect:.2g} times as far {ways[0]} as {ways[1]}",
        ]

    def in_brief(self, gp: SpatialTemporalGP, choices: Choices) -> str:
        return "It treats the data as images on a grid, in which nearby cells are alike."


@entry_point
@torch.no_grad()
def in_common(given: Any) -> InCommon:
    """For all tiles, from a model that is `Conditioned` on the images that it was learnt from."""
    gp, choices = given.model.gp, given.model.choices or Choices()
    stack = as_learnt(gp, choices, Stack.of(given.geometry.layout, given.times, given.values))
    return estimate.in_common(gp, stack, choices, given.seed)


def cells_to_model(tile: Panel, wanted: numpy.ndarray) -> numpy.ndarray:
    """(M,): those `wanted`, if they show the grid's own steps on both axes, and else all.

    A few cells by a coast do not, so the land must join them.
    """
    own = tile.select(slice(1), wanted)
    spanned = sorted(numpy.ptp(each) + 1 for each in (own.grid.values >= 0).nonzero())
    layout = layout_of(own) if spanned[0] >= _LEAST_SIDE else None
    return wanted if layout and sorted(layout.shape) == spanned else numpy.ones_like(wanted)


def _layout(panel: Places) -> Layout:
    if (layout := layout_of(panel)) is None:
        raise ValueError(
            "A lattice needs places that fill much of a grid of two or more rows and columns, "
            "but these do not. Learn a model with `basis='dense'`."
        )
    return layout


def _within_turn(points: numpy.ndarray, layout: Layout) -> numpy.ndarray:
    """A copy, with any longitudes written as the `layout` writes its own."""
    turns = ((points[:, :1] - layout.x.mean()) / 360).round() * layout.geographic
    return points - turns * [360, 0]
