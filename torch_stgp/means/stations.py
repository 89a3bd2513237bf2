"""The default model's mean: what is usual at each station, kriged to other places."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.kernels.stations import KeepsDigits, station_of
from torch_stgp.means.timetable import Timetable


class StationMeans(KeepsDigits, nn.Module):
    """A `trend`, plus each station's own departure from it by kind of day and time of day.

    Args:
        trend: A `Constant` or `Linear` mean.
        locations: (M, D): the stations.
        table: (K, S, M): their departures, for the kinds and slots of the `timetable`. Without one
            it is (1, 1, M), and holds their levels.
        kernel: What carries the departures to other places. Without one, those are refused.
    """

    input_dtype = torch.float64
    locations: Tensor
    table: Tensor

    def __init__(
        self,
        trend: Any,
        locations: Tensor,
        table: Tensor,
        kernel: Any = None,
        timetable: Timetable | None = None,
    ) -> None:
        super().__init__()
        cells = (1, 1) if timetable is None else (timetable.kinds, timetable.slots)
        if table.shape != (*cells, len(locations)):
            raise ValueError(f"table has shape {tuple(table.shape)}, expected {cells} for each.")
        self.trend, self.kernel, self.timetable = trend, kernel, timetable
        self.register_buffer("locations", locations.detach().double().clone())
        self.register_buffer("table", table.detach().double().clone())

    @property
    def value(self) -> Tensor:
        return self.trend.value

    @property
    def coefficients(self) -> Tensor:
        return self.trend.coefficients

    def table_at(self, locations: Tensor) -> Tensor:
        """(K, S, P), for `locations` (P, D)."""
        if torch.equal(locations, self.locations) and not locations.requires_grad:
            return self.table
        found = station_of(locations, self.locations)
        new = found < 0
        if self.kernel is None and new.any():
            raise ValueError(
                f"The model has no coordinates, so it knows only the series that it was learnt "
                f"from, and {locations[new][0].tolist()} is none of them."
            )
        if self.kernel is None or not (new.any() or locations.requires_grad):
            return self.table[..., found]
        # At a station kriging gives its own row too, and with it a gradient in its position.
        wanted = new | locations.requires_grad
        points = locations + (self.locations[found] - locations).detach() * ~new[:, None]
        factor = torch.linalg.cholesky(matrix_of(self.kernel, self.locations))
        rows = self.table.flatten(0, 1)
        common = shared_profile(rows)
        weights = torch.cholesky_solve((rows - common).mT, factor)
        kriged = common + weights.mT @ matrix_of(self.kernel, self.locations, points[wanted])
        table = rows[:, found].index_copy(1, wanted.nonzero()[:, 0], kriged)
        return table.unflatten(0, self.table.shape[:2])

    def cells(self, times: Tensor) -> tuple[Any, Any]:
        """The kind of day and the slot of each time, as an index into the table."""
        return (0, 0) if self.timetable is None else self.timetable(times)

    def forward(self, locations: Tensor, times: Tensor) -> Tensor:
        return self.trend(locations, times) + self.table_at(locations)[self.cells(times)]


def shared_profile(rows: Tensor) -> Tensor:
    """(R, 1): what all stations have in common in each of `rows` (R, M), beyond their levels."""
    return rows.mean(1, keepdim=True) - rows.mean()
