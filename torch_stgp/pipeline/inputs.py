"""Panels from whatever holds them."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy
import pandas

from torch_stgp.data import aligning, reading
from torch_stgp.data.assembly.absent import with_absent_rows
from torch_stgp.data.assembly.records import NotHeldError
from torch_stgp.data.covariates import Covariate
from torch_stgp.data.graphs import Links
from torch_stgp.data.options import ReadOptions, names_in
from torch_stgp.data.panel import Panel, panels_in
from torch_stgp.data.places import Places, changed, fields_of, unplaced
from torch_stgp.data.several import file_in
from torch_stgp.data.tables.station_lists import listed_covariate
from torch_stgp.support.figures import counted, some_of


def holds_panels(data: Any) -> bool:
    """Whether it is a `Panel` or a dictionary of them, and so needs no reading."""
    return isinstance(data, Panel | Mapping) and not reading.is_xarray(data)


def as_panel(data: Any, stations: Any = None, needed: Sequence[str] = ()) -> Panel:
    """Of one quantity, with the covariates that a model has `needed`."""
    if holds_panels(data):
        if not isinstance(data, Panel):
            raise ValueError("This takes the data of one quantity.")
        return with_absent_rows(data)
    return as_panels(data, ReadOptions(stations=stations, covariates=needed)).popitem()[1]


def as_panels(data: Any, options: ReadOptions, quantities: Any = None) -> dict[str, Panel]:
    """By name, and all with the same times. Without `quantities`, the data must hold just one."""
    names = names_in(quantities, "quantities")
    if isinstance(data, Panel):
        data = {data.name: data}
    panels = _given(data, names, options) if holds_panels(data) else _read(data, names, options)
    if len(panels) == 1:
        return panels
    if all(list(each.stations[:2]) == [each.name] and not each.axes for each in panels.values()):
        # The columns of a wide table were all measured at one place.
        panels = {n: changed(each, stations=numpy.array(["1"])) for n, each in panels.items()}
    return aligning.on_common_times(panels)


def _given(
    panels: Mapping[str, Any], names: Sequence[str], options: ReadOptions
) -> dict[str, Panel]:
    if not panels or not all(isinstance(each, Panel) for each in panels.values()):
        raise ValueError("A dictionary of data must hold a Panel for each quantity, by name.")
    if unknown := [name for name in names if name not in panels]:
        raise ValueError(f"`quantities` names {unknown[0]!r}, but the panels are {list(panels)}.")
    held = {each.name for panel in panels.values() for each in panel.covariates}
    if lacking := [name for name in options.covariates if name not in held and not file_in(name)]:
        raise ValueError(
            f"The Panel has no covariate {lacking[0]}. Pass `covariates` to data.read, "
            "Panel.from_pandas or Panel.from_xarray, which make it."
        )
    files = [name for name in options.covariates if name not in held]
    added = reading.covariates_in([], replace(options, covariates=files))
    shared = [*dict.fromkeys(c for panel in panels.values() for c in panel.covariates), *added]

    def completed(name: str, panel: Panel) -> Panel:
        """Its own covariate of a name goes before another panel's."""
        own = {each.name for each in panel.covariates}
        if not (more := [each for each in shared if each.name not in own]) and panel.name == name:
            return panel
        return changed(panel, name=name, covariates=(*panel.covariates, *more))

    return {str(n): completed(str(n), with_absent_rows(panels[n])) for n in names or panels}


def _read(data: Any, names: Sequence[str], options: ReadOptions) -> dict[str, Panel]:
    paths = data if isinstance(data, list | tuple) else [data]
    named = all(isinstance(each, str | os.PathLike) for each in paths)
    if not (named or isinstance(data, pandas.DataFrame) or reading.is_xarray(data)):
        raise ValueError(
            f"data must be a Panel, a DataFrame, xarray or paths, got {type(data).__name__}."
        )
    try:
        return panels_in(data, options, names)
    except ValueError as error:
        if "`" in str(error):
            error.add_note(
                "Options for reading go to data.read, Panel.from_pandas or Panel.from_xarray. "
                "Pass on the Panel that they return."
            )
        raise


def with_covariates_from(
    panels: Mapping[str, Panel], at: Any, options: ReadOptions
) -> dict[str, Panel]:
    """With what the table of places `at` holds of their covariates, by place or by time too."""
    names = dict.fromkeys(each.name for panel in panels.values() for each in panel.covariates)
    if isinstance(at, Places) or not names:
        return dict(panels)
    spelling = replace(options, stations=None, value=None, element=None, level=None, region=None)
    added: list[Covariate] = []
    for name in names:
        plain = replace(spelling, covariates=[name])
        try:
            added += filter(None, [listed_covariate(at, plain, name)])
        except ValueError:
            with suppress(NotHeldError):
                added += reading.covariates_in(at, plain)
    return {n: changed(each, covariates=(*added, *each.covariates)) for n, each in panels.items()}


def until_last_reading(panels: Mapping[str, Panel]) -> dict[str, Panel]:
    read = numpy.any([~numpy.isnan(each.values).all(1) for each in panels.values()], 0)
    rows = slice(len(read) - int(read[::-1].argmax()))
    return {name: each.select(rows) for name, each in panels.items()}


def with_other_nodes(panel: Panel, links: Links, notes: list[str]) -> Panel:
    """Without coordinates, a graph's other nodes become stations, unless they outnumber those."""
    others = links.nodes[len(panel.stations) :]
    if panel.axes or not 0 < len(others) <= len(panel.stations):
        return panel
    notes.append(
        f"`graph` has {counted(len(others), 'node')} that the data do not name, which "
        f"{'is' if len(others) == 1 else 'are'} estimated too: {some_of(others)}."
    )
    gaps = numpy.full((len(panel.times), len(others)), numpy.nan)
    errors = None if panel.errors is None else numpy.hstack([panel.errors, gaps])
    values = numpy.hstack([panel.values, gaps])
    return replace(panel, values=values, errors=errors, **fields_of(unplaced(links.nodes)))
