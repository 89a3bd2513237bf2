"""Whether intervals hold everywhere, and not only on average: by level, by season and by month."""

from collections.abc import Iterator
from typing import Any

import numpy
import pandas

from torch_stgp.evaluation.scores import Method, covered

_INTERVALS = {"50%": 0.5, "95%": 0.95, "99%": 0.99}
# Of the estimates, by rank: where each group ends.
_LEVELS = {"lowest 20%": 0.2, "middle 60%": 0.8, "next 15%": 0.95, "highest 5%": 1.0}
_SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()

Array = numpy.ndarray


def coverage_rows(truth: Array, method: Method, months: Array | None) -> Iterator[dict[str, Any]]:
    """For each group of cells, the share within each interval. `months` count from 1."""
    inside = {name: covered(truth, method, level) for name, level in _INTERVALS.items()}
    for by, group, cells in _groups(method.expectation(), months):
        if count := int(cells.sum()):
            shares = {name: float(each[cells].mean()) for name, each in inside.items()}
            yield {"by": by, "group": group, "cells": count, **shares}


def _groups(estimates: Array, months: Array | None) -> Iterator[tuple[str, str, Array]]:
    yield "all", "all", numpy.ones(len(estimates), bool)
    ranks = pandas.Series(estimates).rank(pct=True).to_numpy()
    levels = numpy.searchsorted(list(_LEVELS.values()), ranks)
    yield from (("level", name, levels == k) for k, name in enumerate(_LEVELS))
    if months is not None:
        yield from (("season", name, months % 12 // 3 == k) for k, name in enumerate(_SEASONS))
        yield from (("month", name, months == k) for k, name in enumerate(_MONTHS, 1))
