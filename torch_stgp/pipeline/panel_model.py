"""A model together with what it takes to apply it to a panel."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy
import pandas
import torch
from torch import Tensor

from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.learning.geometry import Choices
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline import description, model_files
from torch_stgp.pipeline.calibration import Calibration
from torch_stgp.pipeline.conditioning import Conditioned, Wanted
from torch_stgp.pipeline.directions import ANGLE, Direction, component_names
from torch_stgp.pipeline.encoding import Encoding
from torch_stgp.pipeline.fitting import Fitted, fit_panel
from torch_stgp.pipeline.geometries import encoding_for_model
from torch_stgp.pipeline.geometries.motion import notes_on_motion
from torch_stgp.pipeline.helpers import Help
from torch_stgp.pipeline.inputs import as_panel
from torch_stgp.pipeline.mean_notes import notes_on_means
from torch_stgp.pipeline.plan import checked_device
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.pipeline.validation import Validation
from torch_stgp.solvers.gaps.settings import GapSettings, Report
from torch_stgp.support.progress import job

_OF_ENCODING = ("time_unit", "axes", "transform", "origin", "bounds", "terrain", "spacing")

Array = numpy.ndarray
Marginals = tuple[Array, Array, Report]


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
        calibration: How the width and the shape of its intervals vary, beyond `widths`.
        help: What it gains from the other quantities with which it was learnt, if anything.
        members: For several quantities, the model of each by name. A direction has two, for its
            cosine and its sine. The attributes above are then those of the first member.
        directions: For each quantity that is a direction, how its two members give an angle.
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
    calibration: Calibration | None = field(default=None, kw_only=True, repr=False)
    help: Help | None = field(default=None, kw_only=True, repr=False)
    members: Mapping[str, "PanelModel"] = field(default_factory=dict, kw_only=True, repr=False)
    directions: Mapping[str, Direction] = field(default_factory=dict, kw_only=True, repr=False)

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
    def of(cls, fitted: Fitted, help: Help | None = None) -> "PanelModel":
        """From what learning has found."""
        gp, widths, _ = fitted.hidden.learnt
        return cls._of(
            gp,
            fitted.encoding,
            widths=widths,
            choices=fitted.choices,
            validation=fitted.trial.validation(),
            calibration=fitted.calibration,
            help=help,
        )

    @classmethod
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
            transform: "none", "sqrt", "log", or "auto" to choose one on hidden cells. The jobs of
                `pipeline` also take "angle", for directions in degrees, and "auto" finds those.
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
        if transform == ANGLE:
            raise ValueError("A direction takes two models. Learn them with pipeline.fit.")
        return cls.of(
            fit_panel(
                panel,
                transform=transform,
                bounds=bounds,
                period=period,
                learn_last=learn_last,
                basis=basis,
                device=device,
                seed=seed,
                progress=progress,
                graph=graph,
            )
        )

    @property
    def quantities(self) -> list[str]:
        """The names of the quantities, if it has `members`."""
        wholes = {part: name for name in self.directions for part in component_names(name)}
        return list(dict.fromkeys(wholes.get(name, name) for name in self.members))

    @property
    def covariates(self) -> list[str]:
        """The names of those that it needs."""
        models = self.members.values() or [self]
        return list(dict.fromkeys(name for each in models for name in each.encoding.effects.used))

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
            that ever have a value. Absent times are rows of NaN. What any covariates add to the
            mean is taken out of the values.

        Raises:
            ValueError: If the data's coordinates, times or values do not suit the model.
        """
        panel = as_panel(data, stations, needed=self.covariates)
        given, device = self.given(panel), self.gp.raw_noise.device
        locations = self.encoding.places.locations(panel, self.gp)
        times, values = (torch.from_numpy(each) for each in (given.times, given.values))
        return locations.to(device), times.to(device), values.contiguous().to(device)

    def given(self, panel: Panel, seed: int = 0) -> Conditioned:
        """The model beside these readings."""
        if self.members:
            raise ValueError(
                f"This model has several members: {', '.join(self.members)}. Pass it to "
                "pipeline.fill or pipeline.forecast, or take one of its `members`."
            )
        return Conditioned.of(self, panel, seed)

    def notes(self, panel: Panel, places: Places | None = None) -> list[str]:
        """What applying the model assumes, at the panel's stations and at other `places`."""
        applied = self.gp, self.choices or {}, self.encoding, panel, self.given(panel).values
        return [
            *self.encoding.values.notes(panel.values),
            *self.encoding.time.notes(panel.calendar),
            *self.encoding.places.notes(panel, places, self.gp),
            *notes_on_means(*applied),
            *notes_on_motion(*applied),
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
            variances include the factor from `widths`, but not the `calibration`.

        Raises:
            ValueError: If the panel's coordinates, times or values do not suit the model.
        """
        given = replace(self, calibration=None).given(panel, seed)
        if not leave_out:
            given.require_known(places)
        with job(progress):
            return given.estimate(given.wanted(places, steps), leave_out=leave_out)[:3]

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
        if self.covariates:
            raise ValueError("Covariates cannot be looked up at numbered times. Use `predict`.")
        given = replace(
            self.given(panel.select(slice(len(times))), seed), times=times, values=values
        )
        return given.estimate(Wanted(places, pandas.Index(query), query), settings, leave_out)[:3]

    def validate(self, panel: Panel, seed: int = 0) -> Validation | None:
        """Hide cells in a part of `panel`, and score their estimates. None if too few can be."""
        trial = self.given(panel, seed).trial()
        return trial and trial.validation()

    @torch.no_grad()
    def describe(self) -> list[str]:
        """Say in detail what was chosen and learnt.

        Returns:
            Lines of text, with the hyperparameters in their units.
        """
        if self.members:
            return [f"{n}: {line}" for n, each in self.members.items() for line in each.describe()]
        choices = self.choices or {}
        return [
            description.describe_transform(
                self.transform, self.origin, choices.get("transform", False)
            ),
            *self.encoding.places.describe(self.gp, "longitude" in self.axes),
            *description.describe_motion(self.gp, self.time_unit, choices),
            *description.describe_time(self.gp, self.time_unit, choices),
            *description.describe_level(self.gp, self.time_unit),
            *description.describe_choices(choices, self.widths),
            *(self.calibration.describe() if self.calibration else ()),
            *self.encoding.effects.sentences(self.transform),
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, whole or not at all.

        Args:
            path: The file. `torch_stgp.load` can read it too, and then gives `gp` alone.

        Raises:
            OSError: If the file cannot be written.
        """
        model_files.write(self, path)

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
        model = model_files.read(cls._of, path)
        for each in (model, *model.members.values()):
            each.gp.to(checked_device(device))
        return model
