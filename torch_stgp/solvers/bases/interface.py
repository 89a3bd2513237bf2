"""All that the rest of the package knows of space.

A basis is W and d with Wᵀ Kn W = I and Wᵀ Ks W = diag(d), for M stations with the diagonal noise
covariance Kn. "Rotated" tensors (..., M) have one entry for each mode. W is a constant to autograd:
gradients reach the kernel by the rules below, and never through an eigenvector.

If the field moves, W differs from row to row, and d does not. Rotated tensors then describe the
field in a frame that travels with it. For a field `AtRest` that frame is the ground.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from torch_stgp.kernels.state_space import Weighting
from torch_stgp.solvers.autograd import Gradients
from torch_stgp.solvers.temporal import Root


class SpatialKernel(Protocol):
    """k_s, differentiable and in float64."""

    def matrix(self, locations: Tensor) -> Tensor:
        """(M, M)."""

    def cross(self, stations: Tensor, locations: Tensor, matrix: Tensor) -> Tensor:
        """(M, M*), given the `matrix` of the stations."""

    def variances(self, locations: Tensor) -> Tensor:
        """(M*,)."""

    def columns(self, locations: Tensor) -> Tensor:
        """The stations of the basis for data at these locations."""

    def noise_at(self, noise: Tensor, locations: Tensor) -> Tensor:
        """The model's `noise` at those stations."""

    def total(self, stations: Tensor, matrix: Tensor, noise: Tensor) -> Tensor:
        """As `Basis.total`, given the `matrix` of the stations."""


class Loadings(Protocol):
    """c = Wᵀ k_s(stations, x): how M* locations x see the modes."""

    @property
    def matrix(self) -> Tensor:
        """c, (M, M*)."""

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """What k_s(stations, x) depends on."""

    def with_inputs(self, *inputs: Tensor) -> Self:
        """The same numbers, as a function of other tensors."""

    def at(self, times: Tensor) -> Self:
        """For rows at these `times` (N*,)."""

    def weights_in_frame(self, weights: Tensor) -> tuple[Tensor, Any]:
        """Weights and loadings at rest in the frame, for the same sums as `weights` (..., M*)."""

    def prior(self, joint: bool) -> Tensor:
        """k_s at the locations: its diagonal (M*,), or if `joint` the matrix. Differentiable."""

    def with_stations(self) -> Self:
        """Of a list that starts with the M stations and ends with the M* locations."""

    def interpolate(self, weights: Tensor) -> Tensor:
        """weights (..., M) of the stations in the frame, times k_s(stations, x). Differentiable."""

    def gather(self, weights: Tensor) -> Tensor:
        """The transpose of `interpolate`, for weights (..., M*). Differentiable."""

    def combine(self, rotated: Tensor) -> Tensor:
        """rotated @ c. If the basis `takes_float32`, so does this."""

    def combine_squares(self, table: Tensor, joint: bool) -> Tensor:
        """table (N*, M) @ c²; if `joint`, cᵀ diag(table) c for a table of one row."""

    def squares_gradient(
        self, table: Tensor, slopes: Tensor, onset: Tensor, joint: bool, upstream: Tensor
    ) -> tuple[Tensor, Gradients]:
        """The gradient of `combine_squares` in the table, and in these inputs and the basis's.

        Column i of the table is a smooth function of d[i], with the derivative `slopes`, and is
        about constant below d = `onset`.
        """


class BasisGradient(Protocol):
    """Collects a gradient in the inputs of a basis."""

    @property
    def wants_kernel(self) -> bool:
        """Whether `add_kernel_form` has any effect."""

    @property
    def wants_velocity(self) -> bool:
        """Whether `add_velocity_form` has any effect."""

    def add_velocity_form(self, vectors: Tensor, images: Tensor) -> None:
        """Add that of the sum of `images` times `vectors`, which are constant on the ground."""

    def add_kernel_form(
        self, left: Tensor, right: Tensor, symmetric: bool = False, weight: Tensor | float = 1.0
    ) -> None:
        """Add `weight` times that of the sum of uᵀ Ks v, for u = left Wᵀ and v = right Wᵀ.

        Both are constants. `symmetric` promises that the sum of their outer products is.
        """

    def add_function_form(
        self, vectors: Tensor, images: Tensor, slopes: Tensor, onset: Tensor | None = None
    ) -> None:
        """Add that of the sum over modes of vᵀ Φ(d) v, for a matrix function Φ along time.

        `images` are Φ(d) v and `slopes` are Φ'(d) v. The `vectors` v are constant at the stations,
        in units of the noise's deviation. For uᵀ Φ(d) v, add half of it with u and v swapped.
        Φ must vanish with d, or else be about constant below d = `onset`.
        """

    def add_noise_form(self, left: Tensor, right: Tensor, weight: Tensor | float = 1.0) -> None:
        """Add `weight` times that of the sum of uᵀ Kn v."""

    def add_diagonal_form(
        self, weights: Tensor, table: Tensor, slopes: Tensor, onset: Tensor
    ) -> Tensor:
        """Add that of the sum of `weights` times `squares(table)`, and return that in the table.

        The table and its `slopes` are as in `Loadings.squares_gradient`.
        """

    def add_mode_slopes(self, slopes: Tensor) -> None:
        """Add that of a sum over modes of g(d), given each g'(d)."""

    def finish(self) -> Gradients:
        """One for each input."""


class Basis(Protocol):
    moves: ClassVar[bool]
    takes_float32: ClassVar[bool]  # whether `rotate` and `rotate_back` do, and then work in it

    @property
    def eigenvalues(self) -> Tensor:
        """d, (M,)."""

    @property
    def total(self) -> Tensor:
        """What `ByScale` measures each d against, as a rule their sum. Differentiable."""

    @property
    def noise(self) -> Tensor:
        """The diagonal of Kn, () or (M,)."""

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """What Ks and Kn depend on. The last is `noise`."""

    def with_inputs(self, *inputs: Tensor) -> Self:
        """The same numbers, as a function of other tensors."""

    def renewed(self, stations: Tensor, noise: Tensor) -> Self:
        """The same numbers on a new graph, from equal stations and noise."""

    def at(self, times: Tensor) -> Self:
        """For rows at these `times` (N,), in the same frame."""

    @property
    def in_frame(self) -> "Basis":
        """The basis at rest, for values in the frame."""

    def to_frame(self, values: Tensor) -> Tensor:
        """Rows (..., N, M) on the ground, as the frame sees them. Orthogonal and differentiable."""

    def from_frame(self, values: Tensor) -> Tensor:
        """The inverse of `to_frame`."""

    def rotate(self, values: Tensor, out: Tensor | None = None) -> Tensor:
        """values (..., M) @ W."""

    def rotate_back(self, rotated: Tensor) -> Tensor:
        """rotated @ Wᵀ. For C⁻¹ z of each mode, this is Σ⁻¹ Y."""

    def rows(
        self, stations: Tensor, modes: slice = slice(None), dtype: torch.dtype = torch.float64
    ) -> Tensor:
        """(..., modes): the rotated unit vectors of the stations with these indices (...)."""

    def squares(self, table: Tensor) -> Tensor:
        """table (..., M) @ (W²)ᵀ."""

    def loadings(self, locations: Tensor | None) -> Loadings:
        """Of `locations` (M*, D), or of the stations themselves."""

    def gradient(self) -> BasisGradient:
        """A gradient that starts at zero."""

    def term_roots(self, weighting: Weighting | None, loadings: Any) -> list[Root]:
        """A root of each term's spatial covariance, at the locations of its own `loadings`."""

    def term_products(
        self, weighting: Weighting | None, loadings: Any
    ) -> list[Callable[[Tensor], Tensor]]:
        """For each term, the product of (..., M*) with that covariance. Differentiable."""

    def cells(self, panel: Any, missing: Tensor, extra: Tensor | None = None) -> Any:
        """The `Cells` of a `CompletePanel` on this basis, in the form that it rotates fastest."""

    def preconditioner(self, cells: Any, memory: float, loose: bool) -> Any:
        """Their `Preconditioner`, within `memory` bytes, for tight or for `loose` solves."""


class AtRest:
    """What a basis, its loadings and its gradient say about motion if there is none."""

    moves: ClassVar[bool] = False
    wants_velocity = False

    def at(self, times: Tensor) -> Self:
        return self

    @property
    def in_frame(self) -> Any:
        return self

    def to_frame(self, values: Tensor) -> Tensor:
        return values

    from_frame = to_frame

    def weights_in_frame(self, weights: Tensor) -> tuple[Tensor, Any]:
        return weights, self

    def add_velocity_form(self, vectors: Tensor, images: Tensor) -> None:
        pass
