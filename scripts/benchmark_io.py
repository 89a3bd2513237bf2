"""Time reading a long CSV beside `pandas.read_csv`, and a stream of single-row updates."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy
import pandas
import psutil
import pyarrow.csv
import torch
from benchmark import paper_problem

from torch_stgp import data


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
