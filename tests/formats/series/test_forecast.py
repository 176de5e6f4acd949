"""The rolling forecast, from a history and from the bundled weather."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from feedermarket.agents.forecast import EDGE_SCORE
from feedermarket.formats.series.options import SeriesOptions
from feedermarket.formats.series.slots import SlotClock
from feedermarket.formats.series.uses import read_weather
from feedermarket.scenario.building.forecast import rolling_forecast
from feedermarket.scenario.typical_days import bundled_weather
from tests.helpers.forecasts import day_clock, days_of, report

FIRST = dt.datetime(2024, 5, 1)
DAYS, RUN_DAY = 91, 45
START_HOUR = 24 * RUN_DAY + 6
DAY = SlotClock(360, 24, 60)
CORRELATION, MEAN, DEVIATION = 0.9, 0.5, 0.1
CLOCKS = [
    DAY,
    SlotClock(360, 96, 15),
    SlotClock(390, 32, 45),
    SlotClock(390, 12, 120),
    SlotClock(360, 72, 60),
]


def wind(seed=0, hours=24 * DAYS):
    noise = np.random.default_rng(seed).standard_normal(hours)
    return MEAN + DEVIATION * lfilter([np.sqrt(1 - CORRELATION**2)], [1, -CORRELATION], noise)


def pv():
    return wind() * np.resize(np.maximum(np.sin((np.arange(24) - 5.5) * np.pi / 12), 0), 24 * DAYS)


@pytest.fixture
def read(tmp_path):
    def read(hourly, clock=DAY, day=RUN_DAY, **options):
        rows = (f"{FIRST + dt.timedelta(hours=hour)},{value:.6f}" for hour, value in enumerate(hourly))
        path = tmp_path / "history.csv"
        path.write_text("\n".join(["time,output", *rows]), encoding="utf-8")
        return read_weather(path, SeriesOptions(date=FIRST.date() + dt.timedelta(day), **options), clock)

    return read


def next_slot_bands(weather):
    forecast = rolling_forecast(weather)
    return np.hstack([forecast.ahead(slot, 1) for slot in range(len(weather.actual))])


def shares_outside(days):
    lowest, _, highest = np.hstack([next_slot_bands(day) for day in days])
    actual = np.concatenate([day.actual for day in days])
    return (actual < lowest).mean(), (actual > highest).mean()


@pytest.mark.quick(1)
@pytest.mark.parametrize("clock", CLOCKS)
def test_later_output_changes_no_earlier_band(read, clock):
    forecast = rolling_forecast(read(wind(), clock))
    for slot in (0, 4, 7):
        unseen = slice(24 * RUN_DAY + int(np.ceil(clock.edges_h[slot])), 24 * RUN_DAY + clock.hours_touched)
        changed = wind()
        changed[unseen] = 0.05
        other, count = rolling_forecast(read(changed, clock)), clock.slots - slot
        np.testing.assert_allclose(other.ahead(slot, count), forecast.ahead(slot, count), atol=1e-12)
        assert other.ahead(slot + 4, 1)[1] < forecast.ahead(slot + 4, 1)[1] - 0.1


@pytest.mark.parametrize("clock", CLOCKS)
def test_later_bundled_output_changes_no_earlier_band(clock):
    weather = bundled_weather("wind", "spring", clock, (1,))
    periods, forecast = weather.periods, rolling_forecast(weather)
    for slot in range(0, clock.slots, 5):
        outputs = np.where(periods.edges[:-1] >= slot, 0.9, periods.outputs)
        other = rolling_forecast(replace(weather, periods=replace(periods, outputs=outputs)))
        lowest, expected, highest = bands = forecast.ahead(slot, clock.slots - slot)
        np.testing.assert_array_equal(other.ahead(slot, clock.slots - slot), bands)
        assert ((lowest >= 0) & (lowest <= expected) & (expected <= highest) & (highest <= 1)).all()


def test_a_known_autoregression_gets_its_known_band(read):
    history = wind()
    history[START_HOUR - 1] = MEAN + DEVIATION
    lowest, expected, highest = rolling_forecast(read(history)).ahead(0, 24)
    kept = CORRELATION ** np.arange(1, 25)
    np.testing.assert_allclose(expected, MEAN + DEVIATION * kept, atol=0.03)
    np.testing.assert_allclose(highest - lowest, 2 * EDGE_SCORE * DEVIATION * np.sqrt(1 - kept**2), rtol=0.25)


@pytest.mark.quick(1)
@pytest.mark.parametrize("minutes", [60, 120])
def test_the_band_holds_four_slots_in_five_of_days_that_it_was_not_fitted_on(read, minutes):
    clock = SlotClock(360, 10 * 24 * 60 // minutes, minutes)
    days = [read(wind(seed), clock) for seed in range(8)]
    assert shares_outside(days) == pytest.approx((0.1, 0.1), abs=0.03)


@pytest.mark.quick(1)
@pytest.mark.parametrize(("start", "minutes"), [(360, 60), (390, 60), (360, 240)])
def test_the_bundled_band_holds_four_slots_in_five(start, minutes):
    weather = bundled_weather("wind", "summer", SlotClock(start, 3000, minutes), (2,))
    assert shares_outside([weather]) == pytest.approx((0.1, 0.1), abs=0.025)


def test_far_ahead_the_band_is_the_seasons():
    weather = bundled_weather("pv", "spring", SlotClock(360, 480, 60), (3,))
    lowest, _, highest = np.array(rolling_forecast(weather).ahead(6, 474))[:, -24:]
    np.testing.assert_allclose([lowest, highest], [weather.lowest[-24:], weather.highest[-24:]], atol=1e-3)


def test_with_nothing_seen_the_band_is_the_seasons():
    weather = bundled_weather("wind", "winter", SlotClock(0, 24, 60), (3,))
    lowest, _, highest = rolling_forecast(weather).ahead(0, 24)
    np.testing.assert_allclose([lowest, highest], [weather.lowest, weather.highest])


def test_night_has_no_band_and_carries_the_evening_to_the_morning(read):
    forecast = rolling_forecast(weather := read(pv()))
    assert not np.array(forecast.ahead(0, 24))[:, weather.highest == 0].any()
    two_days = rolling_forecast(read(pv(), SlotClock(360, 48, 60)))
    np.testing.assert_array_equal(np.array(two_days.ahead(12, 20))[:, 12:], two_days.ahead(24, 8))
    dull = pv()
    dull[START_HOUR - 13] /= 2
    assert rolling_forecast(read(dull)).ahead(0, 1)[1] < forecast.ahead(0, 1)[1]


def test_short_slots_count_lags_in_the_steps_of_the_data(read):
    quarters = SlotClock(360, 96, 15)
    for hourly, short in [
        (read(wind()), read(wind(), quarters)),
        (bundled_weather("wind", "spring", DAY, (4,)), bundled_weather("wind", "spring", quarters, (4,))),
    ]:
        forecast = rolling_forecast(short)
        by_hour = rolling_forecast(hourly).ahead(2, 5)
        np.testing.assert_allclose(forecast.ahead(8, 20), np.repeat(by_hour, 4, axis=1))
        np.testing.assert_array_equal(forecast.ahead(9, 3), [short.actual[9:12]] * 3)


@pytest.mark.parametrize("clock", [DAY, SlotClock(360, 96, 15)])
def test_a_filled_gap_is_not_seen_since_it_leans_on_what_follows(read, clock):
    history = wind()
    history[::37] = history[START_HOUR + 3] = np.nan
    forecast = rolling_forecast(read(history, clock, fill_gaps_minutes=120))
    an_hour = clock.slots // 24
    before, after = (np.array(forecast.ahead(hour * an_hour, (24 - hour) * an_hour)) for hour in (3, 4))
    assert np.isfinite(before).all()
    np.testing.assert_array_equal(before[:, an_hour:], after)


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
def test_a_constant_history_is_forecast_as_it_is(read, share):
    np.testing.assert_allclose(next_slot_bands(read(np.full(24 * DAYS, share))), share)


def test_a_plant_that_is_often_idle_or_full_is_expected_to_stay_so(read):
    history = np.clip(8 * (wind() - MEAN) + 0.5, 0, 1)
    history[START_HOUR - 1], history[START_HOUR] = 0, 1
    lowest, expected, highest = next_slot_bands(read(history))
    assert (lowest[0], highest[1]) == (0, 1)
    assert expected[0] < 0.2 < 0.8 < expected[1]


@pytest.mark.parametrize(("days", "slots"), [(3, 24), (12, 240)])
def test_too_few_days_outside_the_run_give_no_forecast_and_a_note(read, days, slots):
    weather = read(wind(hours=24 * days), SlotClock(360, slots, 60), day=0)
    assert rolling_forecast(weather) is None
    assert "the band is fixed" in weather.notes[-1]


def test_the_benchmark_reports_on_a_history(read, tmp_path, capsys):
    read(wind(hours=24 * 20), day=1)
    days = days_of(tmp_path / "history.csv", SeriesOptions("output"), day_clock(60), every=1)
    report(weather for _, weather in days)
    _, fixed, rolling, *_ = (line.split("\t") for line in capsys.readouterr().out.splitlines())
    assert 75 < float(rolling[2].rstrip("%")) < 85
    assert float(rolling[5]) < 0.7 * float(fixed[5])
