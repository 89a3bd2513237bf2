"""What a command prints: a few plain lines, or with `--verbose` the details too."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy

from torch_stgp.cli.wording import with_flags
from torch_stgp.support.figures import counted, figure


@dataclass(frozen=True)
class Reporter:
    """Prints to standard output. Only its `model` loads torch, which `describe` does without."""

    quiet: bool = False
    verbose: bool = False
    noted: set[str] = field(default_factory=set)

    def say(self, text: str) -> None:
        if not self.quiet:
            self.result(text)

    def detail(self, text: str) -> None:
        if self.verbose:
            self.say(text)

    def result(self, text: str) -> None:
        """What was asked for and goes into no file. It is printed even when quiet."""
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)

    def notes(self, notes: Iterable[str]) -> None:
        for note in notes:
            if note not in self.noted:
                self.say(f"Note: {with_flags(note)}")
            self.noted.add(note)

    def model(self, model: Any, loaded: bool = False) -> None:
        from torch_stgp.kalman import backend_name
        from torch_stgp.pipeline.description import in_brief

        choices: Any = model.choices or {}
        kind = in_brief(model.gp, model.transform, model.time_unit, choices)
        self.say(f"{'Loaded' if loaded else 'Learnt'} {kind}")
        self.say(model.encoding.places.in_brief(model.gp, choices))
        backend = backend_name(model.gp.backend, model.gp.raw_noise.device)
        self.detail("\n  ".join([f"In detail, on the {backend} back end:", *model.describe()]))

    def route(self, report: Any, model: Any) -> None:
        """How the gaps were solved. Even the brief form says if anything is an estimate."""
        if report.route == "exact":
            self.detail(f"The solve was exact, with {counted(report.gaps, 'gap')}.")
        elif report.route == "iterative" and not self.verbose:
            self.say("With so many gaps, the error bars are estimated by simulation.")
        elif report.route == "iterative":
            pooled = "window" in (model.choices or {})
            self.say(
                f"The solve took {counted(report.iterations, 'iteration')} for "
                f"{counted(report.gaps, 'gap')}, to a relative residual of {report.residual:.0e}.\n"
                f"Variances are estimated by simulation. Their Monte Carlo error is "
                f"{report.variance_error:.1%} in the gaps, and at most "
                f"{report.largest_variance_error:.1%}"
                f"{', before any pooling over similar cells' * pooled}."
            )

    def validation(self, validation: Any) -> None:
        if validation:
            self.say("\n".join(validation.sentences()))
        else:
            self.say("There are too few values to hide some and test the model.")

    def wrote_estimates(self, files: list[Path], estimates: Any, at_own_cells: bool) -> None:
        places = estimates.places
        kind = "place" if places.grid is None else "grid cell"
        size = (
            f"{counted(len(estimates.times), 'time')} at {counted(len(places.coordinates), kind)}"
        )
        if at_own_cells:
            gaps = int(numpy.isnan(estimates.fields["observed"]).sum())
            size += f", with {counted(gaps, 'gap')} filled"
        shown = files if len(files) <= 4 else [files[0], "...", files[-1]]
        self.say(f"Wrote {', '.join(map(str, shown))}: {size}.")


def score_tables(evaluation: Any, origins: int, by_lead: bool) -> str:
    """The scores with a key to them, and if wanted those of forecasts for each step ahead."""
    formats = {
        "cells": "{:,}".format,
        "rmse": figure,
        "crps": figure,
        "coverage": "{:.1%}".format,
    }
    text = evaluation.scores.to_string(
        index=False,
        formatters=formats,
        na_rep="-",
        header=["test", "method", "cells", "RMSE", "CRPS", "95% coverage"],
    )
    text += (
        "\n\ngp is the model, and the other methods are baselines. RMSE is the typical error,\n"
        "and CRPS also judges the error bars. Both are in the data's units, and lower is better."
    )
    if by_lead and evaluation.leads is not None:
        text += f"\n\nRMSE by steps ahead, from {counted(origins, 'origin')}:\n"
        text += evaluation.leads.reset_index().to_string(index=False, float_format=figure)
    return text
