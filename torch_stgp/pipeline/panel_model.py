"""A model together with what it takes to apply it to a panel."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy
import torch
from torch import Tensor

from torch_stgp.data.graphs import read_graph
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.learning import em
from torch_stgp.learning.geometry import Choices, Task
from torch_stgp.learning.marginals import Marginals, Question
from torch_stgp.learning.settings import checking_settings
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline import description, known_errors
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.encoding import Encoding, TimeEncoding, ValueEncoding
from torch_stgp.pipeline.geometries import encoding_for_model, encoding_for_panel
from torch_stgp.pipeline.inputs import as_panel
from torch_stgp.pipeline.mean_notes import notes_on_means
from torch_stgp.pipeline.plan import plan_for
from torch_stgp.pipeline.transform_choice import candidates, choose_transform
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.pipeline.validation import Validation, validation_of
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.storage import files
from torch_stgp.support.entry import entry_point
from torch_stgp.support.gaussian import Z95
from torch_stgp.support.progress import job, stage

_MOST_ROWS = 100_000  # to learn from, unless told otherwise
_CHECKED_SHARE, _LEAST_CHECKED = 1 / 16, 4000  # of a panel's cells, to validate a model on
_OF_ENCODING = ("time_unit", "axes", "transform", "origin", "bounds", "terrain", "spacing")

Array = numpy.ndarray


def checked_device(name: str) -> torch.device:
    """The named device. "auto" is a CUDA GPU if there is one, never MPS, which has no float64."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and (index or "0").isdigit()):
        raise ValueError(f"`device` must be cpu, cuda, cuda:N or auto, got {name!r}.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise ValueError(f"`device={name!r}` is not available here. Use `device='cpu'`.")
    return torch.device(name)


@dataclass(frozen=True, eq=False)
class PanelModel:
    """A learnt model, with all that it takes to apply it to a table or a file.

    `pipeline.fit` and `PanelModel.load` make one. The attributes from `time_unit` to `spacing` are
    those of its `encoding`. As arguments they take the place of the encoding's own.

    Attributes:
        gp: The Gaussian process, on the tensors that `encode` gives.
        time_unit: The unit in which `gp` counts time, such as "day".
        axes: The names of the coordinates.
        transform: What `gp` models: the values ("none"), their root ("sqrt") or their "log".
        origin: What is subtracted from the values before the transform.
        bounds: The least and the greatest possible value, if they were given.
        terrain: The points whose elevation was given, from which others are guessed.
        spacing: How far stations at one position are moved apart.
        widths: Two factors on standard deviations: within the record, and in forecasts.
        choices: The record of what learning chose.
        encoding: How a panel becomes tensors.
        validation: How the model did on the cells that were hidden while it was learnt.
    """

    gp: SpatialTemporalGP
    time_unit: str
    axes: list[str]
    transform: str
    origin: float = 0.0
    bounds: Sequence[float] | None = None
    widths: Sequence[float] = (1.0, 1.0)
    terrain: Tensor | None = field(default=None, repr=False)
    spacing: float = 0.0
    choices: Choices | None = None
    encoding: Encoding = field(default=cast(Encoding, None), kw_only=True, repr=False)
    validation: Validation | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        record = self.encoding.record() if self.encoding else dict(self.choices or {})
        record |= {name: getattr(self, name) for name in _OF_ENCODING}
        encoding = Encoding.from_record(record, encoding_for_model(self.gp, record))
        object.__setattr__(self, "encoding", encoding)
        factors = [*self.widths, (self.choices or {}).get("contrast", 1.0)]
        if len(factors) != 3 or not all(0 < factor < numpy.inf for factor in factors):
            raise ValueError(f"widths must be two positive numbers, got {self.widths!r}.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(PanelModel(**state)))  # an older pickle has no encoding

    @classmethod
    def _of(cls, gp: SpatialTemporalGP, encoding: Encoding, **others: Any) -> "PanelModel":
        shown = {name: each for name, each in encoding.record().items() if name in _OF_ENCODING}
        return cls(gp, encoding=encoding, **shown, **others)

    @classmethod
    @entry_point
    def fit(
        cls,
        panel: Panel,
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
    ) -> "PanelModel":
        """Learn the default model from a `Panel`. Every job of `pipeline` takes these options.

        Args:
            panel: The data.
            transform: "none", "sqrt", "log", or "auto" to choose one on hidden cells.
            bounds: The least and the greatest possible value, with None for no bound. By default,
                values that are never negative get estimates that are never negative.
            period: The length of a cycle, in the panel's unit of time, in place of the day and the
                year.
            learn_last: Learn from only so many of the last times, which is faster.
            basis: "dense" to treat the places as stations, "lattice" to treat them as a grid, or
                "auto" for a lattice if they form a large grid.
            device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.
            seed: The seed for hiding readings and for simulation.
            progress: Whether to show progress on standard error.
            graph: Which stations are linked, as by roads or rivers. It is a table with the columns
                `from`, `to`, and `weight` or `distance`; or a matrix of weights with the ids as
                its labels; or the file of either. A plain matrix has the order of the stations.

        Returns:
            The learnt model.

        Raises:
            ValueError: If an option is wrong, the values do not suit the transform or the bounds,
                there is no value to learn from, or the job would not fit in memory.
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
        options = candidates(panel.values, transform, given, not panel.axes)  # of all rows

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
        )
        plan_for(rows, task.geometry).require_memory(task.device)
        with job(progress):
            sample, sampled_rows = task.sample()
            scale = (chosen := choose_transform(options, sample)) or options[0]
            task = replace(task, values=torch.from_numpy(scale.forward(rows.values)))
            (gp, widths, choices), held_out = em.run(task)

        encoding = Encoding(
            panel.axes, time, places, ValueEncoding.learnt_from(panel, scale, given)
        )
        noted = {
            "transform": chosen is not None,
            "slant": encoding.record().get("slant") or None,
            "usual_error": encoding.values.usual_error,
            "rows": len(rows.times) if len(rows.times) < len(panel.times) else None,
        }
        record = {**choices, **{name: each for name, each in noted.items() if each is not None}}
        validation = held_out and validation_of(
            held_out, scale, sample.geometry, sample.values.numpy(), rows, sampled_rows
        )
        return cls._of(gp, encoding, widths=widths, choices=record, validation=validation)

    @property
    def basis(self) -> str:
        return self.encoding.places.basis

    def transform_of(self, values: Array) -> Transform:
        """The model's transform and bounds, with notes on these values."""
        return self.encoding.values.transform_of(values)

    def encode(self, data: Any, *, stations: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        """Turn data into the tensors that `gp` takes.

        Args:
            data: Anything that `fill` takes.
            stations: As in `fill`.

        Returns:
            `locations` (M, D), `times` (N,) and transformed `values` (N, M), on the model's device.
            Columns are the stations of the data's `Panel`, in their order: on a grid, the cells
            that ever have a value. Absent times are rows of NaN.

        Raises:
            ValueError: If the data's coordinates, times or values do not suit the model.
        """
        panel, encoding = as_panel(data, stations), self.encoding
        encoding.geometry(panel)  # other coordinates are refused
        times = torch.from_numpy(encoding.time.numbers(panel.calendar))
        values = torch.from_numpy(self.transform_of(panel.values).forward(panel.values))
        device, locations = self.gp.raw_noise.device, encoding.places.locations(panel, self.gp)
        return locations.to(device), times.to(device), values.contiguous().to(device)

    def notes(self, panel: Panel, places: Places | None = None) -> list[str]:
        """What applying the model assumes, at the panel's stations and at other `places`."""
        return [
            *self.encoding.values.notes(panel.values),
            *self.encoding.time.notes(panel.calendar),
            *self.encoding.places.notes(panel, places, self.gp),
            *notes_on_means(self.gp, self.choices or {}, self.encoding, panel),
        ]

    def predict(
        self,
        panel: Panel,
        places: Places | None = None,
        steps: int = 0,
        seed: int = 0,
        progress: bool = False,
        leave_out: bool = False,
    ) -> Marginals:
        """Predict observations on the transformed scale. `fill` gives them in the data's units.

        Args:
            panel: The data to condition on.
            places: Where to predict, such as another `Panel`. By default at the panel's stations.
            steps: Predict so many times after the panel. With 0, predict at its own times.
            seed: The seed for simulation.
            progress: Whether to show progress on standard error.
            leave_out: Whether to predict each reading of the panel from all the others.

        Returns:
            Means and variances, each an array (times, places), and the `Report` of the solve. The
            variances include the factor from `widths`.

        Raises:
            ValueError: If the panel's coordinates, times or values do not suit the model.
        """
        self.encoding.geometry(panel)  # other coordinates are refused
        if not leave_out:
            self.encoding.places.require_known(panel, places or panel)
        numbers = self.encoding.time.numbers(panel.calendar, steps)
        times, later = numpy.split(numbers, [len(panel.times)])
        values, query = (
            self.transform_of(panel.values).forward(panel.values),
            later if steps else times,
        )
        with job(progress):
            return self.estimate(panel, times, values, places, query, None, leave_out, seed=seed)

    @entry_point
    @torch.no_grad()
    def estimate(
        self,
        panel: Panel,
        times: Array,
        values: Array,
        places: Places | None,
        query: Array,
        settings: GapSettings | None,
        leave_out: bool = False,
        *,
        seed: int = 0,
    ) -> Marginals:
        """As `predict`, from transformed `values` at the panel's stations and numbered `times`."""
        geometry, excess = (
            self.encoding.geometry(panel),
            self.encoding.values.excess_variances(panel),
        )
        question = Question(
            times=times,
            values=values,
            excess=None if excess is None else excess[: len(values)] / self.widths[0] ** 2,
            locations=None if places is None else self.encoding.places.locate(panel, places),
            query=query,
            seed=seed,
            settings=settings,
            leave_out=leave_out,
        )
        mean, variance, report = geometry.estimate(self.gp, self.choices or {}, question)
        variance *= self.widths[int(query[0] > times[-1])] ** 2
        return mean, variance, report

    @stage("Checking on hidden cells")
    def validate(self, panel: Panel, seed: int = 0) -> Validation | None:
        """Hide cells in a part of `panel`, and score their estimates. None if too few can be."""
        times = self.encoding.time.numbers(panel.calendar)
        cells = max(_LEAST_CHECKED, int(_CHECKED_SHARE * panel.values.size))
        part = self.encoding.geometry(panel).sample(torch.tensor(times), panel.values, cells)
        cut, times = panel.select(part.rows, part.columns), times[part.rows]
        try:
            geometry = self.encoding.geometry(cut)
        except ValueError:  # the part is too thin for a lattice
            return None
        unscored = numpy.isnan(known_errors.for_learning(cut).values)
        if not (hidden := geometry.hide(unscored, numpy.random.default_rng([seed, 1]))).any():
            return None
        transform = self.transform_of(panel.values)
        visible = numpy.where(hidden, numpy.nan, transform.forward(cut.values))
        mean, variance, _ = self.estimate(cut, times, visible, None, times, checking_settings(seed))
        held_out = em.HeldOut(hidden, mean[hidden], variance[hidden], Z95)
        return validation_of(held_out, transform, geometry, cut.values, panel, part.rows)

    @torch.no_grad()
    def describe(self) -> list[str]:
        """Say in detail what was chosen and learnt.

        Returns:
            Lines of text, with the hyperparameters in their units.
        """
        choices = self.choices or {}
        return [
            description.describe_transform(
                self.transform, self.origin, choices.get("transform", False)
            ),
            *self.encoding.places.describe(self.gp, "longitude" in self.axes),
            *description.describe_time(self.gp, self.time_unit, choices),
            *description.describe_level(self.gp, self.time_unit),
            *description.describe_choices(choices, self.widths),
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, whole or not at all.

        Args:
            path: The file. `torch_stgp.load` can read it too, and then gives `gp` alone.

        Raises:
            OSError: If the file cannot be written.
        """
        context = self.encoding.record() | {
            "widths": self.widths,
            "choices": self.choices,
            "validation": self.validation and self.validation._asdict(),
        }
        files.write(files.pack(self.gp, {"panel": context}), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: str = "cpu") -> "PanelModel":
        """Read a model that `save` or `stgp fit` wrote, in this release or an earlier one.

        Args:
            path: The file.
            device: Where to put the model: "cpu", "cuda", "cuda:N" or "auto".

        Returns:
            The model.

        Raises:
            ValueError: If the file is damaged, foreign or from a later release, or holds only a
                `SpatialTemporalGP`.
            OSError: If the file cannot be opened.
        """
        record = files.record_in(files.read(path), str(path))
        if (context := record["extra"].get("panel")) is None:
            raise ValueError(
                f"{path} holds a bare Gaussian process, without its unit of time or its kind of "
                "coordinates. Make a model with 'stgp fit' or pipeline.fit."
            )
        gp = files.unpack(record)
        try:
            encoding = Encoding.from_record(context, encoding_for_model(gp, context))
            if lacking := set(encoding.record()) - set(context):
                raise KeyError(*sorted(lacking))
            scores = context["validation"] and Validation(**context["validation"])
            model = cls._of(
                gp,
                encoding,
                widths=context["widths"],
                choices=context["choices"],
                validation=scores,
            )
            encoding.places.check(gp, model.axes)
            model.describe()
        except files.DAMAGE as error:
            raise ValueError(f"{path} is damaged: its model is not whole ({error!r}).") from error
        model.gp.to(checked_device(device))
        return model
