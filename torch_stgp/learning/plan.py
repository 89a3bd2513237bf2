"""Whether a job fits in memory, and in an hour."""

from dataclasses import dataclass

import numpy
import torch

from torch_stgp.learning.geometry import Geometry
from torch_stgp.support.devices import require_room
from torch_stgp.support.memory import TooLargeError, available_memory, gigabytes

BASES = ("auto", "dense", "lattice")


class LongJobWarning(UserWarning):
    """A job is likely to take an hour or more."""


def require_basis(basis: str) -> None:
    if basis not in BASES:
        raise ValueError(f"`basis` must be one of {BASES}, got {basis!r}.")


@dataclass(frozen=True, eq=False)
class Plan:
    """For `values` (N, M). The texts are the advice if there are too many places, or cells."""

    geometry: Geometry
    values: numpy.ndarray
    fewer_places: str = "Take fewer, or for a grid pass its x and y alone."
    fewer_cells: str = "Take fewer times or locations"

    def _sizes(self) -> tuple[int, int]:
        """The rows that have a value, and the gaps in them."""
        counts = (~numpy.isnan(self.values)).sum(1)
        rows = int((counts > 0).sum())
        return rows, rows * self.geometry.size - int(counts.sum())

    def require_memory(self, device: torch.device, queries: int = 0, places: int = 0) -> None:
        """`queries` counts the cells to predict beyond the panel's own, at any other `places`."""
        times, modes = len(self.values), self.geometry.size
        matrices, cells = self.geometry.memory(times, self._sizes()[1], queries, places)
        what = f"model of {times:,} times by {modes:,} locations"
        require_room(device, matrices + cells, f"a {what}")
        if matrices + cells > (free := available_memory()):
            advice = f"{self.fewer_cells}, or ask for less."
            if matrices > cells:
                most = int(modes * (free / matrices) ** 0.5)
                advice = (
                    f"There are too many locations: about {most:,} fit here. {self.fewer_places}"
                )
            raise TooLargeError(
                f"A {what} needs about {gigabytes(matrices + cells)}, but {gigabytes(free)} is "
                f"free. {advice}"
            )

    def warning(self, learnt_rows: int, quantities: int = 1) -> str:
        """Of a job that takes an hour or more. For any other it is empty."""
        rows, gaps = self._sizes()
        matrices, cells = self.geometry.seconds(rows, gaps, learnt_rows)
        hours = quantities * (matrices + cells) / 3600 * (2 / torch.get_num_threads()) ** 0.7
        advice = self.fewer_places if matrices > cells else f"{self.fewer_cells}."
        return (
            f"{rows:,} times by {self.geometry.size:,} locations may take about {hours:,.0f} "
            f"hour{'s' * (hours >= 1.5)} on this CPU. {advice}"
        ) * (hours >= 1)
