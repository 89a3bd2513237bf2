"""The commands `fill` and `forecast`: as one whole, or in tiles."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy
import pandas

from torch_stgp.cli.flags import TILES
from torch_stgp.cli.given import Given, Options, Panels, among, inputs_of, read_and_say
from torch_stgp.cli.reporting import Reporter
from torch_stgp.data import output
from torch_stgp.data.calendar import Calendar
from torch_stgp.data.maps import regular_grid
from torch_stgp.data.options import ReadOptions, names_in
from torch_stgp.data.parts.inputs import Input
from torch_stgp.data.parts.source import Source
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Origin
from torch_stgp.data.tables.station_lists import read_places
from torch_stgp.support import progress
from torch_stgp.support.memory import TooLargeError


@dataclass
class Estimating:
    """One run. `learning` has the options of the model, and `notes` are those on other places."""

    options: Options
    settings: ReadOptions
    quantities: Any
    model: Any
    learning: Any
    report: Reporter
    notes: list[str] = field(default_factory=list)

    def run(self) -> None:
        options, names = self.options, names_in(self.quantities or None, "quantities")
        unread = Input(options["input"], self.settings, names, "at" in options, "plot" in options)
        begun = output.folder_of(options["out"]).exists()
        if not (begun or among(TILES, options) or unread.may_be_large()):
            with suppress(TooLargeError):
                _ = self._whole  # so that a fault in a file is reported without the wait for torch
        from torch_stgp.cli.tiled import tiling_of
        from torch_stgp.pipeline.preparing import has_links
        from torch_stgp.pipeline.tiles.choice import choose

        linked = has_links(self.model, self.learning)
        steps, tiling = options.get("steps", 0), tiling_of(options)
        source, reason = choose(tiling, unread, steps, self._prepared, linked)[:2]
        if source is None:
            self._at_once(*self._whole)
        else:
            self._in_tiles(source, reason, tiling)

    @cached_property
    def _whole(self) -> tuple[Given, Places | None]:
        """With the places of --at or --grid, if any. The first may bring covariates."""
        given = read_and_say(self.options, self.settings, self.quantities, self.report)
        at = self._other_places(lambda: given.places)
        if "at" in self.options and self.settings.covariates:
            from torch_stgp.pipeline.inputs import with_covariates_from

            panels = with_covariates_from(given.panels, self.options["at"], self.settings)
            given = given._replace(panels=panels)
        return given, at

    def _other_places(self, own: Callable[[], Places]) -> Places | None:
        if "grid" in self.options:
            return regular_grid(own(), self.options["grid"], self.options.get("region"))
        if "at" not in self.options:
            return None
        return read_places(self.options["at"], self.settings, self.notes, by_id=not own().axes)

    def _prepared(self) -> tuple[Any, Places | None]:
        from torch_stgp.pipeline.preparing import prepare

        given, at = self._whole
        return prepare(given.data, None, None, None, self.model, self.learning), at

    def _at_once(self, given: Given, at: Places | None) -> None:
        from torch_stgp import pipeline
        from torch_stgp.pipeline.inputs import as_panels, until_last_reading

        options, report = self.options, self.report
        panels, ahead = as_panels(given.panels, ReadOptions()), "steps" in options
        if ahead and self.settings.covariates:
            panels = until_last_reading(panels)
        first = next(iter(panels.values()))
        files = self._checked_files(list(panels), first.times, at or given.places, first.origin)
        shared = {"at": at, "model": self.model, "tile": "none", **among(["quantiles"], options)}
        if ahead:
            estimates = pipeline.forecast(given.data, options["steps"], **shared, **self.learning)
        else:
            estimates = pipeline.fill(given.data, **shared, **self.learning)
        parts = estimates if given.several else dict.fromkeys(given.panels, estimates)
        report.model(estimates.model, loaded="model" in options)
        report.route([each.report for each in parts.values()], estimates.model)
        scores = {name: each.validation for name, each in parts.items()}
        report.tests(scores, ahead, at is not None)
        warned = tuple(text for each in scores.values() if each for text in each.complaints())
        report.notes(note for note in (*self.notes, *estimates.notes) if not note.endswith(warned))
        with progress.stage("Writing"):
            estimates.write(options["out"])
        part = next(iter(parts.values()))
        gaps = None if at or ahead else sum(_gaps_filled(each.fields) for each in parts.values())
        count, on_grid = len(part.places.coordinates), part.places.grid is not None
        report.wrote_estimates(files, len(part.times), count, on_grid, gaps)
        self._plot(given.panels, estimates)

    def _in_tiles(self, source: Source, reason: str, tiling: Any) -> None:
        from torch_stgp.cli import tiled
        from torch_stgp.pipeline.estimating import places_at
        from torch_stgp.pipeline.tiles.job import Request

        options, report, outline = self.options, self.report, source.outline
        if whole := vars(self).pop("_whole", None):  # which only a plot needs again
            panels, at = whole[0].panels if "plot" in options else {}, whole[1]
        else:
            report.say(f"Found {outline.describe()}.")
            report.notes(outline.notes)
            panels, at = {}, self._other_places(lambda: source.places()[0])
        del whole
        report.notes([*self.notes, *filter(None, [reason])])
        origin = next(iter(outline.quantities.values())).origin
        files = self._checked_files(
            list(outline.quantities), outline.times, at or outline.places, origin
        )
        request = Request(
            source=source,
            steps=options.get("steps", 0),
            at=at and places_at(at, outline.places, []),
            quantiles=options.get("quantiles", ()),
            model=self.model,
            learning=self.learning,
            several=bool(self.quantities),
            memory=0,  # until the workers are known
            tile=tiling.tile,
        )
        outcome, estimates = tiled.run(request, tiling, options, report)
        job, gaps = outcome.job, sum(each.gaps for each in outcome.overlaps.values())
        count = len(at.coordinates) if at else int(job.own_cells.sum())
        own = not (at or request.steps)
        report.wrote_estimates(
            files, len(job.times), count, job.places.grid is not None, gaps if own else None
        )
        self._plot(panels, estimates)

    def _checked_files(
        self, names: list[str], times: pandas.Index, places: Places, origin: Origin
    ) -> list[Path]:
        """All that will be written. The number of images and their grid depend on the data."""
        from torch_stgp.pipeline.estimates import quantile_names

        options, out = self.options, self.options["out"]
        output.check_images(out, places, origin)
        quantiles = quantile_names(options.get("quantiles"))
        if "steps" in options and output.DATE in out:
            times = Calendar.of(times).following(options["steps"])
        paths = dict.fromkeys(output.paths_of(out, names).values() if self.quantities else [out])
        files = [file for path in paths for file in output.files_of(path, times, quantiles)]
        inputs = inputs_of(options) if files != [Path(out)] else []
        for path in files:
            output.check_output(path, inputs, output.SUFFIXES)
        return files

    def _plot(self, panels: Panels, estimates: Any) -> None:
        if "plot" in self.options:
            from torch_stgp.evaluation import plots

            parts = estimates if self.quantities else dict.fromkeys(panels, estimates)
            draw = plots.forecast if "steps" in self.options else plots.filled
            plots.save(plots.one_above_another(draw, panels, parts), self.options["plot"])
            self.report.say(f"Wrote {self.options['plot']}.")


def _gaps_filled(fields: dict[str, numpy.ndarray]) -> int:
    return int((numpy.isnan(fields["observed"]) & ~numpy.isnan(fields["mean"])).sum())
