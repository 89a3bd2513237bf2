"""Run a command: check the outputs, read, hand over to the library, and say what happened."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_stgp import data
from torch_stgp.cli.flags import LEARNING, READING
from torch_stgp.cli.reporting import Reporter, score_tables
from torch_stgp.cli.wording import with_flags
from torch_stgp.data import output, reading, sample
from torch_stgp.data.files import sources
from torch_stgp.data.maps import regular_grid
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import panel_of
from torch_stgp.data.summary import summary_of
from torch_stgp.data.tables.station_lists import read_places
from torch_stgp.support import progress
from torch_stgp.support.figures import counted

Options = dict[str, Any]


def run(command: str, options: Options) -> None:
    report = Reporter(bool(options.get("quiet")), bool(options.get("verbose")))
    if command == "sample":
        _sample(options, report)
    elif command == "describe":
        _describe(options, report)
    else:
        _check_outputs(command, options)
        with progress.job(not report.quiet):
            _work(command, options, report)


def _sample(options: Options, report: Reporter) -> None:
    sample.write(folder := Path(options.get("out", ".")))
    report.say(sample.NOTICE)
    for name, content in sample.CONTENTS.items():
        report.say(f"Wrote {folder / name}: {content}.")


def _read(options: Options) -> data.Panel:
    settings = ReadOptions(**_among(READING, options))
    with progress.stage("Reading", delay=2.0):
        return panel_of(reading.from_files(options["input"], settings, "at" in options))


def _describe(options: Options, report: Reporter) -> None:
    with progress.job(True):
        panel = _read(options)
    lines = [*summary_of(panel).items(), *(("Note", with_flags(note)) for note in panel.notes)]
    report.result("\n".join(f"{topic + ':':<16}{text}" for topic, text in lines))


def _work(command: str, options: Options, report: Reporter) -> None:
    panel = _read(options)
    report.say(f"Read {panel.describe()}.")
    report.notes(panel.notes)
    learning = _among(LEARNING, options)
    learning["progress"] = not report.quiet
    jobs = {"fit": _fit, "evaluate": _evaluate, "check": _check}
    jobs.get(command, _estimate)(panel, options, learning, report)


def _among(names: Iterable[str], options: Options) -> Options:
    return {name: options[name] for name in names if name in options}


def _inputs(options: Options) -> list[Any]:
    inputs = [options.get(name) for name in ("stations", "model", "at", "graph", "config")]
    paths = [each for each in options["input"] if not each.startswith("dataset:")]
    return inputs + ([path for path, _ in sources.listed(paths)] if paths else [])


def _check_images(panel: data.Panel, places: Any, options: Options) -> list[Path]:
    """Their number and their grid depend on the data. Returns all files that will be written."""
    output.check_images(options["out"], places or panel, panel.origin)
    times = panel.times
    if "steps" in options and output.DATE in options["out"]:
        times = panel.calendar.following(options["steps"])
    files = output.files_of(options["out"], times)
    inputs = _inputs(options) if files != [Path(options["out"])] else []
    for path in files:
        output.check_output(path, inputs)
    return files


def _check_outputs(command: str, options: Options) -> None:
    inputs = _inputs(options)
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


def _fit(panel: data.Panel, options: Options, learning: Any, report: Reporter) -> None:
    from torch_stgp import pipeline

    model = pipeline.fit(panel, **learning)
    report.model(model)
    if model.validation:
        report.validation(model.validation)
    report.notes(model.notes(panel))
    model.save(options["out"])
    report.say(f"Wrote {options['out']}.")


def _estimate(panel: data.Panel, options: Options, learning: Any, report: Reporter) -> None:
    from torch_stgp import pipeline

    shared = {"model": options.get("model"), **learning}
    notes: list[str] = []
    if "at" in options:
        settings = ReadOptions(**_among(READING, options))
        shared["at"] = read_places(options["at"], settings, notes, by_id=not panel.axes)
    if "grid" in options:
        shared["at"] = regular_grid(panel, options["grid"], options.get("region"))
    files = _check_images(panel, shared.get("at"), options)
    if "steps" in options:
        estimates = pipeline.forecast(panel, options["steps"], **shared)
    else:
        estimates = pipeline.fill(panel, **shared)
    report.model(estimates.model, loaded="model" in options)
    report.route(estimates.report, estimates.model)
    if "steps" in options:
        report.say("Forecasts were not tested here. 'stgp evaluate' tests them on past data.")
    else:
        report.validation(estimates.validation)
        if "at" in shared and estimates.validation:
            report.say("That test was of gaps in the data. 'stgp evaluate' also tests new places.")
    warned = estimates.validation.complaints() if estimates.validation else []
    report.notes(note for note in (*notes, *estimates.notes) if note not in warned)
    with progress.stage("Writing"):
        estimates.write(options["out"])
    at_own_cells = "at" not in shared and "steps" not in options
    report.wrote_estimates(files, estimates, at_own_cells)
    if "plot" in options:
        from torch_stgp.evaluation import plots

        draw = plots.forecast if "steps" in options else plots.filled
        plots.save(draw(panel, estimates), options["plot"])
        report.say(f"Wrote {options['plot']}.")


def _check(panel: data.Panel, options: Options, learning: Any, report: Reporter) -> None:
    from torch_stgp import pipeline

    found = pipeline.check(panel, **_among(["model", "threshold"], options), **learning)
    count = counted(len(found), "implausible reading")
    report.say(f"Found {count}, judging each by its neighbours in space and time.")
    shown = found.drop(columns=panel.axes).head(10 if "out" in options else len(found))
    if len(shown):
        table = shown.to_string(index=False, float_format="{:.5g}".format)
        (report.say if "out" in options else report.result)(table)
    if "out" in options:
        output.write_rows(options["out"], found)
        report.say(f"Wrote {options['out']}.")


def _evaluate(panel: data.Panel, options: Options, learning: Any, report: Reporter) -> None:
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
    report.model(result.model)
    report.route(result.report, result.model)
    report.notes(result.notes)
    report.detail(
        "Learning took {learning:.1f} s, and estimating {estimating:.1f} s.".format(
            **result.seconds
        )
    )
    report.say("")
    origins = 0 if result.leads is None else len(holdout.origin_rows(panel))
    if "out" not in options:  # then no file holds the scores by lead
        report.result(score_tables(result, origins, by_lead=True))
        return
    report.say(score_tables(result, origins, by_lead=report.verbose))
    with progress.stage("Writing"):
        result.write(options["out"])
    report.say(f"\nWrote the scores and plots to {options['out']}.")
