"""Time calls against each other, with their peak memory."""

import platform
import re
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from torch_stgp.support.memory import return_freed_memory


def hardware(device: torch.device) -> dict[str, Any]:
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return {
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else processor,
        "threads": torch.get_num_threads(),
        "vectors": torch.backends.cpu.get_cpu_capability(),
        "versions": {name: version(name) for name in ("torch", "numba", "gpytorch")},
    }


def timed(call: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    synchronise = torch.cuda.synchronize if device.type == "cuda" else lambda: None
    synchronise()
    started = time.perf_counter()
    result = call()
    synchronise()
    return result, time.perf_counter() - started


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def first_run(call: Callable[[], Any], device: torch.device) -> tuple[Any, dict[str, Any]]:
    """The result, its time, the process's peak bytes, and how many of those the call added."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before, peak = torch.cuda.memory_allocated(), torch.cuda.max_memory_allocated
    else:
        try:
            return_freed_memory()
            Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
        except OSError:  # not Linux
            result, seconds = timed(call, device)
            return result, {"seconds": seconds, "runs": 1}
        before, peak = _resident("VmRSS"), lambda: _resident("VmHWM")
    result, seconds = timed(call, device)
    return result, {
        "seconds": seconds,
        "runs": 1,
        "peak_bytes": peak(),
        "added_bytes": peak() - before,
    }


def repeat(
    calls: dict[str, Callable[[], Any]],
    rows: dict[str, dict[str, Any]],
    device: torch.device,
    budget: float,
) -> None:
    """Run again, and take medians. Calls take turns, so that a drifting machine hits all alike.

    Each gets about `budget` seconds and at most 30 more runs. A slower one runs only once.
    """
    counts = {name: min(30, int(budget / rows[name]["seconds"])) for name in calls}
    times: dict[str, list[float]] = {name: [rows[name]["seconds"]] for name in calls}
    rounds = max(counts.values())
    for turn in range(rounds):
        for name, call in calls.items():
            if (len(times[name]) - 1) * rounds < (turn + 1) * counts[name]:
                times[name].append(timed(call, device)[1])
    for name, seconds in times.items():
        rows[name] |= {"seconds": statistics.median(seconds), "runs": len(seconds)}
