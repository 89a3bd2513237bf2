"""Learn the default model from plain tensors."""

import math
import sys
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
from torch_stgp.means.timetable import Timetable, cycle_clock
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.support import layout as layouts
from torch_stgp.support.compass import heading
from torch_stgp.support.entry import entry_point
from torch_stgp.support.progress import job
from torch_stgp.support.tensors import as_tensor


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
    graph: Any = None,
) -> SpatialTemporalGP:
    """Choose and learn a model of one panel, with no tuning.

    It is the default model, which `stgp` learns, but of the values as they are: with no transform
    and no bounds. It is learnt by an approximate (Whittle) likelihood. Its variances are then
    scaled so that its 95% intervals cover 95% of the observations that were hidden from it. A small
    panel gets `default_model`, fitted by its exact likelihood. On a grid whose field moves, the
    spatial kernel is a `kernels.MovingLattice`, and its velocity is shown with the progress.

    Args:
        locations: (M, D): planar coordinates in one unit, or `earth_centred` points. Pass None
            for series without coordinates, each in its own units. The model then takes None too.
        times: (N,), in any order.
        values: (N, M), with NaN where missing.
        periods: The lengths of any cycles, in the units of `times`. The shortest that is a whole
            number of steps may get a profile of any shape, as the day does in `stgp`.
        elevation: Whether the last column of `locations` is an elevation, in any unit. A fourth
            column beside earth-centred points always is.
        basis: "dense" to treat the locations as stations, "lattice" to treat them as a grid, or
            "auto" for a lattice if they form a large grid.
        seed: The seed for hiding cells and for simulation.
        progress: Whether to show progress on standard error.
        graph: (M, M): for series without coordinates, the weights of the edges between them, as in
            `kernels.Graph`. A series without values is then estimated from its neighbours.

    Returns:
        A model in float64, on the device of `values`.

    Raises:
        ValueError: If `values` is a batch or has no observed cell, if a lattice was asked for and
            the locations form none, if a series has neither a value nor a place, or if the
            job would not fit in memory.

    Examples:
        >>> import torch, torch_stgp
        >>> rain = torch_stgp.data.read("dataset:rain")
        >>> locations = torch_stgp.earth_centred(*rain.coordinates.T)
        >>> data = locations, torch.arange(120), rain.values
        >>> gp = torch_stgp.learn(*data, periods=[12], progress=False)
        >>> gp(*data).predict(times=[120, 121]).mean.shape
        torch.Size([2, 40])
    """
    device = values.device if isinstance(values, Tensor) else torch.device("cpu")
    placed = locations is not None
    if not placed:
        locations = torch.arange(as_tensor(values, "values").shape[-1:].numel())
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
    if placed and graph is None:
        geometry = _geometry(points, spacing, elevation, basis, bool(times.diff().all()))
    elif placed or elevation or basis not in ("auto", "dense"):
        raise ValueError(
            "A graph needs locations=None, and that takes no elevation and no lattice. "
            "pipeline.fit takes a graph together with coordinates."
        )
    else:
        geometry = _series(points, values, graph)
    Plan(geometry, values.numpy()).require_memory(device)

    steps = times.unique().diff().double()
    clock = cycle_clock(periods, steps.median().item(), times[0].item()) if len(steps) else None
    with job(progress):
        elapsed = (times - times[0]).double()
        task = Task(geometry, elapsed, values, periods, device, seed, progress, clock, bare=True)
        gp, widths, _ = em.run(task)[0]
    if progress and isinstance(gp.spatial_kernel, kernels.MovingLattice):
        words = heading(gp.spatial_kernel.velocity.tolist(), "coordinate units", "time unit")
        print(f"The field moves {words}.", file=sys.stderr)
    for timetable in (each for each in gp.modules() if isinstance(each, Timetable)):
        timetable.offsets -= times[0].item()  # since it was learnt on times that start at 0
    if not placed:
        gp.spatial_kernel.series = len(points)
    _scale_variances(gp, widths[0] ** 2)
    if spacing:
        if not isinstance(gp.spatial_kernel, Anchored):
            gp.spatial_kernel = Anchored(gp.spatial_kernel, moved_apart(points, spacing)).to(device)
        gp.spatial_kernel.spacing = spacing
    return gp


def _series(numbers: Tensor, values: Tensor, adjacency: Any) -> Stations:
    graph = None if adjacency is None else kernels.Graph(adjacency, unit_variance=True).cpu()
    if graph is not None and len(graph.adjacency) != len(numbers):
        raise ValueError(
            f"graph has {len(graph.adjacency)} nodes, but values has {len(numbers)} columns."
        )
    if graph is None and (empty := values.isnan().all(0)).any():
        raise ValueError(
            f"Column {int(empty.nonzero()[0])} of values has no value, and without locations "
            "nothing relates it to the others. Leave it out, or pass locations or a graph."
        )
    return Stations(numbers, False, False, placed=False, graph=graph)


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
