"""A made-up table of monthly rain, as users keep such data."""

import numpy
import pandas

STATIONS = pandas.DataFrame(
    {
        "station": ["007", "0420", "0815", "1200"],
        "longitude": [-105.25, -104.5, -106.125, -103.75],
        "latitude": [39.5, 40.25, 38.75, 37.5],
    }
)
TIMES = pandas.date_range("2001-01-01", periods=30, freq="MS")


def values():
    random = numpy.random.default_rng(0)
    seasons = 30 + 15 * numpy.sin(numpy.arange(30) * numpy.pi / 6) + 6 * random.normal(size=30)
    table = (seasons[:, None] + [0, 4, -3, 8] + 2 * random.normal(size=(30, 4))).round(1)
    table[[3, 4, 17], [1, 1, 2]] = numpy.nan
    return table


def long():
    rows = pandas.DataFrame({"date": TIMES}).merge(STATIONS, how="cross")
    return rows.assign(rain=values().ravel())


def wide():
    return pandas.DataFrame(values(), TIMES.rename("date"), STATIONS.station.tolist()).reset_index()


def write(folder):
    long().dropna().to_csv(folder / "rain.csv", index=False)
    wide().to_csv(folder / "wide.csv", index=False)
    STATIONS.to_csv(folder / "stations.csv", index=False)
    (folder / "places.csv").write_text("name,lon,lat\nford,-105,39\n=1+1,-104,38\n")
