"""The modes of a lattice at any locations."""

import math
from abc import ABC, abstractmethod
from functools import reduce
from itertools import starmap
from operator import add
from typing import Any

import torch
from torch import Tensor

from torch_stgp.kernels.lattice.modes import Modes
from torch_stgp.support.memory import available_memory, gigabytes

_NUMBERS = 2**23  # of a table for scattered locations


def require_room(numbers: int, what: str, way_out: str) -> None:
    """For a table of so many `numbers`, and the few of its size that come with it."""
    if numbers > _NUMBERS and 40 * numbers > (free := available_memory()):
        raise ValueError(
            f"On this lattice, {what} needs about {gigabytes(40 * numbers)}, but "
            f"{gigabytes(free)} is free. {way_out}"
        )


class Sites(ABC):
    """P `locations`, or all nodes if there are none. Everything is differentiable in them."""

    def __init__(self, modes: Any, locations: Tensor | None) -> None:
        self.modes, self.locations, self.nodes = modes, locations, None
        self.count = math.prod(modes.shape) if locations is None else len(locations)
        if locations is None:
            return
        if locations.shape[1] < 2:
            raise ValueError("On a Lattice, locations need the two coordinates x and y.")
        if not locations.requires_grad and ((nodes := modes.nodes_at(locations)) >= 0).all():
            self.nodes = nodes

    def evaluate(self, amplitudes: Tensor, power: int = 1) -> Tensor:
        """(..., P): the sum over modes of `amplitudes` (..., M) times the mode to a `power`."""
        if self.locations is not None and self.nodes is None:
            return self.evaluate_between(amplitudes, power)
        whole = self.modes.synthesise(amplitudes) if power == 1 else self.modes.squares(amplitudes)
        return whole if self.nodes is None else whole.index_select(-1, self.nodes)

    def analyse(self, weights: Tensor) -> Tensor:
        """(..., M): the transpose of `evaluate`, for `weights` (..., P)."""
        if self.locations is None:
            return self.modes.analyse(weights)
        if self.nodes is None:
            return self.analyse_between(weights)
        whole = weights.new_zeros(*weights.shape[:-1], math.prod(self.modes.shape))
        return self.modes.analyse(whole.index_add(-1, self.nodes, weights))

    def matrix(self) -> Tensor:
        """(P, M): every mode at every location."""
        require_room(
            self.count * math.prod(self.modes.shape),
            f"a covariance of {self.count:,} locations",
            "Ask for fewer, or for variances or samples. Only a Lattice by itself has its own "
            "basis: in a sum or under another kernel it is a dense matrix.",
        )
        return self.whole_matrix()

    @abstractmethod
    def evaluate_between(self, amplitudes: Tensor, power: int) -> Tensor:
        """`evaluate`, at locations that need not be nodes."""

    @abstractmethod
    def analyse_between(self, weights: Tensor) -> Tensor:
        """`analyse`, likewise."""

    @abstractmethod
    def whole_matrix(self) -> Tensor:
        """`matrix`, which is known to fit."""


class CubicSites(Sites):
    """Between the nodes, the modes are interpolated by cubics."""

    def __init__(self, modes: Modes, locations: Tensor | None) -> None:
        super().__init__(modes, locations)
        if locations is None:
            return
        inside = modes.x.covers(locations[:, 0]) & modes.y.covers(locations[:, 1])
        if not inside.all():
            raise ValueError(
                f"The location {locations[~inside][0, :2].tolist()} lies outside the lattice, "
                "where its kernel is not defined. Extend it: nodes without values are gaps."
            )

    def _lines(self) -> list[tuple[Tensor, Tensor]]:
        """For x and y: the distinct coordinates, and which of them each location has."""
        modes, locations = self.modes, self.locations
        if locations is None:
            every = torch.arange(self.count, device=modes.rates.device)
            width = modes.shape[1]
            return [(modes.x.nodes, every % width), (modes.y.nodes, every // width)]
        if locations.requires_grad:
            every = torch.arange(self.count, device=locations.device)
            return [(locations[:, k], every) for k in range(2)]
        return [locations[:, k].unique(return_inverse=True) for k in range(2)]

    def _waves(self, x: Tensor, y: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Those along the rows at each of `x`, and for each band those across at each of `y`."""
        modes = self.modes
        across = [modes.y.between(band.across.vectors, y) for band in modes.bands]
        return modes.x.between(modes.along.vectors, x), across

    def evaluate_between(self, amplitudes: Tensor, power: int) -> Tensor:
        modes = self.modes
        images, ((x, column), (y, row)) = amplitudes.unflatten(-1, modes.shape), self._lines()

        def factors(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            along, across = self._waves(x, y)
            pairs = zip(across, modes.bands, strict=True)
            parts = [waves**power @ images[..., band.columns] for waves, band in pairs]
            return torch.cat(parts, -1), along**power

        if len(x) * len(y) <= 8 * self.count:  # much of another grid
            summed, along = factors(x, y)
            return (summed @ along.mT)[..., row, column]
        size = max(1, _NUMBERS // (images.numel() // min(modes.shape)))
        parts = zip(x[column].split(size), y[row].split(size), strict=True)
        return torch.cat([torch.linalg.vecdot(*factors(*part)) for part in parts], -1)

    def analyse_between(self, weights: Tensor) -> Tensor:
        modes = self.modes
        (x, column), (y, row) = self._lines()

        def images(x: Tensor, y: Tensor, part: Tensor) -> Tensor:
            along, across = self._waves(x, y)
            pairs = zip(across, modes.bands, strict=True)
            return torch.cat(
                [w.mT * part[..., None, :] @ along[:, b.columns] for w, b in pairs], -1
            )

        size = max(1, _NUMBERS // (math.prod(weights.shape[:-1]) * max(modes.shape)))
        parts = zip(x[column].split(size), y[row].split(size), weights.split(size, -1), strict=True)
        return reduce(add, starmap(images, parts)).flatten(-2)

    def whole_matrix(self) -> Tensor:
        (x, column), (y, row) = self._lines()
        along, across = self._waves(x, y)
        pairs = zip(across, self.modes.bands, strict=True)
        parts = [waves[row, :, None] * along[column, None, band.columns] for waves, band in pairs]
        return torch.cat(parts, 2).flatten(1)
