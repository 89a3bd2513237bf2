"""The motion of a field on a grid, in the coordinates of its panel."""

from typing import Any

import numpy

from torch_stgp import kernels
from torch_stgp.data.panel import Panel
from torch_stgp.learning.geometry import Choices, Heading
from torch_stgp.learning.grids.applying import as_learnt
from torch_stgp.learning.grids.spells import spells_of
from torch_stgp.learning.grids.stack import Stack
from torch_stgp.means.cells import CellMeans
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.description import in_motion
from torch_stgp.support.layout import Layout

_NEAR = 50  # places around the middle of a grid, which show how its axes lie


def heading_of(gp: SpatialTemporalGP, geometry: Any, panel: Panel) -> Heading | None:
    """That of a model which was learnt from the `panel`. None if it is at rest."""
    if not isinstance(gp.spatial_kernel, kernels.MovingLattice):
        return None
    return _heading(gp.spatial_kernel.velocity.tolist(), geometry.layout, panel)


def cells_per_step(gp: SpatialTemporalGP, step: float | None) -> float:
    """How far the field moves from one image to the next, along the faster axis."""
    if not isinstance(lattice := gp.spatial_kernel, kernels.MovingLattice):
        return 0.0
    sizes = [axis.diff().abs().mean().item() for axis in (lattice.x, lattice.y)]
    return float((abs(numpy.array(lattice.velocity.tolist())) / sizes).max() * (step or 1.0))


def _heading(velocity: list[float], layout: Layout, panel: Panel) -> Heading:
    """The axes of a `layout` may be turned, flipped or sheared against the panel's coordinates."""
    nodes = layout.nodes()
    near = (((nodes - nodes.mean(0)) / numpy.ptp(nodes, 0)) ** 2).sum(1).argsort()[:_NEAR]
    moves = panel.coordinates[near] - panel.coordinates[near[0]]
    if panel.geographic:
        moves[:, 0] = (moves[:, 0] + 180) % 360 - 180
    axes = numpy.linalg.lstsq(nodes[near] - nodes[near[0]], moves)[0]
    labels = {} if panel.grid is None else panel.grid[panel.grid.attrs["axes"][0]].attrs
    return Heading(
        velocity=(velocity @ axes).tolist(),
        length=str(labels.get("units") or "coordinate units"),
        latitude=float(panel.coordinates[near[0], 1]) if panel.geographic else None,
    )


def notes_on_motion(
    gp: SpatialTemporalGP, choices: Choices, encoding: Any, panel: Panel, values: numpy.ndarray
) -> list[str]:
    """`values` are the panel's, as `gp` takes them."""
    if not isinstance(gp.spatial_kernel, kernels.MovingLattice):
        return []
    layout, times = encoding.geometry(panel).layout, encoding.time.numbers(panel.calendar)
    stack, notes = as_learnt(gp, choices, Stack.of(layout, times, values)), []
    if stack.velocity and stack.velocity != gp.spatial_kernel.velocity.tolist():
        own = in_motion(_heading(stack.velocity, layout, panel), encoding.time.time_unit)
        notes.append(f"These images move otherwise than the model's, so it follows them {own}.")
    if isinstance(gp.mean, CellMeans) and stack.levels is None:
        notes.append("One image of other ground cannot show what stands still, so none of it does.")
    if len(list(spells_of(stack, times))) > 1:
        notes.append("The field travels far, so each time is estimated from the images near it.")
    return notes
