"""Run a command: check the outputs, read, hand over to the library, and say what happened."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, cast

from torch_stgp import data
from torch_stgp.cli import process
from torch_stgp.cli.flags import LEARNING, READING
from torch_stgp.cli.reporting import Reporter, score_tables
from torch_stgp.cli.wording import with_flags
from torch_stgp.data import output, sample
from torch_stgp.data.aligning import all_places
from torch_stgp.data.files import sources
from torch_stgp.data.maps import regular_grid
from torch_stgp.data.options import ReadOptions, names_in
from torch_stgp.data.panel import panels_in
from torch_stgp.data.places import Places
from torch_stgp.data.several import file_in
from torch_stgp.data.summary import summary_of
from torch_stgp.data.tables.station_lists import read_places
from torch_stgp.support import progress
from torch_stgp.support.figures import by_quantity, counted

Options = dict[str, Any]
Panels = dict[str, data.Panel]


class _Input(NamedTuple):
    panels: Panels
    several: bool  # whether they were named as quantities
    settings: ReadOptions

    @property
    def data(self) -> Panels | data.Panel:
        return self.panels if self.several else next(iter(self.panels.values()))

    @property
    def places(self) -> Places:
        return all_places(self.panels)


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


def _read(options: Options, settings: ReadOptions, quantities: Any) -> Panels:
    with progress.stage("Reading", delay=2.0):
        names = names_in(quantities or None, "quantities")
        return panels_in(options["input"], settings, names, "at" in options)


def _describe(options: Options, report: Reporter) -> None:
    with progress.job(True):
        panels = _read(options, ReadOptions(**_among(READING, options)), options.get("quantities"))
    for k, panel in enumerate(panels.values()):
        lines = [*summary_of(panel).items(), *(("Note", with_flags(note)) for note in panel.notes)]
        report.result(
            "\n" * bool(k) + "\n".join(f"{topic + ':':<16}{text}" for topic, text in lines)
        )


def _work(command: str, options: Options, report: Reporter) -> None:
    learning = _among(LEARNING, options)
    learning["progress"] = not report.quiet
    settings, quantities = ReadOptions(**_among(READING, options)), options.get("quantities")
    if "model" in options:  # it may say what is to be read
        from torch_stgp.pipeline import preparing

        learning["model"] = preparing.opened_model(options["model"], cast(Any, learning))
        settings, quantities = preparing.to_read(learning["model"], settings, quantities)
    panels = _read(options, settings, quantities)
    for panel in panels.values():
        report.say(f"Read {panel.describe()}.")
    report.notes(by_quantity({name: panel.notes for name, panel in panels.items()}))
    if not {"at", "grid"} & set(options):
        process.expect(max(panel.values.size for panel in panels.values()))
    jobs = {"fit": _fit, "evaluate": _evaluate, "check": _check}
    jobs.get(command, _estimate)(
        _Input(panels, bool(quantities), settings), options, learning, report
    )


def _among(names: Iterable[str], options: Options) -> Options:
    return {name: options[name] for name in names if name in options}


def _inputs(options: Options) -> list[Any]:
    inputs = [options.get(name) for name in ("stations", "model", "at", "graph", "config")]
    inputs += [source[0] for name in options.get("covariates", []) if (source := file_in(name))]
    paths = [each for each in options["input"] if not each.startswith("dataset:")]
    return inputs + ([path for path, _ in sources.listed(paths)] if paths else [])


def _check_images(given: _Input, places: Places, options: Options) -> list[Path]:
    """Their number and their grid depend on the data. Returns all files that will be written."""
    from torch_stgp.pipeline.estimates import quantile_names
    from torch_stgp.pipeline.inputs import as_panels, until_last_reading

    out, panels = options["out"], as_panels(given.panels, ReadOptions())
    if "steps" in options and given.settings.covariates:
        panels = until_last_reading(panels)
    panel = next(iter(panels.values()))
    output.check_images(out, places, panel.origin)
    times, quantiles = panel.times, quantile_names(options.get("quantiles"))
    if "steps" in options and output.DATE in out:
        times = panel.calendar.following(options["steps"])
    paths = dict.fromkeys(output.paths_of(out, panels).values() if given.several else [out])
    files = [file for path in paths for file in output.files_of(path, times, quantiles)]
    inputs = _inputs(options) if files != [Path(out)] else []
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
        from torch_stgp.evaluation.results import FILES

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


def _fit(given: _Input, options: Options, learning: Any, report: Reporter) -> None:
    from torch_stgp import pipeline
    from torch_stgp.pipeline.joint import Joint, sentences_on
    from torch_stgp.pipeline.preparing import prepare

    model = pipeline.fit(given.data, **learning)
    joint = Joint(model, panels := prepare(given.data, None, None, None, None, learning).panels)
    report.model(model)
    if any((scores := {name: joint.validation(name, True) for name in panels}).values()):
        report.validations(scores)
    report.notes([*sentences_on(model, panels), *by_quantity({n: joint.notes(n) for n in panels})])
    model.save(options["out"])
    report.say(f"Wrote {options['out']}.")


def _with_places(given: _Input, options: Options, notes: list[str]) -> tuple[_Input, Places | None]:
    """Those of --at or --grid, if any. The first may bring covariates."""
    from torch_stgp.pipeline.inputs import with_covariates_from

    if "grid" in options:
        return given, regular_grid(given.places, options["grid"], options.get("region"))
    if "at" not in options:
        return given, None
    places = read_places(options["at"], given.settings, notes, by_id=not given.places.axes)
    return given._replace(
        panels=with_covariates_from(given.panels, options["at"], given.settings)
    ), places


def _estimate(given: _Input, options: Options, learning: Any, report: Reporter) -> None:
    from torch_stgp import pipeline

    given, at = _with_places(given, options, notes := list[str]())
    files = _check_images(given, at or given.places, options)
    shared = {"at": at, **_among(["quantiles"], options), **learning}
    if "steps" in options:
        estimates = pipeline.forecast(given.data, options["steps"], **shared)
    else:
        estimates = pipeline.fill(given.data, **shared)
    parts = estimates if given.several else dict.fromkeys(given.panels, estimates)
    report.model(estimates.model, loaded="model" in options)
    report.route([each.report for each in parts.values()], estimates.model)
    scores = {name: each.validation for name, each in parts.items()}
    if "steps" in options:
        report.say("Forecasts were not tested here. 'stgp evaluate' tests them on past data.")
    else:
        report.validations(scores)
        if at and any(scores.values()):
            report.say("That test was of gaps in the data. 'stgp evaluate' also tests new places.")
    warned = tuple(text for each in scores.values() if each for text in each.complaints())
    report.notes(note for note in (*notes, *estimates.notes) if not note.endswith(warned))
    with progress.stage("Writing"):
        estimates.write(options["out"])
    report.wrote_estimates(files, list(parts.values()), at is None and "steps" not in options)
    if "plot" in options:
        from torch_stgp.evaluation import plots

        draw = plots.forecast if "steps" in options else plots.filled
        plots.save(plots.one_above_another(draw, given.panels, parts), options["plot"])
        report.say(f"Wrote {options['plot']}.")


def _check(given: _Input, options: Options, learning: Any, report: Reporter) -> None:
    from torch_stgp import pipeline

    found = pipeline.check(given.data, **_among(["threshold"], options), **learning)
    count = counted(len(found), "implausible reading")
    report.say(f"Found {count}, judging each by its neighbours in space and time.")
    shown = found.drop(columns=given.places.axes).head(10 if "out" in options else len(found))
    if len(shown):
        table = shown.to_string(index=False, float_format="{:.5g}".format)
        (report.say if "out" in options else report.result)(table)
    if "out" in options:
        output.write_rows(options["out"], found)
        report.say(f"Wrote {options['out']}.")


def _evaluate(given: _Input, options: Options, learning: Any, report: Reporter) -> None:
    from torch_stgp import evaluation
    from torch_stgp.pipeline.joint import sentences_on

    names = {
        "hold_gaps": "gaps",
        "gap_length": "gap_length",
        "hold_stations": "stations",
        "hold_images": "images",
        "hold_steps": "steps",
        "origins": "origins",
    }
    holdout = evaluation.Holdout(
        **{field: options[flag] for flag, field in names.items() if flag in options}
    )
    result = evaluation.evaluate(given.data, holdout, **learning)
    parts = result if given.several else dict.fromkeys(given.panels, result)
    report.model(result.model)
    report.route([each.report for each in parts.values()], result.model)
    report.notes(sentences_on(result.model, parts) if given.several else [])
    report.notes(by_quantity({name: each.notes for name, each in parts.items()}))
    seconds = [each.seconds for each in parts.values()]
    estimating = sum(each["estimating"] for each in seconds)
    report.detail(
        f"Learning took {seconds[0]['learning']:.1f} s, and estimating {estimating:.1f} s."
    )
    # Without --out, no file holds the scores by lead.
    show, by_lead = (report.say, report.verbose) if "out" in options else (report.result, True)
    for name, each in parts.items():
        report.say("")
        origins = 0 if each.leads is None else len(holdout.origin_rows(each.panel))
        show(f"{name}:\n" * given.several + score_tables(each, origins, by_lead))
    if "out" in options:
        with progress.stage("Writing"):
            result.write(options["out"])
        report.say(f"\nWrote the scores and plots to {options['out']}.")
