"""What values a quantity can take."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy

_OFTEN = 20  # readings below zero, from which a station is judged by itself
SLACK = 0.05  # of the readings' range: so far past a bound, a reading is a sensor's error


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def checked(cls, given: Sequence[Any]) -> "Bounds":
        """None stands for no bound."""
        try:
            pairs = zip(given, cls(), strict=True)
            bounds = cls(*(default if each is None else float(each) for each, default in pairs))
        except (TypeError, ValueError):
            bounds = None
        if bounds is None or not bounds.low < bounds.high:
            raise ValueError(f"`bounds` must be a low number and a higher one, got {given!r}.")
        return bounds

    @classmethod
    def shown_by(cls, values: numpy.ndarray) -> "Bounds":
        """Zero, if at most a few readings lie below it, and barely.

        A station in units of its own may look so only beside the others.
        """
        negative, count = int((values < 0).sum()), int((~numpy.isnan(values)).sum())
        few = negative <= max(0.01 * count, min(2, count // 4))
        if few and negative >= _OFTEN and values.ndim == 2:
            own = values[:, (values < 0).sum(0) >= _OFTEN]
            few = all(-numpy.nanmin(each) <= 0.1 * numpy.nanmax(each) for each in own.T)
        return cls(0.0) if few and -numpy.nanmin(values) <= 0.02 * numpy.nanmax(values) else cls()

    def notes_on(self, values: numpy.ndarray, known_range: float = 0.0) -> list[str]:
        """On readings just past a bound. One that is far past it is refused.

        What is far depends on their range, or on a wider `known_range` of such values.
        """
        least, most, notes = numpy.nanmin(values), numpy.nanmax(values), []
        span = self.high - self.low
        slack = SLACK * (span if math.isfinite(span) else max(most - least, known_range))
        for side, bound, extreme, count in [
            ("below", self.low, least, int((values < self.low).sum())),
            ("above", self.high, most, int((values > self.high).sum())),
        ]:
            if count and abs(extreme - bound) > slack:
                raise ValueError(
                    f"The value {extreme:g} lies far {side} the bound {bound:g}. Widen `bounds`, "
                    f"or pass `missing={extreme:g}` if it is no reading."
                )
            if count:
                notes.append(
                    f"{count:,} reading{' lies' if count == 1 else 's lie'} just {side} the bound "
                    f"{bound:g}, as far as {extreme:g}. The model takes the bound instead."
                )
        return notes

    def thresholds(self, values: numpy.ndarray) -> "Bounds":
        """Where amounts turn into a bound that readings pile up at, so that a dry day can be 0.

        That is halfway to the nearest other readings: a tenth of the pile's share of them.
        """
        count, ends = (~numpy.isnan(values)).sum(), list(self)
        piles = (values <= self.low).sum() / count, (values >= self.high).sum() / count
        for side, pile in enumerate(piles):
            if pile > 0.01 and len(inside := values[(values > self.low) & (values < self.high)]):
                near = numpy.quantile(inside, abs(side - pile / 10), method="nearest")
                ends[side] = float(ends[side] + near) / 2
        return Bounds(*ends)
