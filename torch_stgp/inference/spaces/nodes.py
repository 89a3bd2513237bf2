"""Where data lie among the columns of a basis, its nodes. The other nodes are gaps."""

from typing import NamedTuple

import torch
from torch import Tensor


class Nodes(NamedTuple):
    """Of M `locations` that are not simply all the nodes in their order."""

    locations: Tensor
    indices: Tensor  # (M,)
    size: int  # the number of all nodes

    @property
    def absent(self) -> int:
        return self.size - len(self.indices)

    def spread(self, values: Tensor, absent: float = torch.nan) -> Tensor:
        """(..., size), with that number at the `absent` nodes."""
        whole = values.new_full((*values.shape[:-1], self.size), absent)
        return whole.index_copy(-1, self.indices, values)
