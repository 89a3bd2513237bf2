"""What a command prints: a few plain lines, or with `--verbose` the details too."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas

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

        for name, member in (model.members or {"": model}).items():
            choices: Any = member.choices or {}
            kind = in_brief(member.gp, member.transform, member.time_unit, choices)
            self.say(f"{'Loaded' if loaded else 'Learnt'}{f' for {name}' * bool(name)} {kind}")
            (self.detail if name else self.say)(member.encoding.places.in_brief(member.gp, choices))
        backend = backend_name(model.gp.backend, model.gp.raw_noise.device)
        self.detail("\n  ".join([f"In detail, on the {backend} back end:", *model.describe()]))

    def route(self, reports: list[Any], model: Any) -> None:
        """How the gaps were solved. Even the brief form says if anything is an estimate."""
        from torch_stgp.solvers.gaps.settings import worst

        report, choices = worst(reports), (model and model.choices) or {}
        if report.route == "exact":
            self.detail(f"The solve was exact, with {counted(report.gaps, 'gap')}.")
        elif report.route == "iterative" and not self.verbose:
            reason = "As the field moves" if "heading" in choices else "With so many gaps"
            self.say(f"{reason}, the error bars are estimated by simulation.")
        elif report.route == "iterative":
            pooled = "window" in choices
            self.say(
                f"The solve took {counted(report.iterations, 'iteration')} for "
                f"{counted(report.gaps, 'gap')}, to a relative residual of {report.residual:.0e}.\n"
                f"Variances are estimated by simulation. Their Monte Carlo error is "
                f"{report.variance_error:.1%} in the gaps, and at most "
                f"{report.largest_variance_error:.1%}"
                f"{', before any pooling over similar cells' * pooled}."
            )

    def tests(self, scores: dict[str, Any], ahead: bool, elsewhere: bool) -> None:
        """What was tested, and what was not."""
        if ahead:
            self.say("Forecasts were not tested here. 'stgp evaluate' tests them on past data.")
            return
        self.validations(scores)
        if elsewhere and any(scores.values()):
            self.say("That test was of gaps in the data. 'stgp evaluate' also tests new places.")

    def validations(self, scores: dict[str, Any]) -> None:
        """By quantity. Several get a table."""
        if not any(scores.values()):
            self.say("There are too few values to hide some and test the model.")
        elif len(scores) == 1:
            self.say("\n".join(next(iter(scores.values())).sentences()))
        else:
            rows = [
                (
                    name,
                    f"{s.cells:,}",
                    figure(s.rmse, 3),
                    f"{s.coverage:.1%}",
                    figure(s.baseline_rmse, 3),
                )
                if s
                else (name, "0", "-", "-", "-")
                for name, s in scores.items()
            ]
            header = ["quantity", "readings", "RMSE", "95% coverage", "best baseline"]
            self.say("On readings hidden as a test:")
            self.say(pandas.DataFrame(rows, columns=header).to_string(index=False))

    def wrote_estimates(
        self, files: list[Path], times: int, places: int, on_grid: bool, gaps: int | None
    ) -> None:
        size = f"{counted(times, 'time')} at {counted(places, 'grid cell' if on_grid else 'place')}"
        size += "" if gaps is None else f", with {counted(gaps, 'gap')} filled"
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
    text += f"\n\n{_coverage_table(evaluation.coverage)}"
    if by_lead and evaluation.leads is not None:
        text += f"\n\nRMSE by steps ahead, from {counted(origins, 'origin')}:\n"
        text += evaluation.leads.reset_index().to_string(index=False, float_format=figure)
    return text


def _coverage_table(coverage: pandas.DataFrame) -> str:
    """With a column for each test, and without the months."""
    shown = coverage[coverage.by != "month"]
    rows = [
        (f"{name} intervals", row.test, row[name])
        for name in ("50%", "95%", "99%")
        for _, row in shown[shown.by == "all"].iterrows()
    ]
    rows += [
        (f"95%, {row.group}", row.test, row["95%"])
        for by in ("level", "season")
        for _, row in shown[shown.by == by].iterrows()
    ]
    table = (
        pandas.DataFrame(rows)
        .pivot_table(2, 0, 1, sort=False)
        .rename_axis(index=None, columns=None)
    )
    title = "Coverage of the model's intervals, also by the level of its estimate and by season:"
    return f"{title}\n{table.to_string(float_format='{:.1%}'.format, na_rep='-')}"
