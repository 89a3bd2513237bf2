"""Made-up data for the tutorials and examples. Nothing here was measured anywhere.

All of it lies in the open Pacific or on a plane, and says that it is made up: in each station's id,
and in the attributes of the NetCDF files. NumPy has frozen `RandomState`, so the numbers are the
same on every machine, and the tutorials can show them.
"""

import errno
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy
import pandas
from numpy.random import RandomState

from torch_stgp.support.atomic import replacing

NOTICE = "These sample data are made up by torch_stgp. They are not measurements."
CONTENTS = {
    "rain.csv": "monthly rain in mm at 40 stations, with gaps: a row for each reading",
    "wide.csv": "the same readings, with a column for each station",
    "stations.csv": "the coordinates of those stations",
    "places.csv": "three places without a station",
    "images.nc": "eight daily images of sea temperature, with clouds",
    "showers.nc": "twelve radar images of showers that move, ten minutes apart",
}
_STATIONS, _MONTHS = 40, 120
_WEST, _SOUTH, _WIDTH, _HEIGHT = 160.0, 34.0, 3.0, 2.0  # degrees

Array = numpy.ndarray


def stations() -> pandas.DataFrame:
    east, north = RandomState(0).uniform(size=(2, _STATIONS))
    return pandas.DataFrame(
        {
            "station": [f"made-up-{number:02}" for number in range(1, _STATIONS + 1)],
            "longitude": (_WEST + _WIDTH * east).round(2),
            "latitude": (_SOUTH + _HEIGHT * north).round(2),
        }
    )


def places() -> pandas.DataFrame:
    return pandas.DataFrame(
        {
            "name": ["made-up-farm", "made-up-lake", "made-up-town"],
            "longitude": [160.5, 161.5, 162.5],
            "latitude": [34.5, 35.0, 35.5],
        }
    )


def _persistent(innovations: Array, correlation: float) -> Array:
    """A first-order autoregression along the first axis, with the variance of its innovations."""
    series = innovations.copy()
    for row in range(1, len(series)):
        series[row] = correlation * series[row - 1] + (1 - correlation**2) ** 0.5 * series[row]
    return series


def wide_rain() -> pandas.DataFrame:
    """A wet west, wet winters, and wet and dry spells that neighbours share. One reading is bad."""
    random, network = RandomState(1), stations()
    points = network[["longitude", "latitude"]].to_numpy()
    distances = numpy.linalg.norm(points[:, None] - points, axis=-1)
    root = numpy.linalg.cholesky((1 + distances) * numpy.exp(-distances))
    spells = _persistent(random.normal(size=(_MONTHS, _STATIONS)) @ root.T, 0.6)
    level = 10 - 1.1 * (points[:, 0] - _WEST) + 0.2 * random.normal(size=_STATIONS)
    season = 2 * numpy.cos(2 * numpy.pi * numpy.arange(_MONTHS)[:, None] / 12)
    roots = level + season + 1.1 * spells + 0.3 * random.normal(size=spells.shape)
    rain = (roots.clip(0) ** 2).round(1)

    for column in range(_STATIONS):  # each station is out of order three times
        starts, lengths = random.randint(_MONTHS, size=3), random.randint(1, 11, size=3)
        for start, length in zip(starts, lengths, strict=True):
            rain[start : start + length, column] = numpy.nan
    rain[54, 6] = 112.0  # as if a decimal point had slipped, in a dry month
    months = pandas.date_range("2011-01-01", periods=_MONTHS, freq="MS", name="date")
    return pandas.DataFrame(rain, months, network.station.tolist()).reset_index()


def long_rain() -> pandas.DataFrame:
    readings = wide_rain().melt("date", var_name="station", value_name="rain").dropna()
    table = readings.merge(stations())[["date", "station", "longitude", "latitude", "rain"]]
    return table.sort_values(["date", "station"], ignore_index=True)


def images() -> Any:
    """An `xarray.Dataset`: eddies that change slowly, under clouds that hide 30% of the cells."""
    import xarray
    from scipy.ndimage import gaussian_filter

    random, shape = RandomState(2), (8, 50, 75)

    def blobs(radius: float) -> Array:
        field = gaussian_filter(random.normal(size=shape), radius, axes=(1, 2), mode="wrap")
        return field / field.std()

    longitude = (_WEST + _WIDTH * numpy.arange(shape[2]) / shape[2]).round(2)
    latitude = (_SOUTH + _HEIGHT * numpy.arange(shape[1]) / shape[1]).round(2)
    eddies = _persistent(0.6 * blobs(7) + 0.2 * blobs(2), 0.85)
    temperature = 20 - (latitude[:, None] - _SOUTH) + eddies + 0.05 * random.normal(size=shape)
    temperature[(clouds := blobs(3)) > numpy.quantile(clouds, 0.7)] = numpy.nan
    labels = {"long_name": "made-up sea temperature", "units": "degree_Celsius"}
    return xarray.Dataset(
        {"temperature": (("time", "latitude", "longitude"), temperature.round(2), labels)},
        {
            "time": pandas.date_range("2020-06-01", periods=shape[0]),
            "latitude": ("latitude", latitude, {"units": "degrees_north"}),
            "longitude": ("longitude", longitude, {"units": "degrees_east"}),
        },
        {"comment": NOTICE},
    )


def showers() -> Any:
    """An `xarray.Dataset`: rain that drifts to the east-northeast at 36 km/h as it changes."""
    import xarray
    from scipy.ndimage import gaussian_filter, shift

    random, count, (rows, columns) = RandomState(3), 12, (50, 64)
    field = gaussian_filter(random.normal(size=(count, 2 * rows, 2 * columns)), 3, axes=(1, 2))
    field = _persistent(field / field.std(), 0.98)
    moved = numpy.stack([shift(each, (0.8 * k, 1.8 * k)) for k, each in enumerate(field)])
    echo = 15 + 8 * moved[:, -rows:, -columns:] + 0.5 * random.normal(size=(count, rows, columns))
    labels = {"long_name": "made-up radar reflectivity", "units": "dBZ"}
    plane = {
        name: {"units": "km", "standard_name": f"projection_{name}_coordinate"} for name in "xy"
    }
    return xarray.Dataset(
        {"reflectivity": (("time", "y", "x"), echo.clip(0).round(1), labels)},
        {
            "time": pandas.date_range("2020-06-01 12:00", periods=count, freq="10min"),
            "y": ("y", 3.0 * numpy.arange(rows), plane["y"]),
            "x": ("x", 3.0 * numpy.arange(columns), plane["x"]),
        },
        {"comment": NOTICE},
    )


def _contents() -> dict[str, bytes]:
    tables: dict[str, Callable[[], pandas.DataFrame]] = {
        "rain.csv": long_rain,
        "wide.csv": wide_rain,
        "stations.csv": stations,
        "places.csv": places,
    }
    texts = {name: make().to_csv(index=False, lineterminator="\n") for name, make in tables.items()}
    grids = {"images.nc": images(), "showers.nc": showers()}
    # NetCDF 3, which names no library version.
    files = {name: bytes(grid.to_netcdf(engine="scipy")) for name, grid in grids.items()}
    return {name: text.encode() for name, text in texts.items()} | files


def write(folder: str | os.PathLike[str]) -> None:
    """Write the files of `CONTENTS`. If one would replace something else, none is written."""
    folder, contents = Path(folder), _contents()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, "it is a file, not a folder", str(folder))
    for name, content in contents.items():
        path = folder / name
        if os.path.lexists(path) and not _holds(path, content):
            raise ValueError(
                f"{path} exists and is not the sample, so nothing was written. "
                "Choose another folder with `out`."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        with replacing(folder / name) as temporary:
            temporary.write_bytes(content)


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
