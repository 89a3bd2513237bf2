"""Parse the arguments of a command. A YAML file passed as `--config` may set any of them."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_stgp import __version__
from torch_stgp.cli.flags import COMMANDS, GROUPS, OWN, PRINTING, REQUIRED, Flags, flag_of


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # -inf and -1e3 are no flags

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stgp: {message}. See '{self.prog} --help'.\n")


def _add(parser: Any, flags: Flags) -> None:
    for name, (text, extra) in flags.items():
        parser.add_argument(flag_of(name), help=text, **extra)


def usage_of(command: str) -> str:
    """What follows the name of a command."""
    if command == "sample":
        return "[--out FOLDER]"
    own = OWN.get(command, {})
    needed = [f"{flag_of(name)} {own[name][1]['metavar']}" for name in REQUIRED.get(command, [])]
    return " ".join(["INPUT [INPUT ...]", *needed, "[options]"])


def _parser() -> _Parser:
    parser = _Parser(
        prog="stgp",
        description="Fill gaps, map and forecast what was measured at many places over time.",
        epilog="To try it, run 'stgp sample' and then 'stgp fill rain.csv --out filled.csv'.",
    )
    parser.add_argument("--version", action="version", version=f"stgp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            usage=f"%(prog)s {usage_of(name)}",
            allow_abbrev=False,
        )
        if name != "sample":
            command.add_argument(
                "input",
                nargs="*",
                help="tables, NetCDF, GeoTIFF or GHCN-Daily files; folders, patterns, archives",
            )
        _add(command, OWN.get(name, {}))
        for title, (flags, takers) in GROUPS.items():
            if name in takers:
                group = command.add_argument_group(title)
                _add(group.add_mutually_exclusive_group() if flags is PRINTING else group, flags)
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
        flag, items = flag_of(name), value if isinstance(value, list) else [value]
        if name in (*PRINTING, "fill_empty", "all_times"):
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
    command, config = layers[0].command, getattr(layers[0], "config", None)
    if config:
        saved, unknown = parser.parse_known_args([command, *_as_flags(config)])
        if unknown and command != "describe":  # which checks the config of any job
            raise ValueError(
                f"{config} sets {unknown[0].split('=')[0][2:]}, which '{command}' does not take."
            )
        if any(getattr(layers[0], name, None) for name in PRINTING):
            saved.quiet = saved.verbose = None
        layers.insert(0, saved)
    options = {
        name: value
        for layer in layers
        for name, value in vars(layer).items()
        if value not in (None, [])
    }
    for name in ["input"] * (command != "sample") + REQUIRED.get(command, []):
        if name not in options:
            needed = "an input file" if name == "input" else flag_of(name)
            parser.exit(2, f"stgp: {command} needs {needed}. See 'stgp {command} --help'.\n")
    if options.get("seed", 0) < 0:
        raise ValueError(f"--seed must not be negative, got {options['seed']}.")
    return command, options
