"""The option `quality`: keep the values whose quality meets a condition, such as qa_value>=0.75."""

import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy

from torch_stgp.data.names import words_of
from torch_stgp.data.options import ReadOptions

_CONDITION = re.compile(r"(.+?)\s*(?:\[(\d\d?)(?:-(\d\d?))?\])?\s*([<>!=]?=|[<>])\s*(.*)")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_WORDS = r"q[acfn]\d*|[qd]qf|qflag|qual(ity|ifier|itaet|ite)?|kvalitet|flags?|reliability|fmask|scl"
_OF_NATURE = r"\b(air|water|soil|sleep|habitat) quality\b(?! (flag|code|level))"

Array = numpy.ndarray


def looks_like_quality(*names: object) -> bool:
    """By the words of a name or a description."""
    text = re.sub(_OF_NATURE, "", " ".join(word for name in names for word in words_of(name)))
    return bool(re.search(rf"\b({_WORDS}|cloud ?mask)\b", text))


class Condition(NamedTuple):
    """That the variable or column `name`, or some `bits` of it, is in `relation` to `bound`."""

    text: str
    name: str
    bits: tuple[int, int] | None  # the lowest and the highest
    relation: str
    bound: str

    @classmethod
    def parse(cls, given: object, candidates: Sequence[str]) -> Self:
        """A bare number is the least value of the only one of the `candidates`."""
        text = str(given).strip()
        if _number(text) is not None:
            if len(candidates) != 1:
                raise ValueError(
                    f"`quality={text}` needs one variable that looks like quality, but there are "
                    f"{list(candidates) or 'none'}. Name it, as in `quality='NAME>={text}'`."
                )
            text = f"{candidates[0]}>={text}"
        if not (match := _CONDITION.fullmatch(text)):
            raise ValueError(
                "`quality` must be a condition such as qa>=0.75, flag=0,1 or, for bits 0 to 1, "
                f"QC[0-1]=0. Put it in quotes for a shell. Got {text!r}."
            )
        name, first, last, relation, bound = match.groups()
        low, high = sorted((int(first), int(last or first))) if first else (0, 0)
        if high > 52:
            raise ValueError(f"`quality={text!r}` names a bit beyond 52, which is the last.")
        return cls(text, name, (low, high) if first else None, relation.replace("==", "="), bound)

    def met_by_numbers(self, numbers: Array, meanings: Mapping[str, float]) -> Array:
        """A bound may be one of the `meanings` of a flag. An unknown quality meets only "!="."""
        if self.bits:
            known = numpy.isfinite(numbers)
            if (numbers != numbers.round())[known].any():
                raise ValueError(f"{self.name} holds fractions, which have no bits for `quality`.")
            whole, (low, high) = numpy.where(known, numbers, 0).astype(numpy.int64), self.bits
            numbers = numpy.where(known, (whole >> low) % 2 ** (high - low + 1), numpy.nan)
        parts = [self.bound] if self.relation in _ORDERS else self.bound.split(",")
        bounds = [meanings.get(part.strip().lower(), _number(part)) for part in parts]
        equal = numpy.zeros(numbers.shape, bool)
        for bound in bounds:
            if bound is None:
                raise ValueError(
                    f"`quality={self.text!r}` must compare {self.name} with numbers"
                    + f", or with {', '.join(meanings)}" * bool(meanings)
                    + "."
                )
            # 75 hundredths in float32 are 0.75, but a large code must match exactly.
            equal |= abs(numbers - bound) <= min(1e-6 * abs(bound), 0.01)
        if self.relation not in _ORDERS:
            return equal if self.relation == "=" else ~equal
        order: Any = _ORDERS[self.relation]
        return numpy.where(equal, "=" in self.relation, order(numbers, bounds[0]))

    def met_by_text(self, entries: Array) -> Array:
        if self.bits or self.relation in _ORDERS:
            raise ValueError(f"{self.name} holds text, which `quality` compares only by = or !=.")
        wanted = {part.strip() for part in self.bound.split(",")}
        equal = numpy.array([each.strip() in wanted for each in entries.ravel().tolist()], bool)
        return (equal if self.relation == "=" else ~equal).reshape(entries.shape)


def _number(text: str) -> float | None:
    try:
        return float(int(text, 0) if text.strip()[:2] in ("0b", "0x") else text)
    except ValueError:
        return None


def conditions_in(options: ReadOptions, candidates: Sequence[str]) -> list[Condition]:
    return [Condition.parse(each, candidates) for each in options.quality]


def meeting(values: Array, met: Array, condition: Condition, notes: list[str]) -> Array:
    """The `values`, with NaN where the `condition` is not `met`."""
    if count := int((~met & ~numpy.isnan(values)).sum()):
        notes.append(f"{count:,} values do not meet `quality={condition.text!r}`, and are gaps.")
    return numpy.where(met, values, numpy.nan)


def without_failed(
    values: Array, failed: Array, options: ReadOptions, notes: list[str], why: str = ""
) -> Array:
    """Those that their publisher marks as bad are missing."""
    if not (count := int((failed & ~numpy.isnan(values)).sum())) or options.keeps_flagged:
        return values
    notes.append(
        f"{count:,} values that failed a quality check{why} are taken as missing. Pass "
        "`keep='flagged'` to use them."
    )
    return numpy.where(failed, numpy.nan, values)


def unapplied(name: str, entries: Array) -> str:
    """A note on a quality that nothing explains. Text among `entries` has the usual one first."""
    if entries.dtype.kind not in "iufb":
        ways = f"`quality='{name}={entries.flat[0]}'` or the like"
    else:
        whole = not (entries.astype(float) % 1 > 0).any()
        ways = f"`quality='{name}>=N'` for a least value"
        ways += f", or `quality='{name}[0-1]=0'` for bits" * whole
    return (
        f"{name} looks like quality, but does not say what its flags mean, so all values count. "
        f"To filter by it, pass {ways}."
    )
