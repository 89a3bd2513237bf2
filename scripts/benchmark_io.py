"""Time reading files beside pandas and xarray, and a stream of single-row updates."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy
import pandas
import psutil
import pyarrow.csv
import torch
import xarray
from benchmark import paper_problem

from torch_stgp import data

FLOORS = {
    ".nc": "import sys, xarray; xarray.load_dataset(sys.argv[1])",
    ".csv": "import sys, pandas; pandas.read_csv(sys.argv[1], engine='pyarrow')",
}


def reading(days: int = 10_000, stations: int = 1000) -> None:
    random = numpy.random.default_rng(0)
    places = pandas.DataFrame({"station": [f"{k:06}" for k in range(stations)]})
    places[["longitude", "latitude"]] = random.uniform(-60, 60, (stations, 2)).round(4)
    table = pandas.DataFrame(
        {"date": pandas.date_range("1990-01-01", periods=days).astype(str)}
    ).merge(places, how="cross")
    for digits in (1, 8):
        table["rain"] = random.gamma(2.0, 4.0, len(table)).round(digits)
        with tempfile.TemporaryDirectory() as folder:
            path, seconds = Path(folder, "rain.csv"), []
            pyarrow.csv.write_csv(
                pyarrow.table(table), path, pyarrow.csv.WriteOptions(quoting_style="none")
            )
            for reader in (pandas.read_csv, data.read):
                started = time.perf_counter()
                reader(path)
                seconds.append(time.perf_counter() - started)
        print(
            f"{len(table):,} rows, {digits} decimals: pandas {seconds[0]:.1f} s, "
            f"read {seconds[1]:.1f} s, ratio {seconds[1] / seconds[0]:.2f}"
        )


def write_files(folder: Path) -> list[Path]:
    """Twelve images of 1,000 by 1,000 cells with gaps, and the first of them as a table."""
    random = numpy.random.default_rng(0)
    values = random.normal(290, 2, (12, 1000, 1000)).astype("float32")
    values[random.random(values.shape) < 0.4] = numpy.nan
    degrees = numpy.arange(1000) / 100
    axes = {"time": pandas.date_range("2021", periods=12), "lat": degrees, "lon": degrees}
    images = xarray.DataArray(values, axes, name="sst")
    images.to_netcdf(folder / "images.nc")
    images[:1].to_dataframe().to_csv(folder / "image.csv")
    return [folder / "images.nc", folder / "image.csv"]


def seconds_of(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def describing(repeats: int = 5) -> None:
    """`stgp describe` on a million cells, beside a process that only loads the file."""
    with tempfile.TemporaryDirectory() as folder:
        for path in write_files(Path(folder)):
            commands = [("-m", "torch_stgp", "describe"), ("-c", FLOORS[path.suffix])]
            runs = [[seconds_of(*each, str(path)) for each in commands] for _ in range(repeats)]
            own, floor = map(statistics.median, zip(*runs, strict=True))
            print(f"{path.name}: {own:.2f} s, loading {floor:.2f} s, ratio {own / floor:.1f}")


def streaming(updates: int = 10_000) -> None:
    gp, locations, times, values = paper_problem(1212, 367, torch.device("cpu"))
    posterior, seconds = gp(locations, times, values), []
    for step in range(updates):
        started = time.perf_counter()
        posterior = posterior.update([1212 + step], values[step % 1212, None], keep_history=False)
        _ = posterior.predict(times=[1213 + step]).variance
        seconds.append(time.perf_counter() - started)
        if len(seconds) % (updates // 5) == 0:
            median, memory = (
                statistics.median(seconds[-updates // 5 :]),
                psutil.Process().memory_info().rss,
            )
            print(
                f"up to update {len(seconds):,}: {1e3 * median:.2f} ms each, "
                f"{memory / 1e6:.1f} MB resident"
            )


if __name__ == "__main__":
    streaming()
    reading()
    describing()
