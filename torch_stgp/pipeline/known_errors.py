"""Known errors in the default model, which learns one noise for the usual reading.

So it learns without the readings that are much worse than usual. Each reading then gets its own
error in place of the usual one, as far as that noise can give way.
"""

from dataclasses import replace

import numpy

from torch_stgp.data.panel import Panel
from torch_stgp.pipeline.transforms import Transform

_WORSE = 2.0  # times the median deviation

Array = numpy.ndarray


def _usual(panel: Panel, errors: Array) -> Array:
    seen = ~numpy.isnan(panel.values)
    return seen & (errors <= _WORSE * numpy.median(errors[seen]))


def for_learning(panel: Panel) -> Panel:
    if panel.errors is None:
        return panel
    return replace(panel, values=numpy.where(_usual(panel, panel.errors), panel.values, numpy.nan))


def variances_of(panel: Panel, transform: Transform) -> tuple[Array, float]:
    """On the model's scale, by the transform's slope over each error. And their usual size."""
    assert panel.errors is not None
    errors = panel.errors
    if transform.name != "none":
        low = numpy.maximum(panel.values - errors, (panel.values + transform.bounds.low) / 2)
        low, high = (each.clip(*transform.bounds) for each in (low, panel.values + errors))
        errors = errors * (transform.forward(high) - transform.forward(low)) / (high - low + 1e-300)
    return numpy.nan_to_num(errors**2), float((errors[_usual(panel, panel.errors)] ** 2).mean())
