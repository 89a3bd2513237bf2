"""Run a command: check the outputs, read, hand over to the library, and say what happened."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torch_stgp import data
from torch_stgp.cli.arguments import LEARNING, READING
from torch_stgp.cli.wording import with_flags
from torch_stgp.data import output, reading
from torch_stgp.data.files import sources
from torch_stgp.data.maps import regular_grid
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import panel_of
from torch_stgp.data.summary import summary_of
from torch_stgp.data.tables.station_lists import read_places
from torch_stgp.support import progress

Options = dict[str, Any]
Say = Callable[[str], None]


def run(command: str, options: Options) -> None:
    def say(text: str) -> None:
        if not options.get("quiet"):
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "replace").decode(encoding), flush=True)

    if command == "describe":
        _describe(options, say)
        return
    _check_outputs(command, options)
    with progress.job(not options.get("quiet")):
        _work(command, options, say)


def _read(options: Options) -> data.Panel:
    settings = ReadOptions(**_among(READING, options))
    with progress.stage("Reading", delay=2.0):
        return panel_of(reading.from_files(options["input"], settings, "at" in options))


def _describe(options: Options, say: Say) -> None:
    with progress.job(True):
        panel = _read(options)
    lines = [*summary_of(panel).items(), *(("Note", with_flags(note)) for note in panel.notes)]
    say("\n".join(f"{topic + ':':<16}{text}" for topic, text in lines))


def _work(command: str, options: Options, say: Say) -> None:
    panel = _read(options)
    say(
        "\n".join([f"Read {panel.describe()}.", *(f"  {with_flags(note)}" for note in panel.notes)])
    )
    learning = _among(LEARNING, options)
    learning["progress"] = not options.get("quiet")
    jobs = {"fit": _fit, "evaluate": _evaluate, "check": _check}
    jobs.get(command, _estimate)(panel, options, learning, say)


def _among(names: Iterable[str], options: Options) -> Options:
    return {name: options[name] for name in names if name in options}


def _check_outputs(command: str, options: Options) -> None:
    inputs = [options.get(name) for name in ("stations", "model", "at", "config")]
    paths = [each for each in options["input"] if not each.startswith("dataset:")]
    inputs += [path for path, _ in sources.listed(paths)] if paths else []
    if "at" in options and "grid" in options:
        raise ValueError("--at and --grid both say where to estimate. Leave one out.")
    if command != "evaluate" and "out" in options:
        suffixes = {"fit": (), "check": output.TABLES}.get(command, output.SUFFIXES)
        output.check_output(options["out"], inputs, suffixes)
    elif "out" in options:
        from torch_stgp.evaluation.evaluate import FILES

        folder = Path(options["out"])
        existing = next(each for each in (folder, *folder.parents) if each.exists())
        if not existing.is_dir():
            raise ValueError(f"Cannot write into {folder}: {existing} is a file, not a folder.")
        for name in FILES:
            output.check_output(existing / name, inputs if existing == folder else ())
    if "grid" in options and "plot" not in options:
        options["plot"] = _plot_beside(Path(options["out"]))
    if "plot" in options:
        from torch_stgp.evaluation.plots import SUFFIXES

        output.check_output(options["plot"], inputs, SUFFIXES)


def _plot_beside(out: Path) -> Path:
    """It may replace an earlier plot, but no other picture."""
    from torch_stgp.evaluation.plots import SIGNATURE

    plot = out.with_name(sources.stem_of(out.name) + ".png")
    if plot.is_file() and SIGNATURE.encode() not in plot.read_bytes()[:200]:
        raise ValueError(f"The plot would replace {plot}. Name another file with --plot.")
    return plot


def _say_model(model: Any, say: Say) -> None:
    from torch_stgp.kalman import backend_name

    backend = backend_name(model.gp.backend, model.gp.raw_noise.device)
    say("\n  ".join([f"Model, on the {backend} back end:", *model.describe()]))


def _say_notes(notes: Iterable[str], say: Say) -> None:
    for note in notes:
        say(f"Note: {with_flags(note)}")


def _say_route(report: Any, say: Say) -> None:
    if report.route == "exact":
        say(f"{report.gaps:,} gaps were treated exactly.")
    elif report.route == "iterative":
        say(
            f"{report.gaps:,} gaps were solved in {report.iterations} iterations, to a residual of "
            f"{report.residual:.0e}. Variances have a Monte Carlo error of "
            f"{report.variance_error:.1%} in the gaps, and at most "
            f"{report.largest_variance_error:.1%}."
        )


def _fit(panel: data.Panel, options: Options, learning: Any, say: Say) -> None:
    from torch_stgp import pipeline

    model = pipeline.fit(panel, **learning)
    _say_model(model, say)
    if model.validation:
        say(str(model.validation))
    _say_notes(model.notes(panel), say)
    model.save(options["out"])
    say(f"Wrote {options['out']}.")


def _estimate(panel: data.Panel, options: Options, learning: Any, say: Say) -> None:
    from torch_stgp import pipeline

    shared = {"model": options.get("model"), **learning}
    notes: list[str] = []
    if "at" in options:
        shared["at"] = read_places(options["at"], ReadOptions(**_among(READING, options)), notes)
    if "grid" in options:
        shared["at"] = regular_grid(panel, options["grid"], options.get("region"))
    if "steps" in options:
        estimates = pipeline.forecast(panel, options["steps"], **shared)
    else:
        estimates = pipeline.fill(panel, **shared)
    _say_model(estimates.model, say)
    _say_route(estimates.report, say)
    warned = estimates.validation.complaints() if estimates.validation else []
    if "steps" not in options:
        say(
            str(estimates.validation or "There are too few values to hide some and check the fill.")
        )
    _say_notes([note for note in (*notes, *estimates.notes) if note not in warned], say)
    with progress.stage("Writing"):
        estimates.write(options["out"])
    say(f"Wrote {options['out']}.")
    if "plot" in options:
        from torch_stgp.evaluation import plots

        draw = plots.forecast if "steps" in options else plots.filled
        plots.save(draw(panel, estimates), options["plot"])
        say(f"Wrote {options['plot']}.")


def _check(panel: data.Panel, options: Options, learning: Any, say: Say) -> None:
    from torch_stgp import pipeline

    found = pipeline.check(panel, **_among(["model", "threshold"], options), **learning)
    say(f"{len(found):,} readings are implausible, given their neighbours in space and time.")
    shown = found.drop(columns=panel.axes).head(10 if "out" in options else len(found))
    if len(shown):  # without a file the list is the result, even when quiet
        table = shown.to_string(index=False, float_format="{:.5g}".format)
        (say if "out" in options else print)(table)
    if "out" in options:
        output.write_rows(options["out"], found)
        say(f"Wrote {options['out']}.")


def _evaluate(panel: data.Panel, options: Options, learning: Any, say: Say) -> None:
    from torch_stgp import evaluation

    names = {
        "hold_gaps": "gaps",
        "gap_length": "gap_length",
        "hold_stations": "stations",
        "hold_steps": "steps",
        "origins": "origins",
    }
    holdout = evaluation.Holdout(
        **{field: options[flag] for flag, field in names.items() if flag in options}
    )
    result = evaluation.evaluate(panel, holdout, **learning)
    _say_model(result.model, say)
    _say_route(result.report, say)
    _say_notes(result.notes, say)
    say(
        "Learning took {learning:.1f} s, and estimating {estimating:.1f} s.\n".format(
            **result.seconds
        )
    )
    formats: Any = {"rmse": "{:.4g}".format, "crps": "{:.4g}".format, "coverage": "{:.1%}".format}
    table = result.scores.to_string(
        index=False,
        formatters=formats,
        na_rep="-",
        header=["test", "method", "cells", "RMSE", "CRPS", "95% coverage"],
    )
    if result.leads is not None:
        origins, by_lead = len(holdout.origin_rows(panel)), result.leads.reset_index()
        table += f"\n\nRMSE by steps ahead, from {origins} origin{'s' * (origins > 1)}:\n"
        table += by_lead.to_string(index=False, float_format="{:.4g}".format)
    if "out" not in options:  # then the table is the result, even when quiet
        print(table)
        return
    say(table)
    with progress.stage("Writing"):
        result.write(options["out"])
    say(f"\nWrote the scores and plots to {options['out']}.")
