"""A mean with a level for each cell of a grid."""

import torch
from torch import Tensor, nn

from torch_stgp.kernels.lattice.torus import Ring


class CellMeans(nn.Module):
    """A `table` (R, C) at even `x` (C,) and `y` (R,): linear between them, and flat beyond."""

    input_dtype = torch.float64
    x_bits: Tensor
    y_bits: Tensor
    table: Tensor

    def __init__(self, x: Tensor, y: Tensor, table: Tensor, geographic: bool = False) -> None:
        super().__init__()
        self.geographic = bool(geographic)
        # Nodes are kept as bit patterns, which `.float()` leaves alone.
        self.register_buffer("x_bits", x.clone().view(torch.int64))
        self.register_buffer("y_bits", y.clone().view(torch.int64))
        self.register_buffer("table", table.reshape(len(y), len(x)).clone())

    def cells(self, locations: Tensor) -> Tensor:
        """(P, 2): the column and the row of each, in fractions."""
        x, y = (bits.view(torch.float64) for bits in (self.x_bits, self.y_bits))
        rings = Ring(x, len(x), turn=360.0 * self.geographic), Ring(y, len(y))
        return torch.stack([ring.cells(locations[:, k]) for k, ring in enumerate(rings)], 1)

    def forward(self, locations: Tensor, times: Tensor) -> Tensor:
        last = locations.new_tensor(self.table.shape[::-1]) - 1
        points = 2 * self.cells(locations) / last - 1
        return nn.functional.grid_sample(
            self.table.to(points)[None, None],
            points[None, None],
            padding_mode="border",
            align_corners=True,
        )[0, 0, 0]
