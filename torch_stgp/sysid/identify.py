"""Estimate the impulse responses of many systems that vary smoothly with their locations."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import gpytorch
import scipy.signal
import torch
from torch import Tensor

from torch_stgp.inference.inputs import check_data, check_locations
from torch_stgp.kernels import DiagonalCorrelated
from torch_stgp.kernels.by_scale import require_separable
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.support.spacing import distance_range
from torch_stgp.support.tensors import as_tensor
from torch_stgp.sysid.damped_sine import DampedSine, DampedSineResponse
from torch_stgp.sysid.measured import MeasuredInputGP
from torch_stgp.training.fit import fit
from torch_stgp.training.starts import spread_of


class ImpulseResponses(NamedTuple):
    """Estimated impulse responses. Row k - 1 holds the response after k samples.

    Attributes:
        mean: (order, systems).
        variance: (order, systems).
    """

    mean: Tensor
    variance: Tensor


@dataclass(frozen=True, eq=False)
class Identification:
    """What `identify` learnt.

    Attributes:
        spatial_kernel: How responses vary between locations.
        response_kernel: How a response varies with the lag.
        noise: The variance of the outputs' noise.
        loss: The negative log likelihood of the outputs.
    """

    spatial_kernel: gpytorch.kernels.Kernel
    response_kernel: DiagonalCorrelated
    noise: float
    loss: float
    _locations: Tensor
    _basis: Basis
    _weights: Tensor  # (order, M), rotated
    _explained: Tensor  # (order, M), rotated

    @torch.no_grad()
    def impulse_responses(self, locations: Any = None) -> ImpulseResponses:
        """Estimate the impulse responses.

        Args:
            locations: `(M*, D)`: those of any systems. By default, of those that were measured.

        Returns:
            Their means and variances, each `(order, M*)`.
        """
        known = self._locations
        places = known if locations is None else check_locations(locations, known.device, known)
        loadings = self._basis.loadings(places)
        lags = torch.arange(1, len(self._weights) + 1, device=known.device)
        prior = self.response_kernel.diagonal(lags)[:, None] * loadings.prior(joint=False)
        variance = prior - loadings.combine_squares(self._explained, joint=False)
        return ImpulseResponses(loadings.combine(self._weights), variance.clamp(min=0))


def identify(
    locations: Any,
    signal: Any,
    outputs: Any,
    order: int = 125,
    *,
    spatial_kernel: gpytorch.kernels.Kernel | None = None,
    response_kernel: DiagonalCorrelated | None = None,
    noise: float | None = None,
    starts: int = 5,
    progress: bool = True,
) -> Identification:
    """Learn the impulse responses g of M systems that share one input, and start from rest.

    The model is `outputs[n, i] = sum over k >= 1 of g_i[k] signal[n - k] + noise`.

    Args:
        locations: (M, D): systems that lie close together have similar responses.
        signal: The input of all systems: N samples, or a `DampedSine`.
        outputs: (N, M), without gaps.
        order: The lags to estimate. With a measured signal, later ones are taken as zero.
        spatial_kernel: The kernel to start from. By default a squared exponential.
        response_kernel: The kernel to start from. By default starting points come from a grid.
        noise: The variance to start from. By default half of the outputs' own.
        starts: How many of the best starting points to refine. With 0, nothing is learnt.
        progress: Whether to show progress on standard error.

    Returns:
        What was learnt, with a method for the responses.

    Raises:
        ValueError: If the outputs have gaps, the signal does not match them, or `starts=0` comes
            without both kernels and the noise.
    """
    device = outputs.device if isinstance(outputs, Tensor) else torch.device("cpu")
    outputs = as_tensor(outputs, "outputs", device).detach().double()
    if outputs.ndim != 2 or not outputs.isfinite().all():
        raise ValueError(
            f"outputs must be (samples, systems) without gaps, got shape {tuple(outputs.shape)}."
        )
    data = check_data(locations, torch.arange(len(outputs)), outputs, device)
    sine = isinstance(signal, DampedSine)
    samples = (
        signal.samples(len(outputs)).to(device)
        if sine
        else as_tensor(signal, "signal", device).double()
    )
    if samples.shape != data.times.shape or not samples.isfinite().all() or not samples.any():
        raise ValueError(
            f"signal must be {len(outputs)} finite samples, not all zero; "
            f"got shape {tuple(samples.shape)}."
        )
    if not isinstance(order, int) or order < 1:
        raise ValueError(f"order must be a whole number from 1 up, got {order!r}.")
    if response_kernel is not None:
        require_separable(response_kernel, "identify")
    if starts == 0 and (spatial_kernel is None or response_kernel is None or noise is None):
        raise ValueError("starts=0 learns nothing, so it needs both kernels and the noise.")

    power, grid = spread_of(outputs) ** 2, {}
    if spatial_kernel is None:
        reach = (distance_range(data.locations) or (1.0, 1.0))[1]
        grid["spatial_kernel.lengthscale"] = [reach / 2, 3 * reach]
    if response_kernel is None:
        path, gain = "temporal_kernel." + "response." * sine, power / samples.square().mean().item()
        grid |= {
            f"{path}variance": [gain / 30, gain],
            f"{path}decay": [0.7, 0.9],
            f"{path}correlation": [-0.5, 0.5, 0.9],
        }
    spatial, response = (
        spatial_kernel or gpytorch.kernels.RBFKernel(),
        response_kernel or DiagonalCorrelated(),
    )
    noise = power / 2 if noise is None else noise
    if sine:
        gp = SpatialTemporalGP(spatial, DampedSineResponse(response, signal), noise).to(device)
    else:
        gp = MeasuredInputGP(samples, order, spatial, response, noise).to(device)
    if prior_of(gp).space.moves:
        raise ValueError("spatial_kernel must be at rest: an impulse response cannot move.")
    if starts:
        fit(gp, *data[:3], starts=starts, grid=grid, progress=progress)

    with torch.no_grad():
        prior = prior_of(gp).frozen(data)
        if isinstance(gp, MeasuredInputGP):
            basis = prior.basis(data.locations, data.times, prior.noise)
            weights, explained = gp.explain(basis, outputs)
        else:
            panel = prior.panel(data.locations, data.times, prior.noise)
            cross = _cross(response, signal, len(outputs), order).to(device)
            basis, (weights, explained) = panel.basis, _explain(panel, cross, outputs)
        loss = -gp.log_prob(*data[:3]).sum().item()
    noise = gp.noise.item()
    return Identification(spatial, response, noise, loss, data.locations, basis, weights, explained)


def _cross(response: DiagonalCorrelated, signal: DampedSine, count: int, order: int) -> Tensor:
    """Γ (N, order) = cov(outputs, response): the oscillator applied to each column of κ."""
    n = torch.arange(max(count, order + 1), device=response.raw_decay.device)
    columns = (response(n[:count], n[1 : order + 1]) * (n[:count, None] > 0)).cpu().numpy()
    fade, angle = math.exp(-signal.damping), signal.frequency
    top, bottom = [0, fade * math.sin(angle)], [1, -2 * fade * math.cos(angle), fade**2]
    return torch.from_numpy(scipy.signal.lfilter(top, bottom, columns, axis=0))


def _explain(panel: CompletePanel, cross: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """As `MeasuredInputGP.explain`, by the filters."""
    columns = cross.mT[:, :, None].expand(-1, -1, panel.shape[1])
    explained = [
        panel.backend.filter(panel.filters, columns[c]).quadratic
        for c in panel.chunks(len(columns))
    ]
    return cross.mT @ panel.solve_rotated(panel.rotate(outputs[None]))[0], torch.cat(explained)
