"""Run calls on the workers of a Dask client, or without one in this process."""

import os
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch

from torch_stgp import __version__
from torch_stgp.pipeline.tiles.sizes import USUAL_MEMORY
from torch_stgp.support import progress
from torch_stgp.support.memory import available_memory, return_freed_memory

_WAITING = 8  # calls for each worker, so that the scheduler never holds those of a whole archive
_ONE_AT_A_TIME = threading.Lock()


class Call(NamedTuple):
    """Of `function(data)`. Any Dask arrays in the `data` are computed first."""

    function: Callable[[Any], Any]
    data: Any = None

    def delayed(self, name: str) -> Any:
        import dask

        work = dask.delayed(partial(_with_own_share, self.function), pure=False)
        return work(self.data, dask_key_name=f"{name}-{uuid.uuid4().hex}")


def results_of(
    client: Any, calls: Iterable[Call], urgent: deque[Call] | None = None
) -> Iterator[Any]:
    """In the order in which they finish. The caller may add `urgent` calls meanwhile.

    If a worker is lost, Dask hands its calls to another.
    """
    usual, urgent = iter(calls), deque() if urgent is None else urgent
    if client is None:
        while (call := urgent.popleft() if urgent else next(usual, None)) is not None:
            yield call.function(call.data)
        return
    from distributed import as_completed

    running, most = as_completed(loop=client.loop), _WAITING * max(1, len(client.nthreads()))
    try:
        for order in count():
            while urgent:
                running.add(client.compute(urgent.popleft().delayed("blend"), priority=1))
            if running.count() < most and (call := next(usual, None)) is not None:
                running.add(client.compute(call.delayed("tile"), priority=-order))
            elif running.is_empty():
                return
            else:
                yield _result_of(next(running))
    finally:
        if client.status == "running":
            client.cancel(list(running.futures))


def _result_of(future: Any) -> Any:
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    try:
        return future.result()
    except KilledWorker:
        raise ValueError(
            "One tile has ended several workers in a row, most likely by taking all their memory. "
            "Pass a smaller `tile`, or give them more `memory`."
        ) from None
    except FutureCancelledError as error:
        raise OSError(f"The scheduler has dropped the job, or was lost ({error.reason}).") from None


def current_client() -> Any:
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def own_worker() -> Any:
    """The Dask worker that runs this call, if any."""
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def _with_own_share(function: Callable[[Any], Any], data: Any) -> Any:
    """A tile is sized for all of its worker's memory, so it runs alone, on all of its cores."""
    with _ONE_AT_A_TIME:
        if (worker := own_worker()) is None:
            return function(data)
        given, before = os.environ.get("OMP_NUM_THREADS", ""), torch.get_num_threads()
        torch.set_num_threads(max(worker.state.nthreads, int(given) if given.isdigit() else 1))
        try:
            return function(data)
        finally:
            torch.set_num_threads(before)
            return_freed_memory()


def own_device() -> str:
    """A worker's GPU, if it has one. Workers that see several take them in turn, by their names."""
    if (worker := own_worker()) is None or not torch.cuda.is_available():
        return "cpu"
    return f"cuda:{worker.name % torch.cuda.device_count() if isinstance(worker.name, int) else 0}"


@contextmanager
def quietly() -> Iterator[list[warnings.WarningMessage]]:
    """Gives the warnings of the work within it, which shows no progress of its own."""
    with progress.hidden(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield caught


def usual_memory(client: Any) -> int:
    """For a tile, in bytes. It is less than usual if any worker has less."""
    if client is None:
        return min(USUAL_MEMORY, available_memory())
    _wait_for_one(client)
    limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
    return min([USUAL_MEMORY, *filter(None, limits.values())])


def _wait_for_one(client: Any) -> None:
    if not client.nthreads():
        with progress.stage("Waiting for a worker to join the scheduler", delay=1.0):
            client.wait_for_workers(1)


def require_ready(client: Any, paths: list[str]) -> None:
    """The workers must have this version of the package, and see these files."""
    _wait_for_one(client)

    def looks() -> tuple[str, list[str]]:  # it is sent whole, since the package may be lacking
        import importlib.util
        import os

        found = importlib.util.find_spec("torch_stgp") and importlib.import_module("torch_stgp")
        return getattr(found, "__version__", "none"), [p for p in paths if not os.path.exists(p)]

    for address, (version, unseen) in client.run(looks).items():
        if version != __version__:
            raise ValueError(
                f"The worker {address} needs torch_stgp {__version__}, and has {version}."
            )
        if unseen:
            raise ValueError(
                f"The worker {address} cannot see {unseen[0]}. The input and the output must be on "
                "a file system that all workers share, under the same path."
            )
