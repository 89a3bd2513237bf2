"""What was read, in a few lines that a user can check before a long job."""

import numpy

from torch_stgp.data.calendar import label
from torch_stgp.data.covariates import Covariate, distinct_classes
from torch_stgp.data.ids import held_by
from torch_stgp.data.readings import Readings


def summary_of(readings: Readings) -> dict[str, str]:
    missing, (times, count) = numpy.isnan(readings.values), readings.values.shape
    low, middle, high = numpy.quantile(readings.values[~missing], [0, 0.5, 1])
    spans = [*zip(readings.axes, readings.coordinates.T, strict=True)]
    if readings.elevations is not None and not numpy.isnan(readings.elevations).all():
        spans.append(("elevation", readings.elevations))
    if readings.grid is None:
        first = ", ".join(held_by(readings).at(slice(5)).text)
        places = {"Stations": f"{count:,}: {first}{', ...' * (count > 5)}"}
    else:
        places = {"Cells": f"{count:,} of {' x '.join(map(str, readings.grid.shape))}"}
    return {
        **readings.origin.roles,
        "Quantity": readings.name,
        "Units": readings.units or "not given",
        "Times": f"{times:,}, {label(readings.times[0])} to {label(readings.times[-1])}, "
        + readings.calendar.describe(),
        **places,
        "Extent": ", ".join(f"{n} {numpy.nanmin(v):g} to {numpy.nanmax(v):g}" for n, v in spans)
        or "no coordinates",
        "Gaps": f"{missing.sum():,} of {missing.size:,} ({missing.mean():.1%}); with no value: "
        f"{missing.all(1).sum():,} times, {missing.all(0).sum():,} places",
        "Range": f"{low:g} to {high:g}, median {middle:g}",
        **(
            {"Covariates": ", ".join(map(_covariate, readings.covariates))}
            if readings.covariates
            else {}
        ),
    }


def _covariate(covariate: Covariate) -> str:
    axes = " and ".join(
        name for name, varies in zip(("time", "place"), covariate.variation, strict=True) if varies
    )
    classes = f", {len(distinct_classes(covariate.classes))} classes" * bool(covariate.classes)
    return f"{covariate.name} ({f'by {axes}' if axes else 'constant'}{classes})"
