"""The variables that tell the quality of a quantity, and the values that they rule out."""

import re
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy
from xarray import Dataset, Variable

from torch_stgp.data.netcdf.values import as_floats
from torch_stgp.data.netcdf.variables import attribute, given_variable, is_quality, named_in
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.quality import filters
from torch_stgp.data.quality.meanings import Verdict, verdicts_of

_OWN = (
    r"(?i)({}_?)?(qc|qa|quality|status)?_?(flags?|level|code)?"  # the names of a quantity's flags
)

Array = numpy.ndarray


def screened(
    data: Dataset, name: str, values: Array, options: ReadOptions, notes: list[str]
) -> Array:
    """The `values` of `name`, after the user's conditions and the flags that say "bad"."""
    sizes, qualities = data.variables[name].sizes, _qualities_of(data, name)
    chosen = set()
    for condition in filters.conditions_in(options, list(qualities)):
        chosen.add(label := given_variable(data, condition.name, "quality"))
        if not set((flags := data.variables[label]).dims) <= set(sizes):
            raise ValueError(f"{label}, which `quality` names, does not lie along {name}.")
        met = Variable(flags.dims, _met(condition, flags)).set_dims(sizes).values
        values = filters.meeting(values, met, condition, notes)
    for label, own in qualities.items():
        flags = data.variables[label]
        if own and _meanings(flags):
            values, doubts = _by_meanings(values, label, flags, sizes, options, notes)
        elif _meanings(flags):
            doubts = [
                f"{label} holds flags that may be of another variable, so all values count. To "
                f"filter by it, pass {_example(label, flags)} or the like."
            ]
        else:
            doubts = [filters.unapplied(label, _entries(flags[(slice(100),) * flags.ndim]))]
        notes += [] if label in chosen else doubts
    return values


def _qualities_of(data: Dataset, name: str) -> dict[str, bool]:
    """Those that may be its, and whether each surely is."""
    variable, found = data.variables[name], {}
    own = named_in(variable, "ancillary_variables")
    others = {n for each in data.variables.values() for n in named_in(each, "ancillary_variables")}
    for label, flags in ((str(label), each) for label, each in data.variables.items()):
        if label == name or label in data.dims or not set(flags.dims) <= set(variable.dims):
            continue
        usual = re.fullmatch(_OWN.format(re.escape(name)), label)
        if label in own and is_quality(label, flags):
            found[label] = True
        elif label not in others and flags.ndim and (usual or is_quality(label, flags)):
            found[label] = bool(usual)
    return found


def _listed(flags: Variable, name: str) -> Array | None:
    given: Any = flags.attrs.get(name)
    if isinstance(given, str):
        words = re.findall(r"-?\w+", given)
        if flags.dtype.kind not in "iuf":
            return numpy.array(words)
        return numpy.array(
            [float(w) for w in (w.rstrip("bsBS") for w in words) if w.lstrip("-").isdigit()]
        )
    return None if given is None else numpy.ravel(given)


def _meanings(flags: Variable) -> list[tuple[str, Any, Any]]:
    """Each with its mask of bits and its code, or None for either. Empty if they do not match."""
    meanings = attribute(flags, "flag_meanings").replace(",", " ").split()
    lists = _listed(flags, "flag_masks"), _listed(flags, "flag_values")
    if {len(each) for each in lists if each is not None} != {len(meanings)}:
        return []
    masks, codes = ([None] * len(meanings) if each is None else each for each in lists)
    return list(zip(meanings, masks, codes, strict=True))


def _entries(flags: Variable) -> Array:
    """As stored. A fill value is kept, since many a product has 0 for both "fill" and "best"."""
    if flags.dtype.kind not in "iufb":
        return flags.values.astype(str)
    fill = flags.encoding.get("_FillValue", flags.encoding.get("nodata"))
    return numpy.nan_to_num(flags.values.astype(float), nan=fill if fill == 0 else numpy.nan)


def _met(condition: filters.Condition, flags: Variable) -> Array:
    if flags.dtype.kind not in "iufb":
        return condition.met_by_text(_entries(flags))
    codes = {text.lower(): code for text, mask, code in _meanings(flags) if mask is None}
    scaled = flags.encoding.get("scale_factor", 1) != 1
    return condition.met_by_numbers(as_floats(flags) if scaled else _entries(flags), codes)


def _where_each(flags: Variable) -> Iterator[Array]:
    entries = _entries(flags)
    for _, mask, code in _meanings(flags):
        if entries.dtype.kind == "U":
            yield entries == (code.decode() if isinstance(code, bytes) else str(code))
        elif mask is None:
            yield entries == code
        else:
            bits = numpy.nan_to_num(entries).astype(numpy.int64) & int(mask)
            yield ~numpy.isnan(entries) & (bits != 0 if code is None else bits == code)


def _by_meanings(
    values: Array, label: str, flags: Variable, sizes: Any, options: ReadOptions, notes: list[str]
) -> tuple[Array, list[str]]:
    """The values without the bad ones, and a note for each unclear meaning that some have."""
    meanings, present = _meanings(flags), ~numpy.isnan(values)
    texts = [text for text, _, _ in meanings]
    of_zero = (text for text, mask, code in meanings if (code if mask is None else mask) == 0)
    verdicts = verdicts_of(texts, next(of_zero, ""))
    places = [Variable(flags.dims, at).set_dims(sizes).values for at in _where_each(flags)]
    bad = [k for k, verdict in enumerate(verdicts) if verdict is Verdict.BAD]
    failed = reduce(numpy.logical_or, (places[k] for k in bad), numpy.zeros(values.shape, bool))
    why = f" in {label} ({', '.join(dict.fromkeys(texts[k] for k in bad))})"
    doubts = [
        f"{count:,} values are flagged {texts[k]!r} in {label}, which is neither plainly good nor "
        f"bad, and they count. To leave them out, pass {_example(label, flags, k)}."
        for k, verdict in enumerate(verdicts)
        if verdict is Verdict.UNCLEAR and (count := int((places[k] & present & ~failed).sum()))
    ]
    return filters.without_failed(values, failed, options, notes, why), doubts


def _example(label: str, flags: Variable, meaning: int = 0) -> str:
    """The option that leaves out the values with one of the meanings."""
    _, mask, code = _meanings(flags)[meaning]
    if mask is None:
        return f"`quality='{label}!={code if isinstance(code, str) else format(code, '.15g')}'`"
    mask = int(mask) % 2 ** (8 * numpy.asarray(mask).itemsize)
    low, high = max(0, (mask & -mask).bit_length() - 1), max(0, mask.bit_length() - 1)
    bits = f"{label}[{low}{f'-{high}' * (high > low)}]"
    return f"`quality='{bits}=0'`" if code is None else f"`quality='{bits}!={int(code) >> low}'`"
