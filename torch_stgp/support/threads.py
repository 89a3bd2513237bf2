"""Run compiled code that releases the GIL on several threads.

After each operation, torch's OpenMP workers spin for some milliseconds before they sleep. A second
pool would have to share the cores with them, so the work is handed to torch's own workers where
their runtime can be reached.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


@cache
def _openmp_parallel() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def parallel_map(function: Callable[[Any], Any], shares: Sequence[Any]) -> list[Any]:
    """`function` of each share, in order, with one thread for each."""
    if len(shares) == 1:
        return [function(shares[0])]
    parallel = _openmp_parallel()
    if parallel is None or os.getpid() != _PROCESS:  # OpenMP's threads do not survive a fork
        with ThreadPoolExecutor(len(shares)) as pool:
            return list(pool.map(function, shares))

    results: dict[int, Any] = {}
    errors: list[BaseException] = []
    waiting, lock = iter(range(len(shares))), threading.Lock()

    def take() -> int | None:
        with lock:
            return next(waiting, None)

    def work(_: object) -> None:
        try:  # an exception cannot pass through C
            while (share := take()) is not None:
                results[share] = function(shares[share])
        except BaseException as error:
            errors.append(error)

    parallel(_TASK(work), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
    return [results[share] for share in range(len(shares))]
