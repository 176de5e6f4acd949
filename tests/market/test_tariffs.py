"""Whole runs with tariffs, delay costs and households that do not take part."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import feedermarket
from feedermarket.central.verify import verify
from feedermarket.commands.run_output import closing_summary
from feedermarket.options import RunOptions
from feedermarket.runner import run_case
from feedermarket.scenario.building import build_case

TARIFF = [150.0, 150.0, 60.0, 90.0]
EVENING = {
    "horizon": {"slots": 4, "start": "18:00", "look_ahead_hours": 4},
    "aggregators.households": 8,
    "aggregators.heat_pumps": {},
    "aggregators.outdoor_c": 3,
    "aggregators.participation": 0.7,
    "aggregators.appliances.water_heater.delay_cost_per_mwh_h": 4,
}
ON_TARIFF = EVENING | {
    "aggregators.tariff_per_mwh": TARIFF,
    "aggregators.extra": [{"bus": "680", "name": "mill", "fixed_kw": 100, "fixed_kvar": 40}],
}


def run(settings, out=None, name="ieee13"):
    return feedermarket.run(feedermarket.load_scenario(name, settings), out, placement="inline")


def load_kw(day):
    return -day.dispatch.query("kind == 'aggregator'").pivot(index="slot", columns="agent").delivered_p_kw


@pytest.mark.quick(1)
def test_load_on_a_tariff_does_not_depend_on_the_market(phases):
    markets = [
        {"substation.price_per_mwh": 70},
        {"substation.price_per_mwh": [20, -30, 400, 90], "market.algorithm": "proximal", "links.loss": 0.3},
    ]
    one, other = (run(ON_TARIFF | market | {"feeder.phases": phases}) for market in markets)
    assert one.status == "cleared"
    assert load_kw(one).equals(load_kw(other))
    assert one.households.bill.equals(other.households.bill)
    assert one.summary["money"]["margin"] > other.summary["money"]["margin"]


def test_a_tariff_moves_money_between_customers_and_their_aggregator_alone(tmp_path):
    deaf = ON_TARIFF | {"aggregators.demand_response": False}
    day, nodal = run(deaf, tmp_path), run(deaf | {"aggregators.tariff_per_mwh": None})
    books, money = day.settlement.set_index("agent"), day.summary["money"]
    bills = load_kw(day).T @ TARIFF / 1000
    assert books.bill[bills.index].tolist() == approx(bills.tolist())
    assert books.bill["mill"] == approx(45.0)
    assert day.households.groupby("agent").bill.sum().tolist() == approx(bills.tolist())
    assert books.margin[bills.index].tolist() == approx((bills + books.payment[bills.index]).tolist())
    customers = (books.utility - books.bill)[bills.index].sum()
    others = books.profit.drop(bills.index).sum()
    assert customers + money["margin"] + others + money["surplus"] == approx(money["welfare"])

    assert nodal.dispatch.equals(day.dispatch)
    assert nodal.summary["money"] | {"bills": money["bills"], "margin": money["margin"]} == money
    assert not nodal.settlement.margin.any() and nodal.households.tariff_per_mwh.isna().all()
    assert f"customers paid {bills.sum():,.2f}" in closing_summary(day, tmp_path)
    assert "Tariff" not in closing_summary(nodal, tmp_path)
    assert "Who bears the tariff" in (tmp_path / "report.html").read_text("utf-8")


def test_each_aggregator_may_have_a_tariff_of_its_own():
    case = build_case(scenario := feedermarket.load_scenario("ieee13", EVENING))
    agents, tariffs = list(case.agents), {1: 80.0, 3: 500.0}
    for address, tariff in tariffs.items():
        agents[address] = replace(agents[address], tariff_per_mwh=tariff)
    day = run_case(replace(case, agents=tuple(agents)), scenario, RunOptions(placement="inline"), None)
    books = day.settlement
    assert np.flatnonzero(books.margin).tolist() == list(tariffs)
    assert (-1000 * books.bill / books.energy_kwh)[list(tariffs)].tolist() == approx(list(tariffs.values()))


@pytest.mark.quick(1)
@pytest.mark.parametrize("settings", [EVENING, ON_TARIFF], ids=["nodal", "tariff"])
def test_the_central_solution_agrees(settings):
    (check,) = verify(build_case(feedermarket.load_scenario("ieee13", settings)), [2])
    assert check.welfare_gap < 1e-4 and check.price_error < 5e-3


@pytest.mark.slow
def test_a_small_dip_in_price_draws_no_crowd_where_waiting_costs_more():
    kinds = ("ev", "dishwasher", "clothes_washer", "clothes_dryer", "water_heater", "pool_pump", "range_oven")
    waiting = {"aggregators.appliances": {name: {"delay_cost_per_mwh_h": 2} for name in kinds}}

    def rise_kw(settings):
        day = {
            "feeder": {"source": "ieee13", "model": "linear", "voltage_pu": [0.8, 1.2]},
            "horizon": {"slots": 12, "start": "06:00"},
            "generators": [],
        }
        level, dip = (
            load_kw(run(day | settings | {"substation": {"price_per_mwh": prices.tolist()}})).loc[7].sum()
            for prices in (np.full(12, 90), 90 - np.eye(12)[7])
        )
        return dip - level, level

    (free_kw, level_kw), (some_kw, _) = rise_kw({}), rise_kw({"aggregators.participation": 0.4})
    assert free_kw > level_kw
    assert some_kw == approx(0.4 * free_kw, rel=0.15)
    assert 0 <= rise_kw(waiting)[0] < 0.01 * level_kw


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"appliances.tv.delay_cost_per_mwh_h": 1}, "no effect on type 2"),
        ({"appliances.fridge.delay_cost_per_mwh_h": 1}, "no effect on an all-day kind"),
        ({"appliances.ev.delay_cost_per_mwh_h": -1}, "delay_cost_per_mwh_h"),
        ({"participation": 40}, "participation"),
        ({"participation": 0.5, "households": 0, "fixed_load": "nominal"}, "no effect without households"),
        ({"tariff_per_mwh": [1, 2]}, "2 values for 24 slots"),
        ({"tariff_per_mwh": 90, "households": 0}, "no effect without aggregators"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    with pytest.raises(feedermarket.InputError, match=words):
        build_case(feedermarket.load_scenario("ieee13", {f"aggregators.{k}": v for k, v in settings.items()}))


@pytest.mark.parametrize(("tariff", "words"), [(0.3, "not per kWh"), (400, "The tariff is mostly above")])
def test_a_tariff_far_from_the_appliances_values_is_noted(tariff, words):
    case = build_case(feedermarket.load_scenario("ieee13", {"aggregators.tariff_per_mwh": tariff}))
    assert any(words in note for note in case.notes)
