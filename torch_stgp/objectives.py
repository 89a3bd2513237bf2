"""Costs to minimise, in the scaling of Zhang et al. All are scalar and differentiable.

The members of a batch count as one data set. S is the squared norm of the smoother's residual,
δ its degrees of freedom, and n the number of cells.
"""

from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_stgp.inference.batches import condition
from torch_stgp.inference.inputs import require_shared_times
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.risk import residual_and_slack
from torch_stgp.support.entry import entry_point

__all__ = ["gcv", "mlm", "sure"]


class Objective(Protocol):
    def __call__(
        self, gp: SpatialTemporalGP, locations: Any, times: Any, values: Any
    ) -> Tensor: ...


def mlm(
    gp: SpatialTemporalGP,
    locations: Any,
    times: Any,
    values: Any,
    *,
    extra_noise: Any = None,
    mask: Any = None,
) -> Tensor:
    """The negative log marginal likelihood: the cost of marginal likelihood maximisation (MLM).

    Args:
        gp: The model.
        locations: (M, D).
        times: (N,), or (..., N) for each panel.
        values: (..., N, M), with NaN where missing.
        extra_noise: Known variances that broadcast to `values`.
        mask: As in `SpatialTemporalGP.forward`.

    Returns:
        A scalar, summed over all cells of all panels.

    Raises:
        ValueError: If the model refuses the data.
    """
    # The `log_prob` of a subclass may not take these keywords.
    options = {"extra_noise": extra_noise, "mask": mask}
    given = {name: each for name, each in options.items() if each is not None}
    return -gp.log_prob(locations, times, values, **given).sum()


def gcv(gp: SpatialTemporalGP, locations: Any, times: Any, values: Any) -> Tensor:
    """Generalised cross-validation: `S / (n (1 - δ / n)²)`. The arguments are those of `mlm`.

    Returns:
        A scalar, in the squared units of the values.

    Raises:
        ValueError: If the panel has gaps, or the model has a noise for each location.
    """
    return _risk("gcv", gp, locations, times, values)


def sure(gp: SpatialTemporalGP, locations: Any, times: Any, values: Any) -> Tensor:
    """Stein's unbiased risk estimate: `S + 2 noise δ`. The arguments are those of `mlm`.

    Returns:
        A scalar, in the squared units of the values.

    Raises:
        ValueError: If the panel has gaps, or the model has a noise for each location.
    """
    return _risk("sure", gp, locations, times, values)


def require_plain_panel(name: str, gp: SpatialTemporalGP, values: Tensor) -> None:
    if gp.raw_noise.ndim:
        raise ValueError(
            f"{name} needs one noise variance, but noise has one for each location. "
            "Build the model with a single number, or use 'mlm'."
        )
    if not torch.isfinite(values.detach().sum()):
        raise ValueError(
            f"{name} needs a complete grid of times and locations, but values has "
            f"{int(values.isnan().sum())} NaN. Use 'mlm', which treats gaps exactly, "
            "or fill them first."
        )


@entry_point
def _risk(name: str, gp: SpatialTemporalGP, locations: Any, times: Any, values: Any) -> Tensor:
    prior = prior_of(gp)
    data = prior.admit(locations, times, values)
    require_plain_panel(name, gp, data.values)
    require_shared_times(data, name)
    if not data.complete:
        raise ValueError(f"{name} needs values at every node or station of the model. Use 'mlm'.")
    (group,), cells = condition(prior, data), data.values.numel()
    residual, slack = residual_and_slack(group.panel, group.values)
    if name == "gcv":
        return data.as_likelihood(cells * residual / slack**2)
    return data.as_likelihood(residual + 2 * prior.noise * (cells - slack))


def by_name(name: str, extra_noise: Any = None) -> Objective:
    if name not in __all__:
        raise ValueError(f"objective must be one of {__all__}, got {name!r}.")
    if extra_noise is not None:
        if name != "mlm":
            raise ValueError(
                f"{name} needs one noise variance for all values. With extra_noise, use 'mlm'."
            )
        return partial(mlm, extra_noise=extra_noise)
    return {"mlm": mlm, "gcv": gcv, "sure": sure}[name]
