"""Numbers that stand for "missing": those that the user names, and those that the data betray.

A number is judged against the bulk of the data, which leaves out all suspects and a few strays at
each end, so that no code and no single wild value can hide another.
"""

from collections.abc import Iterable
from typing import Any

import numpy
import pandas

from torch_stgp.data.options import ReadOptions
from torch_stgp.data.readings import Quantity

_NINES = [10.0**digits - rest for digits in range(2, 9) for rest in (1, 0.1, 0.01)]
_USUAL = [*_NINES, *(-n for n in _NINES), -998, -9998, -8888, -7777, -6999]
_USUAL += [-32767, -32768, 32767, 65535]
_HUGE = 1e20
_NEIGHBOURS = 10  # distinct values on each side, with whose counts a suspect's is compared

Array = numpy.ndarray


def _numbers_in(spellings: Iterable[Any]) -> Array:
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
    if not len(codes := _numbers_in(options.missing)):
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
    name = quantity.name
    distinct, counts = _tallied(values)
    if len(infinite := distinct[numpy.isinf(distinct)]):
        raise ValueError(f"{name} holds an infinite value. Mark it with `missing='{infinite[0]}'`.")
    real = _equal_any(distinct, _numbers_in(options.keep))
    usual = (_equal_any(distinct, _USUAL) | (abs(distinct) >= _HUGE)) & ~real
    # Any number at an end may be a code if it repeats.
    repeated = (counts >= 3) & ~usual & ~real
    repeated[3:-3] = False
    few = len(distinct) - usual.sum() - repeated.sum() < 10
    repeated &= (distinct != 0 if few else True) & ((~usual & ~repeated).sum() >= 4)
    if usual.all():
        return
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
    if found:
        _refuse(distinct[sorted(found)], counts[found].sum(), name, whole)
    for k in {0, len(distinct) - 1}:
        if not real[k] and _beyond(distinct[k], whole) > 20 and whole[0] < whole[1]:
            notes.append(
                f"{name} holds {_spelled(distinct[k])}, far from most values ({whole[0]:g} to "
                f"{whole[1]:g}). If it is no reading, pass `missing={_spelled(distinct[k])}`."
            )


def _bulk(distinct: Array, counts: Array) -> tuple[float, float]:
    """The range without a thousandth at each end: at least three values, but a quarter at most."""
    ranks = counts.cumsum()
    strays = min(max(3, ranks[-1] // 1000), ranks[-1] // 4)
    low, high = distinct[ranks.searchsorted([strays + 1, ranks[-1] - strays])]
    return low, high


def _beyond(number: float, span: tuple[float, float]) -> float:
    """How far it lies outside, in lengths of the span."""
    low, high = map(float, span)
    return max(low - float(number), float(number) - high, 0.0) / max(high - low, 1e-200)


def _refuse(codes: Array, count: int, name: str, bulk: tuple[float, float]) -> None:
    spelled = [_spelled(code) for code in codes[:10].tolist()]
    given = spelled[0] if len(spelled) == 1 else f"[{', '.join(spelled)}]"
    raise ValueError(
        f"{name} holds {' and '.join(spelled)} ({count:,} times), far from most values "
        f"({bulk[0]:g} to {bulk[1]:g}), which is likely a code for 'missing'. Pass "
        f"`missing={given}` if it is, or `keep={given}` if it is real."
    )
