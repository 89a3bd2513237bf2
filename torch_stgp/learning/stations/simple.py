"""A separable model that suits station data without tuning."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel
from torch import Tensor

from torch_stgp import kernels, means
from torch_stgp.inference.inputs import check_data
from torch_stgp.kernels.parameters import positive
from torch_stgp.learning.geometry import Task
from torch_stgp.learning.settings import learning_settings
from torch_stgp.learning.stations.spatial_kernel import Network
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.support.spacing import distance_range
from torch_stgp.training.search import Search
from torch_stgp.training.starts import scale_mean, spread_of
from torch_stgp.training.state import learning


def default_model(
    locations: Any,
    times: Any,
    values: Any,
    *,
    periods: Sequence[float] = (),
    gaps: GapSettings | None = None,
) -> SpatialTemporalGP:
    """Build the simple model, with starting values from the data's scales, ready for `fit`.

    In space it is Matérn-½ plus a nugget. In time it is the sum of a climate that drifts slowly,
    anomalies that persist, and anomalies that do not. Its mean is a constant. `learn` usually gives
    a better model, and needs no `fit`.

    Args:
        locations: (M, D): planar coordinates, or `earth_centred` points.
        times: (N,), or (..., N) for each panel.
        values: (..., N, M), with NaN where missing.
        periods: The lengths of the climate's cycles, in the units of `times`.
        gaps: How the model solves gaps, if not by the defaults of `GapSettings`.

    Returns:
        A model that is not yet fitted, on the device of `values`.

    Raises:
        ValueError: If the shapes disagree, or every value is missing.
    """
    device = values.device if isinstance(values, Tensor) else torch.device("cpu")
    data = check_data(locations, times, values, device, own_times=True)
    if data.values.isnan().all():
        raise ValueError("values has no observed cell: every one is NaN.")
    variance, steps = spread_of(data.values.detach()) ** 2, data.times.unique().diff().double()
    step, span = (steps.median().item(), steps.sum().item()) if len(steps) else (1.0, 1.0)

    spatial = MaternKernel(nu=0.5, lengthscale_constraint=positive()).double()
    distances = distance_range(data.locations.detach()) or (1.0, 1.0)
    spatial.lengthscale = torch.tensor(2 * distances[1], dtype=torch.float64)

    def drift(period: float) -> kernels.TemporalKernel:
        return kernels.Exponential(lengthscale=10 * max(span, 10 * period), fixed=("variance",))

    climate = [
        kernels.Seasonal(
            variance=0.5 * variance / len(periods),
            period=period,
            harmonics=2 if period >= 4 * step else 1,
        )
        * drift(period)
        for period in periods
    ] or [kernels.Exponential(variance=0.5 * variance, lengthscale=10 * span)]
    anomalies = kernels.Exponential(variance=0.2 * variance, lengthscale=3 * step)
    gp = SpatialTemporalGP(
        spatial + kernels.Nugget(variance=0.1),
        kernels.Sum([*climate, anomalies, kernels.White(variance=0.2 * variance)]),
        noise=0.03 * variance,
        mean=means.Constant(),
        gaps=gaps,
        constraints={"noise": _at_least(1e-7 * variance)},
    ).to(device)
    scale_mean(gp, data)
    return gp


def fit_simple_model(network: Network, task: Task, kernel: Any) -> SpatialTemporalGP:
    """By the exact likelihood, starting from any spatial `kernel` that was chosen already."""
    data = [each.to(task.device) for each in (network.locations, task.times, task.values)]
    gaps = learning_settings(task.values.shape, task.seed)
    gp = default_model(*data, periods=task.periods, gaps=gaps)
    if kernel is not None:
        gp.spatial_kernel = kernel.to(task.device)
        gp.mean = network.mean(task.values).to(task.device)
    checked = prior_of(gp).admit(*data)
    with torch.enable_grad(), learning(gp, checked):  # as `fit`, without its costly final loss
        search = Search(gp, checked, grid={}, progress=task.progress)
        search.tolerance = 1e-3 if search.estimated else 1e-5
        search.run("mlm")
    gp.gaps = None
    return gp


def _at_least(floor: float) -> GreaterThan:
    constraint = GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log).double()
    constraint.lower_bound.fill_(floor)  # its constructor would round this to float32
    return constraint
