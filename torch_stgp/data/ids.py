"""The ids of places. They are checked once, and those of a grid are spelled only when asked for."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy
import pandas

Words = tuple[numpy.ndarray, numpy.ndarray]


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

    @cached_property
    def text(self) -> numpy.ndarray:
        return self._spell()

    def __len__(self) -> int:
        return self._count

    def sorting_keys(self) -> numpy.ndarray:
        return self.text.astype(str)

    def at(self, kept: Any) -> "Ids":
        """Some of them, by a slice, a mask or positions."""
        positions = numpy.arange(self._count)[kept]
        some = Ids(len(positions), partial(self._text_at, positions))
        repeats = numpy.bincount(positions).max(initial=0) > 1
        return Ids.checked(some.text) if repeats else some

    def _text_at(self, positions: numpy.ndarray) -> numpy.ndarray:
        return self.text[positions]


class IdsOfPositions(Ids):
    """Those of `ids_from`."""

    def __init__(self, coordinates: numpy.ndarray, geographic: bool) -> None:
        self._positions = coordinates.copy(), geographic
        super().__init__(len(coordinates), partial(ids_from, *self._positions))

    def sorting_keys(self) -> numpy.ndarray:
        return _ranked(*self._positions)[1]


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


def _words(coordinates: numpy.ndarray, geographic: bool, digits: int) -> list[Words]:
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


def _ranked(
    coordinates: numpy.ndarray, geographic: bool
) -> tuple[list[Words], numpy.ndarray, bool]:
    """Words with as few digits as will do, numbers that sort as the ids do, and if all differ."""
    for digits in (6, 9, 17):
        axes = _words(coordinates, geographic, digits)
        ranks = numpy.ravel_multi_index([index for _, index in axes], [len(w) for w, _ in axes])
        if distinct := bool(numpy.diff(numpy.sort(ranks)).all()):
            break
    return axes, ranks, distinct


def ids_from(coordinates: numpy.ndarray, geographic: bool) -> numpy.ndarray:
    """Names such as 105.25W_39.5N, with as few digits as keep them distinct."""
    if not len(coordinates):
        return numpy.empty(0, object)
    axes, _, distinct = _ranked(coordinates, geographic)
    ids = reduce(add, (words[index] for words, index in axes))
    return ids if distinct else numpy.array([f"{name}_{k}" for k, name in enumerate(ids)], object)
