import numpy as np
import pytest

import feedermarket
from feedermarket.agents.specs import AggregatorSpec
from feedermarket.scenario.building.demand import peak_sag_pu, within_ratings
from feedermarket.scenario.building.household import Household

# Its likely least peak is n + 3 √n kW for n households: 18 kW for 9, and 28 kW for 16.
HOUSEHOLD = Household((), (), np.ones(1), peak_kw=1.0, least_peak_kw=1.0, deviation_kw=1.0)


def feeder_of(study, branches):
    study.tables(
        buses="bus,base_kv,load_kw\ns,1,0\na,1,10\nb,1,10\nc,1,10\n",
        branches="branch,from_bus,to_bus,r_ohm,x_ohm,rating_kva\n"
        + "".join(f"n{index},{ends},0.1,0.1,{kva}\n" for index, (ends, kva) in enumerate(branches)),
    )
    return study.case().feeder


@pytest.mark.parametrize(
    ("branches", "expected"),
    [
        ([("s,a", ""), ("a,b", 18), ("a,c", 1000)], [0, 20, 9, 20]),
        ([("s,a", ""), ("b,a", 28), ("b,c", "")], [0, 20, 8, 8]),
        ([("s,a", ""), ("a,b", 18), ("a,b", 18), ("a,c", 18)], [0, 20, 20, 9]),
        ([("s,a", 18), ("a,b", 18), ("b,c", 18), ("c,a", 18)], [0, 3, 3, 3]),
    ],
)
def test_groups_are_thinned_beyond_a_rated_branch_that_is_on_no_loop(study, branches, expected):
    feeder, wanted = feeder_of(study, branches), np.array([0, 20, 20, 20])
    counts = within_ratings(feeder, np.arange(4), wanted, HOUSEHOLD, np.ones(4), 0)
    assert counts.tolist() == expected


def test_sag_follows_the_shared_resistance(study):
    feeder = feeder_of(study, [("s,a", ""), ("a,b", ""), ("a,c", "")])
    sag_pu = peak_sag_pu(feeder, np.array([0, 0, 4, 9]), HOUSEHOLD)
    squares = [0, 13 * 0.1**2, 4 * 0.2**2 + 9 * 0.1**2, 9 * 0.2**2 + 4 * 0.1**2]
    assert sag_pu == pytest.approx(3 * 0.001 * np.sqrt(squares))


def test_a_default_day_fits_a_service_drop(study):
    study.tables(
        buses="bus,base_kv,load_kw,load_kvar\ns,12,0,0\nsx2951995c,12,30.5,7.6\n",
        branches="from_bus,to_bus,r_ohm,x_ohm,rating_kva\ns,sx2951995c,73,10,37.5\n",
    )
    case = study.case()
    assert [agent.households for agent in case.agents if isinstance(agent, AggregatorSpec)] == [17]
    assert any("left out" in note for note in case.notes)
    # The day's end leaves the appliances of the last slot no time to shift.
    short = "horizon: {slots: 4}"
    assert feedermarket.run(study.load(short), placement="inline").status == "cleared"
    unthinned = study.load(short, "aggregators.households=22")
    assert feedermarket.run(unthinned, placement="inline").status == "limits_violated"


def test_only_the_default_band_makes_room_for_small_groups(study):
    study.tables(
        buses="bus,base_kv,load_kw\ns,0.4,0\nhome,0.4,3\n",
        branches="from_bus,to_bus,r_ohm,x_ohm\ns,home,1,0.1\n",
    )

    def floor(*overrides):
        return study.case("", *overrides).feeder.buses.voltage_min_pu[1]

    assert 0.9 < floor() < 0.95
    assert floor("aggregators.households=2") == 0.95
    assert floor("feeder.voltage_pu=[0.97, 1.03]") == 0.97


def test_a_load_too_small_for_one_household_is_noted(study):
    study.loads((0.001, 0))
    assert any("no household" in note for note in study.case().notes)


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("aggregators: {extra: [{bus: 007, fixed_kw: 1e7}]}", "extra.0.fixed_kw"),
        ("aggregators: {extra: [{bus: 007, fixed_kvar: -1e7}]}", "extra.0.fixed_kvar"),
        (
            "generators: [{bus: 007, conventional: {p_min_kw: 1e7, p_max_kw: 1e7, cost_per_mwh: 1}}]",
            "p_min_kw",
        ),
        ("generators: [{bus: 007, renewable: {kind: pv, capacity_kw: 1e9}}]", "renewable.capacity_kw"),
        ("storage: [{bus: 007, capacity_kwh: 9, power_kw: 1e-300, inverter_kva: 9}]", "storage.0.power_kw"),
        ("feeder: {source: grid, ratings: [{branch: first, rating_a: 1e-300}]}", "feeder.ratings.0"),
        ("feeder: {source: grid, ratings: [{branch: first, rating_kva: 1e-6}]}", "feeder.ratings.0"),
    ],
)
def test_an_absurd_size_is_refused_with_a_question_of_its_unit(study, text, place):
    (fault,) = study.faults(text)
    assert fault.place.endswith(place) and "check its unit" in fault.fix
    # By hand: (10 kV)² over |0.5 + 0.5j| ohm.
    assert "short-circuit" not in fault.problem or "about 141,421 kVA" in fault.problem


def test_a_huge_limit_and_a_load_that_merely_collapses_are_accepted(study):
    text = """
        aggregators: {extra: [{bus: 007, name: load, fixed_kw: 1e6}]}
        generators: [{bus: 007, name: unit, conventional: {p_max_kw: 1e9, q_max_kvar: 1e9, cost_per_mwh: 1}}]
        """
    assert {"load", "unit"} <= study.agents(text).keys()
