"""The ids of places. They are checked once, and those of a grid are spelled only when asked for."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy
import pandas


class Ids:
    """So many distinct ids, which `spell` returns as text.

    Text for a million cells takes longer to make and to check than their values take to read.
    """

    def __init__(self, count: int, spell: Callable[[], numpy.ndarray]) -> None:
        self._count, self._spell = count, spell

    @classmethod
    def checked(cls, given: "Ids | Iterable[Any]") -> "Ids":
        if isinstance(given, Ids):
            return given
        text = numpy.array(list(map(str, given)), dtype=object)
        if len(set(text)) < len(text):
            raise ValueError(f"Station {text[pandas.Index(text).duplicated()][0]} is listed twice.")
        return cls(len(text), partial(numpy.asarray, text))

    @classmethod
    def of_positions(cls, coordinates: numpy.ndarray, geographic: bool) -> "Ids":
        return cls(len(coordinates), partial(ids_from, coordinates.copy(), geographic))

    @cached_property
    def text(self) -> numpy.ndarray:
        return self._spell()

    def __len__(self) -> int:
        return self._count

    def at(self, kept: Any) -> "Ids":
        """Some of them, by a slice, a mask or positions."""
        positions = numpy.arange(self._count)[kept]
        some = Ids(len(positions), partial(self._text_at, positions))
        repeats = numpy.bincount(positions).max(initial=0) > 1
        return Ids.checked(some.text) if repeats else some

    def _text_at(self, positions: numpy.ndarray) -> numpy.ndarray:
        return self.text[positions]


class IdsField:
    """The field `stations` of places: it is set to any ids, holds `Ids`, and reads as text."""

    def __set__(self, places: Any, given: Any) -> None:
        vars(places)["stations"] = Ids.checked(given)

    def __get__(self, places: Any, owner: type | None = None) -> numpy.ndarray:
        if places is None:
            raise AttributeError("stations")  # which tells `dataclass` that there is no default
        return held_by(places).text


def held_by(places: Any) -> Ids:
    """Their ids, without spelling them."""
    return Ids.checked(vars(places)["stations"])


def ids_from(coordinates: numpy.ndarray, geographic: bool) -> numpy.ndarray:
    """Names such as 105.25W_39.5N, with as few digits as keep them distinct."""

    def names(axis: int, digits: int) -> numpy.ndarray:
        numbers, index = numpy.unique(coordinates[:, axis], return_inverse=True)
        spelled = [
            f"{abs(n):.{digits}g}{('EW', 'NS')[axis][n < 0]}"
            if geographic
            else f"{'xyz'[axis]}{n:.{digits}g}"
            for n in numbers.tolist()
        ]
        return numpy.array(["_" * bool(axis) + each for each in spelled], dtype=object)[index]

    for digits in (6, 9, 17):
        ids = reduce(add, (names(axis, digits) for axis in range(coordinates.shape[1])))
        if len(set(ids)) == len(ids):
            return ids
    return numpy.array([f"{each}_{k}" for k, each in enumerate(ids)], dtype=object)
