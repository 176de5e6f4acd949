from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from feedermarket.dno.network.balanced.flow import BalancedGrid, follow_load
from feedermarket.dno.network.balanced.network import BalancedNetwork
from feedermarket.dno.network.feeder import Regulator, SwitchedCapacitor
from feedermarket.dno.network.nominal import nominal_flow


def pypower_flow(feeder, scale):
    buses, branches, size = feeder.buses, feeder.branches, feeder.size
    bus = np.zeros((size, 13))
    bus[:, 0], bus[:, 1], bus[:, 6:8], bus[:, 9] = np.arange(size) + 1, 1, 1, 12
    bus[0, 1] = 3
    bus[:, 2:6] = np.column_stack(
        [scale * buses.load_kw, scale * buses.load_kvar, buses.shunt_kw, buses.shunt_kvar]
    )
    bus[:, 2:6] /= 1000
    branch = np.zeros((len(branches.name), 13))
    branch[:, :5] = np.column_stack(
        [branches.start + 1, branches.end + 1, branches.r_pu, branches.x_pu, branches.charging_pu]
    )
    branch[:, 8], branch[:, 9], branch[:, 10] = branches.ratio, branches.shift_deg, 1
    gen = np.zeros((1, 21))
    gen[0, :9] = 1, 0, 0, 99, -99, feeder.slack_voltage_pu, 1, 1, 99
    case = {"version": "2", "baseMVA": 1.0, "bus": bus, "branch": branch, "gen": gen}
    result, solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert solved
    return result


@pytest.mark.parametrize("loops", [0, 1, 6])
@pytest.mark.parametrize("seed", range(3))
def test_ac_flow_matches_pypower_in_every_slot(random_feeder, loads, seed, loops):
    feeder, scales = random_feeder(seed, loops=loops), [-0.5, 0.3, 1.5]
    grid = BalancedGrid(feeder)
    flow = grid.flow(loads(feeder, scales), grid.neutral(3), ac=True)
    assert flow.solved.all()
    for slot, scale in enumerate(scales):
        expected = pypower_flow(feeder, scale)
        assert flow.voltage_pu[:, slot] == pytest.approx(expected["bus"][:, 7], abs=1e-8)
        assert np.degrees(flow.angle_rad[:, slot]) == pytest.approx(expected["bus"][:, 8], abs=1e-6)
        assert flow.at.flows[:, :, slot] == pytest.approx(expected["branch"][:, 13:17], abs=1e-6)
        losses = 1000 * expected["gen"][0, 1] - scale * feeder.buses.load_kw.sum()
        assert flow.losses_kva[0, slot] == pytest.approx(losses, abs=1e-3)


def test_linear_flow_and_penalty_match_the_papers_matrix(random_feeder, loads):
    feeder = random_feeder(4, loops=2)
    count, size = len(feeder.branches.name), feeder.size
    plain = {"ratio": np.ones(count), "shift_deg": np.zeros(count), "charging_pu": np.zeros(count)}
    feeder = replace(feeder, branches=replace(feeder.branches, **plain))
    incidence = np.eye(size)[feeder.branches.start] - np.eye(size)[feeder.branches.end]
    series = incidence.T @ np.diag(1 / (feeder.branches.r_pu + 1j * feeder.branches.x_pu)) @ incidence
    full = series + np.diag(feeder.buses.shunt_kw + 1j * feeder.buses.shunt_kvar) / 1000
    matrix = np.block([[-series.imag, full.real], [-series.real, -full.imag]])
    free = np.delete(np.arange(2 * size), [0, size])
    inverse = np.linalg.inv(matrix[np.ix_(free, free)])
    injection = loads(feeder, [1])
    right = injection[:, :, 0].T.ravel() / 1000 - matrix[:, size] * feeder.slack_voltage_pu

    grid = BalancedGrid(feeder)
    flow = grid.flow(injection, grid.neutral(1), ac=False)
    assert flow.state[1:, :, 0].T.ravel() == pytest.approx(inverse @ right[free], abs=1e-10)
    beta = 7 * inverse[size - 1 :, : size - 1].sum(axis=0)
    assert 7 * BalancedNetwork(feeder, np.arange(size), True, 12).voltage_risk(flow)[:, 0] == pytest.approx(
        [0, *beta], abs=1e-9
    )


def test_a_slot_beyond_collapse_is_reported_and_spares_the_others(random_feeder, loads):
    feeder = random_feeder(0)
    grid = BalancedGrid(feeder)
    flow = grid.flow(loads(feeder, [1, 500]), grid.neutral(2), ac=True)
    assert flow.solved.tolist() == [True, False]
    assert np.isfinite(flow.state).all()
    assert flow.voltage_pu[:, 0] == pytest.approx(pypower_flow(feeder, 1)["bus"][:, 7], abs=1e-8)
    assert not nominal_flow(feeder, load_scale=500).solved


@pytest.mark.parametrize("ac", [False, True])
def test_regulators_in_series_and_capacitors_follow_the_load(random_feeder, loads, ac):
    feeder = replace(
        random_feeder(1),
        regulators=(Regulator("far", 8, 1.01, 0.0167), Regulator("head", 0, 1.03, 0.0167)),
        capacitors=(SwitchedCapacitor("bank", 9, 100.0, on_above_load=0.6),),
    )
    scales = np.array([0.1, 0.7, 1.4])
    flow = follow_load(BalancedGrid(feeder), loads(feeder, scales), scales * feeder.buses.load_kw.sum(), ac)
    assert flow.positions.capacitors_on.tolist() == [[False, True, True]]
    assert flow.voltage_pu[9] == pytest.approx(1.01, abs=0.0167 / 2)
    assert flow.voltage_pu[1] == pytest.approx(1.03, abs=0.0167 / 2)
    assert flow.positions.taps[0, 0] < flow.positions.taps[0, 2]


def test_a_regulator_keeps_its_bus_inside_the_limits(random_feeder, loads):
    feeder = replace(random_feeder(1), regulators=(Regulator("eager", 0, 1.08, 0.0167),))
    flow = follow_load(BalancedGrid(feeder), loads(feeder, [1]), np.ones(1), ac=True)
    assert 1.04 < flow.voltage_pu[1, 0] < 1.05
