"""How large a tile may be, from the memory of a worker."""

import math
from typing import NamedTuple

from torch_stgp.support.memory import gigabytes

USUAL_MEMORY = 2 * 10**9  # larger tiles are hardly faster or better
LEAST_MEMORY = 10**9
_PROGRAM = 550e6  # bytes of a worker before it has any data
_SAFE = 0.9  # of its memory: Dask restarts a worker at 0.95
# Peak bytes, as measured on a worker. Few images take more for each cell than many do.
_OF_CELL, _OF_PLACE = 500, 1600
_OF_STATION_CELL = 900  # if half of all cells are gaps
_OF_FIELD = 16  # for each cell of the result, while it is being cut into pieces
_OF_LEARNING = 2  # times as much
_OF_MOTION = 5  # times as much, with the margins of a moving field

HALO, BLEND = 16, 12  # cells beyond a core that are read, and that are blended
TIME_HALO, TIME_BLEND = 8, 4
DISTANT_ROWS = 32  # from the rest of the record, which show each cell's level and cycles
LEAST_AREA = 1600  # cells to learn from: before they get fewer, the first times are left out
_CUTTING_TIME = 1.25  # so much less work it must leave, since a whole record is the better
STATIONS = 150  # in a core. With twice as many, a world network takes as long and is no better
_MOST_STATIONS = 3  # times as many, with the margin


class Budget(NamedTuple):
    """For a tile of some `quantities`, with so many `fields` each, and `steps` of forecast."""

    memory: int
    quantities: int = 1
    fields: int = 8
    steps: int = 0
    moving: bool = False
    learning: bool = False

    @property
    def _bytes(self) -> float:
        return _SAFE * self.memory - _PROGRAM

    @property
    def _for_images(self) -> float:
        return self._bytes / (_OF_MOTION if self.moving else _OF_LEARNING if self.learning else 1)

    @property
    def _of_others(self) -> float:
        """Bytes for each cell. The quantities are solved in turn, but all results are kept."""
        return _OF_FIELD * self.fields * (self.quantities - 1)

    def area(self, rows: int) -> int:
        """The cells of each of so many images."""
        each = (rows + self.steps) * (_OF_CELL + self._of_others) + _OF_PLACE
        return int(self._for_images / each)

    def images(self, area: int) -> int:
        """The inverse of `area`."""
        each = self._for_images / area
        return int((each - _OF_PLACE) / (_OF_CELL + self._of_others)) - self.steps

    def rows(self, stations: int) -> int:
        """The times of so many `stations`."""
        left = self._bytes - 112 * stations**2
        return int(left / stations / (_OF_STATION_CELL + self._of_others)) - self.steps

    def targets(self, stations: int, rows: int) -> int:
        """The other places to estimate at in one go."""
        return max(1, int(self._bytes / 2 / (128 * (stations + rows))))

    def cores_of_grid(
        self, rows: int, shape: tuple[int, ...], halo: int, most: int | None
    ) -> tuple[int, int, int]:
        """The lengths of a core: in time, and on each axis. It has at `most` so many cells."""
        cuts, length = [], rows
        while length == rows or length >= 2 * TIME_HALO:
            count = math.ceil(rows / length)
            length = math.ceil(rows / count)
            read = rows if count == 1 else min(rows, length + 2 * TIME_HALO + DISTANT_ROWS)
            if sides := _sides(shape, self.area(read), halo, most):
                cost = count * read * sides[0] * (1 if count == 1 else _CUTTING_TIME)
                cuts.append((cost, length, *sides[1:]))
            length = int(0.8 * length)
        if not cuts:
            raise self._too_little()
        return min(cuts)[1:]

    def cores_of_stations(self, rows: int, count: int, most: int | None) -> tuple[int, int]:
        """The times and the stations of a core, out of `count`."""
        core = most or STATIONS
        if not most and count <= _MOST_STATIONS * core and self.rows(count) >= rows:
            return rows, count
        if rows <= (longest := self.rows(min(count, _MOST_STATIONS * core))):
            return rows, core
        if longest < 3 * TIME_HALO:
            raise self._too_little()
        return math.ceil(rows / math.ceil(rows / (longest - 2 * TIME_HALO))), core

    def _too_little(self) -> ValueError:
        return ValueError(
            f"Not even one tile fits in {gigabytes(self.memory)}. Give each worker more `memory`, "
            "or ask for less."
        )


def _sides(
    shape: tuple[int, ...], area: int, halo: int, most: int | None
) -> tuple[int, int, int] | None:
    """The fewest cells that all cores can read, each at most `area`; and their height and width."""

    def cuts(length: int) -> list[tuple[int, int, int]]:
        """For each number of cores: their length, the most that one reads, and what all read."""
        cores = sorted({math.ceil(length / count) for count in range(1, length + 1)})
        return [
            (core, min(length, core + 2 * halo), length + 2 * halo * (math.ceil(length / core) - 1))
            for core in cores
        ]

    fitting = [
        (down[2] * along[2], down[0], along[0])
        for down in cuts(shape[0])
        for along in cuts(shape[1])
        if down[1] * along[1] <= area and down[0] * along[0] <= (most or area)
    ]
    return min(fitting, default=None)
