"""The `stgp` command. Nothing heavy is imported before the arguments are understood."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from torch_stgp.cli.arguments import parse
from torch_stgp.cli.process import leaving_at_once, tune
from torch_stgp.cli.sharing import sharing_cores
from torch_stgp.cli.signals import REASONS, Stopped, stoppable
from torch_stgp.cli.wording import with_flags


def program() -> int:
    """`main`, for a process that does nothing else."""
    if sys.argv[1:2] == ["train"]:  # a logger of the user's may still hold an open file
        return main()
    return leaving_at_once(main)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. A mistake of the user's gets one message and a code other than zero."""
    if own := arguments is None:  # the process is this command's own
        tune()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    training = arguments[:1] == ["train"]
    # Training may have a checkpoint to save, and Lightning may set its threads.
    sharing = sharing_cores() if own and not training else nullcontext()
    try:
        with stoppable(deadline=not training), sharing:
            if training:
                from torch_stgp.cli.train import train

                train(arguments[1:])
            else:
                _run(*parse(arguments))
    except Stopped as stop:
        return _fail(REASONS[stop.number], 128 + stop.number)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    except MemoryError as error:
        if isinstance(error, RuntimeError):  # a GPU's, which is explained already
            return _fail(str(error))
        return _fail("out of memory. Cut the data with --region, --start or --end.")
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except ValueError as error:
        return _fail(str(error) if training else with_flags(error))
    return 0


def _run(command: str, options: dict[str, Any]) -> None:
    from torch_stgp.cli.commands import run

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        run(command, options)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"stgp: warning: {with_flags(message)}", file=sys.stderr)


def _fail(message: str, code: int = 1) -> int:
    print(f"stgp: {message}", file=sys.stderr)
    return code
