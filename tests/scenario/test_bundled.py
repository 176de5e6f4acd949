from collections import Counter
from functools import cache

import numpy as np
import pytest

from feedermarket import run
from feedermarket.scenario.building import build_case
from feedermarket.scenario.loading import bundled_scenarios, load_scenario
from tests.helpers.reference import BALANCED, reference_case

NAMES = (
    *("ieee13", "ieee34", "ieee37", "ieee123", "ieee123-congested", "ieee123-week", "paper"),
    *("paper-wholesale", "ieee123-congested-unbalanced"),
    *("feeder1500", "feeder1500-congested", "feeder1500-dense", "ieee8500"),
    *("ieee123-unbalanced", "feeder1500-unbalanced", "ieee8500-unbalanced", "european-lv"),
)


@cache
def built(name):
    return build_case(load_scenario(name))


def census(case):
    return Counter(agent.kind for agent in case.agents)


def households(case):
    return {
        case.feeder.buses.name[bus]: agent.households
        for agent, bus in zip(case.agents, case.buses, strict=True)
        if agent.kind == "aggregator"
    }


def test_the_bundled_names():
    assert bundled_scenarios() == sorted(NAMES)


@pytest.mark.quick("^ieee(13|34|37|123)$")
@pytest.mark.parametrize("name", [name for name in NAMES if name != "paper"])
def test_prices_vary_and_answer_demand(name):
    case = built(name)
    supply = case.agents[0].supply
    assert np.ptp(supply.cost_per_mwh) > 20
    assert 0.15 < 2 * supply.cost_per_mw2h * case.rules.nominal_kw / 1000 / supply.cost_per_mwh.mean() < 0.35
    assert len({agent.name for agent in case.agents}) == len(case.agents)


@pytest.mark.parametrize("name", ["ieee123", "paper", "paper-wholesale"])
def test_the_papers_generators(name):
    case = built(name)
    plants = {each.bus: each.renewable.kind for each in load_scenario(name).generators if each.renewable}
    assert (census(case)["generator"], plants) == (10, {"15": "pv", "60": "wind"})
    assert sum(households(case).values()) >= 1000
    assert (set(case.feeder.buses.voltage_min_pu), set(case.feeder.buses.voltage_max_pu)) == ({0.95}, {1.05})


def test_the_papers_aggregators():
    case = built("paper")
    counts = households(case)
    assert (case.rules.model, census(case)["aggregator"]) == ("linear", 113)
    assert {"17", "23", "90", "110"} <= counts.keys()
    assert 100 <= min(counts.values()) < max(counts.values()) <= 500


def test_the_papers_market_buys_nothing_from_outside_and_says_that_a_wholesale_price_is_no_offer():
    case = build_case(load_scenario("paper", ["substation.price_per_mwh=80"]))
    supply, units = case.substation.supply, {agent.name: agent for agent in case.agents}
    assert not any(
        map(np.any, [supply.blocks[0].cost_per_mwh, supply.p_max_kw, supply.q_min_kvar, supply.q_max_kvar])
    )
    assert np.all(units["generator-15"].conventional.p_max_kw == 25_000)
    assert any("price_per_mwh" in note and "no offer" in note for note in case.notes)
    assert not any("no offer" in note for note in built("paper-wholesale").notes)


def test_the_paper_clears_with_few_households_and_any_wholesale_price():
    settings = {"aggregators.households": 4, "horizon": {"start": "12:00", "slots": 2}}
    day = run(load_scenario("paper", settings | {"substation.price_per_mwh": -5}), placement="inline")
    assert day.status == "cleared"
    assert (day.dispatch.query("kind == 'substation'").p_kw < -100).all()
    assert day.prices.active_per_mwh.abs().max() < 0.1


@pytest.mark.slow
def test_the_congested_feeder_by_phase_keeps_the_limits_that_bind():
    settings = {"horizon": {"start": "13:00", "slots": 4}}
    day = run(load_scenario("ieee123-congested-unbalanced", settings), placement="inline")
    assert (day.status, day.summary["slots_delivered_outside"]) == ("cleared", 0)
    assert day.slots.phase_voltage_min_pu.min() == pytest.approx(0.99, abs=1e-4)
    assert day.phase_prices.voltage_per_mwh.max() > 10
    assert day.slots.phase_loading_max_percent.max() == pytest.approx(100, abs=0.1)
    assert day.phase_prices.congestion_per_mwh.max() > 1


def test_the_large_cases():
    dense = built("feeder1500-dense")
    assert (dense.rules.model, dense.feeder.size) == ("linear", 1500)
    assert sum(households(dense).values()) >= 400_000
    assert census(built("feeder1500-congested"))["generator"] >= 50


def test_quarter_hours_keep_the_households_and_the_prices():
    hourly = built("ieee123")
    fine = build_case(load_scenario("ieee123", ["horizon.slots=96", "horizon.slot_minutes=15"]))
    assert households(fine) == households(hourly)
    assert fine.agents[0].supply.cost_per_mwh == pytest.approx(hourly.agents[0].supply.cost_per_mwh.repeat(4))


@pytest.mark.parametrize("name", BALANCED)
def test_the_reference_cases_hold_the_feeders_own_load(tmp_path, name):
    scenario, _ = reference_case(name, tmp_path)
    case = build_case(scenario)
    loads = [agent for agent in case.agents if agent.kind == "aggregator"]
    assert (case.name, sum(agent.households for agent in loads)) == (name, 0)
    assert sum(agent.fixed_kw * agent.fixed_share for agent in loads) == pytest.approx([3715])
    assert sum(agent.fixed_kvar * agent.fixed_share for agent in loads) == pytest.approx([2300])


def test_an_override_of_one_hour_leaves_a_constant_price_in_the_others():
    scenario = load_scenario("paper", ["substation.price_per_mwh.by_hour.3=50", "aggregators.households=1"])
    assert build_case(scenario).agents[0].supply.cost_per_mwh.tolist() == [115] * 21 + [50, 115, 115]
