"""A variable's readings, without what CF marks as none: invalid, never written, or flagged."""

import re
import warnings
from typing import Any

import netCDF4
import numpy
import xarray
from xarray import Dataset, Variable

from torch_stgp.data.assembly.codes import without_codes
from torch_stgp.data.netcdf.variables import is_flag, named_in
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.values import without_failed
from torch_stgp.support.arrays import with_quiet_nans

_BAD = re.compile(
    r"(?<!no_)(?<!not_)(?<![a-z])(bad|fail|suspect|erroneous|invalid|missing|reject|questionable"
    r"|doubtful|worst|poor|unusable|no_data|not_(good|valid|usable)|do_not_use|out_of_range)"
)
_NUMERIC = set(
    "_FillValue missing_value scale_factor add_offset valid_min valid_max valid_range".split()
)
_QUALITY = r"(?i)({}_?)?(qc|qa|quality|status)?_?(flags?|level|code)?"


def unpacked(data: Dataset) -> Dataset:
    """With fill values, scales and offsets applied, also where those were written as text."""
    data = data.copy()
    for name, variable in data.variables.items():
        for label in _NUMERIC & set(variable.attrs) if variable.dtype.kind in "iuf" else ():
            if isinstance(text := variable.attrs.pop(label), str):
                try:
                    numbers = [
                        float(word.rstrip("fFsb")) for word in text.replace(",", " ").split()
                    ]
                except ValueError:
                    raise ValueError(f"The {label} of {name} is no number: {text!r}.") from None
                text = numpy.squeeze(numbers)[()]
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
            and not (coded | numpy.isnan(values)).all()
        ):
            notes.append(f"{coded.sum():,} values of {name} are flags, and are taken as missing.")
            values[coded] = numpy.nan
    return values


def _listed(flags: Variable, name: str) -> numpy.ndarray | None:
    given: Any = flags.attrs.get(name)
    if isinstance(given, str):
        words = re.findall(r"-?\w+", given)
        numeric = flags.dtype.kind in "iuf"
        return numpy.array([float(w.rstrip("bsBS")) if numeric else w for w in words])
    return None if given is None else numpy.ravel(given)


def _failed(flags: Variable) -> Variable | None:
    """Where it means something bad. None if it does not say what it means."""
    meanings = str(flags.attrs.get("flag_meanings", "")).lower().split()
    masks, codes = _listed(flags, "flag_masks"), _listed(flags, "flag_values")
    if {len(each) for each in (masks, codes) if each is not None} != {len(meanings)}:
        return None
    entries, failed = flags.values, numpy.zeros(flags.shape, bool)
    if entries.dtype.kind in "SO" and codes is not None:
        entries, codes = entries.astype(str), codes.astype(str)
    for k in (k for k, meaning in enumerate(meanings) if _BAD.search(meaning)):
        bits = (
            entries if masks is None else numpy.nan_to_num(entries).astype("int64") & int(masks[k])
        )
        failed |= bits != 0 if codes is None else bits == codes[k]
    return Variable(flags.dims, failed)


def readings_of(data: Dataset, name: str, options: ReadOptions, notes: list[str]) -> Variable:
    variable = data.variables[name]
    values = without_codes(as_floats(variable, name, notes), options)
    own = named_in(variable, "ancillary_variables")
    others = {n for each in data.variables.values() for n in named_in(each, "ancillary_variables")}
    for label, flags in data.variables.items():
        usual = label not in others and re.fullmatch(_QUALITY.format(re.escape(name)), str(label))
        fits = label != name and set(flags.dims) <= set(variable.dims) and label not in data.dims
        if not (
            fits
            and (
                (
                    label in own
                    and (
                        is_flag(flags) or re.search("(?i)qc|flag|quality", f"{label} {flags.attrs}")
                    )
                )
                or (usual and flags.ndim)
            )
        ):
            continue
        if (failed := _failed(flags)) is None:
            notes.append(f"The flags in {label} do not say what they mean, so all values count.")
        else:
            values = without_failed(values, failed.set_dims(variable.sizes).values, options, notes)
    return Variable(variable.dims, values)
