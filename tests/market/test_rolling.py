"""Whole runs with a look-ahead: their ends, their clock, their graded steps and their links."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import feedermarket
from feedermarket.central.verify import verify
from feedermarket.hosting.inline_market import InlineMarket
from feedermarket.scenario.building import build_case
from tests.helpers.town import Town
from tests.helpers.village import BAD_LINKS, assert_same_day

AHEAD = {"horizon.look_ahead_hours": 24}
MIDNIGHT = {
    "horizon.start": "00:00",
    "substation.price_per_mwh": "typical",
    "aggregators": {"households": 40, "ev_share": 0.5},
}
WINTER = {
    "season": "winter",
    "horizon.slots": 6,
    "substation.price_per_mwh": [50] * 3 + [300] * 3 + [50] * 24,
    "aggregators.households": 20,
    "aggregators.heat_pumps": {"ownership": 1},
    "aggregators.outdoor_c": 0,
}

BAND = {"lowest_kw": 100, "highest_kw": 600, "actual_kw": 100}
BATTERY = {"capacity_kwh": 300, "power_kw": 100, "initial_kwh": 150}
GRADED = {
    "horizon": {"slots": 3, "slot_minutes": 30, "look_ahead_hours": 4, "start": "06:00"},
    "feeder.voltage_pu": [0.975, 1.2],
    "market.risk_weight": 100,
    "substation": {"price_per_mwh": [30, 90, 50, 70, 110, 80, 40, 20, 60, 60, 75, 75], "cost_per_mw2h": 5},
    "generators": [
        {"conventional": {"p_max_kw": 900, "cost_per_mwh": 120, "cost_per_mw2h": 40}},
        {"renewable": {"capacity_kw": 600, "band": BAND}},
    ],
    "storage": [BATTERY],
}


def run(scenario):
    return feedermarket.run(scenario, placement="inline")


def demand_kw(day):
    return -day.dispatch.query("kind == 'aggregator'").groupby("slot").p_kw.sum().to_numpy()


@pytest.fixture
def plain(tmp_path):
    return Town(tmp_path, "balanced", "newton")


@pytest.mark.slow
def test_the_last_hours_of_a_day_from_midnight_are_those_of_a_longer_run(plain):
    day, longer = (run(plain.scenario(MIDNIGHT | AHEAD | {"horizon.slots": slots})) for slots in (24, 30))
    cut = run(plain.scenario(MIDNIGHT | {"horizon.slots": 24}))
    assert day.status == longer.status == cut.status == "cleared"
    for table in ("dispatch", "prices"):
        pd.testing.assert_frame_equal(getattr(day, table), getattr(longer, table).query("slot < 24"))
    assert demand_kw(day).argmax() < 21
    assert demand_kw(cut)[-1] > 1.5 * demand_kw(day)[-1]


def test_heat_that_the_houses_lack_at_the_end_is_not_a_saving(plain):
    """The run ends in dear hours. The heat is what it defers beyond the same run without heat pumps."""

    def day(settings):
        return run(plain.scenario(AHEAD | settings))

    unheated = {key: value for key, value in WINTER.items() if "heat" not in key and "outdoor" not in key}
    cold, none = day(WINTER), day(unheated)
    warm = day(WINTER | {"aggregators.demand_response": False})
    colder_c = warm.households.indoor_c.iloc[-1] - cold.households.indoor_c.iloc[-1]
    heat_kwh = cold.summary["energy_kwh"]["deferred"] - none.summary["energy_kwh"]["deferred"]
    assert colder_c > 1
    assert heat_kwh == approx(20 * 6 * colder_c / 3, rel=0.2)  # Houses x kWh per °C x °C / COP.


@pytest.mark.parametrize(
    ("date", "hours"),
    [("2024-03-31", [0, 1, 3, 4, 5]), ("2024-10-27", [0, 1, 2, 2, 3])],
    ids=["spring", "autumn"],
)
def test_labels_and_hourly_series_keep_to_the_clock_of_a_file(plain, date, hours):
    """The price is 100 and the local hour, and the generator must give 10 kW for each."""
    moments = pd.date_range(date, periods=5, freq="h", tz="Europe/Berlin")
    rows = [f"{moment.isoformat()},{100 + moment.hour}" for moment in moments]
    (prices := plain.folder / "prices.csv").write_text("\n".join(["time,price", *rows]) + "\n")
    least = {"by_hour": [10 * hour for hour in range(24)]}
    settings = {
        "horizon": {"slots": 5, "start": "00:00", "look_ahead_hours": 3},
        "substation.price_per_mwh": {"file": str(prices)},
        "generators": [{"conventional": {"p_min_kw": least, "p_max_kw": 300, "cost_per_mwh": 500}}],
    }
    day = run(plain.scenario(settings))
    assert [label[:5] for label in day.slots.time] == [f"{hour:02d}:00" for hour in hours]
    assert day.slots.time.is_unique
    assert day.prices.query("bus == 'sub'").active_per_mwh.to_numpy() == approx(np.add(hours, 100), abs=0.1)
    assert day.dispatch.query("kind == 'generator'").p_kw.to_numpy() == approx(np.multiply(hours, 10))


def assert_optimal_in_graded_steps(scenario):
    case = build_case(scenario)
    assert [case.horizon.window(slot).lengths.tolist() for slot in (0, 1)] == [
        [1, 1, 1, 1, 2, 2],
        [1, 1, 1, 2, 2, 2],
    ]
    checks = verify(case, [0, 1])
    assert [(check.market_status, check.central_status) for check in checks] == [("cleared", "optimal")] * 2
    for check in checks:
        assert check.welfare_gap <= 1e-4 and check.price_error <= 5e-3


@pytest.mark.quick(1)
def test_graded_steps_reach_the_optimum_with_a_secure_unit_that_has_an_inverter(tmp_path, phases):
    plant = {"renewable": {"capacity_kw": 600, "band": BAND, "inverter_kva": 620}}
    settings = GRADED | {"generators": [GRADED["generators"][0], plant], "feeder.voltage_pu": [0.985, 1.2]}
    scenario = Town(tmp_path, phases, "newton").scenario(settings)
    assert_optimal_in_graded_steps(scenario)
    day = run(scenario)
    power = day.dispatch[day.dispatch.agent == day.renewables.agent[0]]
    assert (day.renewables.security_per_mwh > 1).all() and day.summary["slots_delivered_outside"] == 0
    assert (power.q_kvar > 100).all()
    assert np.hypot(day.renewables.offer_kw.to_numpy(), power.q_kvar.to_numpy()) == approx(620, abs=0.01)


@pytest.mark.quick(1)
@pytest.mark.parametrize("algorithm", ["proximal", "gradient"])
def test_profiles_alone_reach_the_optimum_in_graded_steps(tmp_path, phases, algorithm):
    assert_optimal_in_graded_steps(Town(tmp_path, phases, algorithm).scenario(GRADED))


def test_algorithm_1_runs_in_graded_steps_and_claims_nothing(tmp_path, phases):
    day = run(Town(tmp_path, phases, "gradient_as_written").scenario(GRADED | {"market.round_limit": 10}))
    assert day.slots.status.tolist() == ["not_converged"] * 3
    assert np.isfinite(day.prices.active_per_mwh).all() and np.isfinite(day.dispatch.p_kw).all()


def test_a_battery_that_falls_silent_on_lossy_links_follows_its_plan_and_returns(plain):
    """The outage lasts into a long step of its last plan."""
    settings = GRADED | {"horizon.slots": 7, "feeder.voltage_pu": [0.8, 1.2]}
    name = build_case(plain.scenario(settings)).agents[-1].name
    outage = {"links.outages": [{"agent": name, "first_slot": 1, "last_slot": 5}]}
    scenario = plain.scenario(settings | BAD_LINKS | outage)
    case, day = build_case(scenario), run(scenario)
    plan_kw = np.repeat(InlineMarket(case).clear(0).p_kw[-1], case.horizon.window(0).lengths)[:6]
    battery = day.dispatch.query("kind == 'storage'")
    assert battery.silent.tolist() == [False, *[True] * 5, False]
    assert day.messages.query("kind != 'storage'").lost.sum() > 0
    assert set(day.slots.status) == {"cleared"} and day.summary["slots_delivered_outside"] == 0
    assert np.ptp(plan_kw) > 100 and battery.delivered_p_kw.to_numpy()[:6] == approx(plan_kw, abs=1e-6)
    assert day.storage.stored_kwh.between(0, BATTERY["capacity_kwh"]).all()
    assert_same_day(day, run(scenario))
