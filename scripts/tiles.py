"""Time and score `stgp fill` in tiles: on a world network, on images, and on a made-up archive."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any

import images
import numpy
import psutil
import whole_jobs
import xarray
from matplotlib.figure import Figure
from whole_jobs import Row

from torch_stgp.evaluation import plots

TWO_WORKERS = ["--workers", 2, "--memory", "2GB"]


@contextmanager
def peaks_of_processes() -> Iterator[dict[int, int]]:
    """The peak bytes of each process that is started meanwhile, as Linux counts them."""
    peaks, done = {}, threading.Event()

    def watch() -> None:
        while not done.wait(0.25):
            for process in psutil.Process().children(recursive=True):
                with suppress(OSError, TypeError):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])

    (thread := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()


def filled(
    truth: xarray.DataArray, test: numpy.ndarray, out: Path, flags: list[Any], hidden: Any = None
) -> Row:
    """Each worker has one thread. The `hidden` cells are by default those of the `test`."""
    source = out.with_name("tiles.nc")
    truth.where(~(test if hidden is None else hidden)).to_netcdf(source)
    with peaks_of_processes() as peaks:
        threads = {"OMP_NUM_THREADS": "1"} if flags else {}
        row = whole_jobs.run(["fill", source, "--out", out, *flags], **threads)
    row["peak_bytes"], row["scores"] = max(peaks.values()), images.scores(truth, test, out)
    found = re.search(r"in ([\d,]+) overlapping.* by (\S+) standard.* by (\d+)%", row["said"])
    names = ("tiles", "mismatch of means", "of error bars in %")
    figures = [float(each.replace(",", "")) for each in found.groups()] if found else []
    # The command, its tracker of locks, and each worker that was ever started.
    row["scores"] |= dict(zip(names, figures, strict=False)) | {"processes": len(peaks)}
    return row


def with_ratio(row: Row, name: str, other: Row) -> Row:
    row["scores"][f"time over that of {name}"] = row["seconds"] / other["seconds"]
    return row


def world(public: Path, folder: Path) -> Iterator[tuple[str, Row]]:
    file = xarray.load_dataset(public / "panels/world_temperature.nc")

    def run(stations: xarray.Dataset, name: str, flags: list[Any]) -> Row:
        masks = stations.test.values > 0, stations.hidden.values > 0
        return filled(stations.value, masks[0], folder / f"{name}.zarr", flags, masks[1])

    quarter = run(file.isel(station=slice(None, None, 4)), "quarter", TWO_WORKERS)
    yield "world_temperature, each fourth station", quarter
    two = run(file, "two", TWO_WORKERS)
    yield "world_temperature", with_ratio(two, "a quarter", quarter)
    one = run(file, "one", ["--workers", 1, "--memory", "2GB"])
    results = [xarray.load_dataset(folder / f"{name}.zarr") for name in ("one", "two")]
    one["scores"]["identical"] = results[0].identical(results[1])
    yield "world_temperature, one worker", with_ratio(one, "two", two)


def seam(tiled: xarray.Dataset, whole: xarray.Dataset, field: str) -> float:
    """How much of all steps between neighbouring gaps is on cores' edges, over the whole's."""
    (across, every), cores = numpy.zeros((2, 2)), tiled[field].encoding["chunks"]
    for k, each in enumerate((tiled, whole)):
        in_gaps = each[field].where(each.observed.isnull()).values
        for axis in (1, 2):
            edges = numpy.arange(cores[axis], in_gaps.shape[axis], cores[axis])
            steps = abs(numpy.diff(in_gaps, axis=axis))
            across[k] += numpy.nansum(steps.take(edges - 1, axis))
            every[k] += numpy.nansum(steps)
    return float(across[0] / every[0] / (across[1] / every[1]))


def picture(tiled: xarray.Dataset, whole: xarray.Dataset, path: Path) -> None:
    """Of the image with the most gaps, and of one with a usual number."""
    order = whole.observed.count(whole.observed.dims[1:]).values.argsort()
    figure = Figure((13, 16), layout="constrained")
    shown = product((order[0], order[len(order) // 2]), ("mean", "sd"))
    for (row, field), panes in zip(shown, figure.subplots(4, 2), strict=True):
        low, high = numpy.nanpercentile(whole[field][row], [0.5, 99.5])
        for (name, each), axes in zip({"whole": whole, "tiles": tiled}.items(), panes, strict=True):
            drawn = axes.imshow(each[field][row], vmin=low, vmax=high, origin="lower")
            axes.set_title(f"{field} of image {row + 1}, {name}")
        figure.colorbar(drawn, ax=panes)
    plots.save(figure, path)


def seams(public: Path, folder: Path) -> Iterator[tuple[str, Row]]:
    grids = {"made_up": images.made_up(316)}
    for name in ("alboran_sst", "lst_madrid", "heaton_satellite"):
        file = xarray.load_dataset(public / f"panels/{name}.nc")
        grids[name] = file.value, file.test.values > 0
    for name, (truth, test) in grids.items():
        test, paths = test & truth.notnull().values, [folder / "tiles.zarr", folder / "whole.zarr"]
        row = filled(truth, test, paths[0], [*TWO_WORKERS, "--tile", truth[0].size // 5])
        whole = filled(truth, test, paths[1], [])
        pair = [xarray.load_dataset(path) for path in paths]
        row["scores"]["RMSE over the whole's"] = row["scores"]["RMSE"] / whole["scores"]["RMSE"]
        row["scores"] |= {f"seam in {field}": seam(*pair, field) for field in ("mean", "sd")}
        picture(*pair, folder / f"seams_{name}.png")
        yield f"{name}, whole", whole
        yield f"{name}, in tiles", with_ratio(row, "the whole", whole)


def archive(folder: Path) -> Iterator[tuple[str, Row]]:
    truth, test = images.made_up(500, 120)
    out, part = folder / "archive.zarr", numpy.s_[:, :158, :158]
    yield "120 x 158 x 158", (corner := filled(truth[part], test[part], out, TWO_WORKERS))
    yield "12 x 500 x 500", (start := filled(truth[:12], test[:12], out, TWO_WORKERS))
    row = with_ratio(filled(truth, test, out, TWO_WORKERS), "a tenth of the cells", corner)
    yield "120 x 500 x 500", with_ratio(row, "a tenth of the times", start)


def years(folder: Path) -> Iterator[tuple[str, Row]]:
    """Long enough for a yearly cycle, and to be cut in time, as a record of ten years is."""
    truth, test = images.made_up(130, 800)
    truth += 3 * numpy.sin(2 * numpy.pi * numpy.arange(800) / 365.25)[:, None, None]
    yield "800 x 130 x 130", filled(truth, test, folder / "years.zarr", TWO_WORKERS)
