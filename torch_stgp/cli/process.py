"""Settings of the whole process, which a command may change and a library may not."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Callable
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # options of the GNU C library's allocator


def tune() -> None:
    """To be called before torch is imported."""
    # Imports make a million objects that live to the end. Searching them for garbage again and
    # again, and once more at exit, takes longer than a small job.
    gc.set_threshold(1_000_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(100_000))  # from the first search on
    atexit.register(gc.freeze)
    # NumPy and SciPy each bring threads for products, which would spin beside those of torch.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Touching fresh memory can cost more than the arithmetic on it. So take large pages, and keep
    # what one iteration frees for the next.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if sys.platform == "linux" and (configure := getattr(ctypes.CDLL(None), "mallopt", None)):
        configure(_MMAP_THRESHOLD, 2**25)
        configure(_TRIM_THRESHOLD, 2**28)


def leaving_at_once(command: Callable[[], int]) -> int:
    """Its status. Once all exit handlers have run, the process ends without taking torch apart."""
    statuses: list[int] = []

    def leave() -> None:
        with suppress(OSError, ValueError, AttributeError):  # then Python ends in its usual way
            for status in statuses:
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status)

    atexit.register(leave)  # the first to be registered runs last
    statuses.append(command())
    return statuses[0]
