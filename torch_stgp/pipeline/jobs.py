"""Fit, fill and forecast, from whatever holds a panel."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack, cast

import numpy

from torch_stgp.data.maps import regular_grid
from torch_stgp.data.options import ReadOptions, names_in
from torch_stgp.data.parts.held import Held
from torch_stgp.data.parts.inputs import Input
from torch_stgp.data.parts.source import Source
from torch_stgp.data.places import Places
from torch_stgp.data.reading import is_xarray
from torch_stgp.pipeline.estimates import Estimates, JointEstimates
from torch_stgp.pipeline.estimating import estimate, places_at
from torch_stgp.pipeline.inputs import holds_panels, until_last_reading, with_covariates_from
from torch_stgp.pipeline.panel_model import PanelModel
from torch_stgp.pipeline.plan import LongJobWarning
from torch_stgp.pipeline.preparing import (
    Learning,
    Model,
    Names,
    Prepared,
    has_links,
    opened_model,
    prepare,
    to_read,
)
from torch_stgp.pipeline.tiles.choice import Choice, Tiling, choose
from torch_stgp.pipeline.tiles.workers import current_client, require_ready, usual_memory
from torch_stgp.support.progress import job


def fit(
    data: Any,
    *,
    stations: Any = None,
    quantities: Names = None,
    covariates: Names = None,
    **learning: Unpack[Learning],
) -> PanelModel:
    """Learn the default model from a table or a file, as `stgp fit` does.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        stations: A table of the stations' ids and coordinates, or its file, if `data` has none.
        quantities: As in `fill`.
        covariates: As in `fill`.
        **learning: The options of `PanelModel.fit`, such as `transform`, `bounds` and `device`.

    Returns:
        A model to pass as `model` to the other jobs, or to save.

    Raises:
        ValueError: If the data cannot be read as one panel, an option is wrong, or the job would
            not fit in memory.
        torch.OutOfMemoryError: If it would not fit on the GPU.

    Warns:
        LongJobWarning: If it may take an hour or more.
    """
    prepared = prepare(data, stations, quantities, covariates, None, learning)
    prepared.plan()
    return prepared.fitted()


def fill(
    data: Any,
    *,
    model: Model = None,
    at: Any = None,
    grid: float | None = None,
    stations: Any = None,
    quantities: Names = None,
    covariates: Names = None,
    quantiles: Sequence[float] = (),
    client: Any = None,
    memory: int | str | None = None,
    tile: int | str = "auto",
    **learning: Unpack[Learning],
) -> Any:
    """Estimate the quantity at every time of the data, as `stgp fill` does.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes. For several
            quantities it may also be a dictionary of panels, by name.
        model: A `PanelModel` or its file. Without one, the default model is learnt from `data`.
        at: A table of ids and coordinates, or its file: the places to estimate at. By default they
            are the data's own.
        grid: Instead of `at`, the step of a regular map around the stations, in their coordinates.
        stations: A table of the stations' ids and coordinates, or its file, if `data` has none.
        quantities: Several things to estimate, each with the help of the others: the names of
            columns, of variables, or in a column of names. A `model` of several implies its own.
        covariates: What is known wherever an estimate is wanted, for the mean. Each is a column or
            a variable of `data`, a column of `stations`, or a file. `at` may have them too.
        quantiles: Probabilities. For 0.05, the result also has the field "q0.05".
        client: A `distributed.Client`, on whose workers the job is done in overlapping tiles.
        memory: For each worker, in bytes or as "2GB". It sets the size of the tiles.
        tile: The most places in a tile, without the overlap. With "auto", a job that does not fit
            or would take hours goes to tiles by itself, and with "none" it never does. Without a
            `client`, tiles go to Dask's current one, or else take turns in this process.
        **learning: The options of `PanelModel.fit`, such as `transform`, `bounds` and `device`.

    Returns:
        `Estimates` for a `Panel`, a `Dataset` for xarray data, and else a `DataFrame` with a row
        for each time and place. All hold the fields that `Estimates` describes. Several quantities
        come as `JointEstimates` describes, and a dictionary of panels gives one of those. In
        tiles, xarray data on Dask give a lazy `Dataset`.

    Raises:
        ValueError: As `fit` does, or if `model` cannot be applied to these data.

    Warns:
        ValidationWarning: If, on readings that it hid, the fill lost to a simple baseline or its
            intervals were far too narrow.
        LongJobWarning: If it may take an hour or more, or goes to tiles by itself.

    Examples:
        >>> from torch_stgp import pipeline
        >>> table = pipeline.fill("dataset:rain", progress=False)
        >>> table[["observed", "filled"]].isna().sum().to_dict()
        {'observed': 634, 'filled': 0}
    """
    asked = _Asked(data, 0, model, at, grid, stations, quantities, covariates, quantiles, learning)
    return asked.result(Tiling.checked(client is not None, memory, tile), client)


def forecast(
    data: Any,
    steps: int,
    *,
    model: Model = None,
    at: Any = None,
    grid: float | None = None,
    stations: Any = None,
    quantities: Names = None,
    covariates: Names = None,
    quantiles: Sequence[float] = (),
    client: Any = None,
    memory: int | str | None = None,
    tile: int | str = "auto",
    **learning: Unpack[Learning],
) -> Any:
    """Forecast the times after the data, as `stgp forecast` does.

    The other arguments are those of `fill`.

    Args:
        data: A `Panel`, a `DataFrame`, xarray data, or any path that `data.read` takes.
        steps: How many times to forecast, at the data's own step. With covariates, they follow the
            last reading, since later rows may be there for the covariates alone.

    Returns:
        What `fill` returns, for the new times alone and without the field "filled".

    Raises:
        ValueError: As `fill` does, or if `steps` is no positive whole number, or the data have only
            one time.
    """
    if not isinstance(steps, int | numpy.integer) or steps < 1:
        raise ValueError(f"`steps` must be a whole number from 1 up, got {steps!r}.")
    asked = _Asked(
        data, steps, model, at, grid, stations, quantities, covariates, quantiles, learning
    )
    return asked.result(Tiling.checked(client is not None, memory, tile), client)


@dataclass(frozen=True, eq=False)
class _Asked:
    """The arguments of `forecast`, with 0 `steps` for a fill."""

    data: Any
    steps: int
    model: Model
    at: Any
    grid: float | None
    stations: Any
    quantities: Names
    covariates: Names
    quantiles: Sequence[float]
    learning: Learning

    def result(self, tiling: Tiling, client: Any) -> Any:
        if self.at is not None and self.grid is not None:
            raise ValueError("`at` and `grid` both say where to estimate. Leave one out.")
        model = None if self.model is None else opened_model(self.model, self.learning)
        covariates = names_in(self.covariates, "covariates")
        options, names = ReadOptions(stations=self.stations, covariates=covariates), self.quantities
        options, names = to_read(model, options, names)
        given = Input(self.data, options, names_in(names, "quantities"), self.at is not None)
        linked = has_links(model, self.learning)
        choice = choose(tiling, given, self.steps, partial(self._read, model), linked)
        if choice.source is not None:
            return self._in_tiles(choice, tiling, client or current_client(), model, given)
        prepared, places = choice.whole or self._read(model)
        if self.steps and prepared.first.covariates:
            prepared = replace(prepared, panels=until_last_reading(prepared.panels))
        if self.steps and len(prepared.first.times) < 2:
            raise ValueError("A forecast needs at least two times, to know the step.")
        at = self.at if self.grid is None else places
        return self._like_data(estimate(prepared, self.steps, at, self.quantiles))

    def _read(self, model: PanelModel | None) -> tuple[Prepared, Places | None]:
        sources = self.data, self.stations, self.quantities, self.covariates
        prepared = prepare(*sources, model, self.learning)
        return prepared, self._places(lambda: prepared.places)

    def _places(self, own: Callable[[], Places]) -> Places | None:
        if self.grid is not None:
            return regular_grid(own(), self.grid)
        return None if self.at is None else places_at(self.at, own(), [])

    def _in_tiles(
        self, choice: Choice, tiling: Tiling, client: Any, model: PanelModel | None, given: Input
    ) -> Any:
        from torch_stgp.pipeline.tiles import results
        from torch_stgp.pipeline.tiles.job import Request

        source, several = cast(Source, choice.source), bool(given.quantities)
        if choice.whole:
            several = (prepared := choice.whole[0]).several
            if self.at is not None and source.has_covariates:
                source = Held(with_covariates_from(prepared.panels, self.at, ReadOptions()))
        if choice.reason:
            warnings.warn(choice.reason, LongJobWarning, stacklevel=4)
        with job(self.learning.get("progress", True)):
            if client is not None:
                require_ready(client, source.paths)
            request = Request(
                source=source,
                steps=self.steps,
                at=self._places(lambda: source.places()[0]),
                quantiles=self.quantiles,
                model=model,
                learning=self.learning,
                several=several,
                memory=tiling.memory or usual_memory(client),
                tile=tiling.tile,
            )
            if is_xarray(self.data) and self.data.__dask_graph__() is not None:
                return results.lazily(request, client)
            return self._like_data(results.in_memory(request, client))

    def _like_data(self, estimates: Estimates | JointEstimates) -> Any:
        if holds_panels(self.data):
            return estimates
        return estimates.to_xarray() if is_xarray(self.data) else estimates.to_pandas()
