"""Daily profiles: rush hours, weekends, holidays, the local clock, and nights."""

from dataclasses import replace

import numpy
import pandas
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import torch_stgp
from tests import networks, weather
from tests.networks import blackouts, commuters, fill, scores, without
from tests.oracle import Dense, assert_close
from torch_stgp import pipeline
from torch_stgp.data.calendar import Calendar
from torch_stgp.pipeline.encoding import TimeEncoding

SPRING = commuters(holidays=["2021-04-05"])  # the clocks change on 28 March
HIDDEN = blackouts(SPRING, 4)


@pytest.fixture(scope="module")
def filled():
    return fill(without(SPRING, HIDDEN))


def forecast(panel, steps, **options):
    return pipeline.forecast(panel, steps, progress=False, **options)


def test_rush_hours_are_filled_on_both_sides_of_a_change_of_the_clocks(filled):
    error, coverage = scores(filled, SPRING.values, HIDDEN)
    assert error < 0.95
    assert 0.92 < coverage < 0.98
    assert "for workdays and one for Saturdays and Sundays" in " ".join(filled.model.describe())
    assert filled.notes[-1].endswith("days off, or the reverse: 2021-04-05.")


def test_a_saved_model_follows_the_clock_into_autumn_and_finds_its_holidays(filled, tmp_path):
    filled.model.save(tmp_path / "commuters.pt")
    autumn = commuters("2021-10-25", 14, holidays=["2021-10-26"], seed=5)
    past = autumn.select(slice(48 * 6))
    ahead = forecast(past, 48 * 8, model=tmp_path / "commuters.pt")
    error, coverage = scores(ahead, autumn.values[48 * 6 :])
    assert (error < 1.15, coverage > 0.9) == (True, True)
    assert ahead.notes[-1].endswith("2021-10-26.")
    in_utc = forecast(replace(past, times=past.times.tz_convert("UTC")), 48 * 8, model=filled.model)
    assert_allclose(in_utc.fields["mean"], ahead.fields["mean"], atol=1e-8)


def test_times_that_have_lost_their_zone_get_a_note(filled):
    early = SPRING.select(slice(200))
    naive = replace(early, times=early.times.tz_localize(None))
    assert "follow a clock that differs" in " ".join(filled.model.notes(naive))
    assert "follow a clock" not in " ".join(filled.model.notes(early))


def test_a_night_alone_makes_no_holiday(filled):
    later = commuters("2021-05-03", 8, seed=2).select(slice(48 * 7 + 3))
    for shift in (-2, 2):
        values = later.values + shift * (numpy.arange(len(later.times)) >= 48 * 7)[:, None]
        assert (
            forecast(replace(later, values=values), 20, model=filled.model).fields["mean"].max()
            > 30
        )


def test_the_days_off_come_from_the_data():
    panel = commuters(zone=None, days=21)
    model = pipeline.fit(
        replace(panel, times=panel.times - pandas.Timedelta(days=1)), progress=False
    )
    assert "Fridays and Saturdays" in " ".join(model.describe())


def test_daily_data_get_a_weekly_pattern():
    panel = weather.panel(140, 12)
    whole = replace(panel, values=panel.values - 4 * (panel.times.day_of_week >= 5)[:, None])
    assert scores(forecast(whole.select(slice(126)), 14), whole.values[126:])[0] < 1.4


@pytest.mark.parametrize("seed", range(4))
def test_weather_with_a_plain_daily_wave_gets_no_profile(seed):
    panel = weather.panel(24 * 20, 6, seed=seed)
    times = pandas.date_range("2020-01-01", periods=24 * 20, freq="h")
    wave = 3 * numpy.sin(numpy.arange(24 * 20) * numpy.pi / 12)[:, None]
    model = pipeline.fit(replace(panel, times=times, values=panel.values + wave), progress=False)
    assert model.gp.mean.timetable is None


def test_hours_without_readings_get_wide_intervals_and_a_note():
    panel = commuters(zone=None, days=21)
    estimates = fill(panel.select(panel.times.hour >= 6))
    night, sd = estimates.times.hour < 6, estimates.fields["sd"]
    assert sd[night].min() > 3 * numpy.median(sd[~night])
    assert "At 12 of the 48 times of day there was never a reading" in " ".join(estimates.notes)


def test_nights_without_sun_are_exactly_zero():
    whole = networks.sunshine()
    hidden, night = blackouts(whole, 5), whole.values == 0
    estimates = fill(without(whole, hidden))
    ahead = forecast(whole, 24, model=estimates.model).fields
    for name in ("mean", "median", "lower", "upper"):
        assert not estimates.fields[name][night].any()
        assert not ahead[name][night[:24]].any()
    hourly = numpy.tile(whole.values.reshape(-1, 24, 5).mean(0), (30, 1))
    error, coverage = scores(estimates, whole.values, hidden & ~night)
    assert (error < 0.8 * (hourly - whole.values)[hidden & ~night].std(), coverage > 0.85) == (
        True,
        True,
    )
    assert pipeline.check(whole, model=estimates.model, progress=False).observed.all()

    longer = networks.sunshine(hours=16)
    dawn = fill(without(longer, hidden), model=estimates.model).fields["upper"]
    assert dawn[longer.times.hour == 5].all()


def test_rare_rain_leaves_no_hour_dry_for_certain():
    panel = networks.sunshine(days=14)
    showers = numpy.random.default_rng(0).random((len(panel.times), 1)) < 0.08
    model = pipeline.fit(replace(panel, values=showers * (1 + panel.values / 900)), progress=False)
    assert "idle_value" not in model.choices


def test_a_few_stations_with_coordinates_get_a_profile_too():
    whole = replace(commuters(days=14, count=2), coordinates=[[0, 0], [1, 1]])
    hidden = blackouts(whole, 4)
    estimates = fill(without(whole, hidden))
    assert "separable" in estimates.model.choices
    assert scores(estimates, whole.values, hidden)[0] < 1.1


@torch.no_grad()
def test_learn_finds_a_profile_from_its_periods_and_equals_dense(tmp_path):
    whole = commuters(zone=None, days=21, count=4)
    times, hidden = 1_000_031 + torch.arange(len(whole.times)), blackouts(whole, 4)
    times, values = times - times[0] % 48, torch.tensor(without(whole, hidden).values)
    gp = torch_stgp.learn(None, times, values, periods=[48], progress=False)
    assert (gp(None, times, values).predict().mean.numpy() - whole.values)[hidden].std() < 1
    torch_stgp.save(gp, tmp_path / "gp.pt")
    data = torch.arange(4.0).double()[:, None], times[:30], values[:30]
    loaded, dense = torch_stgp.load(tmp_path / "gp.pt"), Dense(gp, *data)
    assert_close(loaded.log_prob(*data), dense.log_prob())
    assert_close(
        loaded(*data).predict(times=times[30:70]).mean, dense.predict(None, times[30:70])[0]
    )


@pytest.mark.parametrize("zone", [None, "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"])
@pytest.mark.parametrize("minutes", [10, 60])
def test_the_clock_reads_as_pandas_does(zone, minutes):
    times = pandas.date_range("2019-12-30 07:00", "2021-01-03", freq=f"{minutes}min", tz=zone)
    calendar = Calendar.of(times[:100])
    encoding = TimeEncoding.learnt_from(calendar, slice(None))
    numbers = torch.from_numpy(encoding.numbers(Calendar.of(times)))
    days, slots = encoding.clock(calendar, None).read(numbers)
    assert_array_equal(days % 7, times.day_of_week)
    assert_array_equal(slots, (60 * times.hour + times.minute) // minutes)
