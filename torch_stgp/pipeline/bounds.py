"""What values a quantity can take."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy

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
        """Zero, if at most a few readings lie below it, and barely."""
        negative, count = int((values < 0).sum()), int((~numpy.isnan(values)).sum())
        few = negative <= max(0.01 * count, min(2, count // 4))
        return cls(0.0) if few and -numpy.nanmin(values) <= 0.02 * numpy.nanmax(values) else cls()

    def notes_on(self, values: numpy.ndarray) -> list[str]:
        """On readings just past a bound. One that is far past it is refused."""
        least, most, notes = numpy.nanmin(values), numpy.nanmax(values), []
        span = self.high - self.low
        slack = SLACK * (span if math.isfinite(span) else most - least)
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
        """Where amounts turn into a bound that readings pile up at: halfway to the next reading.

        No gauge reports a thousandth of its resolution, so a dry day's median can be exactly 0.
        """
        inside = (values > self.low) & (values < self.high)
        if not inside.any():
            return self
        pile = 0.01 * (~numpy.isnan(values)).sum()
        low, high = (
            values.min(where=inside, initial=math.inf),
            values.max(where=inside, initial=-math.inf),
        )
        return Bounds(
            (self.low + low) / 2 if (values <= self.low).sum() > pile else self.low,
            (self.high + high) / 2 if (values >= self.high).sum() > pile else self.high,
        )
