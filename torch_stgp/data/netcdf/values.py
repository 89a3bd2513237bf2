"""A variable's readings, without what CF marks as none: invalid, or never written."""

import warnings

import netCDF4
import numpy
import xarray
from xarray import Dataset, Variable

from torch_stgp.data.assembly.codes import without_codes
from torch_stgp.data.netcdf.variables import attribute
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.physical import possible_for
from torch_stgp.data.tables.cells import MISSING
from torch_stgp.support.arrays import with_quiet_nans

_NUMERIC = set(
    "_FillValue missing_value scale_factor add_offset valid_min valid_max valid_range".split()
)
_DIVISORS = (100, 1000, 10_000)
_UNREADABLE = "unreadable"  # in an encoding: why the variable cannot be unpacked
IN_PART = "in part"  # in an encoding: the variable has other cells than these


def unpacked(data: Dataset) -> Dataset:
    """With fill values, scales and offsets applied, also where those were written as text."""
    data = data.copy()
    for name, variable in data.variables.items():
        for label in _NUMERIC & set(variable.attrs) if variable.dtype.kind in "iuf" else ():
            if isinstance(text := variable.attrs.pop(label), str):
                words = [] if text.strip().lower() in MISSING else text.replace(",", " ").split()
                try:
                    text = numpy.squeeze([float(word.rstrip("fFsb")) for word in words])[()]
                except ValueError:  # which matters only if this variable is read
                    variable.encoding[_UNREADABLE] = (
                        f"The {label} of {name} is no number: {text!r}."
                    )
                    continue
            if numpy.size(text) and label not in variable.encoding:
                variable.attrs[label] = text
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)  # of two codes for "missing"
        decoded = xarray.decode_cf(data, decode_times=False, decode_timedelta=False)
    for name, variable in data.variables.items():  # a stored type marks values as untouched
        if "dtype" not in variable.encoding and "scale_factor" not in variable.attrs:
            decoded.variables[name].encoding.pop("dtype", None)
    return decoded


def _floats(variable: Variable) -> numpy.ndarray:
    if _UNREADABLE in variable.encoding:
        raise ValueError(variable.encoding[_UNREADABLE])
    with numpy.errstate(invalid="ignore"):  # of a signalling NaN, while it is unpacked
        return with_quiet_nans(variable.values).astype(float)


def as_floats(variable: Variable, name: str = "", notes: list[str] | None = None) -> numpy.ndarray:
    """NaN beyond its valid range, and at the default fill value of its type in the file."""
    values, encoding, attrs = _floats(variable), variable.encoding, variable.attrs
    kind = numpy.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    packed = kind.kind in "iu" and (scale, offset) != (1, 0)
    stored = ((values - offset) / scale).round() if packed else values
    if kind.kind == "f":
        values[values == numpy.float32(netCDF4.default_fillvals["f4"])] = numpy.nan
    elif "dtype" in encoding and "_FillValue" not in encoding and kind.itemsize > 1:
        values[stored == netCDF4.default_fillvals[kind.str[1:]]] = numpy.nan

    span = list(numpy.ravel(attrs.get("valid_range", [])))
    ends = span if len(span) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    invalid = numpy.zeros(values.shape, bool)
    for given, beyond in zip(ends, (numpy.less, numpy.greater), strict=True):
        if (end := numpy.asarray(given)).dtype.kind not in "iuf":
            continue
        if end.dtype.kind == "f":  # in the units of the values, unless those are stored as floats
            scaled = kind.kind == "f" and (scale, offset) != (1, 0)
            own = (values - offset) / scale if scaled else values
            slack = abs(scale) / 2 if packed else 0
            invalid |= beyond(own, end) & ~numpy.isclose(own, end, 1e-7, slack)
        else:
            unsigned = str(encoding.get("_Unsigned")).lower() == "true" and end < 0
            invalid |= beyond(stored, int(end) + unsigned * 256**kind.itemsize)
    count, notes = (
        int((invalid := invalid & ~numpy.isnan(values)).sum()),
        [] if notes is None else notes,
    )
    # Arithmetic in xarray keeps the attributes, but forgets how the values were stored.
    if count and "dtype" not in encoding and 2 * count > (~numpy.isnan(values)).sum():
        notes.append(f"Most of {name} lies outside its valid range, which is taken to be outdated.")
    elif count:
        notes.append(f"{count:,} values outside the valid range of {name} are taken as missing.")
        values[invalid] = numpy.nan
    if "flag_values" in attrs:
        codes = numpy.ravel(attrs["flag_values"])
        if (
            codes.dtype.kind in "iuf"
            and (coded := numpy.isin(stored, codes) & ~invalid).any()
            and (IN_PART in encoding or not (coded | numpy.isnan(values)).all())
        ):
            notes.append(f"{coded.sum():,} values of {name} are flags, and are taken as missing.")
            values[coded] = numpy.nan
    return values


def readings_of(
    variable: Variable, name: str, options: ReadOptions, notes: list[str]
) -> numpy.ndarray:
    return without_codes(
        _scaled_as_meant(as_floats(variable, name, notes), variable, name, notes), options
    )


def _scaled_as_meant(
    values: numpy.ndarray, variable: Variable, name: str, notes: list[str]
) -> numpy.ndarray:
    """CF multiplies by `scale_factor`, but some products of MODIS mean it to divide."""
    if (scale := variable.encoding.get("scale_factor", 1)) not in _DIVISORS:
        return values
    names = " ".join([name, *(attribute(variable, a) for a in ("long_name", "standard_name"))])
    offset, units = variable.encoding.get("add_offset", 0), attribute(variable, "units")
    if is_divisor(scale, offset, names, units):
        notes.append(f"The scale_factor of {name}, {scale:g}, is taken as a divisor, as in MODIS.")
        return values / float(scale) ** 2
    if scale >= 1000:
        notes.append(
            f"{name} is multiplied by its scale_factor, {scale:g}, as CF says. Some products mean "
            "it to divide, so check the range of the values."
        )
    return values


def is_divisor(scale: float, offset: float, names: str, units: str) -> bool:
    """Whether `scale` is large, and is of a quantity that is about 1 at most."""
    possible = possible_for(f"{names} {units}", units)
    return bool(scale in _DIVISORS and not offset and possible and possible.high < 2)
