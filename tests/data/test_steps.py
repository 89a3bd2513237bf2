"""Times near a step are put on it, and other times stay as they are."""

import numpy
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from torch_stgp.data import Panel
from torch_stgp.pipeline.inputs import as_panel

HOURS = pandas.date_range("2021-06-01", periods=100, freq="h")
RANDOM = numpy.random.default_rng(0)
VALUES = RANDOM.normal(15, 3, (100, 6))
VALUES[1:-1][RANDOM.random((98, 6)) < 0.2] = numpy.nan
DRIFT = numpy.linspace(0, 1, 100)[:, None]


def table(times, late=0, values=VALUES):
    """Readings that are stamped so many seconds `late`."""
    values = values[: len(times)]
    rows, columns = (~numpy.isnan(values)).nonzero()
    delays = pandas.to_timedelta(numpy.broadcast_to(late, values.shape)[rows, columns].round(), "s")
    frame = {"time": times[rows] + delays, "station": columns, "x": columns, "y": 0}
    return pandas.DataFrame(frame | {"v": values[rows, columns]})


def series(times, values=None):
    values = numpy.arange(len(times)) if values is None else values
    return pandas.DataFrame({"time": times, "x": 0, "y": 0, "v": values})


LATE = {
    "jitter": RANDOM.uniform(0, 19, VALUES.shape),
    "early and late": RANDOM.uniform(-400, 400, VALUES.shape),
    "own minute": 60 * numpy.array([-9, -7, -7, -6, -4, -8]),
    "one at its own minute": 60 * numpy.array([0, 0, 0, 0, 0, -7]),
    "minutes all round": 60 * numpy.array([0, 10, 20, 29.8, -20, -10])
    + RANDOM.uniform(-30, 30, VALUES.shape),
    "late all round": 60 * numpy.array([0, 5, 20, 35, 45, 58]),
    "drift": DRIFT * [300, -300, 1900, 0, 60, -900],
}


@pytest.mark.parametrize("name", LATE)
def test_hourly_readings(name):
    long = table(HOURS, LATE[name])
    wide = long.pivot(index="time", columns="station", values="v")
    places = long[["station", "x", "y"]].drop_duplicates()
    axes = {"time": wide.index, "station": wide.columns}
    block = xarray.DataArray(wide, axes).assign_coords(
        x=("station", range(6)), y=("station", [0] * 6)
    )
    for panel in (
        Panel.from_pandas(long),
        Panel.from_pandas(wide, stations=places),
        Panel.from_xarray(block),
    ):
        assert list(panel.times) == list(HOURS)
        assert_array_equal(panel.values, VALUES)
        assert panel.notes[0].startswith("Times are put on a step of 1 hour")


@pytest.mark.parametrize(
    ("times", "jitter"),
    [
        (pandas.date_range("2021-06-01 00:30", periods=100, freq="h"), 20),
        (pandas.date_range("2021-06-01", periods=100, freq="150s"), 4),
        (pandas.date_range("2021-06-01 07:00", periods=100), 3000),
        (pandas.date_range("2021-06-01 21:00", periods=100), 600),
        (pandas.date_range("2021-03-01 07:00", periods=100, tz="Europe/Berlin"), 600),
        (pandas.date_range("2021-10-29", periods=100, freq="h", tz="Europe/Berlin"), 20),
        (pandas.date_range("2021-06-01", periods=100, freq="h", tz="Asia/Kolkata"), 20),
        (pandas.date_range("2021-06-01", periods=100, freq="7D"), 86_400),
        (pandas.date_range("2011-01-01", periods=100, freq="MS"), 2 * 86_400),
    ],
)
def test_other_steps(times, jitter):
    late = numpy.random.default_rng(1).uniform(-jitter, jitter, VALUES.shape)
    panel = Panel.from_pandas(table(times, late))
    assert list(panel.times) == list(times)
    assert_array_equal(panel.values, VALUES)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_images_move_whole_and_those_of_one_step_are_averaged(calendar):
    days = xarray.date_range("2021-06-01 10:00", periods=12, calendar=calendar)
    minutes = [0, 14, -20, 7, 3, -11, 18, -2, 9, -16, 1, -5, 40]
    times = [
        t + pandas.Timedelta(minutes=m) for t, m in zip([*days, days[0]], minutes, strict=True)
    ]
    images = numpy.arange(52.0).reshape(13, 2, 2)
    images[0, 0, 0] = numpy.nan
    axes = {"time": times, "lat": [1.0, 2.0], "lon": [1.0, 2.0]}
    panel = Panel.from_xarray(xarray.DataArray(images, axes))
    assert list(panel.times) == list(days)
    assert panel.values[:2].tolist() == [[48, 25, 26, 27], [4, 5, 6, 7]]
    assert "6 readings share a step" in panel.notes[1]


def test_what_a_mean_would_hide_is_still_refused():
    frame = table(HOURS, LATE["jitter"])
    again = frame[:1].assign(time=frame.time[0] + pandas.Timedelta("5s"))
    merged = Panel.from_pandas(pandas.concat([frame, again.assign(v=VALUES[0, 0] + 2)]))
    assert merged.values[0, 0] == pytest.approx(VALUES[0, 0] + 1)
    with pytest.raises(ValueError, match="holds -999"):
        Panel.from_pandas(pandas.concat([frame, again.assign(v=-999)]))
    with pytest.raises(ValueError, match="two values at"):
        Panel.from_pandas(pandas.concat([frame, frame[:1].assign(v=14)]))


def test_the_span_and_the_errors_go_by_the_new_times():
    frame = table(HOURS, LATE["early and late"]).assign(sd=lambda rows: rows.v / 10)
    panel = Panel.from_pandas(frame, start="2021-06-02", end="2021-06-03", error="sd")
    assert_array_equal(panel.values, VALUES[24:72])
    assert_allclose(panel.errors, VALUES[24:72] / 10)


def turns(hours):
    """Stations that report every six hours, each so many after the first."""
    return table(pandas.date_range("2021-06-01", periods=100, freq="6h"), 3600 * numpy.array(hours))


@pytest.mark.parametrize(
    "frame",
    [
        table(
            HOURS,
            numpy.random.default_rng(2).exponential(3600, VALUES.shape).cumsum(0)
            - 3600 * numpy.c_[:100],
        ),
        turns([0, 1, 2, 3, 4, 5]),
        series(HOURS[0] + pandas.to_timedelta((24 * numpy.c_[:30] + [7, 14, 21]).ravel(), "h")),
        series(pandas.bdate_range("2021-06-01", periods=60)),
        series(numpy.arange(50) + numpy.random.default_rng(3).uniform(0, 0.01, 50)),
        pandas.concat(
            [
                table(HOURS),
                series(pandas.date_range(HOURS[0], HOURS[9], freq="10min")).assign(station=9, x=9),
            ]
        ),
    ],
    ids=["random", "in turns", "three a day", "working days", "plain numbers", "two rates"],
)
def test_times_that_stay(frame):
    panel = Panel.from_pandas(frame).to_pandas().dropna()
    assert sorted(panel.time) == sorted(frame.time)


def test_the_note_on_times_between_steps_can_be_followed():
    frame = series(HOURS[:20].insert(3, pandas.Timestamp("2021-06-01 02:20")))
    assert "`step='1hour'`" in Panel.from_pandas(frame).notes[0]
    assert Panel.from_pandas(frame, step="1hour").values[1:4, 0].tolist() == [1, 2.5, 4]


@pytest.mark.parametrize(
    ("step", "rule"),
    [
        ("3h", "3h"),
        ("1d", "D"),
        ("2 days", "2D"),
        ("month", "MS"),
        (pandas.Timedelta("12h"), "12h"),
    ],
)
def test_a_longer_step_takes_means(step, rule):
    frame = series(pandas.date_range("2021-01-30 05:00", periods=1500, freq="h"))
    panel, means = Panel.from_pandas(frame, step=step), frame.resample(rule, on="time").v.mean()
    assert list(panel.times) == list(means.index)
    assert_allclose(panel.values[:, 0], means)
    assert "averaged" in panel.notes[1]


def test_a_given_step_is_round():
    assert list(Panel.from_pandas(table(HOURS, -1200), step="1h").times) == list(HOURS)
    evenings = pandas.date_range("2021-06-01 22:00", periods=20)
    assert list(Panel.from_pandas(series(evenings), step="1d").times) == list(evenings.normalize())
    assert list(Panel.from_pandas(series([1, 59, 122, 180]), step=60).times) == [0, 60, 120, 180]


@pytest.mark.parametrize("step", ["fast", "0h", 3, "-1d", "1m", "0.5month"])
def test_what_is_no_step(step):
    with pytest.raises(ValueError, match="`step` must be a length of time"):
        Panel.from_pandas(series(HOURS), step=step)


def test_stamps_can_be_kept_and_nothing_grows_without_a_note():
    frame = table(HOURS, LATE["jitter"])
    panel = as_panel(Panel.from_pandas(frame, step="none"))
    assert list(panel.times) == sorted(set(frame.time))
    assert "readings share few times" in panel.notes[0]

    bursts = series((3600 * numpy.c_[:20] + numpy.arange(10)).ravel())
    panel = as_panel(Panel.from_pandas(bursts))
    assert len(panel.times) == 200
    assert "`all_times=True`" in panel.notes[0]
    assert len(Panel.from_pandas(bursts, all_times=True).times) == 19 * 3600 + 10


def each_year(days):
    starts = pandas.date_range("2019", "2022", freq="YS")
    return pandas.DatetimeIndex([t + pandas.Timedelta(days=d) for t in starts for d in days])


MONTHS = pandas.date_range("2019-01-01", "2022-12-31")


@pytest.mark.parametrize(
    ("times", "per_year"),
    [
        (each_year(range(0, 365, 8)), 46),
        (each_year(range(8, 365, 16)), 23),
        (each_year(range(0, 365, 5)), 73),
        (each_year(range(0, 364, 7)), 52),
        (MONTHS[MONTHS.day.isin([1, 11, 21])], 36),
        (MONTHS[MONTHS.day.isin([10, 20]) | MONTHS.is_month_end], 36),
        (MONTHS[MONTHS.day.isin([1, 16])], 24),
    ],
)
def test_composites(times, per_year):
    known = times[times.year < 2022]
    panel = Panel.from_pandas(series(known.delete([3, per_year - 1, per_year])))
    assert list(panel.times) == list(known)
    assert list(panel.calendar.following(per_year)) == list(times[len(known) :])
    assert_allclose(numpy.diff(panel.calendar.numbers(5)), 365.2425 / per_year)
    assert f"{per_year} even steps a year" in panel.notes[0]
