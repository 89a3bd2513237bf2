"""A covariance that is given at the stations, and carried to other places by a formula."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

from torch_stgp.kernels.links import assign, linked
from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.kernels.stations import Anchored, moved_to, station_of
from torch_stgp.support.tensors import as_tensor


class Empirical(Anchored):
    """A spatial kernel that is a given covariance at the stations, and is kriged elsewhere.

    With k₀ the base kernel, X the stations and `K₀ = k₀(X, X)`, it is

        k(x, x') = k₀(x, x') + k₀(x, X) K₀⁻¹ (covariance - K₀) K₀⁻¹ k₀(X, x').

    Stations at one place become one, with the mean of their rows.

    Args:
        base_kernel: The GPyTorch kernel that carries the covariance to other places. It must not be
            singular at the stations, so add a `Nugget` to a smooth one.
        locations: (M, D): the stations.
        covariance: (M, M), symmetric. It is not learnt further, but if it has a graph, gradients
            pass on to what made it.

    Raises:
        ValueError: If `covariance` has another shape, is not finite, or is not symmetric.
    """

    covariance: Tensor
    anchored = False  # unless the default model has set it

    def __init__(
        self, base_kernel: gpytorch.kernels.Kernel, locations: Any, covariance: Any
    ) -> None:
        places = _checked(locations, "locations").detach()
        matrix = _checked(covariance, "covariance")
        if matrix.shape != (len(places), len(places)):
            raise ValueError(
                f"covariance has shape {tuple(matrix.shape)}, expected {len(places), len(places)}."
            )
        if (matrix - matrix.mT).abs().max() > 1e-6 * matrix.abs().max():
            raise ValueError("covariance must be symmetric.")
        distinct, place = places.unique(dim=0, return_inverse=True)
        if len(distinct) < len(places):
            places, counts = distinct, place.bincount()[:, None]
            for _ in range(2):
                sums = matrix.new_zeros(len(places), matrix.shape[1]).index_add_(0, place, matrix)
                matrix = (sums / counts).mT
        super().__init__(base_kernel, places)
        self.register_buffer("covariance", torch.empty_like(matrix, requires_grad=False))
        assign(self.covariance, (matrix + matrix.mT) / 2, "Empirical.covariance")

    @classmethod
    def from_history(
        cls, base_kernel: gpytorch.kernels.Kernel, locations: Any, anomalies: Any, weight: float
    ) -> "Empirical":
        """Blend the covariance of past data with that of the base kernel.

        Args:
            base_kernel: As in the constructor.
            locations: (M, D).
            anomalies: (N, M): the past values less their means, without gaps.
            weight: From 0 to 1: the share of the anomalies' own covariance. Choose it on observed
                values that you hid, since on filled ones it confirms itself.

        Returns:
            A kernel with the same total variance at the stations as `base_kernel`.

        Raises:
            ValueError: If `anomalies` has gaps, another shape or only zeros, or `weight` is not
                from 0 to 1.
        """
        places, rows = _checked(locations, "locations"), _checked(anomalies, "anomalies")
        if rows.shape[1] != len(places) or not rows.any() or not 0 <= weight <= 1:
            raise ValueError(
                f"Expected anomalies (N, {len(places)}) that vary, and a weight from 0 to 1; got "
                f"shape {tuple(rows.shape)} and {weight}."
            )
        formula = base_kernel.double()(places).to_dense().detach()
        return cls(base_kernel, places, blend(formula, rows.mT @ rows, weight))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        same, (x1, rows) = x1 is x2, self._at_stations(x1)
        x2, columns = (x1, rows) if same else self._at_stations(x2)
        if rows is not None and columns is not None and (torch.cat([rows, columns]) >= 0).all():
            return linked(self.covariance)[rows if diag else rows[:, None], columns]
        stations = self.locations.to(x1.dtype)
        formula = matrix_of(self.base_kernel, stations)
        factor, failed = torch.linalg.cholesky_ex(formula)
        if failed:
            raise ValueError("base_kernel is singular at the stations. Add a kernels.Nugget to it.")
        difference = linked(self.covariance) - formula

        def kriging(x: Tensor) -> Tensor:
            return torch.cholesky_solve(matrix_of(self.base_kernel, stations, x), factor)

        def kriged(table: Tensor, x: Tensor, found: Tensor | None) -> Tensor:
            """The rows of `table` (M, K), carried to `x`. A station just takes its own."""
            if found is None:
                return kriging(x).mT @ table
            carried = table[..., found, :]
            if (new := found < 0).any():
                carried[..., new, :] = kriging(x[new]).mT @ table
            return carried

        def paired(one: Tensor, other: Tensor) -> Tensor:
            right = kriging(other)
            return ((right if same else kriging(one)) * (difference @ right)).sum(-2)

        if not diag:
            added = kriged(kriged(difference, x2, columns).mT, x1, rows)
            return matrix_of(self.base_kernel, x1, x2) + added
        if rows is None or columns is None:
            added = paired(x1, x2)
        else:
            new = (rows < 0) | (columns < 0)
            added = difference[rows, columns].index_put((new,), paired(x1[new], x2[new]))
        return self.base_kernel(x1, x2, diag=True).to_dense() + added

    def _at_stations(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """`x` without rounding, and the station at each or -1. None if all must be kriged."""
        flat = x.flatten(0, -2)
        found = station_of(flat, self.locations)
        exact = moved_to(flat, self.locations, found).view_as(x)
        return exact, None if x.requires_grad or x.ndim != 2 or (found < 0).all() else found


def blend(formula: Tensor, scatter: Tensor, weight: float) -> Tensor:
    """Shrink a `scatter` matrix towards the `formula`, which takes on each station's variance."""
    scatter = scatter * (formula.trace() / scatter.trace())
    ratios = scatter.diagonal() / formula.diagonal()
    scales = (0.99 * ratios + 0.01).sqrt()  # a station that never varied still may
    return (1 - weight) * scales[:, None] * formula * scales + weight * scatter


def _checked(array: Any, name: str) -> Tensor:
    table = as_tensor(array, name).double()
    if table.ndim != 2 or not table.numel() or not table.isfinite().all():
        raise ValueError(f"{name} must be a table of finite numbers, got {tuple(table.shape)}.")
    return table
