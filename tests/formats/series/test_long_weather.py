"""Weather and its forecasts over runs of many days with a look-ahead."""

import datetime as dt

import numpy as np
import pytest
from scipy.signal import lfilter

from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.slots import LocalTime, SlotClock
from feedermarket.formats.series.uses import read_weather
from feedermarket.scenario.building.forecast import rolling_forecast
from feedermarket.scenario.typical_days import bundled_weather

FIRST = dt.datetime(2023, 1, 1)


def clock_of(hours):
    return SlotClock(0, hours + 24, 60, past_run=24, look_ahead=24, local=LocalTime(FIRST.date()))


def wind(days):
    noise = np.random.default_rng(0).standard_normal(24 * days)
    return (0.5 + 0.1 * lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], noise)).round(6)


@pytest.fixture
def read(tmp_path):
    def read(hourly, hours):
        rows = (f"{FIRST + dt.timedelta(hours=hour)},{value:.6f}" for hour, value in enumerate(hourly))
        path = tmp_path / "history.csv"
        path.write_text("\n".join(["time,output", *rows]), encoding="utf-8")
        return read_weather(path, SeriesOptions(run_date=FIRST.date()), clock_of(hours))

    return read


def share_inside(weather, slots):
    forecast, actual = rolling_forecast(weather), weather.actual[:slots]
    lowest, _, highest = np.hstack([forecast.ahead(slot, 1) for slot in range(slots)])
    return ((lowest <= actual) & (actual <= highest)).mean()


@pytest.mark.slow
def test_a_year_is_forecast_from_its_own_file_and_begins_as_a_short_run_does(read):
    history = wind(365)
    year, short = read(history, 8760), read(history, 100)
    assert 0.75 < share_inside(year, 8760) < 0.85
    np.testing.assert_array_equal([year.lowest[:124], year.highest[:124]], [short.lowest, short.highest])
    long_forecast, short_forecast = rolling_forecast(year), rolling_forecast(short)
    for slot in (0, 23, 24, 99):
        np.testing.assert_array_equal(long_forecast.ahead(slot, 24), short_forecast.ahead(slot, 24))
    noons = history[24 * np.r_[55:99, 102:146] + 12]
    assert year.highest[24 * 100 + 12] == pytest.approx(np.percentile(noons, 90))


@pytest.mark.quick(1)
@pytest.mark.parametrize("slot", [240, 251, 263])
def test_a_plan_knows_nothing_of_its_day_or_its_look_ahead(read, slot):
    changed = wind(40)
    changed[slot : 264 + 24] = 0.01
    one, other = read(wind(40), 480), read(changed, 480)
    np.testing.assert_array_equal(one.lowest[slot : slot + 24], other.lowest[slot : slot + 24])
    np.testing.assert_array_equal(*(rolling_forecast(each).ahead(slot, 24) for each in (one, other)))


def test_a_day_with_too_few_others_keeps_the_fixed_band(read):
    history = wind(60)
    history[24 * 3 : 24 * 46] = np.nan
    weather = read(history, 72)
    assert "keeps it on such a day" in weather.notes[-1]
    lowest, _, highest = rolling_forecast(weather).ahead(5, 24)
    np.testing.assert_array_equal([lowest, highest], [weather.lowest[5:29], weather.highest[5:29]])


def test_bundled_weather_passes_through_the_seasons_without_a_jump():
    weather = bundled_weather("wind", "calendar", clock_of(8760), (1,))
    winter, spring = (
        bundled_weather("wind", each, clock_of(24), (1,)).highest for each in ("winter", "spring")
    )
    midnights, first_of_march = weather.highest[::24], 59
    assert (midnights[first_of_march - 7], midnights[first_of_march + 7]) == (winter[0], spring[0])
    assert midnights[first_of_march] == pytest.approx((winter[0] + spring[0]) / 2)
    assert np.abs(np.diff(midnights)).max() < 0.02
    assert 0.75 < share_inside(weather, 8760) < 0.85
