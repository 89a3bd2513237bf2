"""Kernels given by a rational power spectrum, realised by spectral factorisation."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy
import torch
from numpy.polynomial import chebyshev
from torch import Tensor
from torch.nn.functional import pad

from torch_stgp.kernels.base import TemporalKernel
from torch_stgp.kernels.discrete import matrix_powers, whole_steps
from torch_stgp.kernels.links import read
from torch_stgp.kernels.parameters import Hyperparameter, Number, Options
from torch_stgp.kernels.state_space import Component
from torch_stgp.support.tensors import as_tensor

_WORST_CONDITION = 1e5  # of the map from a factor to its spectrum, for gradients right to 1e-6


def _autocorrelation(factor: Tensor) -> Tensor:
    """The coefficients c of |factor(exp(iw))|² = c[0] + 2 c[1] cos w + 2 c[2] cos 2w + ..."""
    return torch.stack([factor[k:] @ factor[: len(factor) - k] for k in range(len(factor))])


def _spectral_factor(coefficients: Tensor, name: str) -> Tensor:
    """Invert `_autocorrelation`, taking the factor with no root outside the unit circle."""
    given = coefficients.detach().cpu().numpy()
    problem = ValueError(
        f"{name} must be coefficients c with c[0] + 2 c[1] cos w + 2 c[2] cos 2w + ... "
        f"nowhere negative and not all zero, got {given.tolist()}."
    )
    if not numpy.isfinite(given).all() or given[0] <= 0:
        raise problem
    # The spectrum is a Chebyshev series in x = cos w, and each root x = (z + 1/z) / 2 gives one z.
    x = chebyshev.chebroots(numpy.append(given[0], 2 * given[1:])).astype(complex)
    roots = x - numpy.sqrt(x - 1) * numpy.sqrt(x + 1)
    # A zero of the spectrum is a double root on the real segment: it stands for a conjugate pair.
    touching = numpy.flatnonzero((abs(x.imag) < 1e-7) & (abs(x.real) < 1 - 1e-12))
    pairs = touching[: len(touching) // 2 * 2].reshape(-1, 2)
    roots[pairs] = numpy.exp(numpy.arccos(x.real[pairs].mean(1, keepdims=True)) * [1j, -1j])
    monic = coefficients.new_tensor(numpy.atleast_1d(numpy.poly(roots)).real.copy())
    factor = pad(monic * (given[0] / (monic @ monic)).sqrt(), (0, len(given) - len(monic)))
    if (_autocorrelation(factor) - coefficients).abs().max() > 1e-10 * given[0]:
        raise problem
    if not coefficients.requires_grad:
        return factor
    # A Newton step of length zero carries the gradient.
    slopes = torch.autograd.functional.jacobian(_autocorrelation, factor)
    change = coefficients - coefficients.detach()
    if torch.linalg.cond(slopes) < _WORST_CONDITION:
        return factor + torch.linalg.solve(slopes, change)

    def refuse(_: Tensor) -> None:
        raise ValueError(
            f"{name} {given.tolist()} gives a spectrum that touches zero, where no gradient can "
            "reach these coefficients. Raise the first one a little, or detach them."
        )

    (change := 0 * change).register_hook(refuse)
    return factor + change


def _stable_polynomial(raw: Tensor) -> Tensor:
    """Levinson's recursion, from a log gain and the artanh of each reflection coefficient."""
    polynomial = raw[:1].exp()
    for reflection in raw[1:].tanh():
        polynomial = pad(polynomial, (0, 1))
        polynomial = polynomial + reflection * polynomial.flip(0)
    return polynomial


class _Numerator(Hyperparameter):
    """Stored as its spectral factor, so that no step of learning can make it negative."""

    def decode(self, module: Any, raw: Tensor) -> Tensor:
        return _autocorrelation(raw)

    def encode(self, module: Any, value: Tensor) -> Tensor:
        return _spectral_factor(value, self.name)


class _Denominator(Hyperparameter):
    """Stored as reflection coefficients, so that no step of learning can make it unstable."""

    def decode(self, module: Any, raw: Tensor) -> Tensor:
        return _autocorrelation(_stable_polynomial(raw))

    def encode(self, module: Any, value: Tensor) -> Tensor:
        polynomial, raw = _spectral_factor(value, self.name), torch.empty_like(value)
        for k in range(len(value) - 1, 0, -1):
            reflection = polynomial[k] / polynomial[0]
            if reflection.abs() > 1 - 1e-12:
                raise ValueError(
                    f"{self.name} must be positive at every frequency, got {value.tolist()}."
                )
            raw[k] = reflection.atanh()
            polynomial = ((polynomial - reflection * polynomial.flip(0)) / (1 - reflection**2))[:k]
        raw[0] = polynomial[0].log()
        return raw


class Rational(TemporalKernel):
    """The kernel whose power spectrum is `variance * n(w) / d(w)`, for times whole numbers apart.

    Both n and d are series `c[0] + 2 c[1] cos w + 2 c[2] cos 2w + ...`, and k(lag) is the mean over
    w of the spectrum times `cos(w lag)`. So `[1]` over `[1 + a², -a]` is the autoregression
    `x[n] = a x[n - 1] + unit noise`. It has `max(len(denominator) - 1, len(numerator))` states.

    Args:
        numerator: The coefficients of n, which must be nowhere negative.
        denominator: The coefficients of d, which must be positive everywhere.
        variance: A factor on the spectrum.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`. The two
            series take no constraint.

    Raises:
        ValueError: If the coefficients give no valid spectrum.
    """

    variance = Number()
    numerator = _Numerator()
    denominator = _Denominator()

    def __init__(
        self,
        *,
        numerator: Sequence[float],
        denominator: Sequence[float],
        variance: float = 1.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        series = {"numerator": numerator, "denominator": denominator}
        for name, coefficients in series.items():
            if as_tensor(coefficients, name).ndim != 1 or not len(coefficients):
                raise ValueError(f"{name} must be a list of coefficients, got {coefficients!r}.")
            if name in (options.get("constraints") or {}):
                raise ValueError(f"{name} takes no constraint: it is kept a valid spectrum.")
        self.declare({"variance": variance, **series}, **options)
        for name in series:  # their own encodings stand in for constraints
            delattr(self, f"raw_{name}_constraint")
            self._constraints.pop(f"raw_{name}_constraint", None)

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        """The autocovariance of 1 / d by Yule-Walker, convolved with the numerator."""
        poles = pad(_stable_polynomial(read(self.raw_denominator).double()), (0, 1))
        order = torch.arange(len(poles), device=lag.device)
        at_distance = ((order[:, None] - order).abs()[..., None] == order).to(poles)
        first = torch.linalg.solve(poles @ at_distance, (order == 0) / poles[0])
        advance = torch.cat([at_distance[0, 1:], -pad(poles[1:], (0, 1)).flip(0)[None] / poles[0]])

        lags, position = whole_steps(lag, "Rational").unique(return_inverse=True)
        numerator = self.numerator.double()
        shifts = torch.arange(1 - len(numerator), len(numerator), device=lag.device)
        powers = matrix_powers(advance, (lags[:, None] + shifts).abs().flatten())
        autoregression = (powers[:, 0] @ first).view(len(lags), -1)
        return self.variance * (autoregression @ numerator[shifts.abs()])[position]

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        """The factor b(z) / a(z) in observer form, started from its Lyapunov equation."""
        a, b = (
            _stable_polynomial(read(self.raw_denominator).double()),
            read(self.raw_numerator).double(),
        )
        size = max(len(a) - 1, len(b))
        identity = torch.eye(size, dtype=steps.dtype, device=steps.device)
        feedback = pad(-a[1:] / a[0], (0, size + 1 - len(a)))
        transition = torch.cat([feedback[:, None], identity[:, :-1]], 1)
        shock = pad(b / a[0], (0, size - len(b)))
        lyapunov = torch.kron(identity, identity) - torch.kron(transition, transition)
        stationary = torch.linalg.solve(lyapunov, torch.kron(shock, shock)).view(size, size)
        powers = matrix_powers(transition, whole_steps(steps, "Rational"))
        return [Component(identity[0], powers, self.variance * stationary)]
