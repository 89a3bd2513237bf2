"""Share the cores with other programs.

Between two operations, torch's threads spin while they wait, since waking one takes longer than a
small operation. But once they have to take turns on a core, each spins for a partner that cannot
run. So they are made to sleep for as long as that happens. Their number stays, as do all results.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_THREADS = Path("/proc/self/task")
_LOOK, _FOR_EACH_THREAD = 0.05, 0.005  # seconds from one look to the next
_CROWDED = 0.2  # of that time, if threads have waited so long for a core
_LOOKS_ASLEEP = 40  # after which spinning is tried again


@contextmanager
def sharing_cores() -> Iterator[None]:
    """It does nothing but on Linux, or if the user has said how threads are to wait."""
    if not _THREADS.is_dir() or {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & set(os.environ):
        yield
        return
    done = threading.Event()
    (watcher := threading.Thread(target=_watch, args=(done,), daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def seconds_waited() -> list[float]:
    """For each thread of this process: how long it has been ready to run, but without a core."""
    waits = []
    for thread in os.listdir(_THREADS):
        with suppress(OSError, IndexError):  # it has ended, or the system keeps no such figure
            waits.append(int((_THREADS / thread / "schedstat").read_bytes().split()[1]) / 1e9)
    return waits


def _watch(done: threading.Event) -> None:
    while not done.is_set():
        before, started = seconds_waited(), time.perf_counter()
        done.wait(pause := _LOOK + _FOR_EACH_THREAD * len(before))
        crowded = sum(seconds_waited()) - sum(before) > _CROWDED * (time.perf_counter() - started)
        # Torch must be loaded by the command, and not from here.
        threads = sys.modules.get("torch_stgp.support.threads")
        if crowded and (without_spinning := getattr(threads, "without_spinning", None)):
            with without_spinning():
                done.wait(_LOOKS_ASLEEP * pause)
