"""The Dask cluster of a command: its own, on this machine's loopback, or the user's."""

import logging
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil

from torch_stgp.pipeline.tiles.sizes import LEAST_MEMORY, USUAL_MEMORY
from torch_stgp.pipeline.tiles.workers import usual_memory
from torch_stgp.support.figures import counted
from torch_stgp.support.memory import available_memory, gigabytes

_CONNECTING = 10  # seconds
_SETTINGS = {
    # Workers hold no results that they could spill, and a long solve can keep them silent.
    **{f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")},
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "1TB",
}


@contextmanager
def joined(address: str, memory: int | None) -> Iterator[tuple[Any, int]]:
    """A client of the scheduler at that `address`, and the memory that a tile may take."""
    from distributed import Client

    with _without_logs():
        try:
            client = Client(address, timeout=_CONNECTING, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(f"No Dask scheduler answers at {address}: {error}") from None
        with client:
            yield client, memory or usual_memory(client)


@contextmanager
def started(
    workers: int | None, memory: int | None, limit: int | None
) -> Iterator[tuple[Any, int]]:
    """As `joined`, of new `workers`. By default there is one for each core that has its `memory`.

    A worker that passes the `limit`, or else its share of what is free, is replaced.
    """
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    free = available_memory()
    workers = workers or max(1, min(CPU_COUNT, free // (memory or USUAL_MEMORY)))
    if (memory := memory or min(USUAL_MEMORY, free // workers)) < LEAST_MEMORY:
        raise ValueError(
            f"{gigabytes(free)} of memory is free, which is too little for "
            f"{counted(workers, 'worker')} of {gigabytes(LEAST_MEMORY)}."
        )
    environment = {"distributed.nanny.pre-spawn-environ": _environment(CPU_COUNT // workers)}
    with ExitStack() as stack:
        stack.enter_context(_environment_kept())
        stack.enter_context(_without_logs())
        stack.enter_context(dask.config.set(_SETTINGS | environment))
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        with _deaf_to_interrupts():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=limit or max(memory, free // workers),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                worker_dashboard_address="127.0.0.1:0",
                local_directory=scratch,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(_end_workers, cluster)
        yield client, memory


def _environment(cores: int) -> dict[str, str]:
    """Dask's own would give each worker one thread, and get all memory anew in small pages.

    Here small arrays use theirs again. Large ones would leave holes, so they get large pages.
    """
    threads = os.environ.get("OMP_NUM_THREADS") or str(max(1, cores))
    return {
        "OMP_NUM_THREADS": threads,
        "MKL_NUM_THREADS": threads,
        "OPENBLAS_NUM_THREADS": "1",
        "THP_MEM_ALLOC_ENABLE": "1",
        "MALLOC_MMAP_THRESHOLD_": str(2**22),
        "MALLOC_TRIM_THRESHOLD_": str(2**26),
    }


@contextmanager
def _environment_kept() -> Iterator[None]:
    earlier = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - earlier.keys():
            del os.environ[name]
        os.environ.update(earlier)


def _end_workers(cluster: Any) -> None:
    """At once, and for good. Dask would wait for the tiles that they are at."""
    from distributed.core import Status

    for nanny in cluster.workers.values():
        nanny.status = Status.closing_gracefully
        with suppress(psutil.Error, TypeError):
            psutil.Process(nanny.pid).kill() if nanny.pid else None


@contextmanager
def _without_logs() -> Iterator[None]:
    """What goes wrong comes back as an error, which the command explains."""
    logger = logging.getLogger("distributed")
    before = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(before)


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Processes that start within it inherit that. So Ctrl-C reaches the command alone."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting it later would undo the mask. It need not tell of the locks that it frees at the end.
    with _environment_kept():
        os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
        resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
