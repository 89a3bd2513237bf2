"""A `Solver` from a back end's other operations, which find the gains anew each time."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_stgp.kalman.interface import Filters, Smoothed
from torch_stgp.kernels.state_space import StateSpace


@dataclass(frozen=True, eq=False)
class Repeated:
    filters: Filters
    smooth: Callable[..., Smoothed]
    multiply: Callable[[StateSpace, Tensor], Tensor]

    def solve(self, z: Tensor, draw: bool = False) -> Tensor:
        return self.smooth(self.filters, z, draw=draw).solution

    def spread(self, z: Tensor) -> Tensor:
        system, d, _ = self.filters
        return self.multiply(system, z.addcmul(self.solve(self.multiply(system, z)), d, value=-1))
