"""Open a NetCDF file or a Zarr store, lazily, with its values and times as they are stored."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray


@contextmanager
def opened(path: Path) -> Iterator[xarray.Dataset]:
    """The variables of its groups are those of one data set, as far as their sizes agree."""
    options: Any = {"engine": "netcdf4", "decode_times": False, "decode_timedelta": False}
    options["mask_and_scale"] = False
    if path.is_dir():
        if not find_spec("zarr"):
            raise ValueError(f"{path} is a Zarr store, which needs its package: pip install zarr")
        options |= {"engine": "zarr", "chunks": None, "consolidated": False}
    with ExitStack() as stack:
        try:
            try:
                groups = xarray.open_groups(path, **options)
            except (ValueError, TypeError, LookupError) as error:
                raise ValueError(f"{path} has attributes that cannot be applied: {error}") from None
            for group in groups.values():
                stack.callback(group.close)
            yield _flattened(groups)
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged, or no NetCDF file: {error}") from None


def _flattened(groups: dict[str, xarray.Dataset]) -> xarray.Dataset:
    """A name that is taken gets its group's path before it, and so does a dimension."""
    (_, data), *inner = groups.items()
    for path, group in inner:
        taken = set(group.variables) & set(data.variables)
        taken |= {dim for dim, size in group.sizes.items() if data.sizes.get(dim, size) != size}
        group = group.rename({name: f"{path.strip('/')}/{name}" for name in taken})
        data = data.assign(group.variables)
    return data
