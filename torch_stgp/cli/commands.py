"""Run a command: check the outputs, read, hand over to the library, and say what happened."""

from pathlib import Path
from typing import Any, cast

from torch_stgp.cli.estimates import Estimating
from torch_stgp.cli.flags import LEARNING, READING
from torch_stgp.cli.given import Given, Options, among, inputs_of, read, read_and_say
from torch_stgp.cli.reporting import Reporter, score_tables
from torch_stgp.cli.wording import with_flags
from torch_stgp.data import output, sample
from torch_stgp.data.files import sources
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.summary import summary_of
from torch_stgp.support import progress
from torch_stgp.support.figures import by_quantity, counted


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


def _describe(options: Options, report: Reporter) -> None:
    with progress.job(True):
        panels = read(options, ReadOptions(**among(READING, options)), options.get("quantities"))
    for k, panel in enumerate(panels.values()):
        lines = [*summary_of(panel).items(), *(("Note", with_flags(note)) for note in panel.notes)]
        report.result(
            "\n" * bool(k) + "\n".join(f"{topic + ':':<16}{text}" for topic, text in lines)
        )


def _work(command: str, options: Options, report: Reporter) -> None:
    learning = among(LEARNING, options)
    learning["progress"] = not report.quiet
    settings, quantities = ReadOptions(**among(READING, options)), options.get("quantities")
    if "model" in options:  # it may say what is to be read
        from torch_stgp.pipeline import preparing

        learning["model"] = preparing.opened_model(options["model"], cast(Any, learning))
        settings, quantities = preparing.to_read(learning["model"], settings, quantities)
    if command in ("fill", "forecast"):
        model = learning.pop("model", None)
        Estimating(options, settings, quantities, model, learning, report).run()
    else:
        given = read_and_say(options, settings, quantities, report)
        job = {"fit": _fit, "evaluate": _evaluate, "check": _check}[command]
        job(given, options, learning, report)


def _check_outputs(command: str, options: Options) -> None:
    inputs = inputs_of(options)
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


def _fit(given: Given, options: Options, learning: Any, report: Reporter) -> None:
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


def _check(given: Given, options: Options, learning: Any, report: Reporter) -> None:
    from torch_stgp import pipeline

    found = pipeline.check(given.data, **among(["threshold"], options), **learning)
    count = counted(len(found), "implausible reading")
    report.say(f"Found {count}, judging each by its neighbours in space and time.")
    shown = found.drop(columns=given.places.axes).head(10 if "out" in options else len(found))
    if len(shown):
        table = shown.to_string(index=False, float_format="{:.5g}".format)
        (report.say if "out" in options else report.result)(table)
    if "out" in options:
        output.write_rows(options["out"], found)
        report.say(f"Wrote {options['out']}.")


def _evaluate(given: Given, options: Options, learning: Any, report: Reporter) -> None:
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
