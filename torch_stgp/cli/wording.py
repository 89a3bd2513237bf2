"""Say the library's messages in the command line's terms.

The library names an argument as `name` or `name=value`, in backquotes. Here it becomes its flag.
"""

import re

from torch_stgp.cli.flags import LEARNING, READING, TILES, flag_of

_OTHERS = ("steps", "origins", "at", "grid", "threshold", "model", "out", "quantities", "quantiles")
_NAMES = "|".join([*READING, *LEARNING, *TILES, *_OTHERS])
_ARGUMENT = re.compile(rf"`({_NAMES})(?:=([^`]*))?`")


def with_flags(message: object) -> str:
    return _ARGUMENT.sub(_as_flag, str(message))


def _as_flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    flag = flag_of(name)
    if value in (None, "True"):
        return flag
    if value.startswith("["):  # a flag that is repeated
        return " ".join(with_flags(f"`{name}={each}`") for each in value[1:-1].split(", "))
    if name in ("missing", "keep"):  # after a space, -9999 could be taken for a flag
        return f"{flag}={value}"
    if name == "bounds":
        return f"{flag} {re.sub('[(),]', '', value.lower())}"
    bare = re.fullmatch(r"'([\w.,:/=%+-]+)'", value)
    return f"{flag} {bare[1] if bare else value}"
