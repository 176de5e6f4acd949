"""The central solve against hand calculations, the paper's matrix form and PYPOWER's stored prices."""

from dataclasses import replace

import numpy as np
import pytest

from feedermarket.agents.host import Host
from feedermarket.central import problem
from feedermarket.central.problem import solve_central
from feedermarket.dno.clearing import Positions
from feedermarket.dno.network.feeder import Regulator, SwitchedCapacitor
from feedermarket.dno.network.nominal import nominal_flow
from feedermarket.scenario.building import build_case
from tests.helpers.reference import BALANCED, reference_case


def solved(case, taps=(), on=(), **options):
    slots = case.horizon.slots
    positions = Positions(np.array(taps, int).reshape(-1, slots), np.array(on, bool).reshape(-1, slots))
    return solve_central(case, Host(dict(enumerate(case.agents)), case.horizon), 0, positions, **options)


def matrix_form(feeder, tap_ratio, capacitor_kvar):
    """Λ, for (θ, |v|), as the paper writes it: from admittances, with no flow variables."""
    size, branches, buses = feeder.size, feeder.branches, feeder.buses
    matrix = np.zeros((2, size, 2, size))
    matrix[0, :, 1] = np.diag(buses.shunt_kw / 1000)
    matrix[1, :, 1] = -np.diag((buses.shunt_kvar + capacitor_kvar) / 1000)
    for index, (start, end) in enumerate(zip(branches.start, branches.end, strict=True)):
        y, turns = 1 / complex(branches.r_pu[index], branches.x_pu[index]), branches.ratio[index]
        turns /= tap_ratio[index]
        for bus, leaving in ((start, 1), (end, -1)):
            matrix[:, bus, :, start] += leaving * np.array(
                [[-y.imag, y.real / turns], [-y.real, -y.imag / turns]]
            )
            matrix[:, bus, :, end] -= leaving * np.array([[-y.imag, y.real], [-y.real, -y.imag]])
        matrix[1, start, 1, start] -= branches.charging_pu[index] / 2 / turns**2
        matrix[1, end, 1, end] -= branches.charging_pu[index] / 2
    return matrix


@pytest.mark.quick(1)
@pytest.mark.parametrize("meshed", [False, True])
def test_voltages_and_penalties_are_those_of_the_papers_matrix(small_case, small_feeder, meshed):
    if meshed:
        small_feeder.write_text(small_feeder.read_text().replace("0 0 -360", "0 1 -360"))
    case = small_case(
        {"feeder.model": "linear", "generators": [], "horizon.slots": 2, "market.risk_weight": 7}
    )
    controls = {
        "regulators": (Regulator("r", 1, 1.0, 0.01),),
        "capacitors": (SwitchedCapacitor("c", 4, 90, 0),),
    }
    case = replace(case, feeder=(feeder := replace(case.feeder, **controls)))
    optimum = solved(case, taps=[4, -3], on=[True, False]).optimum
    for slot, (tap, kvar) in enumerate([(4, 90), (-3, 0)]):
        tap_ratio = 1 + 0.00625 * tap * (np.arange(len(feeder.branches.name)) == 1)
        matrix = matrix_form(feeder, tap_ratio, kvar * (np.arange(6) == 4))
        inverse = np.linalg.inv(matrix[:, 1:, :, 1:].reshape(10, 10))
        injection = -np.array([feeder.buses.load_kw, feeder.buses.load_kvar])[:, 1:] / 1000
        state = inverse @ (injection - 1.01 * matrix[:, 1:, 1, 0]).ravel()
        assert optimum.voltage_pu[1:, slot] == pytest.approx(state[5:], abs=1e-7)
        assert optimum.penalty_per_mwh[:, slot] == pytest.approx([0, *7 * inverse[5:, :5].sum(axis=0)])


def test_a_full_line_leaves_the_price_behind_it_to_the_local_generator(small_case):
    rating = [{"between": ["3", "4"], "rating_kva": 150}]
    square = {"market.polygon_sides": 4, "horizon.slot_minutes": 30}
    optimum = solved(small_case({"feeder.model": "linear", "feeder.ratings": rating} | square)).optimum
    # The generator covers 250 - 150 kW, at a marginal cost of 60 + 2 x 50 x 0.1.
    assert optimum.active_per_mwh[[0, 3], 0] == pytest.approx([50, 70], abs=1e-3)
    imported_mw = 0.9 + 0.01 * optimum.voltage_pu[1, 0]
    assert optimum.supply_cost == pytest.approx((50 * imported_mw + 60 * 0.1 + 50 * 0.1**2) / 2)
    assert optimum.welfare == pytest.approx(-optimum.supply_cost)


def test_newtons_method_ends_at_the_optimum_of_the_exact_logarithms(small_case, monkeypatch):
    homes = {"aggregators.households": 2, "aggregators.fixed_load": "none", "aggregators.ev_share": 1}
    day = {"horizon.slots": 4, "horizon.slot_minutes": 240, "market.foresight": True}
    case = small_case(homes | day | {"feeder.model": "linear", "substation.cost_per_mw2h": 3000})
    by_newton = solved(case).optimum
    monkeypatch.setattr(problem, "find_logarithms", lambda _: {})
    by_cones = solved(case).optimum
    assert by_newton.welfare == pytest.approx(by_cones.welfare, abs=1e-5 * by_cones.supply_cost)
    assert by_newton.active_per_mwh == pytest.approx(by_cones.active_per_mwh, rel=5e-4)


@pytest.mark.parametrize("name", BALANCED)
def test_the_cone_relaxation_gives_the_stored_opf_prices(tmp_path, name):
    scenario, expected = reference_case(name, tmp_path)
    case = build_case(scenario)
    central = solved(case)
    assert central.status == "optimal"
    assert central.optimum.active_per_mwh[:, 0] == pytest.approx(expected.active_per_mwh, abs=0.01)
    assert central.optimum.reactive_per_mvarh[:, 0] == pytest.approx(expected.reactive_per_mvarh, abs=0.01)
    assert central.optimum.voltage_pu[:, 0] == pytest.approx(expected.voltage_pu, abs=1e-5)


def test_cones_that_a_negative_price_loosens_are_tightened_to_the_ac_flow(small_case):
    case = small_case({"substation.price_per_mwh": -20, "generators": []})
    central, flow = solved(case), nominal_flow(case.feeder)
    assert central.status == "optimal" and "not exact" in central.note
    assert central.optimum.voltage_pu[:, 0] == pytest.approx(flow.voltage_pu, abs=1e-5)
    assert central.optimum.supply_cost == pytest.approx(-20 * flow.source_kw / 1000, rel=2e-5)


def test_a_meshed_feeder_is_linearised_from_no_load_until_it_is_the_ac_flow(small_case, small_feeder):
    small_feeder.write_text(small_feeder.read_text().replace("0    0 0 -360", "1.01 0.5 1 -360"))
    case = small_case({"generators": []})
    central, flow = solved(case), nominal_flow(case.feeder)
    assert central.status == "optimal" and "local optimum" in central.note
    assert central.optimum.voltage_pu[:, 0] == pytest.approx(flow.voltage_pu, abs=1e-7)
    assert central.optimum.supply_cost == pytest.approx(50 * flow.source_kw / 1000, rel=1e-6)


def test_a_solve_that_runs_out_of_time_gives_no_optimum(small_case):
    central = solved(small_case({}), time_limit_s=1e-6)
    assert (central.status, central.optimum) == ("time_limit", None)
