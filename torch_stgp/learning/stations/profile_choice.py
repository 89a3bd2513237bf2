"""Choose whether to have daily profiles, and which kinds of day, by hiding whole days."""

from collections.abc import Callable

import numpy
import torch
from torch import Tensor

from torch_stgp.learning import climate, settings
from torch_stgp.learning.calibration import is_clear_gain
from torch_stgp.learning.stations.profiles import Days, fit_profiles, unusual_days
from torch_stgp.means.timetable import DAY_OFF, Clock, Timetable
from torch_stgp.support.arrays import mean_of

_FOLDS = 4  # of days, each of which is hidden once
_HARMONIC_SLOTS = 5  # up to so many, two harmonics can draw any profile
_STATIONS, _CELLS, _LEAST_DAYS = 32, 300_000, 56  # the part of a large panel that chooses

Array = numpy.ndarray


def choose_timetable(clock: Clock, times: Tensor, values: Array, needed: bool) -> Timetable | None:
    """For `values` on like scales. None unless it is `needed`, or clearly beats two harmonics.

    The candidates have one kind of day; workdays and days off; or a kind for each weekday.
    """
    best_observed = numpy.isnan(values).sum(0).argsort(kind="stable")[: 4 * _STATIONS]
    some = numpy.sort(best_observed)[:: -(-len(best_observed) // _STATIONS)]
    whole = Days.of(*clock.read(times), values[:, some])
    part = whole.at(slice(-max(_LEAST_DAYS, _CELLS // whole.values[0].size), None)).detrended()
    if len(part.numbers) < _FOLDS:
        return None
    span, none = torch.from_numpy(whole.numbers[[0, -1]]), torch.zeros(7, dtype=torch.bool)
    plain = _losses(_errors_of_harmonics(part, clock.slots))
    weights = 1 / plain.mean(1).clip(1e-300)

    def by_kind(off: Tensor) -> Timetable:
        return Timetable(clock, off.long(), off, span, span[:0])

    def losses(timetable_for: Callable[[Days], Timetable]) -> Array:
        return weights @ _losses(_errors(timetable_for, part))

    best, least = by_kind(none), losses(lambda _: by_kind(none))
    # Each fold finds its own days off, or the hidden days would have a say in them.
    with_days_off = losses(lambda shown: by_kind(_days_off(shown)))
    if _wins(with_days_off, least):
        best, least = by_kind(_days_off(part)), with_days_off
        holidays = unusual_days(best, fit_profiles(best, part), part)
        weekdays = Timetable(clock, DAY_OFF + 1 + torch.arange(7), best.off, span, span[:0])
        two, seven = (each.with_exceptions(holidays) for each in (best, weekdays))
        if is_clear_gain(losses(lambda _: seven), losses(lambda _: two)):
            best = weekdays
    beyond_harmonics = best.kinds > 1 or clock.slots > _HARMONIC_SLOTS
    return best if needed or (beyond_harmonics and _wins(least, weights @ plain)) else None


def _wins(losses: Array, before: Array) -> bool:
    """By two standard errors, since a few days of odd weather can pass for a weekend."""
    return is_clear_gain(losses, before, least=settings.LEAST_GAIN_OF_PROFILES, errors=2.0)


def _days_off(days: Days) -> Tensor:
    """(7,): the weekday, or the two in a row, that differ most from the rest."""
    weekdays, single = days.numbers % 7, numpy.eye(7, dtype=bool)
    seen, best, most = ~numpy.isnan(days.values), numpy.zeros(7, bool), 0.0
    sums, counts = (
        numpy.stack([each[weekdays == k].sum(0) for k in range(7)])
        for each in (numpy.nan_to_num(days.values), seen)
    )
    for off in [*single, *(single | numpy.roll(single, 1, 1))]:
        (a, m), (b, n) = ((sums[each].sum(0), counts[each].sum(0)) for each in (off, ~off))
        explained = ((a * n - b * m) ** 2 / (m * n * (m + n)).clip(1)).sum()
        if explained > most and 2 <= off[weekdays].sum() <= len(weekdays) - 2:
            best, most = off, explained
    return torch.from_numpy(best)


def _folds(days: Days) -> list[Array]:
    return [numpy.arange(len(days.numbers)) % _FOLDS == fold for fold in range(_FOLDS)]


def _errors(timetable_for: Callable[[Days], Timetable], days: Days) -> Array:
    """Of each day's profile, as the other folds give it."""
    errors = days.values.copy()
    for hidden in _folds(days):
        timetable = timetable_for(shown := days.at(~hidden))
        kinds = timetable.kinds_of(torch.from_numpy(days.numbers[hidden])).numpy()
        errors[hidden] -= fit_profiles(timetable, shown)[:, days.slots][kinds]
    return errors


def _errors_of_harmonics(days: Days, slots: int) -> Array:
    cycles = [length for length in (slots, slots / 2) if length >= 2]
    design, errors = climate.regressors(torch.from_numpy(days.slots), cycles), days.values.copy()
    for hidden in _folds(days):
        known = torch.from_numpy(days.values[~hidden])
        fitted = climate.coefficients(design.repeat(len(known), 1), known.flatten(0, 1))
        errors[hidden] -= (design @ fitted).numpy()
    return errors


def _losses(errors: Array) -> Array:
    """(2, rows): squared errors, which rule in long gaps, and their steps, which rule in short."""
    rows = errors.reshape(-1, errors.shape[2])
    steps = numpy.diff(rows, axis=0, prepend=numpy.nan)
    return numpy.stack([mean_of(each**2, 1) for each in (rows, steps)])
