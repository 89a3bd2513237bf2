"""The commands and their flags. A YAML file passed as `--config` may set any of them."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_stgp import __version__


def bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


_COMMANDS = {
    "fill": "fill the gaps of a panel, or estimate it at other places",
    "forecast": "forecast the next steps",
    "describe": "say what would be read from the input, without learning anything",
    "check": "list the readings that their neighbours make implausible, the worst first",
    "fit": "learn a model and save it",
    "evaluate": "test the model on held-out data, beside plain baselines",
    "train": "train a model of your own with Lightning, from a YAML file",
}
_PRINTING = ("describe", "check", "evaluate")  # which need no file for their result
_COLUMN: Any = {"metavar": "NAME"}
_SWITCH: Any = {"action": "store_true", "default": None}
READING: dict[str, tuple[str, Any]] = {
    "stations": ("a table of station ids and coordinates", {"metavar": "FILE"}),
    "time": ("the column of times, or several as date+hour", _COLUMN),
    "station": ("the column of station ids", _COLUMN),
    "value": ("the column of values, NetCDF variable or GHCN element", _COLUMN),
    "longitude": ("the column of longitudes", _COLUMN),
    "latitude": ("the column of latitudes", _COLUMN),
    "x": ("the first column of planar coordinates", _COLUMN),
    "y": ("the second column of planar coordinates", _COLUMN),
    "elevation": ("the column or NetCDF variable of elevations", _COLUMN),
    "error": ("the column or NetCDF variable of known standard deviations", _COLUMN),
    "element": ("keep the rows of this quantity, in a table of several", _COLUMN),
    "level": (
        "keep one level, as 850 or plev=850, or a table's rows by COLUMN=ENTRY; repeatable",
        {"action": "append", "metavar": "[NAME=]VALUE"},
    ),
    "sheet": ("the sheet of a workbook", _COLUMN),
    "encoding": ("of a text file, such as cp1250", _COLUMN),
    "decimal": ("the decimal mark, . or ,", {"choices": [".", ","], "metavar": "MARK"}),
    "date_order": ("of dates such as 03/04/2020", {"choices": ["dmy", "mdy"]}),
    "date_format": ("a strptime format, such as %%d/%%m/%%y", {"metavar": "FORMAT"}),
    "timezone": ("of times without one, such as Europe/Berlin", {"metavar": "ZONE"}),
    "missing": (
        "a code for 'missing', such as -9999; repeatable",
        {"action": "append", "metavar": "CODE"},
    ),
    "keep": (
        "a number that looks like such a code but is real; 'flagged' keeps flagged values",
        {"action": "append", "metavar": "CODE"},
    ),
    "duplicates": ("for two values of one cell (default: error)", {"choices": ["error", "mean"]}),
    "region": (
        "keep this box",
        {"nargs": 4, "type": float, "metavar": ("WEST", "EAST", "SOUTH", "NORTH")},
    ),
    "start": ("the first time to keep", {"metavar": "TIME"}),
    "end": ("the last time to keep", {"metavar": "TIME"}),
    "fill_empty": ("also estimate grid cells that never have a value", _SWITCH),
    "all_times": ("on a large grid, estimate absent times however many they are", _SWITCH),
}
LEARNING: dict[str, tuple[str, Any]] = {
    "transform": (
        "of the values (default: auto, chosen on hidden cells)",
        {"choices": ["auto", "none", "sqrt", "log"]},
    ),
    "bounds": (
        "that no estimate may pass, such as 0 100; 'none' for no bound",
        {"nargs": 2, "type": bound, "metavar": ("LOW", "HIGH")},
    ),
    "period": ("of a cycle, in the unit of time, if not the calendar's", {"type": float}),
    "learn_last": ("learn from only the last N times", {"type": int, "metavar": "N"}),
    "basis": (
        "of space (default: auto, a lattice for a large grid)",
        {"choices": ["auto", "dense", "lattice"]},
    ),
    "device": ("cpu (default), cuda or auto", {}),
    "seed": ("of hold-outs and Monte Carlo estimates (default: 0)", {"type": int}),
}
HOLDOUT: dict[str, tuple[str, Any]] = {
    "hold_gaps": (
        "the share to hide in runs, or in clouds (default: 0.1)",
        {"type": float, "metavar": "SHARE"},
    ),
    "gap_length": (
        "the times in a run (default: up to 12; on a grid 1)",
        {"type": int, "metavar": "N"},
    ),
    "hold_stations": (
        "the share of stations to hide (default: 0.1)",
        {"type": float, "metavar": "SHARE"},
    ),
    "hold_steps": ("the times to forecast (default: up to 12)", {"type": int, "metavar": "N"}),
    "origins": ("the forecasts to make (default: up to 60)", {"type": int, "metavar": "N"}),
}
_OUTPUTS = {
    "check": "a .csv or .parquet file for the whole list",
    "fit": "the model's file",
    "evaluate": "a folder for the scores and plots",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # -inf and -1e3 are no flags

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stgp: {message}. See '{self.prog} --help'.\n")


def _add(parser: Any, flags: dict[str, tuple[str, Any]]) -> None:
    for name, (text, extra) in flags.items():
        parser.add_argument(f"--{name.replace('_', '-')}", help=text, **extra)


def _parser() -> _Parser:
    parser = _Parser(
        prog="stgp",
        description="Fill gaps, map and forecast one quantity measured at many places over time.",
        epilog="example: stgp fill rain.csv --out filled.csv",
    )
    parser.add_argument("--version", action="version", version=f"stgp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            usage=f"%(prog)s INPUT [INPUT ...]{' --out PATH' * (name not in _PRINTING)} [options]",
            allow_abbrev=False,
        )
        command.add_argument(
            "input",
            nargs="*",
            help="tables, NetCDF or GHCN-Daily files; folders, patterns, archives",
        )
        command.add_argument("--config", metavar="FILE", help="a YAML file of these options")
        if name == "describe":
            _add(command.add_argument_group("reading the input"), READING)
            continue
        command.add_argument(
            "--out", metavar="PATH", help=_OUTPUTS.get(name, "a .csv, .nc or .parquet file")
        )
        if name == "forecast":
            command.add_argument(
                "--steps", type=int, metavar="N", help="how many times to forecast"
            )
        if name in ("fill", "forecast"):
            command.add_argument("--plot", metavar="FILE", help="also draw a map of the result")
            command.add_argument(
                "--grid",
                type=float,
                metavar="STEP",
                help="estimate on a regular map with this step, in degrees or planar units",
            )
            command.add_argument("--at", metavar="FILE", help="a table of places to estimate at")
        if name == "check":
            command.add_argument(
                "--threshold", type=float, metavar="Z", help="the least score to list (default: 4)"
            )
        if name in ("fill", "forecast", "check"):
            command.add_argument(
                "--model", metavar="FILE", help="from 'stgp fit', instead of learning one"
            )
        command.add_argument("--quiet", help="print only warnings and errors", **_SWITCH)
        _add(command.add_argument_group("the model"), LEARNING)
        if name == "evaluate":
            _add(command.add_argument_group("what to hold out"), HOLDOUT)
        _add(command.add_argument_group("reading the input"), READING)
    return parser


def _as_flags(path: str) -> list[str]:
    """A config file as the arguments that it stands for. Text stays as it is written."""
    import yaml

    try:
        settings = yaml.load(Path(path).read_bytes(), yaml.BaseLoader) or {}
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(settings, dict):
        raise ValueError(f"{path} must hold lines of the form 'option: value'.")
    inputs = settings.pop("input", [])
    flags = list(map(str, inputs if isinstance(inputs, list) else [inputs]))
    for name, value in settings.items():
        flag, items = f"--{name.replace('_', '-')}", value if isinstance(value, list) else [value]
        if name in ("quiet", "fill_empty", "all_times"):
            flags += [flag] * (str(value).lower() in ("true", "yes", "on"))
        else:
            flags += (
                [flag, *map(str, items)]
                if name in ("region", "bounds")
                else [f"{flag}={item}" for item in items]
            )
    return flags


def parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command, and the options that were set. The command line overrides a config file."""
    parser = _parser()
    layers = [parser.parse_args(arguments)]
    command, config = layers[0].command, layers[0].config
    if config:
        saved, unknown = parser.parse_known_args([command, *_as_flags(config)])
        if unknown and command != "describe":  # which checks the config of any job
            raise ValueError(
                f"{config} sets {unknown[0].split('=')[0][2:]}, which '{command}' does not take."
            )
        layers.insert(0, saved)
    options = {
        name: value
        for layer in layers
        for name, value in vars(layer).items()
        if value not in (None, [])
    }
    required = {"input": "an input file", "out": "--out", "steps": "--steps"}
    for name in (
        ["input"] + ["out"] * (command not in _PRINTING) + ["steps"] * (command == "forecast")
    ):
        if name not in options:
            parser.exit(
                2, f"stgp: {command} needs {required[name]}. See 'stgp {command} --help'.\n"
            )
    if options.get("seed", 0) < 0:
        raise ValueError(f"--seed must not be negative, got {options['seed']}.")
    return command, options
