"""Public data sets that the examples use. They are fetched or installed, never shipped."""

import os
from pathlib import Path

import numpy
import pandas

from torch_stgp.data.options import ReadOptions
from torch_stgp.data.panel import Panel
from torch_stgp.data.records import within_region, within_span

_COLORADO_URL = (
    "https://raw.githubusercontent.com/MarcoTodescato/Efficient-GP-Regression-via-Kalman-Filtering/"
    "c177795f4c72c10fcdcedac074a077f7093f5cbd/data/datasets/colorado.mat"
)
_COLORADO_SHA256 = "ff127cc8828c7b4b3fe3c62c94a5650111141a685b41419b30dddc162d116490"


def colorado(options: ReadOptions) -> Panel:
    """Monthly precipitation at 367 stations, 1895 to 1997: NCAR's, as prepared by Todescato et al.

    It is downloaded once, into the folder named by STGP_DATA or else the user's cache.
    """
    import pooch
    import scipy.io

    cache = os.environ.get("STGP_DATA") or pooch.os_cache("torch_stgp")
    try:
        path = pooch.retrieve(_COLORADO_URL, f"sha256:{_COLORADO_SHA256}", "colorado.mat", cache)
    except OSError as error:
        raise ValueError(
            f"Could not download {_COLORADO_URL} ({type(error).__name__}). Put it into {cache}."
        ) from None
    content = scipy.io.loadmat(path)
    panel = Panel(
        times=pandas.date_range(
            "1895-01-01", periods=content["measurementsPpt"].shape[1], freq="MS"
        ),
        stations=numpy.array(content["stationsId"].item().split()),
        coordinates=content["stationsLocations"],
        values=numpy.ascontiguousarray(content["measurementsPpt"].T),
        name="precipitation",
        units="mm",
    )
    return panel.select(
        within_span(panel.times, options), within_region(panel.coordinates, True, options)
    )


def ostia(options: ReadOptions) -> Panel:
    """Monthly sea-surface temperature along the equator: Met Office, Open Government Licence."""
    from torch_stgp.data.netcdf import read_netcdf

    try:
        import iris_sample_data
    except ImportError:
        raise ValueError("dataset:ostia needs its package: pip install iris-sample-data") from None
    return read_netcdf(Path(iris_sample_data.path, "ostia_monthly.nc"), options)


DATASETS = {"dataset:colorado": colorado, "dataset:ostia": ostia}
