"""A GPyTorch kernel, as the bases ask for it."""

from dataclasses import dataclass

import gpytorch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Space:
    """A `SpatialKernel`."""

    kernel: gpytorch.kernels.Kernel

    def matrix(self, locations: Tensor) -> Tensor:
        return self._between(locations, None)

    def cross(self, stations: Tensor, locations: Tensor, matrix: Tensor) -> Tensor:
        return self._between(stations, locations)

    def variances(self, locations: Tensor) -> Tensor:
        return self.kernel(locations, diag=True).to_dense()

    def _between(self, left: Tensor, right: Tensor | None) -> Tensor:
        matrix = self.kernel(left, right).to_dense()
        expected = (len(left), len(left if right is None else right))
        if matrix.shape != expected:
            raise ValueError(
                f"spatial_kernel must have one output and no batch, but gave shape "
                f"{tuple(matrix.shape)} where {expected} was expected."
            )
        return matrix
