"""Images on a lattice, and the part of them to learn from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels, means
from torch_stgp.learning.impute import Imputer
from torch_stgp.support.layout import Layout
from torch_stgp.training.starts import spread_of

_CELLS, _LEAST_AREA, _MOST_CELLS = 600_000, 2500, 3_000_000  # of a window
_LEAST_IMAGES = 40  # of a smaller one, if there are so many
_TOLERANCE = 5e-2  # of a solve, next to the size of a draw
_REPLICATED_CELLS = 500_000  # of all simulated replicates, of which there are one to three


@dataclass(frozen=True, eq=False)
class Stack:
    """`images` (N, R, C) with NaN in their gaps, none of them empty."""

    layout: Layout
    times: Tensor
    images: numpy.ndarray

    @classmethod
    def of(cls, layout: Layout, times: numpy.ndarray, values: numpy.ndarray) -> "Stack":
        present = ~numpy.isnan(values).all(1)
        return cls(layout, torch.tensor(times[present]), layout.images(values[present]))

    @cached_property
    def missing(self) -> numpy.ndarray:
        return numpy.isnan(self.images)

    @property
    def values(self) -> Tensor:
        """(N, R C)."""
        return torch.from_numpy(self.images).flatten(1)

    def lattice(self, lengthscale: float | None, aspect: float) -> kernels.Lattice:
        """It is rough and far-reaching, so that `ByScale` can bend it into any spectrum."""
        x, y, _, geographic, period, _ = self.layout
        return kernels.Lattice(
            x,
            y,
            nu=0.5,
            lengthscale=lengthscale,
            aspect=aspect,
            geographic=geographic,
            period=period,
            fixed=("nu", "lengthscale"),
        )

    @property
    def replicates(self) -> int:
        """How many simulated ones to complete beside these images."""
        return min(3, max(1, _REPLICATED_CELLS // self.images.size))

    def imputer(self, device: torch.device, seed: int) -> Imputer:
        nodes = self.lattice(None, 1.0).locations
        return Imputer(nodes, self.times, self.values, device, seed, _TOLERANCE)

    def window(self, cells: int | None = None) -> "Stack":
        """All of it if that is affordable, and else its last images where they are best seen.

        A smaller one can be asked for, of about so many `cells`.
        """
        (count, rows, columns), layout = self.images.shape, self.layout
        area, most = max(_LEAST_AREA, _CELLS // count), _MOST_CELLS
        if cells is not None:
            area = max(_LEAST_AREA // 4, cells // count)
            most = max(cells, _LEAST_IMAGES * area)
        last = slice(-(most // min(area, rows * columns)), None)
        height = min(rows, max(int(area**0.5), area // columns))
        width = min(columns, area // height)
        seen = numpy.pad((~self.missing[last]).sum(0), (1, 0)).cumsum(0).cumsum(1)
        counts = seen[height:, width:] - seen[:-height, width:]
        counts -= seen[height:, :-width] - seen[:-height, :-width]
        # Of the windows with nearly the most values, the most central.
        corners = numpy.argwhere(counts >= 0.95 * counts.max())
        top, left = corners[abs(2 * corners - counts.shape).sum(1).argmin()]
        down, along = slice(top, top + height), slice(left, left + width)
        period = layout.period if width == columns else None
        every = numpy.arange(height * width)
        layout = layout._replace(x=layout.x[along], y=layout.y[down], cells=every, period=period)
        return Stack.of(
            layout, self.times[last].numpy(), self.images[last, down, along].reshape(-1, len(every))
        )

    @torch.no_grad()
    def plane(self) -> means.Linear:
        """A trend, which reflecting edges would flatten.

        Part of a fitted slope is chance. A ridge halves it, and more if values lie in one corner.
        """
        lattice = self.lattice(None, 1.0)
        columns, values = [1] if lattice.period else [0, 1], self.values
        counts, points = (~values.isnan()).sum(0).double(), lattice.locations[:, columns]
        centre, level = counts @ points / counts.sum(), values.nanmean()
        offsets, sums = points - centre, (values - level).nansum(0)
        scatter = offsets.mT * counts @ offsets + counts.mean() * offsets.mT @ offsets
        mean = means.Linear(columns=columns)
        mean.centre.copy_(centre)
        mean.value, mean.coefficients = level, torch.linalg.solve(scatter, sums @ offsets)
        return mean

    @torch.no_grad()
    def standardised(self) -> tuple["Stack", numpy.ndarray, float]:
        """Less its plane (R, C) and over its spread, and those two."""
        trend = self.plane()(self.lattice(None, 1.0).locations, self.times)
        spread = max(spread_of(self.values - trend), 1e-6 * spread_of(self.values))
        plane = trend.numpy().reshape(self.layout.shape)
        return replace(self, images=(self.images - plane) / spread), plane, spread
