"""Learn the default model from plain tensors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.inference.inputs import check_data
from torch_stgp.kernels.spatial import EARTH_RADIUS
from torch_stgp.kernels.stations import Anchored, moved_apart, repeats
from torch_stgp.learning import em
from torch_stgp.learning.geometry import Geometry, Task
from torch_stgp.learning.grids.geometry import Grid
from torch_stgp.learning.plan import Plan, require_basis
from torch_stgp.learning.stations.geometry import Stations
from torch_stgp.learning.stations.spatial_kernel import spacing_for
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.support import layout as layouts
from torch_stgp.support.entry import entry_point
from torch_stgp.support.progress import job


@entry_point
def learn(
    locations: Any,
    times: Any,
    values: Any,
    *,
    periods: Sequence[float] = (),
    elevation: bool = False,
    basis: str = "auto",
    seed: int = 0,
    progress: bool = True,
) -> SpatialTemporalGP:
    """Learn the default model of the values as they are, with no tuning.

    It is the model that `stgp` learns when it takes no transform. Its variances are scaled so that
    its 95% intervals for an observation cover 95% of cells that were hidden from it.

    Args:
        locations: (M, D): planar coordinates in one unit, or `earth_centred` points.
        times: (N,), in any order.
        values: (N, M), NaN where missing.
        periods: The lengths of any cycles, in the units of `times`.
        elevation: Whether the last column of `locations` is an elevation, in any unit. A fourth
            column beside earth-centred points always is.
        basis: "dense", "lattice", or "auto" for a lattice if the locations are a large grid.
        seed: Of the hidden cells and of the draws.
        progress: Whether to show progress bars.

    Returns:
        A model in float64, on the device of `values`.
    """
    device = values.device if isinstance(values, Tensor) else torch.device("cpu")
    data = check_data(locations, times, values, device)
    if data.batch_shape:
        raise ValueError(f"values must be one panel (N, M), got {tuple(data.batch_shape)} of them.")
    if data.values.isnan().all():
        raise ValueError("values has no observed cell: every one is NaN.")
    periods = numpy.atleast_1d(numpy.asarray(periods, float)).tolist()
    if not all(0 < period < math.inf for period in periods):
        raise ValueError(f"periods must be positive numbers, got {periods}.")
    times, order = data.times.cpu().sort(stable=True)
    values, points = data.values[0].detach().cpu()[order], data.locations.detach().cpu()
    spacing = spacing_for(points) if repeats(points).any() else 0.0
    geometry = _geometry(points, spacing, elevation, basis, can_be_images=bool(times.diff().all()))
    Plan(geometry, values.numpy()).require_memory(device)

    with job(progress):
        task = Task(geometry, (times - times[0]).double(), values, periods, device, seed, progress)
        gp, widths, _ = em.run(task)[0]
    _scale_variances(gp, widths[0] ** 2)
    if spacing:
        if not isinstance(gp.spatial_kernel, Anchored):
            gp.spatial_kernel = Anchored(gp.spatial_kernel, moved_apart(points, spacing)).to(device)
        gp.spatial_kernel.spacing = spacing
    return gp


def _geometry(
    points: Tensor, spacing: float, elevation: bool, basis: str, can_be_images: bool
) -> Geometry:
    require_basis(basis)
    if basis == "lattice" or (basis == "auto" and len(points) > layouts.LARGE):
        if can_be_images and not (elevation or spacing) and (layout := _exact_layout(points)):
            return Grid(layout)
        if basis == "lattice":
            raise ValueError(
                "A lattice needs distinct times, and locations (M, 2) that fill much of a grid, "
                "each once. Learn a model with `basis='dense'`."
            )
    radii = torch.linalg.vector_norm(points[:, :3], dim=1)
    geographic = points.shape[1] in (3, 4) and bool(((radii / EARTH_RADIUS - 1).abs() < 1e-5).all())
    elevated = points.shape[1] == 4 if geographic else elevation
    if elevation and not (elevated and points.shape[1] > 1 and points[:, -1].std() > 0):
        raise ValueError("elevation=True needs a further column of locations whose values differ.")
    if elevated and not points[:, -1].std() > 0:
        geographic = elevated = False
    return Stations(moved_apart(points, spacing), geographic, elevated)


def _exact_layout(points: Tensor) -> layouts.Layout | None:
    """With its lines exactly through the points, which the model will be given again."""
    if points.shape[1] != 2:
        return None
    layout = layouts.layout_through(points.numpy(), False, layouts.SPARSEST * len(points))
    if layout is None or min(layout.shape) < 2:
        return None
    row, column = divmod(layout.cells, len(layout.x))
    layout.x[column], layout.y[row] = points.numpy().T
    return layout if (layout.nodes() == points.numpy()).all() else None


@torch.no_grad()
def _scale_variances(gp: SpatialTemporalGP, factor: float) -> None:
    """Signal and noise alike, which leaves all means as they are."""
    if factor != 1:
        gp.noise = factor * gp.noise
        for term in gp.temporal_kernel.modules():
            if isinstance(term, kernels.ByScale):
                term.weights = factor * term.weights
