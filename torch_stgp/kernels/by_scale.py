"""Temporal terms whose weight depends on the spatial scale."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torch_stgp.kernels.base import Product, Sum, TemporalKernel
from torch_stgp.kernels.parameters import Hyperparameter, Options
from torch_stgp.kernels.state_space import Component, StateSpace, Weighting
from torch_stgp.support.splines import hermite
from torch_stgp.support.tensors import as_constant

STEP_DEVIATION = 2.0  # of the prior on log weights from one knot to the next


class ByScale(TemporalKernel):
    """Gives a temporal kernel a weight of its own in each spatial mode, at no cost in states.

    Large patterns can then keep a longer memory than small ones. A mode's scale is its share of the
    spatial variance. The log weight is a cubic spline in the logarithm of that share, and is
    constant beyond the knots. Called by itself, without any space, this is `kernel`.

    Args:
        kernel: The temporal kernel to weigh.
        knots: (K,): rising shares, above 0 and at most 1.
        weights: (K,): the weight at each knot, which is learnt. By default all start at 1, which
            is the separable model.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.

    Raises:
        ValueError: If `kernel` is no temporal kernel, or the knots are not as described.
    """

    weights = Hyperparameter()
    knots: Tensor

    def __init__(
        self,
        kernel: TemporalKernel,
        *,
        knots: Sequence[float] | Tensor = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0),
        weights: Any = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        if not isinstance(kernel, TemporalKernel):
            raise ValueError(f"kernel must be a temporal kernel, got {type(kernel).__name__}.")
        shares = as_constant(knots, "knots")
        rising = shares.ndim == 1 and len(shares) > 1 and (shares.diff() > 0).all()
        if not (rising and shares[0] > 0 and shares[-1] <= 1):
            raise ValueError(
                f"knots must be two or more rising shares in (0, 1], got {shares.tolist()}."
            )
        self.kernel, self.stationary = kernel, kernel.stationary
        self.register_buffer("knots", shares.clone())
        self.declare({"weights": torch.ones_like(shares, device="cpu")}, **options)
        if weights is not None:
            self.weights = weights

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        return self.kernel.covariance(lag, earlier)

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        return self.kernel.components(steps, times)

    def log_weights(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """log g at `shares` (M,), and its derivative in their logarithm."""
        points = shares.clamp(min=self.knots[0] / 2).log()
        values, slopes = hermite(self.knots.log(), self.weights.log()[:, None], points)
        return values[:, 0], slopes[:, 0]

    def penalty(self) -> Tensor:
        """In nats. It settles the weights of knots that no mode is near."""
        return (self.weights.log().diff() / STEP_DEVIATION).square().sum() / 2


class Term(NamedTuple):
    """A summand of a temporal kernel, and all the `ByScale` that multiply it."""

    kernel: TemporalKernel
    scalings: tuple[ByScale, ...] = ()


def varies_by_scale(kernel: torch.nn.Module) -> bool:
    return any(isinstance(each, ByScale) for each in kernel.modules())


def require_separable(kernel: TemporalKernel, job: str) -> None:
    if varies_by_scale(kernel):
        raise ValueError(f"{job} has no spatial modes for ByScale to weigh. Pass its inner kernel.")


def terms_of(kernel: TemporalKernel) -> list[Term]:
    """Multiply out, as far as it takes to give each summand one weight."""
    if not varies_by_scale(kernel):
        return [Term(kernel)]
    if isinstance(kernel, ByScale):
        return [Term(part, (kernel, *inner)) for part, inner in terms_of(kernel.kernel)]
    if type(kernel) is Sum:
        return [term for part in kernel.kernels for term in terms_of(part)]
    if type(kernel) is not Product:
        raise ValueError(
            f"ByScale may stand in sums, in products and in ByScale, but {type(kernel).__name__} "
            "holds one. Wrap that kernel instead."
        )
    terms = terms_of(kernel.kernels[0])
    for factor in kernel.kernels[1:]:
        terms = [
            Term(left.kernel * right.kernel, left.scalings + right.scalings)
            for left in terms
            for right in terms_of(factor)
        ]
    return terms


def state_space_by_term(kernel: TemporalKernel, times: Tensor) -> StateSpace:
    """`kernel.state_space`, with the states of each of its terms side by side."""
    parts = [term.kernel for term in terms_of(kernel)]
    system, start = Sum(parts).state_space(times), times.flatten()[:1].double()
    with torch.no_grad():
        counts = [len(part.components(0 * start, start)) for part in parts]
    blocks = iter(system.blocks)
    return system._replace(terms=tuple(sum(next(blocks) for _ in range(n)) for n in counts))


def variances_by_term(kernel: TemporalKernel, times: Tensor) -> Tensor:
    """(N, J)."""
    return torch.stack([term.kernel.diagonal(times) for term in terms_of(kernel)], 1)


def covariances_by_term(kernel: TemporalKernel, one: Tensor, other: Tensor) -> Tensor:
    """(J, ...): each term's covariance between times that broadcast."""
    lag, earlier = (one - other).abs(), torch.minimum(one, other)
    return torch.stack([term.kernel.covariance(lag, earlier) for term in terms_of(kernel)])


def weighting_of(kernel: TemporalKernel, eigenvalues: Tensor, total: Tensor) -> Weighting:
    """Of modes with constant `eigenvalues` (M,), whose `total` may have a gradient."""
    total = total.clamp(min=torch.finfo(total.dtype).tiny ** 0.5)
    shares, terms = torch.nn.functional.pad(eigenvalues, (1, 0)) / total, terms_of(kernel)
    splines = {each: torch.stack(each.log_weights(shares)) for t in terms for each in t.scalings}
    flat = shares.new_zeros(2, len(shares))
    by_term = [sum((splines[each] for each in term.scalings), flat) for term in terms]
    logs, elasticities = torch.stack(by_term, 1)  # (J, 1 + M), as the filters read them
    weights, onset = logs[:, 1:].exp(), min(each.knots[0] for each in splines) * total.detach()
    slopes = (weights * elasticities[:, 1:]).detach() / eigenvalues.clamp(min=onset)
    return Weighting(weights.mT, logs[:, 0].exp(), slopes.mT, onset)
