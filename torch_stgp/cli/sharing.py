"""Share the cores with other programs.

Threads that work on one matrix spin while they wait for each other. Once they have to take turns on
a core, each spins for a partner that cannot run, and one thread alone would be faster. So a command
uses only as many threads as other programs leave cores.
"""

import _thread
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_STATISTICS = Path("/proc/stat")
_LOOK = 0.5  # seconds from one look at the load to the next
_SLIGHT = 0.35  # of a core. A busy program that shares its core with a thread still gets a half


@contextmanager
def sharing_cores() -> Iterator[None]:
    """It does nothing but on Linux, or if the user has set the number of threads."""
    chosen = {"OMP_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ)
    on_linux = sys.platform == "linux" and os.access(_STATISTICS, os.R_OK)
    if chosen or not on_linux or threading.current_thread() is not threading.main_thread():
        yield
        return
    watcher = _Watcher()
    previous = signal.signal(signal.SIGURG, watcher.adjust_threads)
    watcher.start()
    try:
        yield
    finally:
        watcher.done.set()
        watcher.join()
        signal.signal(signal.SIGURG, previous or signal.SIG_DFL)


def seconds_of_others(cores: set[int]) -> float:
    """How long other programs have run on these cores. Those of low priority give way anyhow."""
    names, ticks = {f"cpu{core}" for core in cores}, 0
    for name, *counts in map(str.split, _STATISTICS.read_text().splitlines()):
        if name in names:
            user, _low_priority, system = map(int, counts[:3])
            ticks += user + system
    return ticks / os.sysconf("SC_CLK_TCK") - time.process_time()


def free_cores(cores: int, load: float) -> int:
    """Of so many, if other programs keep `load` of them busy."""
    return max(1, cores - max(0, math.ceil(load - _SLIGHT)))


class _Watcher(threading.Thread):
    """A thread can set only its own number of helpers, so this one asks the main thread to."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.done, self._cores = threading.Event(), os.sched_getaffinity(0)
        self._free, self._usual = len(self._cores), 0

    def run(self) -> None:
        before, started = seconds_of_others(self._cores), time.perf_counter()
        while not self.done.wait(_LOOK):
            after, ended = seconds_of_others(self._cores), time.perf_counter()
            self._free = free_cores(len(self._cores), (after - before) / (ended - started))
            _thread.interrupt_main(signal.SIGURG)  # which calls the handler, and sends no signal
            before, started = after, ended

    def adjust_threads(self, *_: Any) -> None:
        threads = sys.modules.get("torch_stgp.support.threads")  # the command loads it, and torch
        if (in_parallel := getattr(threads, "in_parallel", None)) is None or in_parallel():
            return
        torch = sys.modules["torch"]
        self._usual = self._usual or torch.get_num_threads()
        if (wanted := min(self._usual, self._free)) != torch.get_num_threads():
            torch.set_num_threads(wanted)
