"""What an evaluation returns."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy
import pandas

from torch_stgp.data.output import file_names
from torch_stgp.data.panel import Panel
from torch_stgp.evaluation.holdout import grid_of
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.transforms import Summary
from torch_stgp.solvers.gaps.settings import Report
from torch_stgp.support.atomic import replacing

FILES = (
    "scores.csv",
    "coverage.csv",
    "leads.csv",
    "forecast.png",
    "series.png",
    "maps.png",
    "calibration.png",
)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` found.

    Attributes:
        panel: The data, with nothing hidden.
        model: The model that filled the hidden gaps and stations.
        scores: A row for each test and method: cells, RMSE, CRPS and the coverage of 95% intervals.
        calibration: For each test, the share of values within intervals of each probability.
        masks: Boolean arrays (N, M): for each test the cells that it scores, and under "all" those
            that were hidden. Under "forecast" are those of the last origin.
        estimates: `mean`, `sd`, `lower` and `upper` of an observation in every cell, each (N, M),
            from the cells that were not hidden.
        report: How the gaps were solved.
        seconds: The time spent on learning, on estimating, and on any forecasts.
        leads: The RMSE of each method's forecasts, for each number of steps ahead.
        notes: What was assumed about bounds and elevations.
        coverage: For each test, the share of values within the model's 50%, 95% and 99% intervals.
            Its rows are for all cells, and by the level of the estimate, the season and the month.
    """

    panel: Panel
    model: PanelModel
    scores: pandas.DataFrame
    calibration: pandas.DataFrame
    masks: dict[str, numpy.ndarray]
    estimates: Summary
    report: Report
    seconds: dict[str, float]
    leads: pandas.DataFrame | None = None
    notes: tuple[str, ...] = ()
    coverage: pandas.DataFrame | None = None

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the scores as CSV files, and the plots as PNG files.

        Args:
            folder: Where to put them. It is made if need be.

        Raises:
            OSError: If a file cannot be written.
        """
        from torch_stgp.evaluation import plots

        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        _write_tables(folder, self.scores, self.coverage)
        if self.leads is not None:
            with replacing(folder / "leads.csv") as temporary:
                self.leads.to_csv(temporary)
        shown = self.panel, self.estimates, self.masks
        if "forecast" in self.masks:
            plots.save(plots.held_out_forecast(*shown), folder / "forecast.png")
        plots.save(plots.held_out_series(*shown), folder / "series.png")
        layout = grid_of(self.panel)
        maps = plots.before_and_after(*shown, layout) if layout else plots.held_out_maps(*shown)
        plots.save(maps, folder / "maps.png")
        plots.save(plots.calibration(self.calibration), folder / "calibration.png")


@dataclass(frozen=True, eq=False)
class JointEvaluation(Mapping[str, Evaluation]):
    """The `Evaluation` of each of several quantities, by name.

    Attributes:
        parts: Those evaluations. This is also a read-only dictionary of them.
        model: The model of all the quantities.
    """

    parts: Mapping[str, Evaluation]
    model: PanelModel

    def __getitem__(self, name: str) -> Evaluation:
        return self.parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def _stacked(self, table: str) -> pandas.DataFrame:
        tables = {name: getattr(each, table) for name, each in self.parts.items()}
        return pandas.concat(tables, names=["quantity"]).reset_index(0).reset_index(drop=True)

    @property
    def scores(self) -> pandas.DataFrame:
        """Those of all quantities, with their names in the column "quantity"."""
        return self._stacked("scores")

    @property
    def coverage(self) -> pandas.DataFrame:
        """That of all quantities, likewise."""
        return self._stacked("coverage")

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables of all quantities, and each one's own files into a folder of its name.

        Args:
            folder: Where to put them. It is made if need be.

        Raises:
            OSError: If a file cannot be written.
        """
        for name, own in file_names(self.parts).items():
            self.parts[name].write(Path(folder) / own)
        _write_tables(Path(folder), self.scores, self.coverage)


def _write_tables(
    folder: Path, scores: pandas.DataFrame, coverage: pandas.DataFrame | None
) -> None:
    for name, table in [("scores.csv", scores), ("coverage.csv", coverage)]:
        if table is not None:
            with replacing(folder / name) as temporary:
                table.to_csv(temporary, index=False)
