"""A model's spatial kernel, and all that inference needs to know of its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torch_stgp.inference.parts import Part
from torch_stgp.inference.spaces.nodes import Nodes
from torch_stgp.kernels.spatial import equal_rows, matrix_of
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.spectral import Spectrum
from torch_stgp.solvers.stream_errors import StreamErrors

Decompose = Callable[[Tensor, Tensor], Spectrum]


@dataclass(frozen=True, eq=False)
class Space(ABC):
    part: Part
    fixed_modes: ClassVar[bool]  # whether the basis stays the same wherever the data lie
    moves: ClassVar[bool] = False

    def matrix(self, locations: Tensor) -> Tensor:
        return self.part(between, locations)

    def rehearse(self, locations: Tensor) -> None:
        self.part.rehearse(between, locations)

    def frozen(self, locations: Tensor) -> Self:
        return type(self)(self.part.freeze(between, locations))

    def identified(self, locations: Tensor, known: Tensor | None = None) -> Tensor:
        """`locations`, with any rounding undone for those that are stations, or `known` ones."""
        return locations

    def followed(self, locations: Tensor, elapsed: Tensor) -> Tensor:
        """Where the field at each of P `locations` was, so much time (P,) before."""
        return locations

    def check_span(self, times: Tensor, correlation: Callable[[float], float]) -> None:  # noqa: B027
        """As `Prior.check_span`, given the `correlation` of the patterns over a lag."""

    def noise_at(self, noise: Tensor, locations: Tensor, known: Tensor | None = None) -> Tensor:
        """The model's `noise` at `locations`. One (M,) is that of the data's, which are `known`."""
        if noise.ndim == 0 or known is None or torch.equal(locations, known):
            return noise
        matches = equal_rows(locations, known)
        if (unmatched := matches.sum(1) != 1).any():
            raise ValueError(
                f"noisy=True needs the noise of each location, but "
                f"locations[{int(unmatched.nonzero()[0])}] does not single out a training "
                "location. Add a noise of your own to the variance."
            )
        return matches.to(noise) @ noise

    @abstractmethod
    def variances(self, locations: Tensor) -> Tensor:
        """The diagonal of `matrix`."""

    @abstractmethod
    def nodes(self, locations: Tensor) -> Nodes | None:
        """Where data at `locations` lie among the columns of the basis, unless those are they."""

    @abstractmethod
    def check_noise(self, noise: Tensor, locations: Tensor) -> None:
        """Refuse a noise (M,) that cannot be that of these locations."""

    @abstractmethod
    def check_sharding(self) -> None:
        """Refuse if several processes cannot share the modes."""

    @abstractmethod
    def basis(self, locations: Tensor, noise: Tensor, decompose: Decompose, times: Tensor) -> Basis:
        """For a panel with rows at these `times`, which must fit on the device."""

    @abstractmethod
    def can_stream(
        self, rank: int, state_size: int, locations: int, started: bool, limit: int | None
    ) -> bool:
        """Whether to filter rows whose gaps bring a stream's low-rank term to `rank`.

        If not, the whole history is solved. `limit` is `GapSettings.exact_limit`, or None if no
        history is kept.
        """

    @abstractmethod
    def draw_errors(self, errors: StreamErrors, count: int, loadings: Any) -> Tensor:
        """Draws (N*, count, M*) of the errors of a stream's forecast."""

    @abstractmethod
    def saved_basis(self, basis: Basis) -> list[Tensor] | None:
        """The eigenvalues and eigenvectors for a stream's file, if they are small enough."""


def between(kernel: nn.Module, left: Tensor, right: Tensor | None = None) -> Tensor:
    matrix = matrix_of(kernel, left, right)
    expected = (len(left), len(left if right is None else right))
    if matrix.shape != expected:
        raise ValueError(
            f"spatial_kernel must have one output and no batch, but gave shape "
            f"{tuple(matrix.shape)} where {expected} was expected."
        )
    return matrix
