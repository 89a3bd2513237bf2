"""Small data sets, as they are stored."""

import netCDF4
import numpy

VALUES = 10 + numpy.arange(24.0).reshape(6, 2, 2)
DAYS = {"units": "days since 2020-01-01"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
GRID = {
    "time": ("time", numpy.arange(6.0), DAYS),
    "lat": ("lat", [10.0, 11.0], NORTH),
    "lon": ("lon", [20.0, 21.0], EAST),
    "v": ("time lat lon", VALUES, {}),
}


def store(path, variables, **changes):
    """Each variable is its dimensions, its entries and its attributes. None leaves one out."""
    with netCDF4.Dataset(path, "w") as file:
        for name, variable in (variables | changes).items():
            if variable is None:
                continue
            dims, entries, attrs = (
                variable[0].split(),
                numpy.asarray(variable[1]),
                dict(variable[2]),
            )
            for dim, size in zip(dims, entries.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            kind = str if entries.dtype.kind == "U" else entries.dtype
            made = file.createVariable(name, kind, dims, fill_value=attrs.pop("_FillValue", None))
            made.set_auto_maskandscale(False)
            made.setncatts(attrs)
            made[...] = entries.astype(object) if kind is str else entries
    return path


def characters(texts, encoding="ascii"):
    entries = numpy.array([text.encode(encoding) for text in texts])
    return entries.view("S1").reshape(len(texts), -1)
