"""The times that the names of files, or of a file's bands, give."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

_YEAR = r"(?P<year>(?:1[6-9]|2[0-2])\d\d)"
_CLOCK = r"(?:[T_.-]?(?P<hour>\d\d)(?:[:h]?(?P<minute>\d\d)(?::?(?P<second>\d\d))?)?)?"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_FORMS = [  # from the most telling down: a later one counts only if no name has an earlier
    [
        rf"{_YEAR}(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)(?:(?P=year)\d{{4}}|{_CLOCK})",
        rf"{_YEAR}(?:[-_.]?(?:doy|d)?)(?P<doy>\d{{3}})(?:(?P=year)\d{{3}}|\.(?P<hour>\d\d)(?P<minute>\d\d))?",
    ],
    [rf"{_YEAR}[-_.m]?(?P<month>\d\d)", rf"{_YEAR}[-_. ]?(?P<month>{'|'.join(_MONTHS)})[a-z]*"],
    [rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*[-_. ]?{_YEAR}"],
    [r"(?P<year>(?:19|20)\d\d)"],
]
_DIRECTIVES = {"%Y": r"\d{4}", "%j": r"\d{3}", "%s": r"\d{9,10}", "%b": "[a-z]{3}", "%B": "[a-z]+"}


class Dated(NamedTuple):
    time: datetime
    rest: str  # of the name


def _time_of(parts: dict[str, str | None]) -> datetime | None:
    month = (parts.get("month") or "1").lower()
    with suppress(ValueError):
        year, number = (
            int(parts["year"] or 0),
            _MONTHS.index(month) + 1 if month in _MONTHS else int(month),
        )
        time = datetime(year, number, int(parts.get("day") or 1))
        time += timedelta(int(parts.get("doy") or 1) - 1)
        with suppress(ValueError):  # digits after a date need not be a time of day
            time = time.replace(**{n: int(parts.get(n) or 0) for n in ("hour", "minute", "second")})  # type: ignore[arg-type]
        return time if time.year == year else None
    return None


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
