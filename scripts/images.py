"""Time and score `stgp fill`, with no flags, on real images and on large made-up grids."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy
import whole_jobs
import xarray
from whole_jobs import Row

from torch_stgp.data import Panel
from torch_stgp.evaluation.baselines import last_value
from torch_stgp.evaluation.persistence import MovingPersistence
from torch_stgp.learning.hiding import clouds

PEERS = {"heaton_satellite": "gpboost", "alboran_sst": "pydineof", "lst_madrid": "pydineof"}


def scores(truth: xarray.DataArray, test: numpy.ndarray, file: Path) -> Row:
    with xarray.open_dataset(file) as whole:
        fields = {name: each.values[test] for name, each in whole.sel(time=truth.time).items()}
    values = truth.values[test]
    errors = fields["mean"] - values
    row = {"RMSE": numpy.nanmean(errors**2) ** 0.5, "MAE": numpy.nanmean(abs(errors))}
    row["left empty"] = numpy.isnan(errors).mean()
    if "lower" in fields:
        row["coverage"] = ((fields["lower"] <= values) & (values <= fields["upper"])).mean()
    return {name: float(score) for name, score in row.items() if score}


def scored(
    command: list[Any], truth: xarray.DataArray, test: numpy.ndarray, file: Path, package: Path
) -> Row:
    return whole_jobs.run(command, package) | {"scores": scores(truth, test, file)}


def filled(
    truth: xarray.DataArray,
    test: numpy.ndarray,
    folder: Path,
    peer: str = "",
    earlier: Path | None = None,
    turns: int = 1,
) -> Row:
    """Each side is a process of its own, which reads a file and writes one."""
    source, target = folder / "images.nc", folder / "filled.nc"
    truth.where(~test).to_netcdf(source)
    test = test & truth.notnull().values
    fill = partial(scored, ["fill", source, "--out", target], truth, test, target)
    runs = [partial(fill, package) for package in (whole_jobs.ROOT, earlier) if package]
    row, *before = whole_jobs.quickest(*runs, turns=turns)
    if row["stages"].get("compiling", 0) > 0.03 * row["seconds"]:
        row = runs[0]()
    for each in before:
        row |= {"earlier": each["seconds"], "earlier_scores": each["scores"]}
    tries = []
    for setting in {"gpboost": ["0.5", "1.5"], "pydineof": ["0", "0.01"]}.get(peer, []):
        started = time.perf_counter()
        command = [sys.executable, Path(__file__).with_name("image_peers.py"), peer, setting]
        subprocess.run([*command, source, target], check=True, capture_output=True)
        tries.append({"seconds": time.perf_counter() - started, **scores(truth, test, target)})
        print(f"  {peer} with {setting}: {tries[-1]}", flush=True)
    return row | ({"peer": (peer, min(tries, key=lambda each: each["MAE"]))} if tries else {})


def satellites(
    public: Path, folder: Path, earlier: Path, skip: list[str]
) -> Iterator[tuple[str, Row]]:
    for name, peer in PEERS.items():
        if name in skip:
            continue
        file = xarray.load_dataset(public / f"panels/{name}.nc")
        test = file.test.values > 0
        yield name, filled(file.value, test, folder, "" if peer in skip else peer, earlier, 3)
        if "clouds" in file and "clouds" not in skip:
            for k, cloud in enumerate(file.clouds.values > 0, 1):
                mask = test.any((1, 2), keepdims=True) & cloud
                yield f"{name}, cloud {k} ({cloud.mean():.0%})", filled(file.value, mask, folder)


def persistence(truth: xarray.DataArray, test: numpy.ndarray) -> Row:
    """The RMSE of the last value, and where whole images are hidden of the last one slid along."""
    panel = Panel.from_xarray(truth.where(~test))
    estimates = {"last value": last_value(panel.values, numpy.nanmean(panel.values))}
    if test[test.any((1, 2))].all():
        moving = MovingPersistence.of(panel)
        estimates["slid along"] = [moving.estimate(row, before=row) for row in range(len(test))]
    return {
        name: float(((numpy.reshape(each, test.shape) - truth.values)[test] ** 2).mean() ** 0.5)
        for name, each in estimates.items()
    }


def radar(public: Path, folder: Path, earlier: Path) -> Iterator[tuple[str, Row]]:
    """A field that moves: filled and forecast by this checkout, and by an `earlier` one."""
    file = xarray.load_dataset(public / "panels/radar.nc")
    source, target = folder / "radar.nc", folder / "estimates.nc"
    for name, mask in [
        ("outages", "test"),
        ("frames", "test_frames"),
        ("forecast", "test_forecast"),
    ]:
        test, command = file[mask].values > 0, ["fill", source, "--out", target]
        seen, rows = file.value.where(~test), slice(None)
        if name == "forecast":
            rows = test.any((1, 2))
            seen, command = seen[~rows], ["forecast", *command[1:], "--steps", rows.sum()]
        seen.to_netcdf(source)
        job = partial(scored, command, file.value[rows], test[rows], target)
        before, now = whole_jobs.quickest(partial(job, earlier), partial(job, whole_jobs.ROOT))
        peer = earlier.name, {"seconds": before["seconds"], **before["scores"]}
        now["scores"] |= persistence(file.value, test)
        yield f"radar, {name}", now | {"peer": peer}


def made_up(side: int, count: int = 12) -> tuple[xarray.DataArray, numpy.ndarray]:
    """A lasting landscape, weather with a memory of some days, and noise. Clouds hide 40%."""
    random = numpy.random.default_rng(0)
    waves = numpy.hypot(numpy.fft.fftfreq(2 * side)[:, None], numpy.fft.rfftfreq(2 * side))

    def field(reach: float, power: float) -> numpy.ndarray:
        white = numpy.fft.rfft2(random.standard_normal((2 * side, 2 * side)))
        image = numpy.fft.irfft2(white * (1 + (6.28 * reach * waves) ** 2) ** -power)[:side, :side]
        return image / image.std()

    ground, weather, images = 2 * field(60, 0.8), field(40, 1.0), []
    for _ in range(count):
        weather = 0.7 * weather + 0.71 * field(40, 1.0)
        images.append(290 + ground + weather + 0.05 * random.standard_normal((side, side)))
    axis = 0.01 * numpy.arange(side)
    coords = {"time": xarray.date_range("2020-06-01", periods=count), "lat": 35 + axis, "lon": axis}
    truth = xarray.DataArray(numpy.array(images, numpy.float32), coords, name="value")
    return truth, clouds(truth.shape, 0.4, random)


def million(folder: Path, earlier: Path) -> Iterator[tuple[str, Row]]:
    for side in (316, 1000):
        yield f"{side:,} x {side:,} x 12", filled(*made_up(side), folder, earlier=earlier)
