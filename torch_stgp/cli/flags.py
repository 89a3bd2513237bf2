"""The commands and their flags, with the help of each. `--help` and the manual both show these."""

from typing import Any

Flags = dict[str, tuple[str, Any]]  # by name: the help, and further arguments of `add_argument`


def bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def tile(text: str) -> int | str:
    return text if text in ("auto", "none") else int(text)


COMMANDS = {
    "sample": "write made-up sample data, to try the other commands on",
    "describe": "say what would be read from the input, without learning anything",
    "fill": "fill the gaps in the data, or estimate at other places",
    "forecast": "forecast the next time steps",
    "check": "list the readings that their neighbours make implausible, the worst first",
    "fit": "learn a model and save it",
    "evaluate": "test the model on data hidden from it, beside simple baselines",
    "train": "train a model of your own with Lightning, from a YAML file",
}
_NAME: Any = {"metavar": "NAME"}
_NAMES: Any = {"nargs": "+", "action": "extend", "metavar": "NAME"}
_FILE: Any = {"metavar": "FILE"}
_COUNT: Any = {"type": int, "metavar": "N"}
_SHARE: Any = {"type": float, "metavar": "SHARE"}
_SWITCH: Any = {"action": "store_true", "default": None}

READING: Flags = {
    "stations": ("a table of station ids and coordinates", _FILE),
    "time": ("the column of times, or several joined as in date+hour", _NAME),
    "station": ("the column of station ids", _NAME),
    "value": (
        "the column of values, the NetCDF variable, the GeoTIFF layer or the GHCN element",
        _NAME,
    ),
    "longitude": ("the column of longitudes, in degrees", _NAME),
    "latitude": ("the column of latitudes, in degrees", _NAME),
    "x": ("the first column of planar coordinates", _NAME),
    "y": ("the second column of planar coordinates", _NAME),
    "elevation": ("the column or NetCDF variable of elevations", _NAME),
    "error": ("the column or NetCDF variable with each reading's standard deviation", _NAME),
    "element": ("in a table of several quantities, keep the rows of this one", _NAME),
    "level": (
        "keep one level, as in 850 or plev=850, or a table's rows by COLUMN=ENTRY; repeatable",
        {"action": "append", "metavar": "[NAME=]VALUE"},
    ),
    "sheet": ("the sheet of a workbook", _NAME),
    "encoding": ("the encoding of a text file, such as cp1250", _NAME),
    "decimal": ("the decimal mark, . or ,", {"choices": [".", ","], "metavar": "MARK"}),
    "date_order": (
        "whether the day or the month comes first in dates such as 03/04/2020",
        {"choices": ["dmy", "mdy"]},
    ),
    "date_format": (
        "a strptime format for dates, such as %%d/%%m/%%y, also in the names of files",
        {"metavar": "FORMAT"},
    ),
    "timezone": ("the zone of times that name none, such as Europe/Berlin", {"metavar": "ZONE"}),
    "step": (
        "put the times on this step, such as 10min, 1h, 8d or 1month, or write none to keep them "
        "as stamped (default: times near a step are put on it)",
        {"metavar": "STEP"},
    ),
    "missing": (
        "a code that stands for a missing value, such as -9999; repeatable",
        {"action": "append", "metavar": "CODE"},
    ),
    "keep": (
        "a number that looks like such a code but is real, or 'flagged' to keep the values that "
        "their publisher marks as bad; repeatable",
        {"action": "append", "metavar": "CODE"},
    ),
    "quality": (
        "keep only values whose quality meets a condition, such as 'qa_value>=0.75', 'flag=0,1' "
        "or, for bits 0 to 1, 'QC_Day[0-1]=0'; repeatable",
        {"action": "append", "metavar": "CONDITION"},
    ),
    "duplicates": (
        "what to do with two values for one time and place (default: error)",
        {"choices": ["error", "mean"]},
    ),
    "region": (
        "keep only the places in this box",
        {"nargs": 4, "type": float, "metavar": ("WEST", "EAST", "SOUTH", "NORTH")},
    ),
    "start": ("the first time to keep", {"metavar": "TIME"}),
    "end": ("the last time to keep; a year, a month or a day counts whole", {"metavar": "TIME"}),
    "fill_empty": ("also estimate grid cells that never have a value", _SWITCH),
    "all_times": ("estimate absent times however many they are", _SWITCH),
    "covariates": (
        "what is known wherever an estimate is wanted, such as a weather model or a land class: "
        "columns or variables of the input, columns of --stations, or files, as FILE or FILE:NAME",
        _NAMES,
    ),
}
SEVERAL: Flags = {
    "quantities": (
        "estimate all of these, each with the help of the others: columns, NetCDF variables, or "
        "entries in a column of names",
        _NAMES,
    ),
}
LEARNING: Flags = {
    "transform": (
        "model the square root or the logarithm of the values, or take them for directions in "
        "degrees (default: auto, chosen by a test, or for directions by their name)",
        {"choices": ["auto", "none", "sqrt", "log", "angle"]},
    ),
    "bounds": (
        "keep all estimates within these bounds, such as 0 100; write none for no bound",
        {"nargs": 2, "type": bound, "metavar": ("LOW", "HIGH")},
    ),
    "period": (
        "the length of a cycle, in the data's unit of time, in place of the day and the year",
        {"type": float},
    ),
    "learn_last": ("learn from only the last N times, which is faster", _COUNT),
    "graph": (
        "which stations are linked: a table with the columns from, to, and weight or distance, or "
        "a matrix of weights with the ids as its labels",
        _FILE,
    ),
    "basis": (
        "treat the places as stations (dense) or as a grid (lattice) "
        "(default: auto, a lattice for a large grid)",
        {"choices": ["auto", "dense", "lattice"]},
    ),
    "device": ("where to compute: cpu (default), cuda, cuda:N or auto", {}),
    "seed": ("the seed for hiding readings and for simulation (default: 0)", {"type": int}),
}
HOLDOUT: Flags = {
    "hold_gaps": ("the share of readings to hide, in runs or in clouds (default: 0.1)", _SHARE),
    "gap_length": ("the times in each hidden run (default: up to 12; on a grid 1)", _COUNT),
    "hold_stations": ("the share of stations to hide (default: 0.1)", _SHARE),
    "hold_images": ("on a grid, the share of images to hide whole (default: 0.1)", _SHARE),
    "hold_steps": ("how many times to forecast (default: up to 12)", _COUNT),
    "origins": ("how many forecasts to make, each from another time (default: up to 60)", _COUNT),
}
TILES: Flags = {
    "workers": ("work in tiles, on so many Dask workers on this machine", _COUNT),
    "scheduler": ("work in tiles, on the workers of this Dask scheduler", {"metavar": "ADDRESS"}),
    "memory": (
        "the memory of each worker, which sets the size of a tile (default: 2GB)",
        {"metavar": "SIZE"},
    ),
    "tile": (
        "the most places in a tile, without the overlap, or none for no tiles (default: auto, "
        "tiles for a job that does not fit or would take hours)",
        {"type": tile, "metavar": "N"},
    ),
}
PRINTING: Flags = {
    "quiet": ("print only warnings and errors, and any result that goes into no file", _SWITCH),
    "verbose": ("also print the hyperparameters, and how precisely the gaps were solved", _SWITCH),
}

_MODEL: Flags = {"model": ("use this model from 'stgp fit' instead of learning one", _FILE)}
_ESTIMATES: Flags = {
    "out": (
        "the file for the estimates: .csv, .csv.gz, .tsv, .parquet, .nc, .zarr or .tif; a .tif "
        "with {date} in its name gives a file for each time",
        _FILE,
    ),
    "plot": ("also draw the result, into a .png, .pdf, .svg or .jpg file", _FILE),
    "grid": (
        "estimate on a regular map with this step, in degrees or planar units",
        {"type": float, "metavar": "STEP"},
    ),
    "at": ("estimate at the places in this table of ids and coordinates", _FILE),
    "quantiles": (
        "also write these quantiles, such as 0.05 0.95, as the fields q0.05 and q0.95",
        {"nargs": "+", "action": "extend", "type": float, "metavar": "P"},
    ),
    **_MODEL,
}
OWN: dict[str, Flags] = {  # for each command, the flags that belong to no group
    "sample": {
        "out": ("the folder for the files (default: the current one)", {"metavar": "FOLDER"})
    },
    "describe": {},
    "fill": _ESTIMATES,
    "forecast": {"steps": ("how many times to forecast", _COUNT), **_ESTIMATES},
    "check": {
        "out": ("a .csv or .parquet file for the whole list", _FILE),
        "threshold": (
            "list readings more than Z standard deviations from what is expected (default: 4)",
            {"type": float, "metavar": "Z"},
        ),
        **_MODEL,
    },
    "fit": {"out": ("the file for the model", _FILE)},
    "evaluate": {"out": ("a folder for the scores and plots", {"metavar": "FOLDER"})},
}
CONFIG: Flags = {"config": ("a YAML file that sets any of the other options", _FILE)}
_JOBS = ("fill", "forecast", "check", "fit", "evaluate")
GROUPS: dict[str, tuple[Flags, tuple[str, ...]]] = {  # by title, with the commands that take them
    "config file": (CONFIG, ("describe", *_JOBS)),
    "how much to print": (PRINTING, _JOBS),
    "the model": (LEARNING, _JOBS),
    "what to hold out": (HOLDOUT, ("evaluate",)),
    "working in tiles": (TILES, ("fill", "forecast")),
    "several quantities": (SEVERAL, ("describe", *_JOBS)),
    "reading the input": (READING, ("describe", *_JOBS)),
}
REQUIRED = {"fill": ["out"], "forecast": ["steps", "out"], "fit": ["out"]}


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"
