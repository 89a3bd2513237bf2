"""Numbers that stand for "missing": those that the user names, and those that the data betray.

A number is judged against the bulk of the data, which leaves out all suspects and a few strays at
each end, so that no code and no single wild value can hide another.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy
import pandas

from torch_stgp.data.options import ReadOptions
from torch_stgp.data.physical import possible_for
from torch_stgp.data.readings import Quantity
from torch_stgp.support.figures import counted

_NINES = [10.0**digits - rest for digits in range(2, 9) for rest in (1, 0.1, 0.01)]
_USUAL = [*_NINES, *(-n for n in _NINES), -998, -9998, -8888, -7777, -6999]
_USUAL += [-32767, -32768, 32767, 65535]
_HUGE = 1e20
_NEIGHBOURS = 10  # distinct values on each side, with whose counts a suspect's is compared
_LISTED = 10  # numbers that a message names
_EXPLAINED = r"(?<![\w.])(-?\d+(?:\.\d+)?) ?(?:=|for\b|if\b|means\b)"  # as in "990 = variable"

Array = numpy.ndarray
Span = tuple[float, float]


def numbers_in(spellings: Iterable[Any]) -> Array:
    text = pandas.Series([str(each).replace(",", ".") for each in spellings], dtype=object)
    return pandas.to_numeric(text, errors="coerce").dropna().to_numpy(float)


def _equal_any(values: Array, codes: Any) -> Array:
    """Codes match as written, or as float32 would store them."""
    with numpy.errstate(over="ignore"):
        return numpy.isin(values, [*codes, *numpy.asarray(codes, numpy.float32).astype(float)])


def _spelled(code: float) -> str:
    """As briefly as still matches it."""
    briefs = (f"{code:.{digits}g}" for digits in range(6, 18))
    return next(each for each in briefs if _equal_any(numpy.array(code), [float(each)]))


def without_codes(values: Array, options: ReadOptions) -> Array:
    if not len(codes := numbers_in(options.missing)):
        return values
    return numpy.where(_equal_any(values, codes), numpy.nan, values)


def _tallied(values: Array) -> tuple[Array, Array]:
    """The distinct values and their counts. Far from all suspects, a run of them is one."""
    ordered = numpy.sort(values, None)
    ordered = ordered[: ordered.searchsorted(numpy.nan)]
    starts = numpy.append(0, numpy.flatnonzero(ordered[1:] != ordered[:-1]) + 1)
    codes = numpy.array([*_USUAL, -_HUGE, _HUGE])
    marks = starts.searchsorted(ordered.searchsorted([codes, codes.astype(numpy.float32)]))
    kept, reach = numpy.zeros(len(starts), bool), len(ordered) // 1000 + 2 * len(codes)
    kept[: marks[0, -2] + reach] = kept[max(0, marks[0, -1] - reach) :] = True
    for mark in marks.ravel():
        kept[max(0, mark - _NEIGHBOURS) : mark + _NEIGHBOURS + 2] = True
    return ordered[starts[kept]], numpy.diff(starts[kept], append=len(ordered))


def check(values: Array, quantity: Quantity, options: ReadOptions, notes: list[str]) -> None:
    """Refuse likely codes and impossible values, and note those that are only odd."""
    (distinct, counts), name = _tallied(values), quantity.name
    if len(infinite := distinct[numpy.isinf(distinct)]):
        raise ValueError(f"{name} holds an infinite value. Mark it with `missing='{infinite[0]}'`.")
    real = _equal_any(distinct, [*numbers_in(options.keep), *quantity.origin.genuine])
    if options.reads_covariate:  # it may well be 0 but for a few equal entries, as a holiday is
        real |= ~_equal_any(distinct, _USUAL) & (abs(distinct) < _HUGE)
    bulk = _refuse_likely_codes(distinct, counts, real, name, notes)
    _refuse_explained(distinct, counts, real, quantity)
    _refuse_impossible(distinct, counts, real, quantity, bulk, notes)
    lone = _lone(distinct, counts, bulk) & ~real
    if (zero := lone & (distinct == 0)).any() and len(distinct) > _LISTED:
        _refuse(distinct[zero], counts[zero], name, _far_from(bulk))
    if lone.any():
        notes.append(
            f"{name} holds {_listing(distinct[lone])}, {_far_from(bulk)}. If that is no reading, "
            f"pass `missing={_option(distinct[lone])}`."
        )


def _refuse_likely_codes(
    distinct: Array, counts: Array, real: Array, name: str, notes: list[str]
) -> Span:
    """Returns the bulk."""
    usual = (_equal_any(distinct, _USUAL) | (abs(distinct) >= _HUGE)) & ~real
    # Any number at an end may be a code if it repeats.
    repeated = (counts >= 3) & ~usual & ~real
    repeated[3:-3] = False
    few = len(distinct) - usual.sum() - repeated.sum() < 10
    repeated &= (distinct != 0 if few else True) & ((~usual & ~repeated).sum() >= 4)
    if usual.all():
        _refuse(distinct, counts, name, "and nothing else")
    others, ordinary = distinct[~usual], ~usual & ~repeated
    whole, core = _bulk(others, counts[~usual]), _bulk(distinct[ordinary], counts[ordinary])
    found = [
        k
        for k in numpy.flatnonzero(repeated).tolist()
        if _beyond(distinct[k], core) > (20 if few else 5)
    ]
    if found:
        ordinary = ~usual
        ordinary[found] = False
        others = distinct[ordinary]
        whole = _bulk(others, counts[ordinary])
    for k in numpy.flatnonzero(usual).tolist():
        code, nearby = distinct[k], slice(max(0, k - _NEIGHBOURS), k + _NEIGHBOURS + 1)
        heap = counts[k] / counts[nearby][~usual[nearby]].max(initial=1)
        if (
            _beyond(code, (others[0], others[-1])) > 1
            or _beyond(code, whole) > (0.25 if heap >= 3 else 3)
            or (code < 0 and whole[0] > code / 10)
        ):
            found.append(k)
        elif heap >= 20 and abs(code) > 100:
            notes.append(
                f"{name} holds {_spelled(code)} {counts[k]:,} times, far more often than the "
                f"values around it. If it is a code, pass `missing={_spelled(code)}`."
            )
    if found := sorted(found):
        _refuse(distinct[found], counts[found], name, _far_from(whole))
    return whole


def _refuse_explained(distinct: Array, counts: Array, real: Array, quantity: Quantity) -> None:
    """Numbers to which the file's own legend gives a meaning, and which stand apart."""
    legend = quantity.origin.legend
    named = _equal_any(distinct, numbers_in(re.findall(_EXPLAINED, legend))) & ~real
    if not named.any() or named.all():
        return
    low, high = distinct[~named][[0, -1]]
    if (coded := named & (((distinct < 0) & (low >= 0)) | (distinct > 2 * high + 1))).any():
        why = f"of which the file says {legend[:200]!r}"
        _refuse(distinct[coded], counts[coded], quantity.name, why)


def _refuse_impossible(
    distinct: Array, counts: Array, real: Array, quantity: Quantity, bulk: Span, notes: list[str]
) -> None:
    """A few such numbers are codes. Many are noise, or show that the quantity is another."""
    labels = (quantity.origin.attributes.get(each, "") for each in ("standard_name", "long_name"))
    if not (possible := possible_for(" ".join([quantity.name, *labels]), quantity.units)):
        return
    # Packing leaves a little below zero. A code is a whole number, or lies further out.
    slack = numpy.where(distinct == distinct.round(), 0, 0.01 * (bulk[1] - bulk[0]))
    beyond = (distinct < possible.low - slack) | (distinct > possible.high + slack)
    if possible.low > 0 and bulk[0] < 50:  # a spread or a difference, in the same units
        return
    if not (impossible := beyond & ~real).any() or beyond.sum() >= (~beyond).sum():
        return
    why = f"which {possible.what} cannot be"
    if impossible.sum() <= 3 and (distinct == distinct.round())[impossible].all():
        _refuse(distinct[impossible], counts[impossible], quantity.name, why)
    worst = distinct[impossible][abs(distinct[impossible] - sum(bulk) / 2).argmax()]
    notes.append(
        f"{quantity.name} holds values such as {_spelled(worst)}, {why}. They count as readings, "
        "unless you name them with `missing`."
    )


def _lone(distinct: Array, counts: Array, bulk: Span) -> Array:
    """Those beyond a gap that is three times as wide as all values on its near side."""
    low, high = bulk
    if low == high:
        return numpy.zeros(len(distinct), bool)
    gaps = numpy.diff(distinct)
    jumps_up = (distinct[:-1] >= high) & (gaps > 3 * (distinct[:-1] - low))
    jumps_down = (distinct[1:] <= low) & (gaps > 3 * (high - distinct[1:]))
    lone = distinct > distinct[:-1][jumps_up].min(initial=numpy.inf)
    lone |= distinct < distinct[1:][jumps_down].max(initial=-numpy.inf)
    for end in (0, -1):
        lone[end] |= _beyond(distinct[end], bulk) > 20
    # Where values rest on zero, as those of rain do, a single one below it is no reading.
    if len(distinct) > 2 and distinct[1] == 0 and counts[1] > counts.sum() / 4:
        lone[0] |= distinct[0] <= -1
    return lone


def _bulk(distinct: Array, counts: Array) -> Span:
    """The range without a thousandth at each end: at least three values, but a quarter at most."""
    ranks = counts.cumsum()
    strays = min(max(3, ranks[-1] // 1000), ranks[-1] // 4)
    low, high = distinct[ranks.searchsorted([strays + 1, ranks[-1] - strays])]
    return low, high


def _beyond(number: float, span: Span) -> float:
    """How far it lies outside, in lengths of the span."""
    low, high = map(float, span)
    return max(low - float(number), float(number) - high, 0.0) / max(high - low, 1e-200)


def _far_from(bulk: Span) -> str:
    return f"far from most values ({bulk[0]:g} to {bulk[1]:g})"


def _listing(numbers: Array) -> str:
    return " and ".join(map(_spelled, numbers[:_LISTED].tolist()))


def _option(numbers: Array) -> str:
    listed = ", ".join(map(_spelled, numbers[:_LISTED].tolist()))
    return listed if len(numbers) == 1 else f"[{listed}]"


def _refuse(codes: Array, counts: Array, name: str, why: str) -> None:
    raise ValueError(
        f"{name} holds {_listing(codes)} ({counted(counts.sum(), 'time')}), {why}. That is likely "
        f"a code for 'missing'. Pass `missing={_option(codes)}` if it is, or "
        f"`keep={_option(codes)}` if it is real."
    )
