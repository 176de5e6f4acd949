import math
from dataclasses import fields

import numpy as np
import pytest

from feedermarket.agents.specs import CustomSpec
from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.dno.rules import Rules
from feedermarket.messages.wire import LinkSettings, Outage
from feedermarket.scenario.building import build_case
from feedermarket.scenario.building.demand import rounded_in_turn
from feedermarket.scenario.loading import load_scenario
from feedermarket.scenario.schema.scenario import MarketSection

# One kind that draws 2 kW at all times makes the number of households a hand calculation.
FLAT = "aggregators.catalogue.file=flat.csv"


@pytest.fixture
def flat(study):
    (study.folder / "flat.csv").write_text("name,type,all_day,energy_kwh\nbase,3,true,48\n")
    return study


def households(agents):
    return {name[11:]: agent.households for name, agent in agents.items() if agent.kind == "aggregator"}


def test_defaults(study):
    case = study.case()
    assert [agent.name for agent in case.agents] == [
        "substation",
        "aggregator-007",
        "aggregator-1.10",
        "aggregator-Süd",
    ]
    assert case.buses.tolist() == [0, 1, 2, 4]
    assert (case.name, case.rules, case.links) == ("day", Rules(nominal_kw=700), LinkSettings(seed=1))
    supply = case.agents[0].supply
    assert (set(supply.p_min_kw), supply.q_max_kvar) == ({-math.inf}, math.inf)
    assert [agent.power_factor for agent in case.agents[1:]] == pytest.approx([0.8, 1, 0.8])
    assert case.agents[1].appliances is case.agents[2].appliances


def test_households_fill_the_load_that_the_fixed_load_leaves(flat):
    assert households(flat.agents("", FLAT)) == {"007": 200, "1.10": 100, "Süd": 50}
    shaped = flat.agents("horizon: {slots: 2}\naggregators: {fixed_load: [0.2, 0.6]}", FLAT)
    assert households(shaped) == {"007": 80, "1.10": 40, "Süd": 20}
    assert (shaped["aggregator-007"].fixed_kvar * shaped["aggregator-007"].fixed_share).tolist() == [60, 180]
    assert set(households(flat.agents("aggregators: {fixed_load: nominal}")).values()) == {0}


def test_small_loads_add_up(flat):
    flat.loads(*[(0.6, 0)] * 50)
    assert sum(households(flat.agents("", FLAT)).values()) == 15


def test_rounding_is_unbiased():
    amounts = np.array([0.3, 0.05, 2.5, 0.0, 0.9])
    offsets = (np.arange(1000) + 0.5) / 1000
    assert np.mean([rounded_in_turn(amounts, offset) for offset in offsets], axis=0) == pytest.approx(amounts)


@pytest.mark.parametrize("horizon", ["{slots: 96, slot_minutes: 15}", "{slots: 2}", "{start: 00:30}"])
def test_households_do_not_depend_on_the_slots(study, horizon):
    assert households(study.agents(f"horizon: {horizon}")) == households(study.agents())


def test_choosing_buses(study):
    def chosen(keys):
        return households(study.agents(f"aggregators: {{households: 5, {keys}}}"))

    assert chosen("buses: all") == {"007": 5, "1.10": 5, "no": 5, "Süd": 5}
    assert chosen("count: 2") == {"007": 5, "1.10": 5}
    assert chosen("buses: [no], fixed_load: nominal") == {"007": 0, "1.10": 0, "no": 5, "Süd": 0}
    study.loads((9, 0), *[(0, 0)] * 6)
    assert list(chosen("buses: all, count: 3")) == ["1", "3", "6"]


def test_negative_loads_stay_as_injections(study):
    study.loads((100, 0), (-30, 5))
    case = study.case("horizon: {slots: 2}\naggregators: {fixed_load: [0.1, 0.2]}")
    source = case.agents[2]
    assert (source.households, source.fixed_kw, source.fixed_kvar, source.fixed_share) == (0, -30, 5, 1)
    assert case.rules.nominal_kw == 100


def test_a_feeder_without_loads_refers_to_expected_demand(flat):
    flat.loads((0, 0), (0, 0))
    assert "no loads" in flat.faults()[0].problem
    assert flat.case("aggregators: {buses: all, households: 10}", FLAT).rules.nominal_kw == pytest.approx(40)


def test_adding_agents_changes_no_other(study, assert_same):
    text = """
        aggregators: {households: [100, 500], buses: [1.10, Süd]}
        generators: [{bus: no, renewable: {kind: pv, capacity_kw: 50}}]
    """
    before = study.agents(text)
    after = study.agents(
        text,
        "aggregators.buses.2=007",
        "aggregators.extra=[{bus: 1.10, households: [100, 500]}]",
        "generators.1={bus: no, renewable: {kind: wind, capacity_kw: 9}}",
    )
    assert after.keys() - before.keys() == {"aggregator-007", "aggregator-1.10-2", "generator-no-2"}
    for name, agent in before.items():
        assert_same(after[name], agent)
    assert len({agent.seed for agent in after.values() if agent.kind == "aggregator"}) == 4
    assert households(study.agents(text, "seed=2")) != households(before)


def test_thermal_devices_replace_the_plain_kind_and_count_in_the_peak(study, flat):
    heated = "season: winter\naggregators: {heat_pumps: {ownership: 1, cop: 2}, outdoor_c: 1}"
    assert "heat_pump" in [kind.name for kind in study.agents("season: winter")["aggregator-007"].appliances]
    aggregator = study.agents(heated)["aggregator-007"]
    assert "heat_pump" not in [kind.name for kind in aggregator.appliances]
    assert [(kind.name, kind.mode) for kind in aggregator.thermal] == [("heat_pump", "heating")]
    # 20 °C over 5 °C/kW at a COP of 2 doubles the 2 kW.
    assert flat.agents(heated, FLAT)["aggregator-007"].households == 100


def test_appliances_can_be_changed_and_added(study):
    text = "aggregators: {ev_share: 0.5, appliances: {sauna: {type: 2, power_kw: 6, energy_kwh: 9}}}"
    kinds = {kind.name: kind for kind in study.agents(text)["aggregator-007"].appliances}
    assert (kinds["ev"].ownership, kinds["sauna"].energy_kwh) == (0.5, 9)


def test_prices_far_above_what_appliances_are_worth_are_noted(study):
    assert not study.case().notes
    assert "another currency" in study.case("substation: {price_per_mwh: 4000}").notes[0]


def test_a_pandapower_network_takes_the_place_of_the_source(study):
    network = pytest.importorskip("pandapower.networks").case33bw()
    case = build_case(study.load("aggregators: {fixed_load: nominal}"), feeder=network)
    assert (case.feeder.size, case.rules.nominal_kw) == (33, pytest.approx(3715))


def test_hourly_prices_follow_the_clock(study):
    text = (
        f"horizon: {{slots: 3, start: 22:30}}\nsubstation: {{price_per_mwh: {{by_hour: {list(range(24))}}}}}"
    )
    assert study.case(text).agents[0].supply.cost_per_mwh == pytest.approx([22.5, 11.5, 0.5])


def test_limits_and_settings_reach_the_case(study):
    case = study.case(
        """
        horizon: {slots: 2}
        substation: {import_max_kw: 9, export_max_kw: 4, q_max_kvar: 3}
        generators:
          - bus: no
            conventional: {p_max_kw: 8, q_max_kvar: 2, cost_per_mwh: [5, 6]}
            renewable: {kind: pv, capacity_kw: 5, band: {lowest_kw: 1, highest_kw: 3, actual_kw: [0, 4]}}
        market: {solver: cvxpy, foresight: yes, risk_weight: 2}
        links: {loss: 0.1, seed: 4, outages: [{agent: GENERATOR-no, first_slot: 1}]}
        """
    )
    supply, generator = case.agents[0].supply, case.agents[4]
    assert (supply.p_min_kw.tolist(), supply.p_max_kw.tolist()) == ([-4, -4], [9, 9])
    assert (supply.q_min_kvar, supply.q_max_kvar) == (-3, 3)
    assert (generator.conventional.q_min_kvar, generator.renewable.actual_kw.tolist()) == (-2, [0, 4])
    assert all(agent.solver == "cvxpy" and agent.foresight for agent in case.agents[1:])
    assert case.rules.risk_weight == 2
    assert case.links == LinkSettings(seed=4, loss=0.1, outages=(Outage(4, 1, 1),))


def test_every_rule_has_a_key():
    derived = {"nominal_kw", "start_seed", "model", "controls"}
    assert {field.name for field in fields(Rules)} - derived <= MarketSection.model_fields.keys()


def test_a_scaled_feeder_has_the_same_voltages():
    one, many = (build_case(load_scenario("ieee123", {"feeder.capacity_scale": scale})) for scale in (1, 25))
    flows = nominal_flow(one.feeder), nominal_flow(many.feeder)
    assert flows[1].voltage_pu == pytest.approx(flows[0].voltage_pu, abs=1e-7)
    assert flows[1].losses_kw == pytest.approx(25 * flows[0].losses_kw)
    assert many.rules.nominal_kw == pytest.approx(25 * one.rules.nominal_kw)


def test_ratings(study):
    text = "feeder: {source: grid, capacity_scale: 2, ratings: [{between: [no, 1.10], rating_kva: 50}]}"
    assert study.case(text).feeder.branches.rating_kva.tolist() == [4000, math.inf, 50, math.inf]
    unrated = study.case(
        text, "feeder.file_ratings=false", "feeder.ratings.1={branch: SECOND, rating_kva: 7}"
    )
    assert unrated.feeder.branches.rating_kva.tolist() == [math.inf, 7, 50, math.inf]


def test_only_the_default_band_is_widened(study):
    assert set(study.case().feeder.buses.voltage_min_pu) == {0.95}
    study.loads((1000, 0))
    study.tables(branches="from_bus,to_bus,r_ohm,x_ohm\n0,1,9,0\n")
    # v (1 - v) = 0.09 gives v = 0.9.
    widened = study.case()
    assert widened.feeder.buses.voltage_min_pu[1] == pytest.approx(0.89, abs=1.1e-3)
    assert widened.feeder.buses.voltage_max_pu[1] == 1.05
    assert any("widened" in note for note in widened.notes)
    assert study.case("", "feeder.voltage_pu=[0.95, 1.05]").feeder.buses.voltage_min_pu[1] == 0.95


def test_the_files_generators_take_part(study):
    study.tables(
        generators="""\
        generator,bus,kind,p_kw,p_max_kw,q_min_kvar,q_max_kvar
        diesel,no,conventional,40,100,-inf,inf
        roof,007,pv,10,30,0,0
        """
    )
    agents = study.agents()
    diesel = agents["diesel"].conventional
    assert diesel.cost_per_mwh[0] + 2 * diesel.cost_per_mw2h * 0.040 == pytest.approx(70)
    assert 100 < diesel.q_max_kvar == -diesel.q_min_kvar < math.inf
    assert (agents["roof"].conventional, agents["roof"].renewable.capacity_kw) == (None, 30)
    assert "diesel" not in study.agents("", "feeder.file_generators=false")


def test_own_agents_come_last(study):
    own = CustomSpec("pump", 10.0, print)
    case = build_case(study.load("links: {outages: [{agent: pump}]}"), [("no", own)])
    assert (case.agents[-1], case.buses[-1], case.links.outages[0].address) == (own, 3, 4)


@pytest.mark.parametrize(("column", "most_kvar"), [("q_kvar", [2, 0]), ("Q (MVAr)", [2000, 0])])
def test_reactive_limits_are_read_from_a_file_in_its_unit(study, column, most_kvar):
    (study.folder / "q.csv").write_text(f"time,{column}\n00:00,2\n01:00,0\n")
    unit = "{p_max_kw: 5, cost_per_mwh: 1, q_max_kvar: {file: q.csv}}"
    text = f'horizon: {{slots: 2, start: "00:00"}}\ngenerators: [{{bus: Süd, name: g, conventional: {unit}}}]'
    unit = study.agents(text)["g"].conventional
    assert unit.q_max_kvar.tolist() == (-unit.q_min_kvar).tolist() == most_kvar
