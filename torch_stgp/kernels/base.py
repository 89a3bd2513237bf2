"""The temporal kernel protocol, with sums and products."""

from collections.abc import Sequence
from functools import reduce
from numbers import Real
from operator import add, mul
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_stgp.kernels.parameters import Number, Options, Parametrised
from torch_stgp.kernels.state_space import (
    Component,
    StateSpace,
    block_diagonal,
    kronecker,
    with_constant_observation,
)
from torch_stgp.support.tensors import as_times


class TemporalKernel(Parametrised):
    """The base class of kernels in time: those that a Kalman filter can run with a finite state.

    Kernels combine as `a + b`, `a * b` and `2.0 * a`. Their hyperparameters are read and set by
    name, in physical units.

    A subclass calls `declare` in its constructor, and defines both `covariance` and `components`.

    Attributes:
        stationary: Whether the kernel depends only on the lag between two times. A subclass for
            which that is not so sets it to False.

    Examples:
        >>> from torch_stgp import kernels
        >>> weather = kernels.Exponential(lengthscale=1.0)
        >>> kernel = kernels.Cosine(period=12.0) + weather
        >>> weather.lengthscale = 3.0
        >>> kernel([0], [0, 3, 6]).detach().numpy().round(2)
        array([[ 2.  ,  0.37, -0.86]])
    """

    stationary = True

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        """The kernel in closed form, element by element.

        Args:
            lag: The distance between two times, from 0 up, in any shape.
            earlier: The earlier of the two times, in the same shape.

        Returns:
            `k(earlier, earlier + lag)`, in that shape.
        """
        raise NotImplementedError(f"{type(self).__name__} must define covariance(lag, earlier).")

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        """The kernel as a state-space model, for T steps.

        Args:
            steps: (T,): the length of each step, from 0 up.
            times: (T,): the time at which each step arrives.

        Returns:
            The independent parts of the state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define components(steps, times).")

    def forward(self, t1: Any, t2: Any = None) -> Tensor:
        """The dense covariance matrix, from the closed form. This is what `kernel(t1, t2)` runs.

        Args:
            t1: (A,): the times of the rows.
            t2: (B,): the times of the columns. By default they are `t1`.

        Returns:
            (A, B), in float64.
        """
        rows = self._placed(t1, "t1").reshape(-1, 1)
        columns = rows.mT if t2 is None else self._placed(t2, "t2").reshape(1, -1)
        earlier = torch.minimum(rows, columns)
        return self.covariance((rows - columns).abs().double(), earlier.double())

    def _placed(self, times: Any, name: str) -> Tensor:
        """Lists and arrays go to the kernel's device."""
        own = None if isinstance(times, Tensor) else next(self.parameters(), None)
        return as_times(times, name).to(None if own is None else own.device)

    def diagonal(self, times: Tensor) -> Tensor:
        """The prior variance at each time."""
        return self.covariance(torch.zeros_like(times).double(), times.double())

    def state_space(self, times: Tensor) -> StateSpace:
        """Realise the kernel over sorted `times` (N,), with one table entry per distinct step.

        Times (B, N) give B independent windows, one after another.
        """
        windows = torch.atleast_2d(times)
        steps = windows.diff().double()
        pattern = steps if self.stationary else windows
        if len(windows) > 1 and (pattern == pattern[0]).all():
            one, count = self.state_space(windows[0]), len(windows)
            return one._replace(uses=one.uses.repeat(count), toeplitz=False, repeats=count)
        steps, firsts = steps.flatten(), windows[: 1 if self.stationary else None, 0].double()
        if not self.stationary:
            uses = torch.arange(len(steps), device=times.device)
            starts = windows[:, :-1].flatten().double()
        else:
            runs, run_of_step = steps.unique_consecutive(return_inverse=True)
            steps, entry_of_run = runs.unique(return_inverse=True)
            uses, starts = entry_of_run[run_of_step], torch.zeros_like(steps)
        # The tables begin with the first steps, which forget the past.
        steps, starts = torch.cat([torch.zeros_like(firsts), steps]), torch.cat([firsts, starts])
        entries = torch.arange(len(steps), device=times.device)
        keep = entries[:, None, None] >= len(firsts)
        later = uses.view(len(windows), windows.shape[1] - 1) + len(firsts)
        uses = torch.cat([entries[: len(firsts), None].expand(len(windows), 1), later], 1).flatten()

        after = self._constant_output_components(steps, starts + steps)
        transitions = keep * block_diagonal([part.transition for part in after])
        new = old = block_diagonal([part.covariance for part in after])
        if not self.stationary:
            before = self._constant_output_components(0 * steps, starts)
            old = block_diagonal([part.covariance for part in before])
        noise = new - transitions @ old @ transitions.mT
        # Where there is no noise the difference leaves round-off, which a long series would add up.
        with torch.no_grad():
            round_off = noise * (noise.abs() < 5e-16 * new.diagonal(0, -2, -1)[..., None])
        return StateSpace(
            transitions,
            noise - round_off,
            uses,
            torch.cat([part.observation for part in after]).double(),
            tuple(part.observation.shape[0] for part in after),
            toeplitz=self.stationary and len(steps) == 2 and len(windows) == 1,
        )

    def _constant_output_components(self, steps: Tensor, times: Tensor) -> list[Component]:
        parts = self.components(steps, times)
        for part in parts:
            square = (*part.observation.shape, *part.observation.shape)
            allowed = square, (1, *square), (len(steps), *square)
            if len(square) != 2 or any(table.shape not in allowed for table in part[1:]):
                raise ValueError(
                    f"{type(self).__name__}.components gave shapes "
                    f"{[tuple(each.shape) for each in part]} for {len(steps)} steps, expected (b,) "
                    "and twice (steps, b, b) or (b, b). Is a hyperparameter a vector?"
                )
        return [with_constant_observation(part) for part in parts]

    def __add__(self, other: "TemporalKernel") -> "TemporalKernel":
        return Sum([self, other]) if isinstance(other, TemporalKernel) else NotImplemented

    def __mul__(self, other: "TemporalKernel | float") -> "TemporalKernel":
        if isinstance(other, Real):
            other = Constant(variance=float(other), fixed=("variance",))
        return Product([self, other]) if isinstance(other, TemporalKernel) else NotImplemented

    __rmul__ = __mul__


def scalar_component(transition: Tensor, variance: Tensor) -> Component:
    """A part with one state, from its transitions (T,) and its variance, () or (T,)."""
    one = torch.ones(1, dtype=transition.dtype, device=transition.device)
    return Component(one, transition[..., None, None], variance.double()[..., None, None])


class Constant(TemporalKernel):
    """A field that never changes: `k = variance`. It has one state, and as a factor it adds none.

    Args:
        variance: The variance of the field.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`.
    """

    variance = Number()

    def __init__(self, *, variance: float = 1.0, **options: Unpack[Options]) -> None:
        super().__init__()
        self.declare({"variance": variance}, **options)

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        return self.variance * torch.ones_like(lag)

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        return [scalar_component(torch.ones_like(steps), self.variance)]


class Combination(TemporalKernel):
    """Kernels joined by one operation. `.kernels` holds them, with nesting flattened."""

    def __init__(self, kernels: Sequence[TemporalKernel]) -> None:
        super().__init__()
        if not kernels or not all(isinstance(kernel, TemporalKernel) for kernel in kernels):
            raise ValueError(f"kernels must be a list of temporal kernels, got {kernels!r}.")
        self.kernels: Any = torch.nn.ModuleList()
        for kernel in kernels:
            self.kernels.extend(kernel.kernels if type(kernel) is type(self) else [kernel])
        self.stationary = all(kernel.stationary for kernel in kernels)


class Sum(Combination):
    """The sum of kernels, as `a + b` makes it. Its number of states is the sum of theirs.

    Args:
        kernels: The summands. They are kept in `.kernels`, with nested sums flattened.
    """

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        return reduce(add, (kernel.covariance(lag, earlier) for kernel in self.kernels))

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        return [part for kernel in self.kernels for part in kernel.components(steps, times)]


class Product(Combination):
    """The product of kernels, as `a * b` makes it. Its number of states is the product of theirs.

    Args:
        kernels: The factors. They are kept in `.kernels`, with nested products flattened.
    """

    def covariance(self, lag: Tensor, earlier: Tensor) -> Tensor:
        return reduce(mul, (kernel.covariance(lag, earlier) for kernel in self.kernels))

    def components(self, steps: Tensor, times: Tensor) -> list[Component]:
        return reduce(_multiply, (kernel.components(steps, times) for kernel in self.kernels))


def _multiply(lefts: list[Component], rights: list[Component]) -> list[Component]:
    return [
        Component(
            torch.outer(left.observation, right.observation).flatten(),
            kronecker(left.transition, right.transition),
            kronecker(left.covariance, right.covariance),
        )
        for left in lefts
        for right in rights
    ]
