"""Every limit that the delivered power breaks is counted and told, with advice that fits its cause."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import feedermarket
from feedermarket.report import short_run, write_report
from feedermarket.results import write_result
from feedermarket.results.alerts import alerts, breaches
from feedermarket.results.delivered import substation_excess
from feedermarket.scenario.building import build_case
from tests.helpers.reports import printed
from tests.helpers.village import FORMAT_1

ISLAND = """
horizon: {slots: 1}
feeder: {source: ./two}
aggregators: {households: 0, fixed_load: nominal}
substation: {import_max_kw: 0, export_max_kw: 0}
market: {renewables: offered}
generators:
  - {bus: b, conventional: {p_max_kw: 600, cost_per_mwh: 200, q_max_kvar: 100}}
  - {bus: b, renewable: {capacity_kw: 500, band: {lowest_kw: 100, highest_kw: 450, actual_kw: 150}}}
"""
ACTUAL = "generators.1.renewable.band.actual_kw"


@pytest.fixture
def island(tmp_path):
    (tmp_path / "two").mkdir()
    (tmp_path / "two/branches.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\nsub,b,0.4,0.4\n")
    buses = "bus,base_kv,source_voltage_pu,load_kw,load_kvar\nsub,20,1,0,0\nb,20,,500,0\n"
    (tmp_path / "two/buses.csv").write_text(buses)
    (tmp_path / "island.yaml").write_text(ISLAND)
    return lambda *overrides: feedermarket.load_scenario(tmp_path / "island.yaml", overrides)


def run(scenario):
    return feedermarket.run(scenario, placement="inline")


def test_an_island_that_imports_to_cover_a_shortfall_is_told(island):
    day = run(island())
    assert (day.status, day.slots.substation_excess_kw[0]) == ("cleared", approx(300, abs=0.2))
    assert day.summary["slots_delivered_outside"] == day.summary["slots_ac_outside"] == 1
    assert printed(day).startswith(
        "island: 1 of 1 slot cleared, 1 delivered outside a limit (1 only as the slack bus covered"
    )
    limit, advice = breaches(day)
    assert "it supplied 300 kWh in all, with 300 kWh of renewable shortfall" in limit
    assert "import limit in slot 0, by up to 300." in limit and "market.renewables: secure" in advice
    assert limit in printed(day) and alerts(day)[0].lines == [limit, advice]
    assert short_run.figures(day)[1].value == "1 of 1"


def test_an_island_that_is_short_of_supply_is_not_excused_by_its_slack_bus(island):
    told = printed(run(island("generators.0.conventional.p_max_kw=10")))
    assert told.startswith("island: 0 of 1 slot cleared, 1 delivered outside a limit\n")
    assert "The delivered power broke a limit in 1 of 1 slot" in told


def test_a_limit_that_binds_is_not_broken_and_what_was_not_taken_is_curtailed(island):
    day = run(island(f"{ACTUAL}=480"))
    assert (day.summary["slots_delivered_outside"], breaches(day)) == (0, [])
    assert day.renewables.curtailed_kw[0] == day.summary["energy_kwh"]["curtailed"] == approx(30, abs=0.1)


def test_secure_is_not_advised_to_one_who_has_it(island):
    day = run(island(f"{ACTUAL}=20", "market.renewables=secure"))
    assert "below its forecast band in slot 0" in breaches(day)[1] and "secure" not in printed(day)


def test_the_linear_model_is_named_where_its_losses_break_the_limit(island):
    day = run(island("generators=[]", "substation.import_max_kw=500", "feeder.model=linear"))
    limit, advice = breaches(day)
    assert "by up to 0.25 kW" in limit and "feeder.model: ac" in advice


def test_a_slot_that_did_not_clear_blames_nothing_else(scarce_day):
    assert breaches(scarce_day)[1:] == ["The market itself did not clear in slot 0."]


def test_the_substations_limits_may_vary_by_slot(island):
    case = build_case(island("horizon.slots=3", "substation.q_max_kvar=10"))
    supply = replace(case.agents[0].supply, p_min_kw=np.array([0, -5, 0.0]), p_max_kw=np.array([9, 0, 100.0]))
    case = replace(case, agents=(replace(case.agents[0], supply=supply),))
    excess = substation_excess(case, np.array([10, -7, 100.04]), np.array([0, 13, -14.0]))
    assert [each.tolist() for each in excess.values()] == [[1, 2, 0], [0, 3, 4]]


def test_what_only_single_phases_show_is_counted_and_told_apart(lopsided_day):
    summary = lopsided_day.summary
    assert (summary["slots_delivered_outside"], summary["slots_ac_outside"]) == (2, 0)
    assert "2 delivered outside a limit (2 only on single phases)\n" in printed(lopsided_day)
    assert short_run.figures(lopsided_day)[1].detail == "2 only on single phases"


def test_an_earlier_format_is_counted_from_the_columns_that_it_has(tmp_path):
    stored = feedermarket.load_result(FORMAT_1)
    assert "4 of 4 slots cleared, 0 delivered outside" in printed(stored)
    slots = stored.slots.assign(ac_solved=[True, False, True, True], ac_buses_outside=[0, 0, 1, 0])
    prices = stored.prices.copy()
    prices.loc[(prices.slot == 2) & (prices.bus == "farm"), "ac_voltage_pu"] = 0.94
    write_result(replace(stored, slots=slots, prices=prices), tmp_path)
    day = feedermarket.load_result(tmp_path)
    assert day.slots.delivered_outside.tolist() == [False, True, True, False]
    unsolved, voltage = breaches(day)
    assert "no AC power flow in slot 1" in unsolved
    assert voltage == "Voltages were below their band in slot 2, by up to 0.0100 p.u. at bus farm."
    write_report(day, tmp_path / "report.html")
    assert voltage in (tmp_path / "report.html").read_text("utf-8")
