"""The steps of `PanelModel.fit`: encode the panel, learn, and calibrate on the hidden cells."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy
import torch

from torch_stgp.data.graphs import read_graph
from torch_stgp.data.panel import Panel
from torch_stgp.learning.calibration import Errors
from torch_stgp.learning.geometry import Choices, Task
from torch_stgp.learning.hidden import Hidden
from torch_stgp.pipeline import known_errors
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.calibration import (
    Calibration,
    are_counts,
    can_count,
    predictors_of_cells,
    predictors_of_record,
)
from torch_stgp.pipeline.effect_choice import learn_with_covariates
from torch_stgp.pipeline.encoding import Encoding, TimeEncoding, ValueEncoding
from torch_stgp.pipeline.geometries import encoding_for_panel
from torch_stgp.pipeline.geometries.motion import heading_of
from torch_stgp.pipeline.plan import checked_device, plan_for
from torch_stgp.pipeline.transform_choice import candidates, choose_transform
from torch_stgp.pipeline.validation import Trial
from torch_stgp.support.entry import entry_point
from torch_stgp.support.progress import job

_MOST_ROWS = 100_000  # to learn from, unless told otherwise

Array = numpy.ndarray


class Fitted(NamedTuple):
    """The parts of a `PanelModel`, and the hidden cells for what is still to be chosen."""

    encoding: Encoding
    choices: Choices
    calibration: Calibration
    hidden: Hidden  # whose sample counts the rows of the whole panel
    trial: Trial


@entry_point
def fit_panel(
    panel: Panel,
    sample: Array | None = None,
    *,
    transform: str = "auto",
    bounds: Sequence[float | None] | None = None,
    period: float | None = None,
    learn_last: int | None = None,
    basis: str = "auto",
    device: str = "cpu",
    seed: int = 0,
    progress: bool = True,
    graph: Any = None,
) -> Fitted:
    """`PanelModel.fit` describes the options.

    If the panel is a part of larger data, the transform must also suit this `sample` of those.
    """
    if learn_last is not None and learn_last < 2:
        raise ValueError(f"`learn_last` must be at least 2, got {learn_last}.")
    if period is not None and not 0 < period < numpy.inf:
        raise ValueError(f"`period` must be a positive number, got {period}.")
    last = slice(-(learn_last or _MOST_ROWS), None)
    rows = known_errors.for_learning(panel).select(last)
    if numpy.isnan(rows.values).all():
        raise ValueError("The times to learn from have no value: every one is missing.")
    given = None if bounds is None else Bounds.checked(bounds)
    every = panel.values if sample is None else sample[:, None]
    options = candidates(every, transform, given, not panel.axes)

    time = TimeEncoding.learnt_from(panel.calendar, last)
    links = None if graph is None else read_graph(graph, panel.stations)
    places = encoding_for_panel(panel, basis, links is not None).learnt_from(rows, links)
    task = Task(
        geometry=places.geometry(rows),
        times=torch.tensor(time.numbers(panel.calendar)[last]),
        values=torch.tensor(rows.values.copy()),
        periods=panel.calendar.periods() if period is None else [period],
        device=checked_device(device),
        seed=seed,
        progress=progress,
        clock=time.clock(panel.calendar, period),
        tiled=sample is not None,
    )
    plan_for(rows, task.geometry).require_memory(task.device)
    with job(progress):
        scale = (chosen := choose_transform(options, task.sample()[0])) or options[0]
        task = replace(task, values=torch.from_numpy(scale.forward(rows.values)))
        hidden, effects, offsets = learn_with_covariates(task, rows, scale)

    part = hidden.part._replace(rows=hidden.part.rows + len(panel.times) - len(rows.times))
    shift = hidden.part.of(offsets)[hidden.cells] if isinstance(offsets, numpy.ndarray) else 0.0
    hidden = replace(hidden, held_out=hidden.held_out._replace(part=part))
    mean, variance = hidden.held_out.mean + shift, hidden.held_out.variance
    trial = Trial(
        panel, part.rows, part.geometry, part.of(panel.values), hidden.cells, mean, variance, scale
    )
    calibration, trial = _calibrated(hidden, trial, task.periods)

    values = ValueEncoding.learnt_from(panel, scale, given, every)
    encoding = Encoding(panel.axes, time, places, values, effects)
    noted: Any = {
        "transform": chosen is not None,
        "slant": encoding.record().get("slant") or None,
        "heading": heading_of(hidden.learnt.gp, task.geometry, rows),
        "usual_error": values.usual_error,
        "rows": len(rows.times) if len(rows.times) < len(panel.times) else None,
    }
    choices: Any = hidden.learnt.choices | {
        n: each for n, each in noted.items() if each is not None
    }
    return Fitted(encoding, choices, calibration, hidden, trial)


def _calibrated(
    hidden: Hidden, trial: Trial, periods: Sequence[float]
) -> tuple[Calibration, Trial]:
    """The trial's variances are the model's own. They come back as a fill would state them."""
    (gp, widths, choices), transform = hidden.learnt, trial.distribution
    variance = trial.variance * (widths[0] * choices.get("contrast", 1.0)) ** 2
    mean = numpy.zeros(hidden.cells.shape)
    mean[hidden.cells] = trial.mean
    missing, scores = numpy.isnan(hidden.question.values), hidden.held_out.scores
    predictors = chain(
        predictors_of_cells(hidden.times, periods, mean, hidden.usual(), transform),
        predictors_of_record(trial.geometry, gp, missing, scores),
    )
    in_cells = {
        name: each._replace(values=hidden.at_cells(each.values)) for name, each in predictors
    }
    calibration, factors = Calibration.fitted(Errors(hidden.errors, variance), periods, in_cells)
    if can_count(trial.panel.units) and are_counts(trial.panel.values, transform):
        calibration = calibration.with_counts(
            transform, (trial.mean, variance, factors), trial.truth
        )
    distribution = calibration.distribution(transform, trial.panel.values)
    return calibration, trial._replace(variance=variance, distribution=distribution, widths=factors)
