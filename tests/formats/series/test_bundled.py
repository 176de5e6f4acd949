import numpy as np
import pytest

from feedermarket.formats.series.slots import SEASONS, SlotClock
from feedermarket.scenario import make_typical_days
from feedermarket.scenario.typical_days import PRICE_TABLE, QUANTILE_TABLE, bundled_weather, typical_prices

DAY = SlotClock(360, 24, 60)


def test_the_tables_are_what_their_command_makes(shared):
    output, prices = (next(shared.glob(f"data/{folder}/germany*")) for folder in ("renewables", "prices"))
    assert make_typical_days.quantile_table(output) == QUANTILE_TABLE.read_text(encoding="utf-8")
    assert make_typical_days.price_table(prices) == PRICE_TABLE.read_text(encoding="utf-8")


@pytest.mark.parametrize("season", SEASONS)
def test_pv_peaks_at_local_noon_and_has_no_band_at_night(season):
    weather = bundled_weather("pv", season, SlotClock(0, 24, 60), (1,))
    assert 11 <= weather.highest.argmax() <= 13
    assert not weather.highest[[23, 0, 1, 2, 3]].any()
    assert not weather.actual[[23, 0, 1, 2, 3]].any()
    assert (weather.lowest <= weather.highest).all()


@pytest.mark.parametrize("kind", ["pv", "wind"])
def test_a_seed_gives_the_same_day_on_any_slots(kind):
    hourly = bundled_weather(kind, "summer", DAY, (7,)).actual
    quarters = bundled_weather(kind, "summer", SlotClock(360, 96, 15), (7,)).actual
    np.testing.assert_allclose(quarters.reshape(24, 4).mean(axis=1), hourly)
    later = bundled_weather(kind, "summer", SlotClock(600, 3, 120), (7,)).actual
    np.testing.assert_allclose(later, hourly[4:10].reshape(3, 2).mean(axis=1))
    assert not np.allclose(bundled_weather(kind, "summer", DAY, (8,)).actual, hourly)


def test_wind_persists_and_leaves_its_band_one_hour_in_five():
    days = [bundled_weather("wind", "spring", DAY, (seed,)) for seed in range(500)]
    actual = np.array([day.actual for day in days])
    assert (actual < days[0].lowest).mean() == pytest.approx(0.1, abs=0.04)
    assert (actual > days[0].highest).mean() == pytest.approx(0.1, abs=0.04)
    assert (
        np.corrcoef(actual[:, 5], actual[:, 6])[0, 1] > 0.9 > np.corrcoef(actual[:, 0], actual[:, 23])[0, 1]
    )


def test_typical_prices_dip_at_midday_and_peak_in_the_evening():
    prices = typical_prices(DAY)
    assert (6 + prices.argmin(), 6 + prices.argmax()) == (13, 19)
    assert typical_prices(DAY, "summer")[7] < prices[7] < typical_prices(DAY, "winter")[7]
