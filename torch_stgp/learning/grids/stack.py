"""Images on a lattice, and the part of them to learn from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor, nn

from torch_stgp import kernels, means
from torch_stgp.learning.grids.ground import levels_beneath
from torch_stgp.learning.impute import Imputer
from torch_stgp.means.cells import CellMeans
from torch_stgp.support.layout import Layout
from torch_stgp.training.starts import spread_of

_CELLS, _LEAST_AREA, _MOST_CELLS = 600_000, 2500, 3_000_000  # of a window
_LEAST_IMAGES = 40  # of a smaller one, if there are so many
_TOLERANCE = 0.1  # of a solve, next to the size of a draw
_REPLICATED_CELLS = 500_000  # of all simulated replicates, of which there are one to three
_COST_OF_MOTION = 3  # of a solve for a moving field, next to one at rest
_WIDEST_MARGIN = 5  # sides of the grid


def learning_area(images: int) -> int:
    """The cells in each image of the window that is learnt from."""
    return max(_LEAST_AREA, _CELLS // images)


def best_seen(counts: numpy.ndarray, area: int) -> tuple[slice, slice]:
    """Of the windows of that `area` with nearly the most `counts` (R, C), the most central."""
    rows, columns = counts.shape
    height = min(rows, max(int(area**0.5), area // columns))
    width = min(columns, area // height)
    summed = numpy.pad(counts, (1, 0)).cumsum(0).cumsum(1)
    within = summed[height:, width:] - summed[:-height, width:]
    within -= summed[height:, :-width] - summed[:-height, :-width]
    corners = numpy.argwhere(within >= 0.95 * within.max())
    top, left = corners[abs(2 * corners - within.shape).sum(1).argmin()]
    return slice(top, top + height), slice(left, left + width)


class Motion(NamedTuple):
    velocity: list[float]  # in the layout's x and y, for each unit of time
    on_ground: bool  # whether each cell also has a level that stands still


@dataclass(frozen=True, eq=False)
class Stack:
    """`images` (N, R, C) with NaN in their gaps, none of them empty.

    Attributes:
        velocity: That of the field, if it moves.
        span: The time for which nothing that has left the grid may then come back.
        levels: (R, C): what stands still beneath it, if anything does.
    """

    layout: Layout
    times: Tensor
    images: numpy.ndarray
    velocity: list[float] | None = None
    span: float = 0.0
    levels: numpy.ndarray | None = None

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

    @property
    def steps(self) -> numpy.ndarray:
        """(2,): the size of a cell in x and in y."""
        return numpy.array([numpy.diff(axis).mean() for axis in (self.layout.x, self.layout.y)])

    def during(self, rows: slice) -> "Stack":
        return replace(self, times=self.times[rows], images=self.images[rows])

    def lasting(self, times: numpy.ndarray) -> "Stack":
        """With margins for its own times, and for these."""
        every = numpy.append(self.times, times)
        return replace(self, span=numpy.ptp(every) if len(self.times) else 0.0)

    def with_part(self, part: "Stack") -> "Stack":
        """All its images within the window of a `part`, with those of the part in their place."""
        rows, columns = (
            numpy.isin(self.layout.y, part.layout.y),
            numpy.isin(self.layout.x, part.layout.x),
        )
        images = self.images[:, rows][:, :, columns]
        images[numpy.isin(self.times, part.times)] = part.images
        return Stack(part.layout, self.times, images)

    def moving(self, motion: Motion) -> "Stack":
        """As a field with this `motion`, and with margins for its own times."""
        levels, times = None, self.times.numpy()
        if motion.on_ground:
            levels = levels_beneath(times, self.images, motion.velocity / self.steps)
        return replace(self, velocity=motion.velocity, span=numpy.ptp(times), levels=levels)

    def lattice(self, lengthscale: float | None, aspect: float) -> kernels.Lattice:
        """It is rough and far-reaching, so that `ByScale` can bend it into any spectrum."""
        x, y, _, geographic, period, _ = self.layout
        options: Any = {"geographic": geographic, "period": period, "fixed": ("nu", "lengthscale")}
        options |= {"nu": 0.5, "lengthscale": lengthscale, "aspect": aspect}
        if self.velocity is None:
            return kernels.Lattice(x, y, **options)
        # Beyond the travel, an eighth of a side keeps the two ends of it apart.
        travel = kernels.MovingLattice(x, y, **options).modes.travel(self.velocity, self.span)
        margin = [
            math.ceil(numpy.clip(cells + len(axis) / 8, len(axis) / 4, _WIDEST_MARGIN * len(axis)))
            for cells, axis in zip(travel, (x, y), strict=True)
        ]
        return kernels.MovingLattice(x, y, self.velocity, margin=margin, **options)

    def crossing_time(self) -> float:
        """After which all of an image has left the grid. At rest that is never."""
        lattice: Any = self.lattice(None, 1.0)
        return math.inf if self.velocity is None else lattice.modes.time_to_leave(self.velocity)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """That of the images with any margins."""
        if self.velocity is None:
            return self.images.shape
        return len(self.times), *self.lattice(None, 1.0).modes.shape

    def padded(self, images: numpy.ndarray, margin: Any) -> numpy.ndarray:
        """Any `images` (n, R, C), with that value in the `margin`."""
        widths = [(0, 0), *((0, self.shape[k] - images.shape[k]) for k in (1, 2))]
        return numpy.pad(images, widths, constant_values=margin)

    def cropped(self, table: Tensor) -> numpy.ndarray:
        """(N, R, C), from a `table` with a column for each node, the margins included."""
        rows, columns = self.layout.shape
        return table.numpy().reshape(self.shape)[:, :rows, :columns]

    def _rolled(self, images: numpy.ndarray, sign: int) -> numpy.ndarray:
        shifts = numpy.outer(self.times - self.times[0], self.velocity / self.steps).round()
        shifts = sign * (shifts.max(0) - shifts).astype(int)
        pairs = zip(images, shifts, strict=True)
        return numpy.stack([numpy.roll(image, shift, (1, 0)) for image, shift in pairs])

    def to_frame(self, images: numpy.ndarray, margin: Any) -> numpy.ndarray:
        """Any `images` (N, R, C), `padded`, and shifted by whole cells to follow the field."""
        return images if self.velocity is None else self._rolled(self.padded(images, margin), 1)

    def from_frame(self, images: numpy.ndarray) -> numpy.ndarray:
        """The inverse of `to_frame`."""
        rows, columns = self.layout.shape
        return images if self.velocity is None else self._rolled(images, -1)[:, :rows, :columns]

    @property
    def at_nodes(self) -> Tensor:
        """The `values`, with gaps in the margins."""
        return torch.from_numpy(self.padded(self.images, numpy.nan)).flatten(1)

    @property
    def replicates(self) -> int:
        """How many simulated ones to complete beside these images."""
        work = math.prod(self.shape) * (1 if self.velocity is None else _COST_OF_MOTION)
        return min(3, max(1, _REPLICATED_CELLS // work))

    def imputer(self, device: torch.device, seed: int) -> Imputer:
        nodes = self.lattice(None, 1.0).locations
        return Imputer(nodes, self.times, self.at_nodes, device, seed, _TOLERANCE)

    def window(self, cells: int | None = None) -> "Stack":
        """All of it if that is affordable, and else its last images where they are best seen.

        A smaller one can be asked for, of about so many `cells`.
        """
        (count, rows, columns), layout = self.images.shape, self.layout
        area, most = learning_area(count), _MOST_CELLS
        if cells is not None:
            area = max(_LEAST_AREA // 4, cells // count)
            most = max(cells, _LEAST_IMAGES * area)
        last = slice(-(most // min(area, rows * columns)), None)
        down, along = best_seen((~self.missing[last]).sum(0), area)
        height, width = down.stop - down.start, along.stop - along.start
        period = layout.period if width == columns else None
        every = numpy.arange(height * width)
        layout = layout._replace(x=layout.x[along], y=layout.y[down], cells=every, period=period)
        return Stack.of(
            layout, self.times[last].numpy(), self.images[last, down, along].reshape(-1, len(every))
        )

    def mean(self) -> nn.Module:
        """The `levels` if there are any, and else a plane."""
        if self.levels is None:
            return self._plane()
        x, y = (torch.tensor(axis) for axis in (self.layout.x, self.layout.y))
        return CellMeans(x, y, torch.from_numpy(self.levels), self.layout.geographic)

    @torch.no_grad()
    def _plane(self) -> means.Linear:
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
        """Less its mean (R, C) and over its spread, and those two."""
        trend = self.mean()(self.lattice(None, 1.0).locations, self.times)
        spread = max(spread_of(self.values - trend), 1e-6 * spread_of(self.values))
        mean = trend.numpy().reshape(self.layout.shape)
        return replace(self, images=(self.images - mean) / spread, levels=None), mean, spread
