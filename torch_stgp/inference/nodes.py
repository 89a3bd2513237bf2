"""Where data lie on a lattice. Its other nodes are gaps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kernels.lattice.modes import Modes


class Nodes(NamedTuple):
    """Of M `locations` that are not simply all the nodes in their order."""

    locations: Tensor
    indices: Tensor  # (M,)
    size: int  # of the whole lattice

    @property
    def absent(self) -> int:
        return self.size - len(self.indices)

    def spread(self, values: Tensor, absent: float = torch.nan) -> Tensor:
        """(..., size), with that number at the `absent` nodes."""
        whole = values.new_full((*values.shape[:-1], self.size), absent)
        return whole.index_copy(-1, self.indices, values)


def nodes_of(modes: Modes, locations: Tensor) -> Nodes | None:
    if locations.requires_grad and torch.is_grad_enabled():
        raise ValueError("On a Lattice the data's locations are fixed nodes. Detach them.")
    if locations.shape[1] < 2:
        raise ValueError("On a Lattice, locations need the two coordinates x and y.")
    indices, count = modes.nodes_at(locations), math.prod(modes.shape)
    if (astray := indices < 0).any():
        raise ValueError(
            f"On a Lattice, data must lie at its nodes, but {locations[astray][0, :2].tolist()} is "
            "none. Take them from its `locations`, in float64."
        )
    if len(indices) == count and (indices.diff() > 0).all():
        return None
    if (repeated := indices.bincount()[indices] > 1).any():
        raise ValueError(
            f"On a Lattice each node has one column of values, but "
            f"{locations[repeated][0, :2].tolist()} has more. Average them."
        )
    return Nodes(locations, indices, count)
