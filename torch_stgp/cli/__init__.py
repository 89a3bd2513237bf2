"""The `stgp` command. Nothing heavy is imported before the arguments are understood."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. A mistake of the user's gets one message and a code other than zero."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if arguments[:1] == ["train"]:
            from torch_stgp.cli.train import train

            train(arguments[1:])
            return 0
        from torch_stgp.cli.arguments import parse

        command, options = parse(arguments)
        from torch_stgp.cli.commands import run

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            run(command, options)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    except MemoryError:
        return _fail("out of memory. Cut the data with --region, --start or --end.")
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except ValueError as error:
        return _fail(str(error))
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"stgp: warning: {message}", file=sys.stderr)


def _fail(message: str, code: int = 1) -> int:
    print(f"stgp: {message}", file=sys.stderr)
    return code
