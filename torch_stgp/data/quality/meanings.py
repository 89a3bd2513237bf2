"""Whether the meaning of a flag, such as "no_data_inconsistency_detected", is good or bad.

It is read as whole words, with its negations. What these lists do not settle is unclear.
"""

import re
from collections.abc import Sequence
from enum import Enum

from torch_stgp.data.names import words_of


class Verdict(Enum):
    GOOD = "good"
    BAD = "bad"
    UNCLEAR = "unclear"
    FAULTLESS = "faultless"  # it says that nothing is wrong, which is good


_GOOD = "good|best|excellent|ok|okay|valid|usable|useable|accept(ed|able)|pass(ed)?|reliable|clear"
_BAD = (
    "bad|fail(s|ed|ure|ures)?|suspect|suspicious|erroneous|invalid|reject(ed)?|questionable|dubious"
    "|doubtful|worst|poor|unuse?able|unreliable|unacceptable|corrupt(ed)?|faulty|outofrange"
)
# Alone these are bad. Beside other words they may be of something else, as in "missing_wind".
_FAULTS = "missing|nodata|errors?|faults?|problems?|issues?|inconsisten(t|cy|cies)"
_NEEDED = "data|values?|retrievals?|observations?|measurements?|use"  # "no_data", "do_not_use"
_MENDED = "corrected|filled|interpolated|replaced|removed|repaired|estimated|adjusted"
_NEGATIONS = "no|not|non|never|without|none|free|false"
_FILLERS = (
    f"{_NEEDED}|pixels?|quality|known|any|a|an|of|to|be|is|are|was|do|and|or|detected|found|present"
    "|available|flag|flagged|considered|deemed|significant|very|probably"
)


def _is(pattern: str, word: str) -> bool:
    return bool(re.fullmatch(pattern, word))


def verdict_of(meaning: str) -> Verdict:
    text = " ".join(words_of(meaning)).replace("out of range", "outofrange")
    words = re.sub(r"\bhigh(est)? quality\b", "good", text).split()
    telling = [word for word in words if not _is(_FILLERS, word)]
    negations = [k for k, word in enumerate(telling) if _is(_NEGATIONS, word)]
    if any(_is(_MENDED, word) for word in words) or len(negations) > 1:
        return Verdict.UNCLEAR
    if negations:
        return _negated(words, telling, negations[0])
    good, bad = (any(_is(kind, word) for word in telling) for kind in (_GOOD, _BAD))
    faults = [_is(_FAULTS, word) for word in telling]
    if bad or any(faults):
        return Verdict.BAD if not good and (bad or all(faults)) else Verdict.UNCLEAR
    return Verdict.GOOD if good else Verdict.UNCLEAR


def _negated(words: list[str], telling: list[str], negation: int) -> Verdict:
    """A negation turns the next word that tells anything, or the one before if it comes last."""
    others = telling[:negation] + telling[negation + 1 :]
    following = " ".join(words[words.index(telling[negation]) + 1 :])
    lacking = re.match(rf"({_NEEDED})\b", following) and negation == len(others)
    if lacking and all(_is(f"{_BAD}|missing", word) for word in others):
        return Verdict.BAD  # "no_data", "bad_do_not_use"
    if not others:
        return Verdict.UNCLEAR
    turned = others.pop(min(negation, len(others) - 1))
    if _is(f"{_BAD}|{_FAULTS}", turned) and not any(_is(f"{_BAD}|{_FAULTS}", w) for w in others):
        # "no_error_in_winds" clears one thing, and "no_error" everything.
        return Verdict.FAULTLESS if _is(_FAULTS, turned) and not others else Verdict.GOOD
    if _is(_GOOD, turned) and not any(_is(_GOOD, word) for word in others):
        return Verdict.UNCLEAR if turned == "clear" else Verdict.BAD
    return Verdict.UNCLEAR


def verdicts_of(meanings: Sequence[str], of_zero: str) -> list[Verdict]:
    """Of one flag's meanings. If that `of_zero` says only that nothing is wrong, the rest is.

    That does not hold for those that say how a value was mended.
    """
    verdicts = [verdict_of(meaning) for meaning in meanings]
    if verdict_of(of_zero) is not Verdict.FAULTLESS:
        return verdicts
    mended = [any(_is(_MENDED, word) for word in words_of(each)) for each in meanings]
    return [
        Verdict.BAD if verdict is Verdict.UNCLEAR and not is_mended else verdict
        for verdict, is_mended in zip(verdicts, mended, strict=True)
    ]
