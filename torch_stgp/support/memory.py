"""How much memory there is."""

import ctypes
import sys
from pathlib import Path

import psutil


class TooLargeError(ValueError):
    """A job does not fit in memory as a whole."""


def available_memory() -> int:
    """Free bytes, within the container's limit if there is one."""
    free = psutil.virtual_memory().available
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        limit = Path("/sys/fs/cgroup", name)
        if limit.is_file() and (text := limit.read_text().strip()).isdigit():
            free = min(free, int(text) - psutil.Process().memory_info().rss)
    return free


def return_freed_memory() -> None:
    """Hand it back to the system. GNU's allocator would keep what lies between blocks in use."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"
