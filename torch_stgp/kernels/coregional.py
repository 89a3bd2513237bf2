"""A spatial kernel for several quantities."""

from typing import Any, Unpack

import gpytorch
import torch
from gpytorch.constraints import Positive
from torch import Tensor

from torch_stgp.kernels.parameters import Hyperparameter, Options, Parametrised
from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.support.tensors import as_tensor


class Coregional(Parametrised, gpytorch.kernels.Kernel):
    """Several quantities, with a learnt covariance B between them (intrinsic coregionalisation).

    Each column of the values is one quantity at one place. Its location is that of the place, and
    then the number of the quantity, counted from 0. The kernel is

        k((x, p), (y, q)) = B[p, q] base_kernel(x, y),

    which is B ⊗ Ks if every place has every quantity. A sum of such kernels gives each of several
    lengthscales a covariance of its own.

    Args:
        base_kernel: Any GPyTorch kernel of the places.
        quantities: How many there are, Q.
        covariance: (Q, Q), where B starts. By default the quantities start independent, with a
            variance of 1. The attribute of this name reads and sets B.
        **options: `fixed`, `priors` and `constraints`, as in `TemporalKernel.declare`. B is held
            as the `variances` (Q,) and the `mixing` (Q (Q - 1) / 2,): the entries below the
            diagonal in the Cholesky factor of the correlations, each over its row's diagonal.

    Raises:
        ValueError: If there are fewer than two quantities, or `covariance` is not a symmetric and
            positive definite (Q, Q). A call raises it if a location names no quantity.

    Examples:
        >>> import gpytorch, torch
        >>> from torch_stgp import kernels
        >>> both = kernels.Coregional(gpytorch.kernels.RBFKernel(), 2, covariance=[[4, 1], [1, 1]])
        >>> both.columns(torch.tensor([[10.0], [20.0]])).tolist()
        [[10.0, 0.0], [20.0, 0.0], [10.0, 1.0], [20.0, 1.0]]
        >>> both.correlation.detach().numpy().round(2)
        array([[1. , 0.5],
               [0.5, 1. ]])
    """

    variances = Hyperparameter()
    mixing = Hyperparameter()

    def __init__(
        self,
        base_kernel: gpytorch.kernels.Kernel,
        quantities: int,
        *,
        covariance: Any = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        if not isinstance(quantities, int) or quantities < 2:
            raise ValueError(f"quantities must be a whole number from 2 up, got {quantities!r}.")
        self.base_kernel, self.quantities = base_kernel, quantities
        free = Positive(None, None)  # without a transform, it allows any number
        options["constraints"] = {"mixing": free, **(options.get("constraints") or {})}
        self.declare(
            self._parts(torch.eye(quantities) if covariance is None else covariance), **options
        )

    def _parts(self, covariance: Any) -> dict[str, Tensor]:
        matrix, count = as_tensor(covariance, "covariance").double(), self.quantities
        if matrix.shape != (count, count):
            raise ValueError(f"covariance must be {(count, count)}, got {tuple(matrix.shape)}.")
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed or not torch.allclose(matrix, matrix.mT, atol=0.0):
            raise ValueError("covariance must be symmetric and positive definite.")
        rows, columns = torch.tril_indices(count, count, -1, device=matrix.device)
        return {
            "variances": matrix.diagonal(),
            "mixing": factor[rows, columns] / factor[rows, rows],
        }

    @property
    def correlation(self) -> Tensor:
        """(Q, Q): the correlations between the quantities at one place."""
        mixing, count = self.mixing, self.quantities
        below = tuple(torch.tril_indices(count, count, -1, device=mixing.device))
        factor = torch.diag(mixing.new_ones(count)).index_put(below, mixing)
        factor = factor / torch.linalg.vector_norm(factor, dim=1, keepdim=True)
        return factor @ factor.mT

    @property
    def covariance(self) -> Tensor:
        """(Q, Q): B."""
        deviations = self.variances.sqrt()
        return deviations[:, None] * self.correlation * deviations

    @covariance.setter
    def covariance(self, covariance: Any) -> None:
        for name, value in self._parts(covariance).items():
            setattr(self, name, value)

    def columns(self, places: Any) -> Tensor:
        """The locations of all quantities at some places, with one quantity after another.

        Args:
            places: (M, D), or (M,) for one coordinate.

        Returns:
            (Q M, D + 1), which suits the values `torch.cat([first, second, ...], -1)`.
        """
        places = as_tensor(places, "places")
        places = places.reshape(len(places), -1)
        numbers = torch.arange(self.quantities).to(places).repeat_interleave(len(places))
        return torch.cat([places.repeat(self.quantities, 1), numbers[:, None]], 1)

    def numbers(self, locations: Tensor) -> Tensor:
        """(...): the quantity of each of the `locations` (..., D + 1)."""
        last = locations.detach()[..., -1]
        valid = (last == last.round()) & (last >= 0) & (last < self.quantities)
        if locations.shape[-1] < 2 or not valid.all():
            got = "no other column" if valid.all() else f"{last[~valid][0]:g}"
            raise ValueError(
                "After its coordinates, each location needs the number of its quantity, from 0 to "
                f"{self.quantities - 1}, got {got}. Coregional.columns adds it."
            )
        return last.long()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        one, other, left = self.numbers(x1), self.numbers(x2), x1[..., :-1]
        right = left if x2 is x1 else x2[..., :-1]
        if diag:
            in_space = self.base_kernel(left, right, diag=True).to_dense()
            return self.covariance[one, other] * in_space
        in_space = matrix_of(self.base_kernel, left, right)
        return self.covariance[one[..., :, None], other[..., None, :]] * in_space
