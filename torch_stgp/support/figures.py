"""Numbers as people write them."""

from typing import Any, SupportsFloat


def figure(number: SupportsFloat, digits: int = 4) -> str:
    """Rounded to so many significant `digits`: 39,790 where `format` would give 3.979e+04."""
    short = f"{float(number):.{digits}g}"
    return f"{float(short):,.0f}" if 1000 <= abs(float(short)) < 1e12 else short


def some_of(names: Any) -> str:
    """The first few, and how many more there are."""
    return ", ".join(map(str, names[:5])) + f" and {len(names) - 5:,} more" * (len(names) > 5)


def counted(count: int, noun: str) -> str:
    """Such as "1 gap" and "1,200 gaps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
