"""Settings of the whole process, which a command may change and a library may not."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Callable
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # options of GNU's allocator
_THP_DISABLE = 41  # an option of a process on Linux
_SMALL = 2**21  # cells
_tuned: list[ctypes.CDLL] = []  # the C library, if this process is the command's own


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
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        library.mallopt(_MMAP_THRESHOLD, 2**25)
        library.mallopt(_TRIM_THRESHOLD, 2**28)
        _tuned.append(library)


def expect(cells: int) -> None:
    """Adjust to a job of this size, if `tune` was called.

    A small one is better off with small pages that it uses again and again. Large ones must each be
    cleared whole, and a virtual machine must often first get them from its host.
    """
    if _tuned and cells < _SMALL:
        _tuned[0].mallopt(_MMAP_MAX, 0)
        _tuned[0].prctl(_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))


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
