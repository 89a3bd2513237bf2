"""Hide parts of a panel to test on."""

from dataclasses import dataclass

import numpy

from torch_stgp.data.layout import large_layout_of, layout_of
from torch_stgp.data.panel import Panel
from torch_stgp.learning.hiding import clouds
from torch_stgp.learning.settings import work_of
from torch_stgp.support.layout import Layout


def grid_of(panel: Panel) -> Layout | None:
    """Stations that happen to stand in rows are a grid only if they are many."""
    return large_layout_of(panel) if panel.grid is None else layout_of(panel)


@dataclass(frozen=True, kw_only=True)
class Holdout:
    """What `evaluate` hides. A share or a count of zero skips that test.

    Attributes:
        gaps: The share of runs to hide, each of `gap_length` times at one station. On a grid they
            form patches in the shape of clouds.
        gap_length: The times in a run. By default a twentieth of all, and at most 12. On a grid it
            is 1.
        stations: The share of stations to hide whole.
        images: On a grid, the share of images to hide whole. The first and the last stay.
        steps: How far to forecast, and how many of the last times to hide. By default a tenth of
            all, and at most 12.
        origins: The most forecasts to make, from times spread over the last 30% of the data. By
            default 60, and fewer on a large panel, down to 4.
    """

    gaps: float = 0.1
    gap_length: int | None = None
    stations: float = 0.1
    images: float = 0.1
    steps: int | None = None
    origins: int | None = None

    def lead(self, panel: Panel) -> int:
        return min(12, len(panel.times) // 10) if self.steps is None else self.steps

    def origin_rows(self, panel: Panel) -> numpy.ndarray:
        """The first row of each forecast. The last forecast ends with the panel."""
        observed, last = ~numpy.isnan(panel.values), len(panel.times) - self.lead(panel)
        counts = observed.sum(1).cumsum()
        first = min(last, max(2, int(counts.searchsorted(0.7 * counts[-1])) + 1))
        affordable = (1e8 if observed.all() else 1e7) / work_of(observed.shape)
        count = self.origins or int(numpy.clip(affordable, 4, 60))
        return numpy.unique(numpy.linspace(last, first, count).round().astype(int))

    def _whole_images(self, observed: numpy.ndarray, seed: int) -> numpy.ndarray:
        """(N, 1): some of the rows that have an `observed` cell."""
        present = numpy.flatnonzero(observed.any(1))
        inner = numpy.random.default_rng([seed, 0, 1]).permutation(present[1:-1])
        chosen = inner[: int(self.images * len(present) + 0.5)]
        return numpy.isin(numpy.arange(len(observed)), chosen)[:, None]

    def masks(self, panel: Panel, seed: int, quantity: int = 0) -> dict[str, numpy.ndarray]:
        """For each test, the observed cells (N, M) that it scores, under "all" those to hide.

        Each further `quantity` gets other gaps, but the same stations and times.
        """
        rows, columns = panel.values.shape
        layout = grid_of(panel)
        usual = 1 if layout else int(numpy.clip(rows // 20, 1, 12))
        length = usual if self.gap_length is None else self.gap_length
        steps = self.lead(panel)
        if self.origins is not None and self.origins < 1:
            raise ValueError(f"`origins` must be at least 1, got {self.origins}.")
        if not (
            0 <= self.gaps < 1
            and 0 <= self.stations < 1
            and 0 <= self.images < 1
            and length >= 1
            and 0 <= steps < max(1, rows - 1)
        ):
            raise ValueError(
                f"Cannot hold out {self} of {rows} times: shares must lie from 0 to below 1, "
                "and two times must be left."
            )

        def runs_from(random: numpy.random.Generator) -> numpy.ndarray:
            count = -(-rows // length)
            if layout and self.gaps:
                images = clouds((count, *layout.shape), self.gaps, random)
                return images.reshape(count, -1)[:, layout.cells].repeat(length, 0)[:rows]
            return (random.random((count, columns)) < self.gaps).repeat(length, 0)[:rows]

        runs = runs_from(random := numpy.random.default_rng(seed))
        count = min(columns - 1, int(numpy.ceil(self.stations * columns)))
        away = numpy.isin(numpy.arange(columns), random.permutation(columns)[:count])
        if quantity:
            runs = runs_from(numpy.random.default_rng([seed, quantity]))
        late = numpy.arange(rows)[:, None] >= rows - steps
        observed = ~numpy.isnan(panel.values)
        whole = self._whole_images(observed & ~late & bool(layout), seed)
        tests = {
            "gaps": runs & ~away & ~late & ~whole,
            "stations": away & ~late & ~whole,
            "images": whole & ~away,
            "forecast": late & ~away,
        }
        tests = {name: mask & observed for name, mask in tests.items() if (mask & observed).any()}
        hidden = runs | away | late | whole
        if not tests or not (observed & ~hidden).any():
            raise ValueError("The hold-out leaves nothing to test on, or nothing to learn from.")
        return {**tests, "all": hidden}
