"""Figures: series with bands, maps, and calibration. Nothing here opens a window."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy
import pandas
from matplotlib import dates
from matplotlib.figure import Figure

from torch_stgp.data.calendar import label
from torch_stgp.data.maps import together
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.pipeline.estimates import Estimates
from torch_stgp.pipeline.transforms import Summary
from torch_stgp.support.atomic import replacing
from torch_stgp.support.layout import Layout

SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
SIGNATURE = "torch_stgp"  # in the head of each PNG file
_MODEL, _HIDDEN = "tab:blue", "tab:red"

Masks = dict[str, numpy.ndarray]


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    with replacing(path) as temporary:
        marks = {"Software": SIGNATURE} if temporary.suffix.lower() == ".png" else None
        figure.savefig(temporary, dpi=110, metadata=marks)


def _quantity(panel: Panel) -> str:
    return _literal(f"{panel.name} ({panel.units})" if panel.units else panel.name)


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _positions(times: Any) -> numpy.ndarray:
    """Times as an axis takes them. Those of a model calendar become fractional years."""
    if hasattr(times, "calendar"):
        days = numpy.asarray(times.day) - 1 + numpy.asarray(times.hour) / 24
        return times.year + (times.month - 1 + days / numpy.asarray(times.days_in_month)) / 12
    return (times.tz_localize(None) if getattr(times, "tz", None) else times).to_numpy()


def _band(axes: Any, times: pandas.Index, estimates: Summary, rows: slice, column: int) -> None:
    x, (mean, _, lower, upper) = (
        _positions(times)[rows],
        (field[rows, column] for field in estimates),
    )
    lower = lower - 360 * (lower > upper) * (mean < lower)  # an interval of directions across north
    upper = upper + 360 * (lower > upper)
    axes.fill_between(
        x, lower, upper, color=_MODEL, alpha=0.25, linewidth=2 * (len(x) == 1), label="95% interval"
    )
    axes.plot(x, mean, color=_MODEL, marker="_" if len(x) == 1 else "", label="mean")
    if x.dtype.kind == "M":
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))


def _readings(
    axes: Any, panel: Panel, rows: slice, column: int, hidden: numpy.ndarray | None
) -> None:
    x, values = _positions(panel.times)[rows], panel.values[rows, column]
    away = numpy.zeros(len(x), bool) if hidden is None else hidden[rows, column]
    for shown, colour, name in [(~away, "black", "observed"), (away, _HIDDEN, "held out")]:
        if (shown := shown & ~numpy.isnan(values)).any():
            axes.plot(x[shown], values[shown], ".", color=colour, markersize=5, label=name)


def _by_station(axes: Any, field: numpy.ndarray, title: str, unit: str, ringed: Any) -> None:
    """What takes the place of a map where there are no coordinates."""
    x = numpy.arange(len(field))
    axes.scatter(x, field, s=12, color=_MODEL)
    if ringed is not None:
        axes.scatter(x[ringed], field[ringed], s=60, facecolors="none", edgecolors=_HIDDEN)
    axes.set(title=title, xlabel="station, in the order of the data", ylabel=unit)


def _map(
    axes: Any,
    places: Places,
    field: numpy.ndarray,
    title: str,
    unit: str,
    ringed: Any = None,
    colours: str = "viridis",
) -> None:
    if not places.axes:
        _by_station(axes, field, title, unit, ringed)
        return
    x = places.coordinates[:, 0]
    y = places.coordinates[:, 1] if len(places.axes) > 1 else 0 * x
    x = together(x) if places.geographic else x
    columns, rows = numpy.unique(x), numpy.unique(y)
    if (
        places.grid is not None
        and len(columns) * len(rows) <= places.grid.size
        and min(len(columns), len(rows)) > 1
    ):
        image = numpy.full((len(rows), len(columns)), numpy.nan)
        image[rows.searchsorted(y), columns.searchsorted(x)] = field
        drawn = axes.pcolormesh(columns, rows, image, cmap=colours, shading="nearest")
    else:
        drawn = axes.scatter(x, y, c=field, s=numpy.clip(12_000 / len(x), 6, 160), cmap=colours)
    if ringed is not None and len(x[ringed]):
        size = numpy.clip(20_000 / len(x), 14, 300)
        axes.scatter(
            x[ringed], y[ringed], s=size, facecolors="none", edgecolors=_HIDDEN, linewidths=0.9
        )
    axes.figure.colorbar(drawn, ax=axes, label=unit)
    axes.set(title=title, xlabel=places.axes[0], ylabel=(places.axes[1:] or [""])[0])


def _map_and_band(
    figure: Any,
    panel: Panel,
    places: Places,
    times: pandas.Index,
    estimates: Summary,
    column: int,
    own: int,
    hidden: Any,
) -> None:
    """A forecast's last map, and one place's band after the panel's column `own`, if any."""
    left, right = figure.subplots(1, 2)
    _map(
        left,
        places,
        estimates.mean[-1],
        f"Forecast for {label(times[-1])}",
        _quantity(panel),
        [column],
    )
    _band(right, times, estimates, slice(None), column)
    if own >= 0:
        _readings(right, panel, slice(-max(5 * len(times), 60), None), own, hidden)
    right.set(title=f"At {_literal(places.stations[column])} (ringed)", ylabel=_quantity(panel))
    figure.legend(
        *right.get_legend_handles_labels(), loc="outside lower right", ncols=4, frameon=False
    )


def _central(places: Places, candidates: numpy.ndarray) -> int:
    offsets = abs(places.coordinates - numpy.median(places.coordinates, 0)).sum(1)
    return int(numpy.where(candidates, offsets, numpy.inf).argmin())


def _fullest(mask: numpy.ndarray) -> int:
    """The last of the rows in which most is marked."""
    return len(mask) - 1 - int(mask.sum(1)[::-1].argmax())


def one_above_another(
    draw: Callable[[Panel, Estimates, Any], None],
    panels: Mapping[str, Panel],
    estimates: Mapping[str, Estimates],
) -> Figure:
    """With a row for each quantity."""
    figure = Figure((12, 4.4 * len(panels)), layout="constrained")
    for pane, name in zip(figure.subfigures(len(panels), squeeze=False)[:, 0], panels, strict=True):
        draw(panels[name], estimates[name], pane)
    return figure


def filled(panel: Panel, estimates: Estimates, figure: Any) -> None:
    """The mean and the deviation at the last time with the most readings, and those as dots."""
    own = _fullest(seen := ~numpy.isnan(panel.values))
    row, when = estimates.times.get_loc(panel.times[own]), label(panel.times[own])
    (left, right), places, fields = figure.subplots(1, 2), estimates.places, estimates.fields
    _map(left, places, fields["mean"][row], f"Mean, {when}", _quantity(panel))
    title = f"Standard deviation, {when}"
    _map(right, places, fields["sd"][row], title, _quantity(panel), colours="cividis")
    if places is not panel and panel.grid is None and len(panel.axes) > 1:
        x, y = panel.coordinates[seen[own], :2].T
        if panel.geographic:  # within half a turn of the map's middle
            x = x - 360 * ((x - numpy.mean(left.get_xlim())) / 360).round()
        colours: Any = {"c": panel.values[own, seen[own]], "norm": left.collections[0].norm}
        left.scatter(
            x, y, s=numpy.clip(3000 / len(x), 4, 40), edgecolors="white", linewidths=0.6, **colours
        )
        right.scatter(x, y, s=4, color="white")


def forecast(panel: Panel, estimates: Estimates, figure: Any) -> None:
    summary = Summary(*(estimates.fields[name] for name in Summary._fields))
    own = pandas.Index(panel.stations).get_indexer(pandas.Index(estimates.places.stations))
    recent = numpy.where(own >= 0, (~numpy.isnan(panel.values[-60:])).sum(0)[own], 0)
    column = _central(estimates.places, recent == recent.max())
    _map_and_band(
        figure, panel, estimates.places, estimates.times, summary, column, own[column], None
    )


def held_out_forecast(panel: Panel, estimates: Summary, masks: Masks) -> Figure:
    rows, counts = slice(int(masks["forecast"].any(1).argmax()), None), masks["forecast"].sum(0)
    column, late = (
        _central(panel, counts == counts.max()),
        Summary(*(field[rows] for field in estimates)),
    )
    figure = Figure((12, 4.4), layout="constrained")
    _map_and_band(figure, panel, panel, panel.times[rows], late, column, column, masks["all"])
    return figure


def held_out_series(panel: Panel, estimates: Summary, masks: Masks) -> Figure:
    """For each test, the station with the most hidden values, around those."""
    tests = {name: mask for name, mask in masks.items() if name != "all"}
    figure = Figure((11, 0.5 + 2.6 * len(tests)), layout="constrained")
    for axes, (name, mask) in zip(
        figure.subplots(len(tests), squeeze=False)[:, 0], tests.items(), strict=True
    ):
        counts = mask.sum(0)
        column = _central(panel, counts == counts.max())
        stop = min(len(mask), int(numpy.flatnonzero(mask[:, column])[-1]) + 30)
        rows = slice(max(0, stop - 150), stop)
        _band(axes, panel.times, estimates, rows, column)
        _readings(axes, panel, rows, column, masks["all"])
        axes.set(
            title=f"Held-out {name}: {_literal(panel.stations[column])}", ylabel=_quantity(panel)
        )
    handles = {
        name: handle
        for axes in figure.axes
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def held_out_maps(panel: Panel, estimates: Summary, masks: Masks) -> Figure:
    """The mean and the deviation at the last time with the most hidden stations or gaps."""
    mask = next(masks[name] for name in ("stations", "gaps", "forecast") if name in masks)
    row = _fullest(mask)
    figure, when = Figure((12, 4.4), layout="constrained"), label(panel.times[row])
    left, right = figure.subplots(1, 2)
    _map(
        left,
        panel,
        estimates.mean[row],
        f"Mean, {when} (ringed: held out)",
        _quantity(panel),
        mask[row],
    )
    _map(
        right,
        panel,
        estimates.sd[row],
        f"Standard deviation, {when}",
        _quantity(panel),
        colours="cividis",
    )
    return figure


def before_and_after(panel: Panel, estimates: Summary, masks: Masks, layout: Layout) -> Figure:
    """The image of a grid with the most hidden values: as seen, as filled, and its errors."""
    row = _fullest(next(iter(masks.values())))
    truth, hidden = panel.values[row], masks["all"][row]
    before = numpy.where(hidden, numpy.nan, truth)
    after = numpy.where(numpy.isnan(before), estimates.mean[row], before)
    errors = numpy.where(hidden, after - truth, numpy.nan)
    low, high = numpy.nanquantile(truth, [0.005, 0.995])
    most = numpy.nanquantile(abs(errors), 0.99) or 1.0
    views = [
        (f"Before: {label(panel.times[row])}, with gaps", before, "viridis", low, high),
        ("After", after, "viridis", low, high),
        ("Error in the held-out cells", errors, "RdBu_r", -most, most),
    ]
    wide = layout.shape[1] > 2.5 * layout.shape[0]
    figure = Figure((12, 5.4) if wide else (14, 4.4), layout="constrained")
    panes = figure.subplots(*((3, 1) if wide else (1, 3)), sharex=True, sharey=True)
    names = ("along the rows", "across the rows") if layout.mapped else panel.axes
    for axes, (title, field, colours, least, greatest) in zip(panes, views, strict=True):
        image = layout.images(field[None])[0]
        drawn = axes.pcolormesh(layout.x, layout.y, image, cmap=colours, vmin=least, vmax=greatest)
        axes.set(title=title, xlabel=names[0], ylabel=names[1], facecolor="0.85")
        axes.label_outer()
        figure.colorbar(drawn, ax=axes, label=_literal(panel.units or panel.name), pad=0.01)
    return figure


def calibration(shares: pandas.DataFrame) -> Figure:
    figure = Figure((5, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="grey", linestyle=":", label="ideal")
    for test in shares:
        axes.plot(shares.index, shares[test], marker="o", label=test)
    axes.set(
        xlabel="probability of the interval",
        ylabel="share of held-out values within it",
        title="Calibration",
    )
    axes.legend()
    return figure
