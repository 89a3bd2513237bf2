"""Starting values for a fit, taken from the data's own scales so that units do not matter."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from torch_stgp import means
from torch_stgp.inference.batches import condition
from torch_stgp.inference.inputs import Data
from torch_stgp.kernels import ByScale, Coregional, Deep, Product, Sum, TemporalKernel
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.support.spacing import distance_range

Point = list[Tensor]  # a value for each of `gp.parameters()`


def current(gp: nn.Module) -> Point:
    return [parameter.detach().clone() for parameter in gp.parameters()]


@torch.no_grad()
def move_to(gp: nn.Module, point: Point) -> None:
    for parameter, value in zip(gp.parameters(), point, strict=True):
        parameter.copy_(value)


def mean_square(values: Tensor) -> float:
    return values.square().nanmean().item()


def spread_of(values: Tensor) -> float:
    """The standard deviation. For constant values their size, and for zeros 1."""
    size, deviation = mean_square(values) ** 0.5, mean_square(values - values.nanmean()) ** 0.5
    return deviation if deviation > 1e-13 * size else size or 1.0


@torch.no_grad()
def scale_mean(gp: SpatialTemporalGP, data: Data) -> None:
    """Put a built-in mean into the data's units, and start it at their mean if it is unset."""
    mean = gp.mean
    if isinstance(mean, gpytorch.means.Mean):
        _level_gpytorch_mean(gp, data)
    if not isinstance(mean, means.Constant) or not mean.raw_value.requires_grad:
        return
    value, slopes = mean.value.clone(), getattr(mean, "coefficients", None)
    mean.scale.fill_(spread_of(data.values))
    mean.value = value if value != 0 else data.values.nanmean()
    if isinstance(mean, means.Linear) and slopes is not None:
        if not slopes.any():
            for k, feature in enumerate(
                mean.features(data.locations, data.times.flatten().double())
            ):
                mean.centre[k], mean.spread[k] = feature.mean(), spread_of(feature)
        mean.coefficients = slopes


def _level_gpytorch_mean(gp: SpatialTemporalGP, data: Data) -> None:
    """An unset constant, or a linear mean's bias, starts where the residuals have no mean."""
    mean: Any = gp.mean
    bias = getattr(mean, "bias", None)
    if isinstance(mean, gpytorch.means.LinearMean) and bias is not None and bias.requires_grad:
        bias += prior_of(gp).centre(*data[:3]).nanmean()
    elif isinstance(mean, gpytorch.means.ConstantMean) and not mean.raw_constant.any():
        _propose(mean, "constant", data.values.nanmean())


def _amplitudes(kernel: TemporalKernel) -> list[Any] | None:
    """Kernels whose variances, scaled alike, scale the whole. None if a fixed one prevents it."""
    if isinstance(kernel, ByScale):
        return _amplitudes(kernel.kernel)
    if isinstance(kernel, Sum | Product):
        parts = [found for part in kernel.kernels if (found := _amplitudes(part)) is not None]
        if isinstance(kernel, Product):
            return parts[0] if parts else None
        return (
            list(dict.fromkeys(itertools.chain(*parts)))
            if len(parts) == len(kernel.kernels)
            else None
        )
    raw = getattr(kernel, "raw_variance", None)
    return [kernel] if raw is not None and raw.requires_grad else None


def _propose(module: Any, name: str, value: Tensor | float) -> None:
    """Set a learnt parameter, if its constraint allows the value."""
    raw = getattr(module, f"raw_{name}")
    encoded = value * torch.ones_like(raw)
    if (constraint := getattr(module, f"raw_{name}_constraint", None)) is not None:
        encoded = constraint.inverse_transform(encoded)
    if raw.requires_grad and torch.isfinite(encoded).all():
        raw.copy_(encoded)


def _scale_signal(gp: SpatialTemporalGP, factor: Tensor | float) -> bool:
    amplitudes, spatial = _amplitudes(gp.temporal_kernel), gp.spatial_kernel
    for kernel in amplitudes or []:
        _propose(kernel, "variance", factor * kernel.variance)
    if amplitudes is None and isinstance(spatial, gpytorch.kernels.ScaleKernel):
        _propose(spatial, "outputscale", factor * spatial.outputscale)
        return spatial.raw_outputscale.requires_grad
    return amplitudes is not None


def _scale_quantities(gp: SpatialTemporalGP, data: Data) -> None:
    """Several quantities get variances in the ratios that their values show."""
    for kernel in gp.spatial_kernel.modules():
        if isinstance(kernel, Coregional):
            centred, numbers = prior_of(gp).centre(*data[:3]), kernel.numbers(data.locations)
            sizes = [mean_square(centred[..., numbers == k]) for k in range(kernel.quantities)]
            _propose(kernel, "variances", kernel.variances.new_tensor(sizes) / mean_square(centred))


def _best_overall_scale(gp: SpatialTemporalGP, data: Data, settings: GapSettings) -> bool:
    """Scale signal and noise alike to the likelihood's optimum, which has a closed form."""
    if not gp.raw_noise.requires_grad:
        return False
    groups = condition(prior_of(gp, settings), data)
    quadratic = sum((g.values * g.observed.weights(g.values)).sum().item() for g in groups)
    factor = quadratic / sum(len(g.values) * g.observed.cells for g in groups)
    if not (factor > 0 and _scale_signal(gp, factor)):
        return False
    _propose(gp, "noise", factor * gp.noise)
    return True


def _spatial_ranges(kernel: nn.Module, locations: Tensor) -> Iterator[tuple[Any, float, float]]:
    """Each kernel with a lengthscale, with the usual distances to a neighbour and to anywhere."""
    if callable(extent := getattr(kernel, "extent", None)):  # it knows its own distances
        cell, side = extent()
        yield kernel, cell, side / 2
    if isinstance(kernel, Deep):
        locations = kernel.network(locations.to(next(kernel.parameters(), locations)))
        yield from _spatial_ranges(kernel.base_kernel, locations)
        return
    if isinstance(kernel, Coregional):
        locations = locations[:, :-1]
    if getattr(kernel, "has_lengthscale", False):
        dims = getattr(kernel, "active_dims", None)
        distances = distance_range(locations if dims is None else locations[:, dims])
        if distances:
            yield kernel, *distances
    for child in kernel.children():
        yield from _spatial_ranges(child, locations)


@torch.no_grad()
def from_data(
    gp: SpatialTemporalGP, data: Data, settings: GapSettings, count: int, seed: int
) -> list[Point]:
    """The model as it stands, at its best overall scale, and `count` quasi-random others."""
    first = current(gp)
    with suppress(ValueError):
        if _best_overall_scale(gp, data, settings):
            first = current(gp)
    ranges = list(_spatial_ranges(gp.spatial_kernel, data.locations))
    if len(steps := data.times.unique().diff().double()):
        ranges += [
            (kernel, steps.median().item(), steps.sum().item())
            for kernel in gp.temporal_kernel.modules()
            if hasattr(kernel, "raw_lengthscale")
        ]
    prior = prior_of(gp)
    level = mean_square(prior.centre(data.locations, data.times, data.values))
    level = max(level, 1e-12 * spread_of(data.values) ** 2)
    points, engine = [first], torch.quasirandom.SobolEngine(len(ranges) + 1, True, seed)
    for share, *positions in engine.draw(count).tolist() if count else []:
        move_to(gp, first)
        _scale_quantities(gp, data)
        for (kernel, low, high), position in zip(ranges, positions, strict=True):
            _propose(kernel, "lengthscale", low * (2 * high / low) ** position)
        prior, noise = prior_of(gp), 0.5 * 0.02**share
        signal = prior.temporal_variances(data.times.flatten()).mean()
        _scale_signal(
            gp, (1 - noise) * level / signal / prior.space.variances(data.locations).mean()
        )
        _propose(gp, "noise", noise * level)
        points.append(current(gp))
    return points


def from_grid(gp: SpatialTemporalGP, grid: Mapping[str, Sequence[Any]]) -> list[Point]:
    """Every combination of the values in `grid`. Space varies slowest, to reuse decompositions."""
    names = sorted(grid, key=lambda name: not name.startswith("spatial_kernel"))
    if not math.prod(len(grid[name]) for name in names):
        raise ValueError("grid must list at least one value for each name.")
    owners = []
    for name in names:
        path, _, attribute = name.rpartition(".")
        try:
            owners.append((gp.get_submodule(path), attribute))
            getattr(owners[-1][0], f"raw_{attribute}")
        except AttributeError:
            known = [key.replace("raw_", "") for key, _ in gp.named_parameters() if "raw_" in key]
            raise ValueError(f"grid names {name!r}, but the model has only {known}.") from None
    points = []
    for values in itertools.product(*(grid[name] for name in names)):
        for (owner, attribute), value in zip(owners, values, strict=True):
            placed = torch.as_tensor(value, dtype=torch.float64).to(gp.raw_noise.device)
            setattr(owner, attribute, placed)
        points.append(current(gp))
    return points
