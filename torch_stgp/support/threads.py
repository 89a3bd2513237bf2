"""Run work that releases the GIL on several threads.

After each operation, torch's OpenMP workers spin for some milliseconds before they sleep. A second
pool would have to share the cores with them, so the work is handed to torch's own workers where
their runtime can be reached.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


@cache
def _runtime() -> ctypes.CDLL:
    return ctypes.CDLL(torch._C.__file__)


@cache
def _openmp_parallel() -> Any:
    try:
        parallel = _runtime().GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def parallel_map(function: Callable[[Any], Any], shares: Sequence[Any]) -> list[Any]:
    """`function` of each share, in order. A share is worked on by one thread alone."""
    if len(shares) <= 1 or (threads := torch.get_num_threads()) == 1:
        return [function(share) for share in shares]
    parallel = _openmp_parallel()
    if parallel is None or os.getpid() != _PROCESS:  # OpenMP's threads do not survive a fork
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(function, shares))

    results: dict[int, Any] = {}
    errors: list[BaseException] = []
    waiting, lock = iter(range(len(shares))), threading.Lock()

    def take() -> int | None:
        with lock:
            return None if errors else next(waiting, None)

    def work(_: object) -> None:
        try:  # an exception cannot pass through C
            while (share := take()) is not None:
                results[share] = function(shares[share])
        except BaseException as error:
            errors.append(error)

    parallel(_TASK(work), None, threads, 0)
    if errors:
        raise errors[0]
    return [results[share] for share in range(len(shares))]


def side_by_side(
    function: Callable[[Any], Any], jobs: Sequence[Any], allowed: bool = True
) -> list[Any]:
    """`function` of each job, without gradients. Whole jobs keep cores busier than their parts do.

    If there are too few for all threads, or it is not `allowed`, as on a GPU, they take turns.
    """
    plain = torch.no_grad()(function)
    if not allowed or len(jobs) < torch.get_num_threads() or torch.is_inference_mode_enabled():
        return [plain(job) for job in jobs]
    context = copy_context()
    return parallel_map(lambda job: context.copy().run(plain, job), jobs)


def in_parallel() -> bool:
    """Whether this thread is at work on a share, where it cannot change the number of threads."""
    return _openmp_parallel() is not None and bool(_runtime().omp_in_parallel())
