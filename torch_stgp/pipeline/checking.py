"""Find the readings that their neighbours in space and time make implausible."""

from dataclasses import replace
from typing import Any, Unpack

import numpy
import pandas
from scipy.spatial import KDTree

from torch_stgp.data.panel import Panel
from torch_stgp.pipeline.bounds import SLACK, Bounds
from torch_stgp.pipeline.directions import is_direction
from torch_stgp.pipeline.geometries.stations import locations_of
from torch_stgp.pipeline.joint import Joint, Prediction, about, learn, part_for
from torch_stgp.pipeline.known_errors import variances_of
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.preparing import Learning, Model, Names, prepare
from torch_stgp.support.gaussian import Z95
from torch_stgp.support.progress import job

_SUSPECT = 4.0  # deviations, beyond which a reading says nothing of the others
_WILD = 5.0  # spans of the bulk, beyond which it is kept even from the first learning
_NEIGHBOURS, _ROWS = 12, 2  # in space and to each side in time, which one error can discredit
_ROUNDS = 6
_TRUSTED = 100  # readings, from which a station's own scatter counts by half

Array = numpy.ndarray


def check(
    data: Any,
    *,
    model: Model = None,
    threshold: float = _SUSPECT,
    stations: Any = None,
    quantities: Names = None,
    covariates: Names = None,
    **learning: Unpack[Learning],
) -> pandas.DataFrame:
    """List the readings that the others make implausible, as `stgp check` does.

    Each reading is predicted from the rest, without those that are suspect. The other
    arguments are those of `fill`. Each of several quantities is judged by its own readings, so that
    a fault in one instrument casts no doubt on the next.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        threshold: List readings more than so many standard deviations from their prediction.

    Returns:
        A row for each such reading, the worst first. Beside time and place it has the `observed`
        value, the median `expected`, its 95% interval from `lower` to `upper`, and the `score` in
        standard deviations. With several quantities it also has the `quantity`.

    Raises:
        ValueError: As `fill` does, or if `threshold` is negative.
    """
    if not 0 <= threshold < numpy.inf:
        raise ValueError(f"`threshold` must be a number from 0 up, got {threshold}.")
    prepared = prepare(data, stations, quantities, covariates, model, learning)
    prepared.plan()
    tables = []
    for name, panel in prepared.panels.items():
        own = prepared.model and part_for(prepared.model, name)
        with about(name, len(prepared.panels)), job(learning.get("progress", True)):
            tables.append(_listed(panel, _scored(panel, own, prepared.learning), threshold))
        if prepared.several:
            tables[-1].insert(2 + len(panel.axes), "quantity", name)
    return pandas.concat(tables).sort_values(
        "score", key=abs, ascending=False, kind="stable", ignore_index=True
    )


def _scored(panel: Panel, model: PanelModel | None, learning: Learning) -> dict[str, Array]:
    suspects = _impossible(panel, model, learning) | _wild(panel.values)
    transform = learning.get("transform", "auto")
    if model.directions if model else is_direction(panel.quantity, panel.values, transform):
        suspects = numpy.zeros_like(suspects)  # no angle is far from all others
    for _ in range(1 if model else 2):  # the second learning is rid of what the first has found
        before, fitted = suspects, model or learn({panel.name: _without(panel, suspects)}, learning)
        suspects, fields = _settled(panel, fitted, suspects, learning)
        if (suspects == before).all():
            break
    return fields


def _listed(panel: Panel, fields: dict[str, Array], threshold: float) -> pandas.DataFrame:
    rows, columns = (abs(fields["score"]) > threshold).nonzero()
    table = {"time": panel.times[rows], "station": panel.stations[columns]}
    table |= dict(zip(panel.axes, panel.coordinates[columns].T, strict=True))
    table |= {
        name: each[rows, columns] for name, each in ({"observed": panel.values} | fields).items()
    }
    return pandas.DataFrame(table)


def _without(panel: Panel, suspects: Array) -> Panel:
    return replace(panel, values=numpy.where(suspects, numpy.nan, panel.values))


def _bulk(values: Array) -> tuple[float, float]:
    low, high = numpy.nanquantile(values, [0.02, 0.98], method="nearest")
    return low, high


def _wild(values: Array) -> Array:
    """Far from the bulk of all values, or of its own if most of a station's are far."""
    (low, high), (first, third) = _bulk(values), numpy.nanquantile(values, [0.25, 0.75])
    if (~numpy.isnan(values)).sum() < 100 and first < third:  # the bulk may hold the wild one
        low, high = 2 * first - third, 2 * third - first

    def beyond(values: Array, low: float, high: float) -> Array:
        return numpy.maximum(low - values, values - high) > _WILD * (high - low)

    wild = beyond(values, low, high) & (high > low)
    for column in numpy.flatnonzero(wild.sum(0) >= _TRUSTED // 4):
        own = values[:, column]
        if wild[:, column].sum() > (~numpy.isnan(own)).sum() / 2:  # it has a level of its own
            wild[:, column] &= beyond(own, *_bulk(own))
    return wild


def _impossible(panel: Panel, model: Any, learning: Learning) -> Array:
    """Far past the bounds that were given, or that the transform implies."""
    given = learning.get("bounds") or (model and model.bounds)
    amounts = (model.transform if model else learning.get("transform")) in ("sqrt", "log")
    bounds = Bounds.checked(given) if given else Bounds(0.0) if amounts else Bounds()
    slack = SLACK * numpy.ptp(numpy.clip(_bulk(panel.values), *bounds))
    return (panel.values < bounds.low - slack) | (panel.values > bounds.high + slack)


def _settled(
    panel: Panel, model: PanelModel, suspects: Array, learning: Learning
) -> tuple[Array, dict[str, Array]]:
    """Each round sets aside the worst of each neighbourhood, and clears those that now fit.

    That goes by the model's own deviations. The calibrated ones follow the errors nearby, which a
    fault enlarges until it is set aside, so they would let it hide.
    """
    near, always = _neighbours(panel), _impossible(panel, model, learning)
    suspects = suspects | always
    for _ in range(_ROUNDS):
        joint = Joint(model, {panel.name: _without(panel, suspects)}, learning.get("seed", 0))
        prediction = joint.predict(panel.name, leave_out=True)
        plain = _judged(panel, prediction._replace(widths=1.0), suspects)
        sizes, judged = numpy.nan_to_num(abs(plain["score"])), suspects
        found = always | (suspects & (sizes > _SUSPECT)) | _peaks(sizes * ~suspects, near)
        changed, suspects = (found != suspects).sum(), found
        if changed <= 0.05 * found.sum():
            break
    return suspects, _judged(panel, prediction, judged)


def _neighbours(panel: Panel) -> Array:
    """(M, K): the nearest stations to each, or without coordinates those that change most alike."""
    count = min(_NEIGHBOURS + 1, len(panel.coordinates))
    if panel.axes:
        points = locations_of(panel).numpy()
        return KDTree(points).query(points, range(1, count + 1))[1]
    signs = numpy.nan_to_num(numpy.sign(numpy.diff(panel.values, axis=0)))
    return (-abs(signs.T @ signs)).argsort(1, kind="stable")[:, :count]


def _peaks(sizes: Array, near: Array) -> Array:
    rows, columns = (sizes > _SUSPECT).nonzero()
    times = (rows[:, None] + numpy.arange(-_ROWS, _ROWS + 1)).clip(0, len(sizes) - 1)
    around = numpy.hstack([sizes[rows[:, None], near[columns]], sizes[times, columns[:, None]]])
    peaks = numpy.zeros(sizes.shape, bool)
    peaks[rows, columns] = sizes[rows, columns] >= around.max(1)
    return peaks


def _judged(panel: Panel, prediction: Prediction, suspects: Array) -> dict[str, Array]:
    """The `prediction` of each reading is from the others, but for the `suspects`."""
    mean, variance, local, transform, _ = prediction
    variance = variance * local**2
    values, (low, high) = transform.forward(panel.values), transform.bounds
    if panel.errors is not None:  # a suspect's estimate is for the usual error
        known, usual = variances_of(panel, transform)
        variance = variance + suspects * (known - usual).clip(0)
    scores = transform.misses(values, mean) / numpy.sqrt(variance)
    # A reading at a bound stands for all values beyond it.
    scores = scores.clip(
        numpy.where(panel.values >= high, 0, -numpy.inf),
        numpy.where(panel.values <= low, 0, numpy.inf),
    )
    widths = _widths(scores)
    variance, scores = variance * widths**2, scores / widths
    fields = {
        n: transform.quantile(mean, variance, z)
        for n, z in [("expected", 0), ("lower", -Z95), ("upper", Z95)]
    }
    beyond = panel.values - panel.values.clip(low, high)
    deviation = ((fields["upper"] - fields["lower"]) / (2 * Z95)).clip(
        0.01 * numpy.ptp(_bulk(panel.values)) or 1.0
    )
    return fields | {"score": scores + beyond / deviation}


def _widths(scores: Array) -> Array:
    """(M,): how much more each station scatters than the model knows, but for its tails."""
    sizes, counts = numpy.minimum(abs(scores), 2.5), (~numpy.isnan(scores)).sum(0)
    squares = numpy.nansum(sizes**2, 0) / 0.977  # the mean of such a square for a Gaussian
    return numpy.sqrt((squares + _TRUSTED) / (counts + _TRUSTED))
