"""Numbers as people write them."""

from collections.abc import Mapping, Sequence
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


def by_quantity(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once. One that holds for only some of the quantities names them."""
    found = []
    for note in dict.fromkeys(note for each in notes.values() for note in each):
        names = [name for name, each in notes.items() if note in each]
        plain = len(names) == len(notes) or note.startswith((f"For {names[0]}", f"{names[0]} "))
        found.append(note if plain else f"For {', '.join(names)}: {note}")
    return found
