"""Made-up networks that are unlike weather: roads, wells, commuters and sunshine."""

from dataclasses import replace

import numpy
import pandas
from scipy.signal import lfilter

from tests import weather
from torch_stgp import pipeline
from torch_stgp.data import Panel


def persistent(random, shape, memory):
    """Along the first axis, with a variance of one."""
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=shape), axis=0)


def roads(days=150, count=45, seed=0):
    """Three roads with two junctions, and their edges. The positions say nothing."""
    random, ids = numpy.random.default_rng(seed), numpy.array([f"n{k:02}" for k in range(count)])
    pairs = [(k, k + 1) for k in range(count - 1) if (k + 1) % (count // 3)]
    starts, ends = numpy.array([*pairs, (7, 22), (26, 37)]).T
    adjacency = numpy.zeros((count, count))
    adjacency[starts, ends] = adjacency[ends, starts] = 1
    root = numpy.linalg.inv(numpy.diag(adjacency.sum(1) + 0.08) - adjacency)
    root /= numpy.linalg.norm(root, axis=1, keepdims=True)
    field = (persistent(random, (days, count), 0.8) + random.normal(size=count)) @ root.T
    panel = Panel(
        times=pandas.date_range("2020-01-01", periods=days),
        stations=ids,
        coordinates=random.random((count, 2)),
        geographic=False,
        values=field + 0.1 * random.normal(size=field.shape),
    )
    return panel, pandas.DataFrame({"from": ids[starts], "to": ids[ends], "weight": 1.0})


def wells(days=200, count=16):
    """Changes of centimetres, on levels that lie hundreds of metres apart."""
    panel = weather.panel(days, count)
    levels = numpy.random.default_rng(3).uniform(300, 1600, count)
    return replace(panel, values=levels + 0.02 * panel.values)


def commuters(start="2021-03-08", days=35, count=8, holidays=(), zone="Europe/Berlin", seed=0):
    """Each half hour, with a sharp peak at eight on workdays, and noise of about one."""
    times = pandas.date_range(start, periods=48 * days, freq="30min", tz=zone)
    hours, random = (times.hour + times.minute / 60).to_numpy(), numpy.random.default_rng(seed)
    work = (times.day_of_week < 5) & ~times.strftime("%F").isin(holidays)
    rush = work * numpy.exp(-(((hours - 8) / 0.6) ** 2))
    noise = persistent(random, (len(times), 1), 0.9) + random.normal(size=(len(times), count))
    values = rush[:, None] * numpy.linspace(20, 40, count) + 0.7 * noise - 5
    return Panel(times=times, stations=list("abcdefghij"[:count]), coordinates=None, values=values)


def sunshine(days=30, count=5, hours=12):
    """Hourly, with so many `hours` of daylight and exact zeros at night."""
    random, times = (
        numpy.random.default_rng(0),
        pandas.date_range("2021-06-01", periods=24 * days, freq="h"),
    )
    sun = numpy.cos(numpy.pi * ((times.hour.to_numpy() - 12) / hours).clip(-0.5, 0.5)).round(9)
    cloud = persistent(random, (len(times), 1), 0.9) + 0.2 * random.normal(size=(len(times), count))
    return Panel(
        times=times,
        stations=numpy.arange(count),
        coordinates=random.random((count, 2)),
        values=900 * sun[:, None] * (0.6 + 0.2 * cloud).clip(0.05, 1),
    )


def without(panel, hidden):
    return replace(panel, values=numpy.where(hidden, numpy.nan, panel.values))


def blackouts(panel, length, share=0.15, seed=1):
    """(N, M): runs of rows in which all stations fail."""
    rows, columns = panel.values.shape
    runs = numpy.random.default_rng(seed).random(-(-rows // length)) < share
    return numpy.tile(runs.repeat(length)[:rows, None], columns)


def fill(panel, **options):
    return pipeline.fill(panel, progress=False, **options)


def scores(estimates, truth, cells=...):
    """The RMSE, and the coverage of 95% intervals."""
    mean, lower, upper = (estimates.fields[name][cells] for name in ("mean", "lower", "upper"))
    truth = truth[cells]
    return ((mean - truth) ** 2).mean() ** 0.5, ((lower <= truth) & (truth <= upper)).mean()
