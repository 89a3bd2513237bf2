"""Public data sets that the examples use. They are fetched or installed, never shipped."""

import os
from pathlib import Path

import numpy
import pandas

from torch_stgp.data.assembly.records import Block
from torch_stgp.data.assembly.zones import localise
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.places import Places
from torch_stgp.data.readings import Quantity

_COLORADO_URL = (
    "https://raw.githubusercontent.com/MarcoTodescato/Efficient-GP-Regression-via-Kalman-Filtering/"
    "c177795f4c72c10fcdcedac074a077f7093f5cbd/data/datasets/colorado.mat"
)
_COLORADO_SHA256 = "ff127cc8828c7b4b3fe3c62c94a5650111141a685b41419b30dddc162d116490"


def colorado(options: ReadOptions) -> Block:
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
    values = content["measurementsPpt"].T
    times: pandas.Index = pandas.date_range("1895-01-01", periods=len(values), freq="MS")
    if options.timezone:
        rows = numpy.arange(len(times))
        times = localise(times, rows, rows, options.timezone)[0]
    ids = numpy.array(content["stationsId"].item().split())
    places = Places(stations=ids, coordinates=content["stationsLocations"])
    return Block(times, places, values, Quantity("precipitation", "mm"))


def path_of(name: str) -> str | Path:
    """Any path as it is, or that of "dataset:ostia".

    That is monthly sea-surface temperature along the equator: Met Office, Open Government Licence.
    """
    if not name.startswith("dataset:"):
        return name
    if name != "dataset:ostia":
        raise ValueError(
            f"{name} cannot be read here. The data sets are dataset:ostia, and each on its own, "
            "dataset:rain and dataset:colorado."
        )
    try:
        import iris_sample_data
    except ImportError:
        raise ValueError("dataset:ostia needs its package: pip install iris-sample-data") from None
    return Path(iris_sample_data.path, "ostia_monthly.nc")
