"""The fill of Zhang et al.: each station alone, with hyperparameters of its own.

It ignores the neighbours, so `SpatialTemporalGP` fills far better. All stations run as one batch of
filters, each with its own tables and mask.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_stgp.inference.inputs import check_data
from torch_stgp.kalman import get_backend
from torch_stgp.kalman.interface import Filters
from torch_stgp.kernels import TemporalKernel
from torch_stgp.kernels.by_scale import require_separable
from torch_stgp.kernels.state_space import StateSpace
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.gaps.settings import ConvergenceWarning
from torch_stgp.support.tensors import as_tensor


class StationFill(NamedTuple):
    """What `fill_by_station` returns.

    Attributes:
        filled: (N, M): the observed values, with smoothed means in the gaps.
        noise: (M,): each station's noise variance.
        parameters: The kernel's raw parameters by name, each with a leading axis (M,).
        loss: (M,): each station's negative log likelihood.
    """

    filled: Tensor
    noise: Tensor
    parameters: dict[str, Tensor]
    loss: Tensor


class _Tables(nn.Module):
    def __init__(self, kernel: TemporalKernel, times: Tensor) -> None:
        super().__init__()
        self.kernel, self.times = kernel, times

    def forward(self) -> tuple[Tensor, Tensor]:
        return self.kernel.state_space(self.times)[:2]


def fill_by_station(
    kernel: TemporalKernel,
    times: Any,
    values: Any,
    noise: float,
    *,
    max_steps: int = 200,
    backend: str = "auto",
) -> StationFill:
    """Fill each station from its own record alone, as Zhang et al. do. `fill` is usually better.

    Each station learns its own hyperparameters by their likelihood, with a mean of zero.

    Args:
        kernel: The temporal kernel that every station starts from. It is not changed.
        times: (N,).
        values: (N, M), with NaN where missing.
        noise: The noise variance that every station starts from.
        max_steps: The most steps of the optimiser.
        backend: As in `SpatialTemporalGP`.

    Returns:
        The filled values, and what each station learnt.

    Raises:
        ValueError: If `values` is a batch, `noise` is not positive, or `kernel` holds a `ByScale`.
    """
    require_separable(kernel, "fill_by_station")
    device = next(kernel.parameters()).device
    values = as_tensor(values, "values", device)
    data = check_data(torch.zeros(values.shape[-1], device=device), times, values, device)
    if data.batch_shape or not noise > 0:
        raise ValueError(
            f"Expected values (N, M) and noise > 0, got {tuple(values.shape)} and {noise}."
        )
    times, order = data.times.sort(stable=True)
    values = data.values[0, order].detach()
    observed, centred = (~values.isnan()).double(), values.nan_to_num(0.0)
    if not (counts := observed.sum(0)).all():
        raise ValueError(
            f"Station {int(counts.argmin())} has no value, so it cannot be filled alone."
        )
    engine, shared, tables = (
        get_backend(backend, device),
        kernel.state_space(times),
        _Tables(kernel, times),
    )
    learnt = {name: each for name, each in tables.named_parameters() if each.requires_grad}

    def unpack(points: Tensor) -> dict[str, Tensor]:
        parts = points[:, 1:].split([each.numel() for each in learnt.values()], 1)
        return {
            name: part.reshape(-1, *each.shape)
            for (name, each), part in zip(learnt.items(), parts, strict=True)
        }

    def system_at(points: Tensor) -> StateSpace:
        build = torch.func.vmap(lambda parameters: torch.func.functional_call(tables, parameters))
        return shared.with_tables(
            *(each.expand(len(points), -1, -1, -1) for each in build(unpack(points)))
        )

    def loss(points: Tensor, stations: Tensor) -> Tensor:
        """For each observed cell. A point is the log of the noise, then the raw parameters."""
        d, system = torch.exp(-points[:, 0]), system_at(points)
        filters, y = Filters(system, d.detach(), observed[:, stations]), centred[None, :, stations]
        with torch.no_grad():
            log_determinant, quadratic = engine.filter(filters, y)

        def rule(upstream: Tensor) -> Gradients:
            solution = engine.smooth(filters, y).solution
            tables, traces = engine.log_determinant_gradient(filters, upstream)
            form = engine.square_gradient(system, solution, (upstream * d**2)[None])[0]
            in_d = upstream * (traces + solution[0].square().sum(0))
            return in_d, tables[0] - form[0], tables[1] - form[1]

        total = with_gradient(log_determinant + d.detach() * quadratic[0], [d, *system[:2]], rule)
        return (total / counts[stations] + points[:, 0] + math.log(2 * math.pi)) / 2

    start = torch.cat(
        [values.new_tensor([math.log(noise)]), *(p.detach().flatten() for p in learnt.values())]
    )
    points, losses = _minimise(loss, start.repeat(len(counts), 1), max_steps)
    with torch.no_grad():
        system, d = system_at(points), torch.exp(-points[:, 0])
        solution = engine.smooth(Filters(system, d, observed), centred[None]).solution
        filled = torch.where(observed > 0, values, d * engine.multiply(system, solution)[0])
    parameters = {name.removeprefix("kernel."): value for name, value in unpack(points).items()}
    return StationFill(filled[order.argsort()].to(data.dtype), 1 / d, parameters, losses * counts)


def _minimise(
    loss: Callable[[Tensor, Tensor], Tensor], points: Tensor, max_steps: int
) -> tuple[Tensor, Tensor]:
    """BFGS with backtracking on M independent problems. Those that have converged drop out."""

    def evaluate(trial: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = loss(trial := trial.detach().requires_grad_(), which)
            return value.detach(), torch.autograd.grad(value.sum(), trial)[0]

    active = torch.arange(len(points), device=points.device)
    identity = torch.diag(torch.ones_like(points[0]))
    (values, slopes), inverses = evaluate(points, active), 10 * identity.repeat(len(points), 1, 1)
    reach = torch.ones_like(values)
    for _ in range(max_steps):
        step = -(inverses[active] @ slopes[active, :, None])[..., 0]
        step *= (reach[active] / step.abs().amax(1).clamp(min=1.0))[:, None]
        value, slope = evaluate(points[active] + step, active)
        expected = (step * slopes[active]).sum(1)
        better = (value <= values[active] + 1e-4 * expected) & slope.isfinite().all(1)
        change = slope - slopes[active]
        curvature = (step * change).sum(1)[:, None, None]
        turn = identity - step[:, :, None] * change[:, None] / curvature
        updated = turn @ inverses[active] @ turn.mT + step[:, :, None] * step[:, None] / curvature
        bent = better & (curvature[:, 0, 0] > 1e-14)
        inverses[active[bent]] = updated[bent]
        moved = active[better]
        points[moved], values[moved], slopes[moved] = (
            points[moved] + step[better],
            value[better],
            slope[better],
        )
        reach[active] = torch.where(better, 1.0, reach[active] / 4)
        if not len(active := active[expected < -1e-9]):
            return points, values
    warnings.warn(
        f"{len(active)} stations were still improving after max_steps={max_steps}.",
        ConvergenceWarning,
        stacklevel=3,
    )
    return points, values
