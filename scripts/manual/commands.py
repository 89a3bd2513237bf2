"""Write the reference of the command line, from the table of flags that `--help` shows too."""

from pathlib import Path

from torch_stgp.cli.arguments import usage_of
from torch_stgp.cli.flags import COMMANDS, GROUPS, OWN, Flags, flag_of
from torch_stgp.support.atomic import replacing

PAGE = Path(__file__).parents[2] / "docs/reference/commands.md"

_INTRODUCTION = """\
<!-- 'scripts/docs refresh' writes this page from torch_stgp/cli/flags.py. -->

# Commands and flags

`stgp COMMAND --help` prints the same text, and `stgp --version` prints the version.
[The guide](../command_line.md) shows the commands at work.

An `INPUT` is a table, a NetCDF or GHCN-Daily file, a folder, a pattern or an archive:
see [Input](../input.md).
"""
_TRAIN = """\
```text
stgp train --config FILE [options]
```

Its flags come from Lightning's command line. [The guide](../deep.md#from-a-yaml-file) has an
example.

| Flag | Meaning |
|---|---|
| `-c`, `--config FILE` | a YAML file that sets any of the other options |
| `--print_config` | print all settings as YAML, and stop |
| `--resume FILE` | go on from this checkpoint |
| `--seed_everything N` | the seed of all random numbers |
| `--model`, `--data`, `--trainer` | a YAML file for one of the three groups below |
| `--model.gp` | the class and the arguments of the model |
| `--model.objective`, `--model.optimizer`, `--model.learning_rate`, `--model.shard_modes`, \
`--model.extra_noise`, `--model.total_cells` | the other arguments of \
[`GPModule`](lightning.md#torch_stgp.lightning.GPModule) |
| `--data.path` | the input |
| `--data.options` | a mapping of [options for reading it](#reading-the-input) |
| `--data.transform` | none (default), sqrt or log; scores are of the transformed values |
| `--data.validation`, `--data.test`, `--data.window`, `--data.batch_size` | the arguments of \
[`PanelDataModule`](lightning.md#torch_stgp.lightning.PanelDataModule) |
| `--trainer.NAME` | any argument of Lightning's `Trainer` |
"""


def _row(name: str, text: str, settings: dict) -> str:
    value = settings.get("metavar") or ",".join(settings.get("choices", [])) or name.upper()
    if settings.get("action") == "store_true":
        value = ""
    elif isinstance(value, tuple):
        value = " ".join(value)
    elif "metavar" not in settings and "choices" in settings:
        value = f"{{{value}}}"
    return f"| `{f'{flag_of(name)} {value}'.strip()}` | {text.replace('%%', '%')} |\n"


def _table(flags: Flags) -> str:
    rows = [_row(name, text, settings) for name, (text, settings) in flags.items()]
    return "| Flag | Meaning |\n|---|---|\n" + "".join(rows)


def _command(name: str) -> list[str]:
    parts = [f"## stgp {name}\n", f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}.\n"]
    if name == "train":
        return [*parts, _TRAIN]
    parts.append(f"```text\nstgp {name} {usage_of(name)}\n```\n")
    if OWN[name]:
        parts.append(_table(OWN[name]))
    links = [
        f"[{title}](#{title.replace(' ', '-')})"
        for title, (_, takers) in GROUPS.items()
        if name in takers
    ]
    if links:
        parts.append(f"It takes these groups of flags: {', '.join(links)}.\n")
    return parts


def page() -> str:
    parts = [_INTRODUCTION, *(part for name in COMMANDS for part in _command(name))]
    for title, (flags, _) in GROUPS.items():
        parts += [f"## {title.capitalize()}\n", _table(flags)]
    return "\n".join(parts)


if __name__ == "__main__":
    with replacing(PAGE) as temporary:
        Path(temporary).write_text(page(), encoding="utf-8")
