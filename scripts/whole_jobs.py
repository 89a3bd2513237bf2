"""Time whole `stgp` commands, each in a process of its own, beside an earlier commit.

The public data come from a folder laid out as docs/accuracy.md describes.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy
import xarray

from torch_stgp import data
from torch_stgp.data import Panel, output

ROOT = Path(__file__).parents[1]
STAGES = (
    "start-up",
    "reading",
    "choosing",
    "learning",
    "means",
    "variances",
    "baselines",
    "tiles",
    "writing",
)
Row = dict[str, Any]

# Start-up is all that lies outside the stages: imports above all.
_STAGED = """
import json
from torch_stgp import cli
from torch_stgp.support import progress
with progress.job(False) as seconds:
    status = cli.program()
print(json.dumps(seconds))
raise SystemExit(status)
"""


def checked_out(commit: str, folder: Path) -> Path:
    """A folder with the package as it was at `commit`."""
    command = ["git", "-C", str(ROOT), "archive", commit, "torch_stgp"]
    if not (target := folder / commit).exists():
        archive = subprocess.run(command, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(target, filter="data")
    return target


def run(arguments: list[Any], package: Path = ROOT, **environment: str) -> Row:
    """The seconds, peak bytes and output of a command. Only this checkout times its stages."""
    program = ["-c", _STAGED] if package == ROOT else ["-m", "torch_stgp"]
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *program, *map(str, arguments)],
        cwd=package,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment,  # as once it is installed
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        said = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"stgp {' '.join(map(str, arguments))} failed:\n{said[-2000:]}")
    row = {"seconds": time.perf_counter() - started, "said": said}
    row["peak_bytes"] = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if package == ROOT:
        stages = json.loads(said.splitlines()[-1])
        stages["learning"] = stages.get("learning", 0.0) + stages.pop("fitting", 0.0)
        row["stages"] = {"start-up": row["seconds"] - sum(stages.values()), **stages}
    return row


def saved(panel: Panel, values: numpy.ndarray, path: Path) -> Path:
    output.write(path, panel, panel.times, {"value": values}, panel.quantity)
    return path


def without_a_tenth(values: numpy.ndarray) -> numpy.ndarray:
    """Of all runs of twelve rows at one station."""
    runs = numpy.random.default_rng(1).random((-(-len(values) // 12), values.shape[1])) < 0.1
    return numpy.where(runs.repeat(12, 0)[: len(values)], numpy.nan, values)


def fills(public: Path, folder: Path) -> dict[str, list[Any]]:
    colorado = data.read("dataset:colorado", end=1995)
    air, wind = (
        data.read(public / f"panels/{n}.nc", value="value") for n in ("aqi36", "irish_wind")
    )
    with xarray.open_dataset(public / "panels/aqi36.nc") as masks:
        visible = numpy.where(masks.hidden.values > 0, numpy.nan, air.values)
    files = {
        "rain": public / "samples/rain_long.csv",
        "irish_wind": saved(wind, without_a_tenth(wind.values), folder / "wind.nc"),
        "Colorado": saved(colorado, without_a_tenth(colorado.values), folder / "colorado.nc"),
        "AQI-36": saved(air, visible, folder / "air.nc"),
    }
    return {name: ["fill", path, "--out", folder / "out.nc"] for name, path in files.items()}


def quickest(*runs: Callable[[], Row], turns: int = 3) -> list[Row]:
    """Of each. They take turns, so that all meet the machine's noise alike."""
    rows = [[each() for each in runs] for _ in range(turns)]
    return [min(own, key=itemgetter("seconds")) for own in zip(*rows, strict=True)]


def jobs(public: Path, folder: Path, earlier: Path, skip: list[str]) -> Iterator[tuple[str, Row]]:
    """Each job first compiles into an empty cache, and is then timed beside the earlier commit."""
    for name, command in fills(public, folder).items():
        if name in skip:
            continue
        with tempfile.TemporaryDirectory() as cache:
            runs = [partial(run, command, each, NUMBA_CACHE_DIR=cache) for each in (ROOT, earlier)]
            first, first_earlier = quickest(*runs, turns=1)
            row, before = quickest(*runs)
        row["compiling"] = first["stages"]["compiling"]
        row["earlier_compiling"] = first_earlier["seconds"] - before["seconds"]
        yield name, row | {"earlier": before["seconds"]}


def busy(public: Path, folder: Path, skip: list[str]) -> Iterator[tuple[str, Row]]:
    """Beside a process that keeps one core busy: with the default threads, and with one."""
    commands = fills(public, folder)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            for name in (name for name in commands if name not in skip):
                usual = partial(run, commands[name])
                row, alone = quickest(usual, partial(usual, OMP_NUM_THREADS="1"))
                yield f"{name}, beside a busy process", row | {"one_thread": alone["seconds"]}
        finally:
            other.kill()


def ecad(file: Path, folder: Path, earlier: Path) -> Iterator[tuple[str, Row]]:
    command = ["evaluate", file, "--config", ROOT / "configs/ecad.yaml", "--out", folder / "ecad"]
    yield "ECA&D", run(command) | {"earlier": run(command, earlier)["seconds"]}


def more_rows(public: Path, folder: Path) -> Iterator[tuple[str, Row]]:
    """The Irish record once, and ten times in a row."""
    wind = data.read(public / "panels/irish_wind.nc", value="value")
    for turn, copies in enumerate((1, 1, 10)):
        values = without_a_tenth(numpy.tile(wind.values, (copies, 1)))
        times = xarray.date_range(wind.times[0], periods=len(values), freq="D")
        output.write(path := folder / "rows.nc", wind, times, {"value": values}, wind.quantity)
        row = run(["fill", path, "--out", folder / "out.nc"])
        if turn:  # the first may have compiled
            yield f"{len(values):,} rows", row


def described(name: str, row: Row) -> str:
    stages = ", ".join(f"{s} {row['stages'][s]:.1f}" for s in STAGES if s in row["stages"])
    parts = [f"{name}: {row['seconds']:.1f} s ({stages})", f"{row['peak_bytes'] / 1e9:.2f} GB"]
    if "earlier" in row:
        parts.append(f"earlier {row['earlier']:.1f} s, {row['earlier'] / row['seconds']:.2f} times")
    if "compiling" in row:
        parts.append(f"a first run compiles for {row['compiling']:.1f} s")
    if "earlier_compiling" in row:
        parts.append(f"earlier about {row['earlier_compiling']:.1f} s")
    if "one_thread" in row:
        parts.append(f"{row['seconds'] / row['one_thread']:.2f} times as long as with one thread")
    if "scores" in row:
        parts.append(_listed(row["scores"]))
    if "earlier_scores" in row:
        parts.append(f"earlier {_listed(row['earlier_scores'])}")
    if "peer" in row:
        peer, theirs = row["peer"]
        parts.append(f"{peer}: {_listed(theirs)}, {theirs['seconds'] / row['seconds']:.1f} times")
    return "; ".join(parts)


def _listed(figures: Row) -> str:
    return ", ".join(f"{name} {figure:.4g}" for name, figure in figures.items())
