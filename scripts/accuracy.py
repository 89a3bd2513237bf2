"""Score the default model, with no option, on public panels: the table of docs/accuracy.md.

FOLDER holds the panels as NetCDF files with the variable `value`, as that page describes.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy
import pandas
import torch
import xarray

import torch_stgp
from torch_stgp import data, evaluation, pipeline
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.learning import baselines

Row = dict[str, str]
Fields = dict[str, numpy.ndarray]

AQI_PUBLISHED = {  # MAE, as later papers quote it
    "linear interpolation": 14.68,
    "BRITS": 14.50,
    "GRIN": 12.08,
    "CSDI": 9.51,
    "PriSTI": 9.03,
    "CoFILL": 8.70,
}
HANGZHOU_PUBLISHED = {"": 24.9, "_blackouts": 29.3, "_days": 47.6}  # RMSE of LRTC-TNN, by mask
RUNS = evaluation.Holdout(gaps=0.1, gap_length=12, stations=0, steps=0)
GSTAT = 6.05  # RMSE of the best model of Gräler, Pebesma and Heuvelink (2016)


def read(folder: Path, name: str) -> Panel:
    return data.read(folder / f"{name}.nc", value="value")


def row(test: str, score: str, ours: float, others: dict[str, float], coverage: float) -> Row:
    beside = "; ".join(f"{name} {value:.4g}" for name, value in others.items())
    return {
        "Test": test,
        "Score": score,
        "Ours": f"{ours:.4g}",
        "Beside it": beside,
        "Ours / best": f"{ours / min(others.values()):.3f}",
        "Coverage": f"{coverage:.1%}",
    }


def covered(truth: numpy.ndarray, fields: Fields) -> numpy.ndarray:
    return (fields["lower"] <= truth) & (truth <= fields["upper"])


def aqi(options: argparse.Namespace) -> Iterator[Row]:
    """Yi et al.'s protocol: hide their mask, learn outside the four test months, score those."""
    panel = read(options.folder, "aqi36")
    with xarray.open_dataset(options.folder / "aqi36.nc") as masks:
        hidden, test = masks.hidden.values > 0, masks.test.values > 0
    visible = replace(panel, values=numpy.where(hidden, numpy.nan, panel.values))
    learning = visible.select(~pandas.DatetimeIndex(panel.times).month.isin([3, 6, 9, 12]))
    model = pipeline.fit(learning, progress=False)
    fields = pipeline.fill(visible, model=model, progress=False).fields
    error = abs(fields["median"] - panel.values)[test].mean()
    yield row(
        "AQI-36",
        "MAE of the median",
        error,
        AQI_PUBLISHED,
        covered(panel.values, fields)[test].mean(),
    )


def with_mask(folder: Path, name: str, mask: str) -> tuple[Panel, numpy.ndarray]:
    """A panel without its cells under `hidden`, and the values under `test`: NaN elsewhere."""
    with xarray.open_dataset(folder / f"{name}.nc") as file:
        hidden, test = (file[each + mask] > 0 for each in ("hidden", "test"))
        visible, truth = (Panel.from_xarray(file.value.where(each)) for each in (~hidden, test))
    return visible, truth.values


def simple_fill(panel: Panel, truth: numpy.ndarray, by_profile: bool) -> Fields:
    """Linear interpolation, of the values or of their departures from a daily profile."""
    times, usual = pandas.DatetimeIndex(panel.times), numpy.zeros_like(truth)
    if by_profile:
        groups = (times.day_of_week >= 5) * 1440 + times.hour * 60 + times.minute
        usual = baselines.seasonal_mean(panel.values, numpy.asarray(groups))[0]
    wanted, mean = ~numpy.isnan(truth), usual.copy()
    departures = panel.values - usual
    mean[wanted] += baselines.linear_in_time(
        panel.calendar.numbers(), departures, wanted, 0 * usual
    )
    return {"mean": mean}


def networks(options: argparse.Namespace) -> Iterator[Row]:
    """Each file brings its masks. Those of `hangzhou` are the published ones."""
    for name, mask, test in [
        ("hangzhou", "", "Points"),
        ("hangzhou", "_blackouts", "Blackouts"),
        ("hangzhou", "_days", "Whole days"),
        ("swiss_wells", "", "Single days"),
        ("swiss_wells", "_runs", "Runs of 14 days"),
    ]:
        panel, truth = with_mask(options.folder, name, mask)
        ours, metro = pipeline.fill(panel, progress=False).fields, name == "hangzhou"
        simple = "profile and interpolation" if metro else "linear interpolation"
        published = {"LRTC-TNN": HANGZHOU_PUBLISHED[mask]} if metro else {}
        other = simple_fill(panel, truth, metro)
        yield compared(f"{test}, `{name}`", truth, ours, simple, other, published)


def graph(options: argparse.Namespace) -> Iterator[Row]:
    """A fifth of the districts have no value at all."""
    panel = read(options.folder, "flu")
    with xarray.open_dataset(options.folder / "flu.nc") as file:
        borders = file.adjacency.load()
    away = numpy.random.default_rng(options.seed).random(len(panel.stations)) < 0.2
    visible, truth = (numpy.where(each, panel.values, numpy.nan) for each in (~away, away))
    panel = replace(panel, values=visible)
    by_distance = pipeline.fill(panel, progress=False).fields
    for test, given in [("A graph alone", replace(panel, coordinates=None)), ("Both", panel)]:
        ours = pipeline.fill(given, graph=borders, progress=False).fields
        yield compared(f"{test}, `flu`", truth, ours, "coordinates alone", by_distance)


def gaps(name: str, panel: Panel, holdout: evaluation.Holdout, seed: int, **learning: int) -> Row:
    result = evaluation.evaluate(panel, holdout, seed=seed, progress=False, **learning)
    scores = result.scores.set_index("method")
    others = {"kriged anomalies": scores.rmse["kriged anomalies"]}
    return row(f"Gaps, {name}", "RMSE", scores.rmse["gp"], others, scores.coverage["gp"])


def station_gaps(options: argparse.Namespace) -> Iterator[Row]:
    for name in ("irish_wind", "noaa_tmax", "noaa_precip"):
        yield gaps(f"`{name}`", read(options.folder, name), RUNS, options.seed)
    yield gaps("Colorado", data.read("dataset:colorado", end=1995), RUNS, options.seed)


def ecad(options: argparse.Namespace) -> Iterator[Row]:
    if options.ecad:
        holdout = evaluation.Holdout(gaps=0.02, gap_length=30, stations=0, steps=0)
        yield gaps("ECA&D", data.read(options.ecad), holdout, options.seed, learn_last=730)


def new_stations(options: argparse.Namespace) -> Iterator[Row]:
    """Each station is left out of the learning too."""
    panel = read(options.folder, "de_rb_2005")
    columns, parts = numpy.arange(len(panel.stations)), []
    for k in columns:
        place = Places(geographic=panel.geographic, **panel.columns([k]))
        parts.append(pipeline.fill(panel.select(stations=columns != k), at=place, progress=False))
    fields = {name: numpy.hstack([part.fields[name] for part in parts]) for name in parts[0].fields}
    seen = ~numpy.isnan(panel.values)
    error = ((fields["mean"] - panel.values)[seen] ** 2).mean() ** 0.5
    coverage = covered(panel.values, fields)[seen].mean()
    yield row("New stations, `de_rb_2005`", "RMSE", error, {"gstat": GSTAT}, coverage)


def forecasts(options: argparse.Namespace) -> Iterator[Row]:
    with xarray.open_dataset(options.folder / "pacific_sst_anom.nc") as grid:
        pacific = Panel.from_xarray(grid.value[:, ::3, ::3])
    warmth = read(options.folder, "noaa_tmax")
    for name, panel, leads in [
        ("pacific_sst_anom", pacific, (1, 3, 6)),
        ("noaa_tmax", warmth.select(stations=~numpy.isnan(warmth.values).any(0)), (1, 2, 5)),
        ("irish_wind", read(options.folder, "irish_wind"), (1, 2, 5)),
    ]:
        holdout = evaluation.Holdout(
            gaps=0, stations=0, images=0, steps=leads[-1], origins=options.origins
        )
        result = evaluation.evaluate(panel, holdout, seed=options.seed, progress=False)
        assert result.leads is not None
        coverage = result.scores.set_index("method").coverage["gp"]
        for lead in leads:
            errors = result.leads.loc[lead]
            others = {"damped persistence": errors["damped persistence"]}
            yield row(f"Forecast {lead} ahead, `{name}`", "RMSE", errors["gp"], others, coverage)


def planted(options: argparse.Namespace) -> Iterator[Row]:
    """200 readings are moved by 15 °F, up or down."""
    panel, random = read(options.folder, "noaa_tmax"), numpy.random.default_rng(options.seed)
    values = panel.values.copy()
    cells = random.choice(numpy.flatnonzero(~numpy.isnan(values)), 200, replace=False)
    values.flat[cells] += random.choice([-15, 15], len(cells))
    found = pipeline.check(replace(panel, values=values), progress=False)[:400]
    rows, columns = divmod(cells, len(panel.stations))
    missed = set(zip(panel.times[rows], panel.stations[columns], strict=True))
    missed -= set(zip(found.time, found.station, strict=True))
    yield {"Test": "Planted errors, `noaa_tmax`", "Among the first 400": f"{200 - len(missed)}"}


def known_errors(options: argparse.Namespace) -> Iterator[Row]:
    """A third of the readings get noise of 2 to 10 °F. A tenth are hidden, and scored without."""
    panel, random = read(options.folder, "noaa_tmax"), numpy.random.default_rng(options.seed)
    truth, shape = panel.values, panel.values.shape
    errors = random.uniform(2, 10, shape) * (random.random(shape) < 1 / 3)
    hidden = (random.random(shape) < 0.1) & ~numpy.isnan(truth)
    values = numpy.where(hidden, numpy.nan, truth + errors * random.standard_normal(shape))
    told, untold = (
        pipeline.fill(replace(panel, values=values, errors=each), progress=False).fields
        for each in (errors, None)
    )
    ours, plain = (((each["mean"] - truth)[hidden] ** 2).mean() ** 0.5 for each in (told, untold))
    coverage = covered(truth, told)[hidden].mean()
    yield row("Known errors, `noaa_tmax`", "RMSE", ours, {"not told": plain}, coverage)


def with_runs_hidden(options: argparse.Namespace, name: str) -> tuple[Panel, numpy.ndarray]:
    """A panel without a tenth of its runs of 12 times, and their values: NaN elsewhere."""
    panel = read(options.folder, name)
    return hiding(panel, RUNS.masks(panel, options.seed)["gaps"])


def hiding(panel: Panel, hidden: numpy.ndarray) -> tuple[Panel, numpy.ndarray]:
    visible, truth = (numpy.where(each, panel.values, numpy.nan) for each in (~hidden, hidden))
    return replace(panel, values=visible), truth


def compared(
    test: str,
    truth: numpy.ndarray,
    ours: Fields,
    name: str,
    other: Fields,
    published: dict[str, float] | None = None,
) -> Row:
    first, second = (numpy.nanmean((each["mean"] - truth) ** 2) ** 0.5 for each in (ours, other))
    coverage = covered(truth, ours)[~numpy.isnan(truth)].mean()
    return row(test, "RMSE", first, {name: second, **(published or {})}, coverage)


@torch.no_grad()
def tensors(options: argparse.Namespace) -> Iterator[Row]:
    """`learn` on a panel's tensors, with the library's own gap settings and no bounds."""
    for name in ("irish_wind", "de_rb_2005", "noaa_tmax", "aqi36"):
        panel, truth = with_runs_hidden(options, name)
        whole = pipeline.fill(panel, transform="none", progress=False)
        given = whole.model.encode(panel)
        periods, elevated = panel.calendar.periods(), whole.model.terrain is not None
        gp = torch_stgp.learn(*given, periods=periods, elevation=elevated, progress=False)
        found = gp(*given).predict(noisy=True)
        mean, reach = found.mean.numpy(), 1.96 * found.variance.sqrt().numpy()
        ours = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
        yield compared(f"`learn`, `{name}`", truth, ours, "the pipeline", whole.fields)


def other_stations(options: argparse.Namespace) -> Iterator[Row]:
    """A model is applied to a quarter of its stations, and to twice as many."""
    for name in ("de_rb_2005", "noaa_tmax"):
        panel, truth = with_runs_hidden(options, name)
        order = numpy.random.default_rng(options.seed).permutation(len(panel.stations))
        for test, learnt, applied in [
            ("Fewer stations", order, order[::4]),
            ("More stations", order[::2], order),
        ]:
            model = pipeline.fit(panel.select(stations=learnt), progress=False)
            saved, anew = (
                pipeline.fill(panel.select(stations=applied), model=each, progress=False).fields
                for each in (model, None)
            )
            yield compared(f"{test}, `{name}`", truth[:, applied], saved, "learnt anew", anew)


def beijing(options: argparse.Namespace) -> Iterator[Row]:
    """Half of each quantity is hidden, in runs of its own. Errors are divided by `scale`."""
    file = xarray.load_dataset(options.folder / "beijing.nc")
    names = file.quantity.values.tolist()
    hidden = {name: file.hidden.sel(quantity=name, drop=True) > 0 for name in names}
    panels = {name: Panel.from_xarray(file[name].where(~hidden[name])) for name in names}
    together, errors, inside = pipeline.fill(panels, progress=False), [], []
    for name, panel in panels.items():
        truth, scale = file[name].where(hidden[name]).values, file.scale.sel(quantity=name).values
        both = together[name].fields, pipeline.fill(panel, progress=False).fields
        scored = ~numpy.isnan(truth)
        errors.append([(abs(each["median"] - truth) / scale)[scored] for each in both])
        inside.append(covered(truth, both[0])[scored])
    parts = {name: slice(k, k + 1) for k, name in enumerate(names)}
    for name, part in (parts | {"Six pollutants": slice(6), "All eleven": slice(None)}).items():
        ours, alone = numpy.hstack(errors[part]).mean(1)
        coverage = numpy.hstack(inside[part]).mean()
        yield row(f"{name}, `beijing`", "MAE of the median", ours, {"alone": alone}, coverage)


def extremes(options: argparse.Namespace) -> Iterator[Row]:
    """A day's mean temperature in the western United States, where its extremes are known."""
    file = xarray.load_dataset(options.folder / "world_temperature.nc")
    west = (file.lon >= -125) & (file.lon <= -103) & (file.lat >= 30) & (file.lat <= 50)
    file = file.isel(station=west.values)
    truth = file.value.where((file.test_points > 0) & file.tmax.notnull() & file.tmin.notnull())
    file["value"] = file.value.where(file.hidden_points == 0)
    panels = {name: Panel.from_xarray(file[name]) for name in ("value", "tmax", "tmin")}
    ours = pipeline.fill(panels, progress=False)["value"].fields
    alone = pipeline.fill(panels["value"], progress=False).fields
    test = "With `tmax` and `tmin`, `world_temperature`"
    yield compared(test, Panel.from_xarray(truth).values, ours, "alone", alone)


def intervals(options: argparse.Namespace) -> Iterator[Row]:
    """AQI-36 and `flu` bring their masks. The others lose a tenth of their runs of 12 times."""
    with xarray.open_dataset(options.folder / "aqi36.nc") as file:
        aqi36 = hiding(read(options.folder, "aqi36"), file.hidden.values > 0)
    colorado = data.read("dataset:colorado", end=1995)
    for name, (panel, truth) in {
        "AQI-36": aqi36,
        "Colorado": hiding(colorado, RUNS.masks(colorado, options.seed)["gaps"]),
        "`noaa_tmax`": with_runs_hidden(options, "noaa_tmax"),
        "`flu`": with_mask(options.folder, "flu", ""),
    }.items():
        found = pipeline.fill(panel, quantiles=[0.005, 0.25, 0.75, 0.995], progress=False).fields
        scored = ~numpy.isnan(truth)
        fields, truth = {key: each[scored] for key, each in found.items()}, truth[scored]
        inside, months = covered(truth, fields), panel.times.month[scored.nonzero()[0]]
        by_month = pandas.Series(inside).groupby(months).mean()
        beyond = numpy.maximum(fields["lower"] - truth, truth - fields["upper"]).clip(0)
        high = fields["mean"] > (2 if name == "`flu`" else numpy.quantile(fields["mean"], 0.9))
        shares = {
            "50%": (fields["q0.25"] <= truth) & (truth <= fields["q0.75"]),
            "95%": inside,
            "99%": (fields["q0.005"] <= truth) & (truth <= fields["q0.995"]),
            "95%, high estimates": inside[high],
        }
        yield {
            "Panel": name,
            **{key: f"{each.mean():.1%}" for key, each in shares.items()},
            "95%, by month": f"{by_month.min():.1%} to {by_month.max():.1%}",
            "Interval score": f"{(fields['upper'] - fields['lower'] + 40 * beyond).mean():.3g}",
        }


STUDIES: dict[str, Callable[[argparse.Namespace], Iterator[Row]]] = {
    study.__name__: study
    for study in (
        aqi,
        station_gaps,
        ecad,
        new_stations,
        forecasts,
        known_errors,
        networks,
        graph,
        other_stations,
        tensors,
        planted,
        beijing,
        extremes,
        intervals,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ecad", type=Path, help="a file from convert_ecad.py")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--seed", type=int, default=1, help="of the masks")
    parser.add_argument("--origins", type=int, default=120, help="of the forecasts, at most")
    options = parser.parse_args()
    header: list[str] = []
    for found in (each for name in options.only for each in STUDIES[name](options)):
        if header != (header := list(found)):
            print(f"| {' | '.join(found)} |\n{'|---' * len(found)}|")
        print(f"| {' | '.join(found.values())} |", flush=True)


if __name__ == "__main__":
    main()
