import numpy
import pandas
import pytest
import xarray

from torch_stgp.data import Panel
from torch_stgp.data.calendar import Calendar


def panel_at(times, **options):
    frame = pandas.DataFrame({"time": times, "x": 0.0, "y": 0.0, "v": numpy.arange(len(times))})
    return Panel.from_pandas(frame, **options)


def mid_month(count):
    starts = pandas.date_range("2019-01-01", periods=count + 1, freq="MS")
    return starts[:-1] + (starts[1:] - starts[:-1]) / 2


@pytest.mark.parametrize(
    ("times", "unit", "step"),
    [
        (pandas.date_range("2019-01-01", periods=30, freq="MS"), "month", 1),
        (pandas.date_range("2019-01-01", periods=30, freq="ME"), "month", 1),
        (mid_month(30), "month", 1),
        (pandas.date_range("2019-01-01", periods=30, freq="QE"), "month", 3),
        (pandas.date_range("1601-01-01", periods=30, freq="YS", unit="s"), "year", 1),
        (pandas.date_range("2019-01-01", periods=30, freq="W"), "day", 7),
        (pandas.date_range("2019-03-10", periods=30, tz="Europe/Berlin"), "day", 1),
        (
            pandas.date_range("2019-10-26 12:00", periods=30, freq="h", tz="Europe/Berlin"),
            "hour",
            1,
        ),
        (pandas.date_range("2019-01-01", periods=30, freq="10min"), "hour", 1 / 6),
        (xarray.date_range("2019-02-10", periods=30, calendar="360_day"), "day", 1),
        (xarray.date_range("2019-01-01", periods=30, freq="MS", calendar="noleap"), "month", 1),
    ],
)
def test_steps_are_even_absent_rows_are_gaps_and_the_calendar_goes_on(times, unit, step):
    panel = panel_at(times[:24].delete([5, 13, 14]))
    assert list(panel.times) == list(times[:24])
    assert numpy.flatnonzero(numpy.isnan(panel.values)).tolist() == [5, 13, 14]
    assert (panel.calendar.unit, list(panel.calendar.following(6))) == (unit, list(times[24:]))
    (only,) = set(numpy.diff(panel.calendar.numbers(6)))
    assert only == pytest.approx(step, rel=1e-9)


def test_periods():
    def periods(**span):
        return Calendar.of(xarray.date_range("2000-01-01", **span)).periods()

    assert periods(periods=30, freq="MS") == [12]
    assert periods(periods=30, freq="YS") == []
    assert periods(periods=30, calendar="360_day") == [360]
    assert periods(periods=100, freq="h") == [24 * 365.2425, 24]
    assert periods(periods=20, freq="h") == [24 * 365.2425]


def test_uneven_times_stay_as_they_are():
    times = pandas.date_range("2020-01-01", periods=20, freq="h").insert(
        3, pandas.Timestamp("2020-01-01 02:20")
    )
    panel = panel_at(times)
    assert list(panel.times) == list(times)
    assert numpy.diff(panel.calendar.numbers())[1:4] == pytest.approx([1, 1 / 3, 2 / 3])


@pytest.mark.parametrize("start", ["2021-03-27 22:00", "2021-10-30 22:00"])
def test_the_clocks_change(start):
    times = pandas.date_range(start, periods=9, freq="h", tz="Europe/Berlin")
    with_offsets, wall = [each.isoformat() for each in times], times.strftime("%Y-%m-%d %H:%M")
    for panel in (panel_at(with_offsets), panel_at(wall, timezone="Europe/Berlin")):
        assert list(panel.times) == list(times)
        assert panel.values[:, 0].tolist() == list(range(9))


def test_the_clocks_change_without_a_zone():
    with pytest.raises(ValueError, match="`timezone"):
        panel_at(["2021-10-31 01:00", "2021-10-31 02:00", "2021-10-31 02:00", "2021-10-31 03:00"])
    with pytest.raises(ValueError, match="does not exist"):
        panel_at(["2021-03-28 01:00", "2021-03-28 02:00"], timezone="Europe/Berlin")


def test_days_stamped_with_their_offsets_stay_days():
    times = pandas.date_range("2021-03-25", periods=9, tz="Europe/Berlin")
    assert list(panel_at([each.isoformat() for each in times]).times) == list(
        times.tz_localize(None)
    )


def test_date_and_hour_in_two_columns():
    frame = pandas.DataFrame(
        {"date": "2021-01-01", "time": ["22:00", "23:00", "24:00"], "x": 0, "y": 0, "v": 1.5}
    )
    assert list(Panel.from_pandas(frame).times) == list(
        pandas.date_range("2021-01-01 22:00", periods=3, freq="h")
    )
