"""The ids of places. They are checked once, and those of a grid are spelled only when asked for."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy
import pandas

Array = numpy.ndarray
Words = tuple[Array, Array]


class Ids(ABC):
    """Distinct ids.

    Text for a million cells takes longer to make and to check than their values take to read.
    """

    @staticmethod
    def checked(given: "Ids | Iterable[Any]") -> "Ids":
        if isinstance(given, Ids):
            return given
        text = numpy.array(list(map(str, given)), dtype=object)
        if len(set(text)) < len(text):
            raise ValueError(f"Station {text[pandas.Index(text).duplicated()][0]} is listed twice.")
        return _Given(text)

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def text_at(self, positions: Array) -> Array: ...

    @cached_property
    def text(self) -> Array:
        return self.text_at(numpy.arange(len(self)))

    def sorting_keys(self) -> Array:
        return self.text.astype(str)

    def at(self, kept: Any) -> "Ids":
        """Some of them, by a slice, a mask or positions."""
        some = _Some(self, positions := numpy.arange(len(self))[kept])
        repeats = numpy.bincount(positions).max(initial=0) > 1
        return Ids.checked(some.text) if repeats else some


class _Given(Ids):
    def __init__(self, text: Array) -> None:
        self.text = text

    def __len__(self) -> int:
        return len(self.text)

    def text_at(self, positions: Array) -> Array:
        return self.text[positions]


class _Some(Ids):
    def __init__(self, ids: Ids, positions: Array) -> None:
        self._ids, self._positions = ids, positions

    def __len__(self) -> int:
        return len(self._positions)

    def text_at(self, positions: Array) -> Array:
        return self._ids.text_at(self._positions[positions])


class IdsOfPositions(Ids):
    """Names such as 105.25W_39.5N, with as few digits as keep them distinct."""

    def __init__(self, coordinates: Array, geographic: bool) -> None:
        self._coordinates, self._geographic = coordinates.copy(), geographic

    def __len__(self) -> int:
        return len(self._coordinates)

    @cached_property
    def _spelling(self) -> tuple[list[Words], Array, bool]:
        """The words of each axis, numbers that sort as the names do, and whether all differ."""
        for digits in (6, 9, 17):
            axes = _words(self._coordinates, self._geographic, digits)
            sizes = [max(1, len(words)) for words, _ in axes]
            ranks = numpy.ravel_multi_index([index for _, index in axes], sizes)
            if distinct := bool(numpy.diff(numpy.sort(ranks)).all()):
                break
        return axes, ranks, distinct

    def text_at(self, positions: Array) -> Array:
        axes, _, distinct = self._spelling
        names = reduce(add, (words[index[positions]] for words, index in axes))
        return names if distinct else names + "_" + positions.astype(str).astype(object)

    def sorting_keys(self) -> Array:
        return self._spelling[1]


class IdsField:
    """The field `stations` of places: it is set to any ids, holds `Ids`, and reads as text."""

    def __set__(self, places: Any, given: Any) -> None:
        vars(places)["stations"] = Ids.checked(given)

    def __get__(self, places: Any, owner: type | None = None) -> Array:
        if places is None:
            raise AttributeError("stations")  # which tells `dataclass` that there is no default
        return held_by(places).text


def held_by(places: Any) -> Ids:
    """Their ids, without spelling them."""
    return Ids.checked(vars(places)["stations"])


def _words(coordinates: Array, geographic: bool, digits: int) -> list[Words]:
    """For each axis, the distinct words that ids are made of, in order, and that of each place."""
    axes = []
    for axis, column in enumerate(coordinates.T):
        index, numbers = pandas.factorize(column, use_na_sentinel=False)
        spelled = [
            f"{abs(n):.{digits}g}{('EW', 'NS')[axis][n < 0]}"
            if geographic
            else f"{'xyz'[axis]}{n:.{digits}g}"
            for n in numbers.tolist()
        ]
        joint = "_" * (axis < coordinates.shape[1] - 1)
        words, word_of = numpy.unique([each + joint for each in spelled], return_inverse=True)
        axes.append((words.astype(object), word_of[index]))
    return axes
