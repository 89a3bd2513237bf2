"""What a command was given: its options, and the data that they name."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from torch_stgp import data
from torch_stgp.cli import process
from torch_stgp.cli.reporting import Reporter
from torch_stgp.data.aligning import all_places
from torch_stgp.data.files import sources
from torch_stgp.data.options import ReadOptions, names_in
from torch_stgp.data.panel import panels_in
from torch_stgp.data.places import Places
from torch_stgp.data.several import file_in
from torch_stgp.support import progress
from torch_stgp.support.figures import by_quantity

Options = dict[str, Any]
Panels = dict[str, data.Panel]


class Given(NamedTuple):
    panels: Panels
    several: bool  # whether they were named as quantities
    settings: ReadOptions

    @property
    def data(self) -> Panels | data.Panel:
        return self.panels if self.several else next(iter(self.panels.values()))

    @property
    def places(self) -> Places:
        return all_places(self.panels)


def read(options: Options, settings: ReadOptions, quantities: Any) -> Panels:
    with progress.stage("Reading", delay=2.0):
        names = names_in(quantities or None, "quantities")
        return panels_in(options["input"], settings, names, "at" in options)


def read_and_say(
    options: Options, settings: ReadOptions, quantities: Any, report: Reporter
) -> Given:
    panels = read(options, settings, quantities)
    for panel in panels.values():
        report.say(f"Read {panel.describe()}.")
    report.notes(by_quantity({name: panel.notes for name, panel in panels.items()}))
    if not {"at", "grid"} & set(options):
        process.expect(max(panel.values.size for panel in panels.values()))
    return Given(panels, bool(quantities), settings)


def among(names: Iterable[str], options: Options) -> Options:
    return {name: options[name] for name in names if name in options}


def side_files(options: Options) -> list[str]:
    """Those that a job reads beside its input."""
    named = [options[name] for name in ("stations", "model", "at", "graph") if name in options]
    return named + [found[0] for name in options.get("covariates", []) if (found := file_in(name))]


def inputs_of(options: Options) -> list[Any]:
    inputs = [*side_files(options), options.get("config")]
    paths = [each for each in options["input"] if not each.startswith("dataset:")]
    return inputs + ([path for path, _ in sources.listed(paths)] if paths else [])
