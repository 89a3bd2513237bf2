"""The times that the names of files, or of a file's bands, give."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

from torch_stgp.data.names import MONTH_NAMES

_YEAR, _NAMED = r"(?P<year>(?:1[6-9]|2[0-2])\d\d)", f"(?P<month>{'|'.join(MONTH_NAMES)})[a-z]*"
_DAY = rf"{_YEAR}(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
_DAY_OF_YEAR = rf"{_YEAR}[-_.]?(?:doy|d)?(?P<doy>\d{{3}})"
_CLOCK = r"(?P<hour>\d\d)[:h]?(?P<minute>\d\d)(?::?(?P<second>\d\d))?(?![-_.]\d\d[-_.]\d\d)"
_FORMS = [  # from the most telling down: a list counts only if those before it miss some name
    [
        rf"{_DAY}(?P<until>\d{{4}})\d{{4}}",  # a span, with nothing between its ends
        rf"{_DAY_OF_YEAR}(?P<until>\d{{4}})\d{{3}}",
        rf"{_DAY}(?:[T_. ]|-S?)?{_CLOCK}",
        rf"{_DAY}(?:[T_]?(?P<hour>\d\d))?",
        rf"{_DAY_OF_YEAR}\.{_CLOCK}",
        _DAY_OF_YEAR,
    ],
    [rf"{_YEAR}[-_.m]?(?P<month>\d\d)", rf"{_YEAR}[-_. ]?{_NAMED}"],
    [rf"(?<![a-z]){_NAMED}[-_. ]?{_YEAR}"],
    [r"(?P<year>(?:19|20)\d\d)"],
]
_DIRECTIVES = {"%Y": r"\d{4}", "%j": r"\d{3}", "%s": r"\d{9,10}", "%b": "[a-z]{3}", "%B": "[a-z]+"}


class Dated(NamedTuple):
    time: datetime
    rest: str  # of the name


def _time_of(parts: dict[str, str | None]) -> datetime | None:
    """None if the `parts` that a form has matched make no date."""
    given = {name: text.lower() for name, text in parts.items() if text and name != "mark"}
    numbers = {
        n: MONTH_NAMES.index(t) + 1 if t in MONTH_NAMES else int(t) for n, t in given.items()
    }
    year, clock = numbers["year"], [numbers.get(n, 0) for n in ("hour", "minute", "second")]
    try:
        time = datetime(year, numbers.get("month", 1), numbers.get("day", 1))
    except ValueError:
        return None
    time += timedelta(numbers.get("doy", 1) - 1)
    with suppress(ValueError):  # digits after a date need not be a time of day
        time = time.replace(hour=clock[0], minute=clock[1], second=clock[2])
    return time if time.year == year and numbers.get("until", year) - year in (0, 1) else None


def _all_in(name: str, forms: list[str]) -> list[Dated]:
    """In the order in which they stand."""
    found: dict[int, Dated] = {}
    for form in forms:
        for match in re.finditer(rf"(?i)(?<!\d){form}(?!\d)", name):
            if time := _time_of(match.groupdict()):
                found.setdefault(match.start(), Dated(time, name.replace(match[0], "", 1)))
    return [found[start] for start in sorted(found)]


def _as_formatted(name: str, form: str) -> list[Dated]:
    """`form` is for `strptime`, and may match any part of the name."""
    pattern = re.sub("%.", lambda m: _DIRECTIVES.get(m[0], r"\d\d"), re.escape(form))
    found = []
    for match in re.finditer(rf"(?i)(?<!\d){pattern}(?!\d)", name):
        with suppress(ValueError):
            unix = form == "%s" and datetime(1970, 1, 1) + timedelta(seconds=int(match[0]))
            time = unix or datetime.strptime(match[0], form)
            found.append(Dated(time, name.replace(match[0], "", 1)))
    return found


def _best(each: list[list[Dated]]) -> list[Dated]:
    """One date of each name: of those that tell the most names apart, the earliest.

    So a span counts by its start, and neither a fixed baseline nor the day of processing counts.
    """
    choices = [list(dates) for dates in zip(*each, strict=False)]
    return min(choices, key=lambda dates: (-len({d.time for d in dates}), min(dates)), default=[])


def dates_in(names: Sequence[str], form: str | None = None) -> list[Dated] | None:
    """One for each name, or None if any has none. A year alone counts only if the years differ."""
    if form:
        return _best([_as_formatted(name, form) for name in names]) or None
    for forms in _FORMS:
        if dates := _best([_all_in(name, forms) for name in names]):
            return dates if forms is not _FORMS[-1] or len({d.time for d in dates}) > 1 else None
    alone = [dates_in([name]) for name in names] if len(names) > 1 else []  # each in its own form
    return [each[0] for each in alone if each] if alone and all(alone) else None
